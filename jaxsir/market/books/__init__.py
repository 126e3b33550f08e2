"""Reads books of positions from brokers' exports and from plain tables."""

"""Contracts: what is paid, and when. They know nothing of models."""

"""Reads a table as a zero curve or as `RateQuotes`."""

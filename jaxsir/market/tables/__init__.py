"""Turns bytes into typed columns: formats, encodings, headers, numbers and dates. Nothing here knows finance."""

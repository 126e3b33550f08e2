"""Short-rate models, one to a file."""

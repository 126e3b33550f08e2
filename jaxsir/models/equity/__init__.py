"""Models of a stock together with its short rate, one to a file."""

"""This package finds the value and the market risk of books and contracts, from fitted models."""

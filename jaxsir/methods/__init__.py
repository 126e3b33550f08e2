"""This package holds the pricing methods, one to a file, and the choice among them."""

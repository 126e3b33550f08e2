"""This package turns a table into `Quotes`: columns, symbols, vendors, cleaning, carry, early exercise and panels."""

"""From a table to `Quotes`: columns, symbols, vendors, cleaning, carry, early exercise and panels."""

"""From files to `Quotes`: bytes to a grid of cells, find the table, name its columns, parse, clean."""

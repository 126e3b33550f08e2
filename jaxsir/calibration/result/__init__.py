"""Step 6 of a fit: the `Fit`, with its standard errors, its warnings and its file."""

"""Step 3 of a fit: starting points, guessed from the market and scattered around that guess."""

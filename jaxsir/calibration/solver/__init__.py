"""Step 5 of a fit: local minimisation inside the bounds, and the test of convergence."""

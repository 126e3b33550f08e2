"""Step 2 of a fit: the quotes, the loss, and the compiled residuals with their Jacobian."""

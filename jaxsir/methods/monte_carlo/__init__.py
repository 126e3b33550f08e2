"""Monte Carlo: the steps of a path, the sampling of many, and the payoffs."""

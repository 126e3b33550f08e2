"""Fitting models to quotes: the parameters, the objective, the optimisers and the result."""

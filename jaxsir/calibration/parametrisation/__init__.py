"""Step 1 of a fit: which parameters of a model are free, their bounds, and the map from a vector to a model."""

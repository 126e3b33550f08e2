"""Many days: fitting on one, testing on the next, and comparing the models."""

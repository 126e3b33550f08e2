"""This package finds a chain's premiums for early exercise, and the rates and forwards that allow for them."""

"""Differentiates a finished fit in its quotes and in the market, by implicit differentiation."""

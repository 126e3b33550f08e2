"""Fits a local volatility surface of hundreds of nodes, as smooth as the spreads allow."""

"""The fit of a local volatility: hundreds of nodes, as smooth as the spreads allow."""

"""Books of positions, from brokers' exports and from plain tables."""

"""The verbs: prices, Greeks, curves and implied volatilities."""

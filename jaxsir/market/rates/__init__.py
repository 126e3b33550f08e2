"""From a table to a curve or to `RateQuotes`."""

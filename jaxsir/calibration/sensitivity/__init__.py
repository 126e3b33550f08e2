"""How a finished fit moves with its quotes and with the market, by implicit differentiation."""

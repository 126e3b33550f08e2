"""Early exercise in a chain: its premiums, and the rates and forwards that allow for them."""

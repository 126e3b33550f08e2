"""A study fits models on each of many days, tests them on the next, and compares them."""

"""Finite differences: the alternating-direction solver, and the method around it."""

"""Fitting models to quotes.

`calibrate.py` takes every parametric model along one route, with a folder for each step: `parametrisation`,
`residuals`, `starts`, `search`, `solver` and `result`. A model with a surface has hundreds of nodes, so `surface`
replaces the middle steps for it. `sensitivity` differentiates a finished fit.
"""

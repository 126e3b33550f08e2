"""Warnings that point at the user's own line of code."""

import inspect
import warnings

_LIBRARIES = frozenset({"jaxsir", "jax", "equinox", "contextlib"})


def warn_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning, attributed to the nearest calling frame outside jaxsir and the libraries that wrap its calls."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

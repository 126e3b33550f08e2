"""The public `parameter`, with which users declare the fields of their own models."""

import dataclasses
import math
import numbers
from typing import Any

from jaxsir.core import fields
from jaxsir.core.checks import FINITE, Domain
from jaxsir.core.fields import Feature


def parameter(
    *,
    bounds: tuple[float, float] | None = None,
    domain: tuple[float, float] | None = None,
    default: Any = dataclasses.MISSING,
    guess: float | None = None,
    scale: float | None = None,
    off: float | None = None,
    node_axes: int = 0,
) -> Any:
    """Declare a keyword-only field of a `TransformModel` or of `DiffusionRates`.

    Args:
        bounds: the range in which `calibrate` fits it. A field without bounds is held.
        domain: the values that it may take, ends included. Any other is an error, or NaN if it is traced.
        default: the field's value if none is given.
        guess: where a fit by name starts. Without one, that is the `default` or a value within the bounds.
        scale: the least size against which a change in it is judged. Give one for a field that can be near zero.
        off: the value at which the model becomes a simpler one. A fit tries that one first, and is never worse.
        node_axes: 1 for a vector, whose last axis belongs to one model and is no batch. Each element is fitted.

    Returns:
        A dataclass field.

    Examples:
        >>> import jaxsir as js
        >>> class Flat(js.TransformModel):
        ...     variance: float = js.parameter(bounds=(0.0001, 4.0), domain=(0.0, 100.0), default=0.04)
        ...
        ...     def log_moment(self, z, t):
        ...         return self.variance * t * z * (z - 1) / 2
        >>> print(Flat(spot=100.0, rates=0.05).variance)
        0.04
    """
    low, high = _pair("domain", domain) or (-math.inf, math.inf)
    bounds = _pair("bounds", bounds)
    if bounds is not None and not (low <= bounds[0] and bounds[1] <= high):
        raise ValueError(f"bounds is {bounds}, which reaches outside the domain {domain}. Narrow the bounds.")
    if scale is not None and not 0 < scale < math.inf:
        raise ValueError(f"scale is {scale!r}: it must be finite and above zero.")
    if node_axes not in (0, 1):
        raise ValueError(f"node_axes is {node_axes!r}: it must be 0 for a number, or 1 for a vector.")
    if scale is None:  # bounds around zero show what size of change is large
        scale = min(-bounds[0], bounds[1], 1.0) / 2 if bounds is not None and bounds[0] < 0 < bounds[1] else 0.01
    within = Domain(lambda x: FINITE.holds(x) & (x >= low) & (x <= high), f"it must lie between {low:g} and {high:g}")
    return fields.parameter(
        FINITE if domain is None else within,
        default=default,
        bounds=bounds,
        guess=guess,
        scale=scale,
        feature=None if off is None else Feature("", off),
        node_axes=node_axes,
    )


def _pair(name: str, ends: tuple[float, float] | None) -> tuple[float, float] | None:
    """Return the argument `name` as a range (low, high) of floats, or None if it is None. Raise if it is no range."""
    if ends is None:
        return None
    numeric = isinstance(ends, tuple | list) and len(ends) == 2 and all(isinstance(x, numbers.Real) for x in ends)
    if not numeric or not ends[0] < ends[1]:
        raise ValueError(f"{name} is {ends!r}: it must be two numbers (low, high), the lower one first.")
    return float(ends[0]), float(ends[1])

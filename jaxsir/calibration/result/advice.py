"""Advice on which models a chain has enough quotes to fit."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxsir.calibration.parametrisation.space import ParameterSpace
from jaxsir.calibration.result.uncertainty import distinct_expiries
from jaxsir.core.fields import FieldDeclaration, declaration
from jaxsir.core.names import PARAMETRIC
from jaxsir.models.registry import ModelClasses, parse_name

_QUOTES_PER_PARAMETER = 4
_QUOTES_PER_SPEED = 3


def _fitted_fields(recipe: ModelClasses) -> Iterator[FieldDeclaration]:
    """Yield the declaration of each of the stock's parameters that a fit by name moves."""
    for field in dataclasses.fields(recipe.kind):
        if field.name in recipe.parts:
            yield from _fitted_fields(recipe.parts[field.name])
        elif declaration(field).bounds and field.default is not None:
            yield declaration(field)


def _least_data(fields: Sequence[FieldDeclaration]) -> tuple[int, int]:
    """Return the least number of quotes, and the least number of distinct expiries, that these parameters need."""
    quotes = sum(_QUOTES_PER_SPEED if field.node_axes else _QUOTES_PER_PARAMETER for field in fields)
    return quotes, sum(field.term_structure for field in fields)


def _are_enough(expiries: Float[np.ndarray, " quotes"], fields: Sequence[FieldDeclaration]) -> bool:
    """Return whether quotes with these expiries are enough to fit these parameters."""
    quotes, dates = _least_data(fields)
    return len(expiries) >= quotes and distinct_expiries(expiries) >= dates


def richest_model(expiries: Float[np.ndarray, " quotes"], fewer_than: float = np.inf) -> str | None:
    """Return the name of the richest model that quotes with these expiries can identify, or None.

    Only models with fewer parameters than `fewer_than` count.
    """
    models = {name: list(_fitted_fields(parse_name(name)[0])) for name in reversed(PARAMETRIC)}
    for name, fields in models.items():
        if len(fields) < fewer_than and _are_enough(expiries, fields):
            return name
    return None


def supports_clock(name: str, expiries: Float[np.ndarray, " quotes"]) -> bool:
    """Return whether a clock would add anything to the model of that name, and the quotes are enough for both."""
    count = len(np.unique(expiries))
    if count <= 1:
        return False
    equity, _ = parse_name(name)
    quotes, _ = _least_data(list(_fitted_fields(equity)))
    return len(expiries) >= quotes + _QUOTES_PER_SPEED * count


def too_thin(space: ParameterSpace, expiries: Float[np.ndarray, " quotes"]) -> list[str]:
    """Return a warning that names a smaller model if the quotes are too few for the free parameters, or else []."""
    fields = [p.declared for p in space.free]
    if len(fields) < 2 or _are_enough(expiries, fields):
        return []
    smaller = richest_model(expiries, fewer_than=len(fields)) or next(iter(PARAMETRIC))
    quotes, dates = _least_data(fields)
    wanted = f"{quotes} quotes" + (f" and {dates} distinct expiries" if dates > 1 else "")
    without = ", without a clock" if space.model.equity_dynamics.clock is not None else ""
    return [
        f"The chain is too thin for this model: its {len(fields)} free parameters need at least {wanted}, and there "
        f"are {len(expiries)} at {distinct_expiries(expiries)}. Use a smaller model, such as {smaller}{without}."
    ]

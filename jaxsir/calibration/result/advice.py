"""Which model a chain can carry."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsir.calibration.parametrisation.space import ParameterSpace
from jaxsir.calibration.result.uncertainty import distinct_expiries
from jaxsir.core.fields import FieldDeclaration, declaration
from jaxsir.core.names import PARAMETRIC
from jaxsir.models.registry import ModelClasses, parse_name

_QUOTES_PER_PARAMETER = 4
_QUOTES_PER_SPEED = 3


def _declared(recipe: ModelClasses) -> Iterator[FieldDeclaration]:
    """The parameters of the stock that a fit by name moves."""
    for field in dataclasses.fields(recipe.kind):
        if field.name in recipe.parts:
            yield from _declared(recipe.parts[field.name])
        elif declaration(field).bounds and field.default is not None:
            yield declaration(field)


def _needs(fields: Sequence[FieldDeclaration]) -> tuple[int, int]:
    """The least numbers of quotes and of expiries."""
    quotes = sum(_QUOTES_PER_SPEED if field.node_axes else _QUOTES_PER_PARAMETER for field in fields)
    return quotes, sum(field.term_structure for field in fields)


def _carries(expiries: np.ndarray, fields: Sequence[FieldDeclaration]) -> bool:
    quotes, dates = _needs(fields)
    return len(expiries) >= quotes and distinct_expiries(expiries) >= dates


def richest_model(expiries: np.ndarray, fewer_than: float = np.inf) -> str | None:
    """The name of the richest model for which quotes with these expiries are enough, below a number of parameters."""
    models = {name: list(_declared(parse_name(name)[0])) for name in reversed(PARAMETRIC)}
    return next(
        (name for name, declared in models.items() if len(declared) < fewer_than and _carries(expiries, declared)), None
    )


def carries_clock(name: str, expiries: np.ndarray) -> bool:
    """Whether a clock would add anything to the model of that name, and the quotes are enough for both."""
    count = len(np.unique(expiries))
    return count > 1 and len(expiries) >= _needs(list(_declared(parse_name(name)[0])))[0] + _QUOTES_PER_SPEED * count


def too_thin(space: ParameterSpace, expiries: np.ndarray) -> list[str]:
    """A warning that names a smaller model, if the quotes are too few for the free parameters."""
    fields = [p.declared for p in space.free]
    if len(fields) < 2 or _carries(expiries, fields):
        return []
    smaller = richest_model(expiries, fewer_than=len(fields)) or next(iter(PARAMETRIC))
    quotes, dates = _needs(fields)
    wanted = f"{quotes} quotes" + (f" and {dates} distinct expiries" if dates > 1 else "")
    without = ", without a clock" if space.model.equity_dynamics.clock is not None else ""
    return [
        f"The chain is too thin for this model: its {len(fields)} free parameters need at least {wanted}, and there "
        f"are {len(expiries)} at {distinct_expiries(expiries)}. Use a smaller model, such as {smaller}{without}."
    ]

"""Every model and part that is defined, found by the name of its class or by its name for a fit.

Nothing here imports or runs anything on behalf of a name: a user's class is found only once it has been defined.
"""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxsir.core.names import EQUITY, RATES, STANDALONE_RATES, NamedModel
from jaxsir.models import multi_asset  # noqa: F401
from jaxsir.models.base import Bumped, RateModel
from jaxsir.models.component import Component
from jaxsir.models.equity import (  # noqa: F401
    black_scholes,
    double_heston,
    exponential_jumps,
    heston,
    local_vol,
    normal_jumps,
    stochastic_local_vol,
)
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.rates import (  # noqa: F401
    cir,
    curve,
    dothan,
    drifting_mean,
    exponential_vasicek,
    g2,
    shifted,
    stochastic_mean,
    variance_linked,
)
from jaxsir.models.rates.moved import MovedCurve

_INTERNAL = (Bumped, MovedCurve)


class ModelClasses(NamedTuple):
    """The classes of a model and of its nested parts, without any values."""

    kind: Any
    parts: Mapping[str, "ModelClasses"]


def builtin_classes() -> dict[str, type[Component]]:
    """Return the built-in models and parts that users can construct, by class name."""
    found = (kind for kind in Component.defined.values() if kind.is_builtin() and not inspect.isabstract(kind))
    return {kind.__name__: kind for kind in found if kind not in _INTERNAL and not kind.__name__.startswith("_")}


def user_class(name: str, module: str | None = None, base: type[Component] = Component) -> type[Component] | None:
    """Return the user's subclass of `base` called `name`, or None. Case, hyphens and underscores are ignored.

    With `module`, the name must match exactly, and a class in that module is preferred. If several classes still match,
    this raises an error.
    """
    found = [
        kind
        for kind in Component.defined.values()
        if not kind.is_builtin() and issubclass(kind, base) and _normalised(kind.__name__) == _normalised(name)
    ]
    if module is not None:  # a file names its class exactly
        found = [kind for kind in found if kind.__name__ == name]
        found = [kind for kind in found if kind.__module__ == module] or found
    if len(found) > 1:
        places = " and ".join(f"{kind.__module__}.{kind.__name__}" for kind in found)
        raise ValueError(f"{name} could be {places}. Define only one of them, or rename the others.")
    return found[0] if found else None


def parse_name(name: str) -> tuple[ModelClasses, ModelClasses | None]:
    """Return the classes of the equity model and of the rate model in a name such as "bates+vasicek".

    The second is None if the name has no "+", which means deterministic rates.
    """
    equity_name, plus, rate_name = name.partition("+")
    equity = _find_classes(equity_name, EQUITY, EquityModel)
    rates = _find_classes(rate_name, RATES, RateModel) if plus else None
    if equity is None or (plus and rates is None):
        raise ValueError(
            f"There is no model {name!r}. Use one of {', '.join(EQUITY)}, alone or with one of "
            f"{', '.join('+' + key for key in RATES)}."
        )
    if rates is not None and rates.kind.follows_variance and not equity.kind.has_variance:
        raise ValueError("Variance-linked rates need a stochastic variance. Use heston+variance-linked.")
    return equity, rates


def parse_rate_name(name: str) -> ModelClasses:
    """Return the classes of the stand-alone rate model called `name`, or raise an error that lists the valid names."""
    if (classes := _find_classes(name, STANDALONE_RATES, RateModel)) is None:
        raise ValueError(f"There is no rate model {name!r}. Use one of {', '.join(STANDALONE_RATES)}.")
    return classes


def is_equity_name(name: str) -> bool:
    """Return whether the part of `name` before any "+" names an equity model."""
    return _find_classes(name.partition("+")[0], EQUITY, EquityModel) is not None


def is_named(name: str, *names: str) -> bool:
    """Return whether `name` is one of `names`, ignoring case, hyphens and underscores."""
    return _normalised(name) in map(_normalised, names)


def _normalised(name: str) -> str:
    """Return a name in lower case, without hyphens, underscores or surrounding spaces."""
    return name.strip().lower().replace("_", "").replace("-", "")


def _find_classes(name: str, names: Mapping[str, NamedModel], base: type[Component]) -> ModelClasses | None:
    """Return the classes for which `name` stands, or None if it is unknown.

    The built-in `names` are searched before the user's subclasses of `base`, so a built-in name keeps its meaning
    whatever classes the user defines.
    """
    named = next((entry for key, entry in names.items() if _normalised(key) == _normalised(name)), None)
    if named is None:
        kind = user_class(name, base=base)
        return None if kind is None else ModelClasses(kind, {})
    classes = builtin_classes()

    def inside(prefix: str) -> dict[str, ModelClasses]:
        """Return the classes of the parts directly below a dotted prefix such as "fast.", by field name."""
        below = {path.removeprefix(prefix): kind for path, kind in named.parts if path.startswith(prefix)}
        return {
            field: ModelClasses(classes[kind], inside(f"{prefix}{field}."))
            for field, kind in below.items()
            if "." not in field
        }

    return ModelClasses(classes[named.kind], inside(""))

"""Which parameters of a model a fit may move, and how far."""

import difflib
import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsir.calibration.parametrisation.fields import Parameter, parameters_of, with_values
from jaxsir.calibration.parametrisation.mapping import ROOM, Parametrisation, Squeeze
from jaxsir.core.checks import FINITE, as_real, require
from jaxsir.core.fields import Checked
from jaxsir.core.types import Tree
from jaxsir.models.base import Model

Vector = Float[np.ndarray, " parameters"]
"""A number for each free parameter of a fit."""
Mask = Bool[np.ndarray, " parameters"]
"""A flag for each free parameter of a fit."""
Fixed = Mapping[str, Any] | Collection[str]
"""The parameters that a fit holds: values by dotted name, or names to hold at their start."""
Bounds = Mapping[str, tuple[float | None, float | None]]
"""The pair (low, high) by dotted name, with None for a default bound."""


def rebuilt(node: Tree) -> Tree:
    """Return a model or a part of one after passing it through its constructors, which check its fields."""
    return node.replace(**{name: rebuilt(x) for name, x in node.items()}) if isinstance(node, Checked) else node


class ParameterSpace:
    """The free parameters of a model as a vector in the box from `low` to `high`.

    `known` holds all parameters by name, `free` lists those that move, and `parametrisation` turns a
    point into a model. In `fixed` and `bounds`, the name of a vector field stands for all its nodes.
    """

    def __init__(self, model: Model, fixed: Fixed | None, bounds: Bounds | None, hold_rates: bool = False) -> None:
        if model.shape:
            raise ValueError(f"The starting model is a batch of shape {model.shape}. Pass a single model.")
        self.model: Any = model
        self.known = parameters_of(model)
        fixed_names = [fixed] if isinstance(fixed, str) else fixed or ()
        held = [p.name for name in fixed_names for p in self._named(name)]
        held += [p.name for p in self.known.values() if hold_rates and p.of_rates]
        if isinstance(fixed, Mapping):
            for name, value in fixed.items():
                self._set(name, value)
        leaves = jax.tree.leaves(self.model)
        self.known = {name: _widened_to(p, p.value(leaves)) for name, p in self.known.items()}
        for name, ends in (bounds or {}).items():
            self.known |= {p.name: self._bounded(p, ends, p.name in held) for p in self._named(name)}

        squeeze = None
        for p in self.known.values():
            if p.declared.circle and (tied := self.known.get(p.prefix + p.declared.circle)):
                self._leave_room(p, tied, held)
                squeeze = None if tied.name in held else Squeeze(tied.leaf, p.leaf, tied.low, tied.high)

        self.free = [p for p in self.known.values() if not p.replaced_by_curve and p.name not in held]
        self.names = [p.name for p in self.free]
        self.low, self.high = np.array([p.low for p in self.free]), np.array([p.high for p in self.free])
        self.scales = np.array([p.declared.scale for p in self.free])
        self.parametrisation = Parametrisation.of(self.model, self.free, squeeze)
        self.start = self.coordinates(self.model)

    def coordinates(self, model: Model) -> Vector:
        """Return the point of the box that is nearest to a model of this kind."""
        x = self.values(model)
        if squeeze := self.parametrisation.squeeze:
            pivot, share = squeeze.about(jax.tree.leaves(model))
            i = self.parametrisation.places.index(squeeze.leaf)
            x[i] = pivot + (x[i] - pivot) / max(float(share), 1e-12)
        return np.clip(x, self.low, self.high)

    def values(self, model: Model) -> Vector:
        """Return the values of the free parameters in a model of this kind."""
        leaves = jax.tree.leaves(model)
        return np.array([p.value(leaves) for p in self.free])

    def named_values(self) -> dict[str, float]:
        """Return the starting value of every parameter, free or not, by name."""
        leaves = jax.tree.leaves(self.model)
        return {name: p.value(leaves) for name, p in self.known.items()}

    def with_values(self, x: Vector, values: Mapping[str, float]) -> Vector:
        """Return the point x with the free parameters that `values` names set to those values, within bounds."""
        named = [p for p in self.free if p.name in values]
        numbers = [np.clip(values[p.name], p.low, p.high) for p in named]
        return self.coordinates(with_values(self.parametrisation(x), named, numbers))

    def at_bound(self, x: Vector) -> Mask:
        """Return which coordinates of the point x lie at a bound, to a relative 1e-5."""
        return np.minimum(x - self.low, self.high - x) < 1e-5 * np.minimum(self.sizes(x), self.high - self.low)

    def slopes(self, x: Vector) -> Float[np.ndarray, "parameters parameters"]:
        """Return d parameter / d coordinate at x, which is the identity unless a correlation is squeezed."""
        slopes = np.eye(len(x))
        if squeeze := self.parametrisation.squeeze:
            squeezed = lambda x: jax.tree.leaves(self.parametrisation(x))[squeeze.leaf]  # noqa: E731
            slopes[self.parametrisation.places.index(squeeze.leaf)] = jax.grad(squeezed)(jnp.asarray(x))
        return slopes

    def build(self, x: Vector) -> Any:
        """Return the model at the point x, checked by its constructors."""
        return rebuilt(self.parametrisation(x))

    def sizes(self, x: Vector) -> Vector:
        """Return for each parameter the magnitude against which a change in it is large or small."""
        return np.maximum(np.abs(x), self.scales)

    def _named(self, name: str) -> list[Parameter]:
        """Return the parameter of that name, or all nodes of a vector field. Raise with a hint if there is none."""
        if found := [p for p in self.known.values() if name in (p.name, p.path)]:
            return found
        paths = list(dict.fromkeys(p.path for p in self.known.values()))
        close = [path for path in paths if path.endswith(f".{name}")]
        close = close or difflib.get_close_matches(str(name), paths, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"{self.model.label} has no parameter {name!r} to fit.{hint} Its parameters are {', '.join(paths)}."
        )

    def _set(self, name: str, value: object) -> None:
        """Check one entry of `fixed`, and write its value into the starting model."""
        named, label = self._named(name), f"fixed[{name!r}]"
        numbers = as_real(value, label)
        if numbers.ndim and (named[0].node is None or numbers.shape != (len(named),)):
            wanted = "" if len(named) == 1 else f", or {len(named)} of them"
            raise ValueError(f"{label} has shape {numbers.shape}: it must be one number{wanted}.")
        require(named[0].declared.domain or FINITE, **{label: numbers})
        self.model = with_values(self.model, named, np.broadcast_to(numbers, len(named)).tolist())

    def _leave_room(self, first: Parameter, tied: Parameter, held: Collection[str]) -> None:
        """Narrow one correlation so that the one that is tied to it still fits in the unit circle."""
        leaves = jax.tree.leaves(self.model)
        needed = tied.value(leaves) if tied.name in held else min(max(0.0, tied.low), tied.high)
        room = ROOM * math.sqrt(max(1 - (needed / ROOM) ** 2, 0.0))
        low, high = max(first.low, -room), min(first.high, room)
        has_room = first.value(leaves) ** 2 + needed**2 <= 1 if first.name in held else low < high
        if not has_room:
            a, b = first.name, tied.name
            raise ValueError(f"No {a} and {b} within these bounds have {a}^2 + {b}^2 <= 1. Widen the bounds.")
        self.known[first.name] = first._replace(low=low, high=high)

    def _bounded(self, parameter: Parameter, ends: object, held: bool) -> Parameter:
        """Return the parameter with the user's bounds `ends`, after checking them."""
        label = f"bounds[{parameter.name!r}]"
        if parameter.replaced_by_curve:
            raise ValueError(f"{label} has no effect: the market's curve replaces it. Drop it, or pass anchor=False.")
        if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
            raise ValueError(f"{label} is {ends!r}: it must be a pair (low, high), with None for the default.")
        low = parameter.low if ends[0] is None else _number(ends[0], label)
        high = parameter.high if ends[1] is None else _number(ends[1], label)
        if not low < high:
            raise ValueError(f"{label} is ({low:g}, {high:g}): low must be below high. To hold a value use `fixed`.")
        require(parameter.declared.domain or FINITE, **{label: np.clip([low, high], -1e300, 1e300)})
        value = parameter.value(jax.tree.leaves(self.model))
        if held and not low <= value <= high:
            raise ValueError(f"{parameter.name} is fixed at {value:g}, outside {label}. Drop one of the two.")
        return parameter._replace(low=low, high=high)


def _widened_to(parameter: Parameter, start: float) -> Parameter:
    """Return the parameter with its default bounds widened to include a start that lies outside them."""
    if parameter.low <= start <= parameter.high:
        return parameter
    can_double = (parameter.declared.domain or FINITE).holds(2 * start) and abs(start) > abs(parameter.low)
    end = 2 * start if can_double else start
    return parameter._replace(low=min(parameter.low, end), high=max(parameter.high, end))


def _number(value: object, name: str) -> float:
    """Return the value as a float, or raise an error under that name if it is not one number."""
    if (array := as_real(value, name)).ndim:
        raise ValueError(f"{name} has shape {array.shape}: it must be one number.")
    return float(array)

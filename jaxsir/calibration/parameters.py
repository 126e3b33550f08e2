"""The parameters of a model by dotted name, and which of them a fit may move."""

import dataclasses
import difflib
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsir._fields import Checked, Domain, as_real, require
from jaxsir.models.base import Model
from jaxsir.models.rates.base import DeterministicShift

Fixed = Mapping[str, float] | Collection[str]
Bounds = Mapping[str, tuple[float | None, float | None]]

_ROOM = 0.9999  # of the circle rho^2 + rho_sr^2 = 1 that a fit may use


class Parameter(NamedTuple):
    name: str
    leaf: int
    """Its place among the leaves of the model."""
    domain: Domain
    low: float
    high: float
    idle: bool
    """It moves only a curve that a shift then replaces."""


def _walk(node: Checked, prefix: str, first: int, shifted: bool) -> Iterator[Parameter]:
    """Names skip a `Shifted`, so that "rates.eta" is the same parameter with and without one."""
    for field in dataclasses.fields(node):
        value = getattr(node, field.name)
        if isinstance(node, DeterministicShift):
            if field.name == "rates":
                yield from _walk(value, prefix, first, shifted=True)
        elif field.name == "rates" and isinstance(value, Checked):
            yield from _walk(value, f"{prefix}rates.", first, shifted)
        elif value is not None and (bounds := field.metadata.get("bounds")):
            idle = shifted and field.metadata["curve_only"]
            yield Parameter(prefix + field.name, first, field.metadata["domain"], bounds[0], bounds[1], idle)
        first += len(jax.tree.leaves(value))


def with_leaves(model: Any, places: Collection[int], values: Any) -> Any:
    leaves, structure = jax.tree.flatten(model)
    for i, place in enumerate(places):
        leaves[place] = values[i]
    return jax.tree.unflatten(structure, leaves)


class Chart(eqx.Module):
    """The map from a point of the box to a model.

    It sets the free parameters, and then squeezes the range of rho_sr into what rho leaves of it, so that every
    point of the box is a valid model.
    """

    model: Any
    places: tuple[int, ...] = eqx.field(static=True)
    squeezed: tuple[float, float] | None = eqx.field(static=True)
    """The bounds of rho_sr, if it is free and tied to rho."""

    def __call__(self, x: Any) -> Any:
        model = with_leaves(self.model, self.places, x)
        if self.squeezed is None:
            return model
        pivot, share = self.squeeze(model)
        return eqx.tree_at(lambda m: m.rho_sr, model, pivot + share * (model.rho_sr - pivot))

    def squeeze(self, model: Any) -> tuple[float, Any]:
        """The value of rho_sr that stays put, and the share that is kept of the distance from it."""
        assert self.squeezed is not None
        low, high = self.squeezed
        pivot, room = min(max(0.0, low), high), _ROOM * jnp.sqrt(1 - model.rho**2)
        end = high if pivot == low else low if pivot == high else jnp.where(model.rho_sr >= pivot, high, low)
        return pivot, (jnp.clip(end, -room, room) - pivot) / (end - pivot)


def rebuilt(node: Any) -> Any:
    """The same tree, passed through its constructors and so checked."""
    return node.replace(**{name: rebuilt(x) for name, x in node.items()}) if isinstance(node, Checked) else node


class Space:
    """The free parameters of a model as a vector in a box."""

    def __init__(self, model: Model, fixed: Fixed | None, bounds: Bounds | None, hold_rates: bool = False) -> None:
        if model.shape:
            raise ValueError(f"The starting model is a batch of shape {model.shape}. Pass a single model.")
        found = sorted(_walk(model, "", 0, False), key=lambda p: ("." in p.name, p.name == "rho_sr"))
        self.model: Any = model
        self.known = {p.name: p for p in found}
        held = [fixed] if isinstance(fixed, str) else list(fixed or ())
        for name in (*held, *(bounds or ())):
            self._check_name(name)
        held += [name for name in self.known if hold_rates and name.startswith("rates.")]
        values = fixed if isinstance(fixed, Mapping) else {}
        numbers = [_number(value, f"fixed[{name!r}]") for name, value in values.items()]
        for name, number in zip(values, numbers, strict=True):
            require(self.known[name].domain, **{f"fixed[{name!r}]": number})
        self.model = with_leaves(model, [self.known[name].leaf for name in values], numbers)
        leaves = jax.tree.leaves(self.model)
        self.known = {name: _around(p, float(leaves[p.leaf])) for name, p in self.known.items()}
        for name, ends in (bounds or {}).items():
            self.known[name] = self._bounded(self.known[name], ends, name in held)

        tied = ("rho", "rho_sr") in model.joint_domains and "rho_sr" in self.known
        if tied:
            self._leave_room_for_rho_sr(held)

        self.free = [p for p in self.known.values() if not p.idle and p.name not in held]
        self.names = [p.name for p in self.free]
        self.low, self.high = np.array([p.low for p in self.free]), np.array([p.high for p in self.free])
        rho_sr = self.known["rho_sr"] if tied and "rho_sr" not in held else None
        self.chart = Chart(self.model, tuple(p.leaf for p in self.free), rho_sr and (rho_sr.low, rho_sr.high))
        self.start = self.coordinates(self.model)

    def coordinates(self, model: Any) -> np.ndarray:
        """The point of the box that is nearest to a model of this kind."""
        x = self.values(model)
        if self.chart.squeezed:
            pivot, share = self.chart.squeeze(model)
            x[self.names.index("rho_sr")] = pivot + (model.rho_sr - pivot) / max(float(share), 1e-12)
        return np.clip(x, self.low, self.high)

    def values(self, model: Model) -> np.ndarray:
        leaves = jax.tree.leaves(model)
        return np.array([float(leaves[p.leaf]) for p in self.free])

    def named_values(self) -> dict[str, float]:
        leaves = jax.tree.leaves(self.model)
        return {name: float(leaves[parameter.leaf]) for name, parameter in self.known.items()}

    def with_values(self, x: np.ndarray, values: Mapping[str, float]) -> np.ndarray:
        """The point with those of its parameters changed that `values` names."""
        named = [p for p in self.free if p.name in values]
        numbers = [np.clip(values[p.name], p.low, p.high) for p in named]
        return self.coordinates(with_leaves(self.chart(x), [p.leaf for p in named], numbers))

    def at_bound(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(x - self.low, self.high - x) < 1e-5 * np.minimum(self.sizes(x), self.high - self.low)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of the parameters in the coordinates."""
        if not self.chart.squeezed:
            return np.eye(len(x))
        return np.asarray(
            jax.jacfwd(lambda x: jnp.stack([jax.tree.leaves(self.chart(x))[p.leaf] for p in self.free]))(x)
        )

    def build(self, x: np.ndarray) -> Any:
        return rebuilt(self.chart(x))

    def _leave_room_for_rho_sr(self, held: Collection[str]) -> None:
        rho, rho_sr = self.known["rho"], self.known["rho_sr"]
        leaves = jax.tree.leaves(self.model)
        needed = float(leaves[rho_sr.leaf]) if "rho_sr" in held else min(max(0.0, rho_sr.low), rho_sr.high)
        room = _ROOM * math.sqrt(max(1 - (needed / _ROOM) ** 2, 0.0))
        low, high = max(rho.low, -room), min(rho.high, room)
        if not (abs(leaves[rho.leaf]) ** 2 + needed**2 <= 1 if "rho" in held else low < high):
            raise ValueError("No rho and rho_sr within these bounds have rho^2 + rho_sr^2 <= 1. Widen the bounds.")
        self.known["rho"] = rho._replace(low=low, high=high)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """The magnitude against which a change in each parameter is large or small."""
        floors = [0.5 if p.name.startswith("rho") else 0.01 for p in self.free]
        return np.maximum(np.abs(x), floors)

    def _check_name(self, name: str) -> None:
        if name in self.known:
            return
        close = [known for known in self.known if known.endswith(f".{name}")]
        close = close or difflib.get_close_matches(str(name), self.known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"{self.model.label} has no parameter {name!r} to fit.{hint} Its parameters are {', '.join(self.known)}."
        )

    def _bounded(self, parameter: Parameter, ends: Any, held: bool) -> Parameter:
        label = f"bounds[{parameter.name!r}]"
        if parameter.idle:
            raise ValueError(f"{label} has no effect: the market's curve replaces it. Drop it, or pass anchor=False.")
        if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
            raise ValueError(f"{label} is {ends!r}: it must be a pair (low, high), with None for the default.")
        low = parameter.low if ends[0] is None else _number(ends[0], label)
        high = parameter.high if ends[1] is None else _number(ends[1], label)
        if not low < high:
            raise ValueError(f"{label} is ({low:g}, {high:g}): low must be below high. To hold a value use `fixed`.")
        require(parameter.domain, **{label: np.clip([low, high], -1e300, 1e300)})
        value = float(jax.tree.leaves(self.model)[parameter.leaf])
        if held and not low <= value <= high:
            raise ValueError(f"{parameter.name} is fixed at {value:g}, outside {label}. Drop one of the two.")
        return parameter._replace(low=low, high=high)


def _around(parameter: Parameter, start: float) -> Parameter:
    """Default bounds give way to a start that lies outside them."""
    if parameter.low <= start <= parameter.high:
        return parameter
    end = 2 * start if parameter.domain.holds(2 * start) and abs(start) > abs(parameter.low) else start
    return parameter._replace(low=min(parameter.low, end), high=max(parameter.high, end))


def _number(value: Any, name: str) -> float:
    if (array := as_real(value, name)).ndim:
        raise ValueError(f"{name} has shape {array.shape}: it must be one number.")
    return float(array)

"""The parameters of a model by dotted name, found from what its fields declare."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsir.core.fields import Feature, FieldDeclaration
from jaxsir.models.base import DeterministicShift, Model, RateModel
from jaxsir.models.component import Component


class Membership(NamedTuple):
    """A parameter's place in a feature, which has no effect on prices while the feature is off."""

    feature: Feature
    """Its `name` and `needs` are dotted from the root of the model."""
    off: float | None
    """None for a parameter that is just left where it is."""


class Parameter(NamedTuple):
    """One number: a field, or one node of a vector field."""

    prefix: str
    field: str
    node: int | None
    leaf: int
    """Its place among the leaves of the model."""
    declared: FieldDeclaration
    low: float
    high: float
    idle: bool
    """It moves only a curve that a shift then replaces."""
    of_rates: bool
    """It belongs to the rate model inside an equity model."""
    features: tuple[Membership, ...]
    """From the outermost inwards."""

    @property
    def path(self) -> str:
        return self.prefix + self.field

    @property
    def name(self) -> str:
        return self.path if self.node is None else f"{self.path}[{self.node}]"

    def value(self, leaves: list[Any]) -> float:
        return float(leaves[self.leaf] if self.node is None else np.asarray(leaves[self.leaf])[self.node])


def parameters_of(model: Model) -> dict[str, Parameter]:
    """Those of the stock, then those that are added last, then the rate's, and then all vectors."""
    found = _walk(model, "", 0, shifted=False, of_rates=False, around=())
    late = lambda p: any(member.feature.tries for member in p.features)  # noqa: E731
    return {p.name: p for p in sorted(found, key=lambda p: (p.node is not None, p.of_rates, late(p)))}


def _walk(
    node: Component, prefix: str, first: int, shifted: bool, of_rates: bool, around: tuple[Feature, ...]
) -> Iterator[Parameter]:
    """Names skip a `Shifted`, so that "rates.eta" is the same parameter with and without one.

    Args:
        around: the features of the parts that contain this one. The keys of their `off` are dotted names.
    """
    for field, value in node.items():
        declared = node.declared(field)
        features = (*around, *_rooted(declared.feature, prefix, field))
        if isinstance(node, DeterministicShift):
            if field == "rates":
                yield from _walk(value, prefix, first, True, of_rates, around)
        elif isinstance(value, Component):
            if declared.in_distribution:
                inside_rates = of_rates or isinstance(value, RateModel)
                yield from _walk(value, f"{prefix}{field}.", first, shifted, inside_rates, features)
        elif value is not None and declared.bounds:
            members = tuple(Membership(feature, _off(feature, prefix + field)) for feature in features)
            idle = shifted and declared.curve_only
            bounds = (declared.bounds_on_rates if shifted and not of_rates else None) or declared.bounds
            for index in range(np.shape(value)[-1]) if declared.node_axes else [None]:
                yield Parameter(prefix, field, index, first, declared, *bounds, idle, of_rates, members)
        first += len(jax.tree.leaves(value))


def _rooted(feature: Feature | None, prefix: str, field: str) -> list[Feature]:
    if feature is None or (feature.nested and not prefix):
        return []
    off = feature.off
    if isinstance(off, Mapping):
        off = {f"{prefix}{field}.{name}": value for name, value in off.items()}
    return [
        feature._replace(name=prefix + (feature.name or field), off=off, needs=feature.needs and prefix + feature.needs)
    ]


def _off(feature: Feature, path: str) -> float | None:
    return feature.off.get(path) if isinstance(feature.off, Mapping) else feature.off


def with_values(model: Model, parameters: Collection[Parameter], values: Any) -> Any:
    """The model with those parameters changed, unchecked."""
    leaves, structure = jax.tree.flatten(model)
    for p, value in zip(parameters, values, strict=True):
        if p.node is None:
            leaves[p.leaf] = value
        else:
            leaves[p.leaf] = np.where(np.arange(len(leaves[p.leaf])) == p.node, value, leaves[p.leaf])
    return jax.tree.unflatten(structure, leaves)

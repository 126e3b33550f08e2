"""The parameters of a model by dotted name, found from what its fields declare."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsir.core.fields import Feature, FieldDeclaration
from jaxsir.core.types import Real
from jaxsir.models.base import DeterministicShift, Model, RateModel
from jaxsir.models.component import Component


class Membership(NamedTuple):
    """A parameter's place in a feature, which has no effect on prices while the feature is off."""

    feature: Feature
    """The feature, whose `name` and `needs` are dotted from the root of the model."""
    off: float | None
    """The parameter's value while the feature is off, or None if it is just left where it is."""


class Parameter(NamedTuple):
    """One number that a fit can move: a scalar field of a model, or one node of a vector field."""

    prefix: str
    """The dotted path of the part that has the field, such as "rates.", or "" for the model itself."""
    field: str
    node: int | None
    leaf: int
    """The index of the field among the pytree leaves of the model."""
    declared: FieldDeclaration
    low: float
    high: float
    replaced_by_curve: bool
    """Whether the parameter has no effect, because it moves only a curve that a shift then replaces."""
    of_rates: bool
    """Whether the parameter belongs to the rate model inside an equity model."""
    features: tuple[Membership, ...]
    """The features to which the parameter belongs, from the outermost inwards."""

    @property
    def path(self) -> str:
        """The dotted name of the field, such as "clock.speeds"."""
        return self.prefix + self.field

    @property
    def name(self) -> str:
        """The dotted name with the index of any node, such as "clock.speeds[0]"."""
        return self.path if self.node is None else f"{self.path}[{self.node}]"

    def value(self, leaves: list[Array]) -> float:
        """Return the parameter's value, given the pytree leaves of a model."""
        return float(leaves[self.leaf] if self.node is None else np.asarray(leaves[self.leaf])[self.node])


def parameters_of(model: Model) -> dict[str, Parameter]:
    """Return the parameters of a model by dotted name.

    The stock's come first, then those of features that a search adds last, then the rate's, and then the nodes of all
    vectors.
    """
    found = _parameters_in(model, "", 0, shifted=False, of_rates=False, around=())

    def rank(p: Parameter) -> tuple[bool, bool, bool]:
        is_added_last = any(member.feature.tries for member in p.features)
        return p.node is not None, p.of_rates, is_added_last

    return {p.name: p for p in sorted(found, key=rank)}


def _parameters_in(
    node: Component, prefix: str, first: int, shifted: bool, of_rates: bool, around: tuple[Feature, ...]
) -> Iterator[Parameter]:
    """Yield the parameters of one part of a model, and of the parts inside it.

    Names skip a `Shifted`, so that "rates.eta" is the same parameter with and without one.

    Args:
        first: the index of the part's first leaf among the leaves of the whole model.
        shifted: whether the part lies inside a `Shifted`.
        of_rates: whether the part belongs to the rate model of an equity model.
        around: the features of the parts that contain this one. The keys of their `off` are dotted names.
    """
    for field, value in node.items():
        declared = node.declared(field)
        features = (*around, *_feature_from_root(declared.feature, prefix, field))
        if isinstance(node, DeterministicShift):
            if field == "rates":
                yield from _parameters_in(value, prefix, first, True, of_rates, around)
        elif isinstance(value, Component):
            if declared.in_distribution:
                inside_rates = of_rates or isinstance(value, RateModel)
                yield from _parameters_in(value, f"{prefix}{field}.", first, shifted, inside_rates, features)
        elif value is not None and declared.bounds:
            members = tuple(Membership(feature, _off_value(feature, prefix + field)) for feature in features)
            replaced_by_curve = shifted and declared.curve_only
            bounds = (declared.bounds_on_rates if shifted and not of_rates else None) or declared.bounds
            for index in range(np.shape(value)[-1]) if declared.node_axes else [None]:
                yield Parameter(prefix, field, index, first, declared, *bounds, replaced_by_curve, of_rates, members)
        first += len(jax.tree.leaves(value))


def _feature_from_root(feature: Feature | None, prefix: str, field: str) -> list[Feature]:
    """Return a list of the field's feature, with its names dotted from the model's root, or [] if none applies."""
    if feature is None or (feature.nested and not prefix):
        return []
    off = feature.off
    if isinstance(off, Mapping):
        off = {f"{prefix}{field}.{name}": value for name, value in off.items()}
    return [
        feature._replace(name=prefix + (feature.name or field), off=off, needs=feature.needs and prefix + feature.needs)
    ]


def _off_value(feature: Feature, path: str) -> float | None:
    """Return the value of the field at this dotted path while the feature is off, or None if it has none."""
    return feature.off.get(path) if isinstance(feature.off, Mapping) else feature.off


def with_values(model: Model, parameters: Collection[Parameter], values: Sequence[Real] | np.ndarray | Array) -> Model:
    """Return the model with each of the parameters set to its value, without checking the result."""
    leaves, structure = jax.tree.flatten(model)
    for p, value in zip(parameters, values, strict=True):
        if p.node is None:
            leaves[p.leaf] = value
        else:
            leaves[p.leaf] = np.where(np.arange(len(leaves[p.leaf])) == p.node, value, leaves[p.leaf])
    return jax.tree.unflatten(structure, leaves)

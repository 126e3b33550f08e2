"""The map from a vector of free parameters to a model, as compiled programs see it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsir.calibration.parametrisation.fields import Parameter
from jaxsir.core.fields import is_traced
from jaxsir.models.base import Model
from jaxsir.models.component import Component
from jaxsir.numerics.batches import padding

ROOM = 0.9999  # of the unit circle that two tied correlations may use


class Squeeze(NamedTuple):
    """A free correlation whose range is squeezed into what another leaves of the unit circle."""

    leaf: int
    other: int
    low: float
    high: float

    def about(self, leaves: list[Any]) -> tuple[float, Any]:
        """The value that stays put, and the share that is kept of the distance from it."""
        value, low, high = leaves[self.leaf], self.low, self.high
        pivot, room = min(max(0.0, low), high), ROOM * jnp.sqrt(1 - leaves[self.other] ** 2)
        far = high if pivot == low else low
        end = jnp.where(value >= pivot, high, low) if low < pivot < high else far
        return pivot, (jnp.clip(end, -room, room) - pivot) / (end - pivot)


class Parametrisation(eqx.Module):
    """Every point of the box of free parameters is a valid model. The numbers come first in it, then the vectors."""

    model: Any
    places: tuple[int, ...] = eqx.field(static=True)
    """The leaves of the free numbers."""
    sources: dict[int, Any]
    """By the leaf of each free vector: where its nodes are in the point, or -1 for those that are held."""
    squeeze: Squeeze | None = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, free: Sequence[Parameter], squeeze: Squeeze | None) -> "Parametrisation":
        leaves = jax.tree.leaves(model)
        sources = {p.leaf: np.full(len(leaves[p.leaf]), -1) for p in free if p.node is not None}
        for i, p in enumerate(free):
            if p.node is not None:
                sources[p.leaf][p.node] = i
        return cls(model, tuple(p.leaf for p in free if p.node is None), sources, squeeze)

    def __call__(self, x: Any) -> Any:
        leaves, structure = jax.tree.flatten(self.model)
        for i, place in enumerate(self.places):
            leaves[place] = x[i]
        where: Any = jnp.where if is_traced((self, x)) else np.where
        for place, source in self.sources.items():
            leaves[place] = where(source >= 0, x[source], leaves[place])
        if self.squeeze is not None:
            pivot, share = self.squeeze.about(leaves)
            leaves[self.squeeze.leaf] = pivot + share * (leaves[self.squeeze.leaf] - pivot)
        return jax.tree.unflatten(structure, leaves)

    def padded(self) -> "Parametrisation":
        model = padded_nodes(self.model)
        leaves = jax.tree.leaves(model)
        sources = {i: np.pad(x, (0, len(leaves[i]) - len(x)), constant_values=-1) for i, x in self.sources.items()}
        return Parametrisation(model, self.places, sources, self.squeeze)

    @property
    def width(self) -> int:
        """The length of the point if every node of its vectors were free."""
        return len(self.places) + sum(len(source) for source in self.sources.values())


def padded_nodes(model: Model) -> Any:
    """An equal model whose curves and clock have one of a few lengths."""

    def has_nodes(node: Any) -> bool:
        return isinstance(node, Component) and node.is_builtin() and node.node_count > 0

    def pad(node: Any) -> Any:
        return node.with_more_nodes(len(padding(node.node_count)) - node.node_count) if has_nodes(node) else node

    return jax.tree.map(pad, model, is_leaf=has_nodes)

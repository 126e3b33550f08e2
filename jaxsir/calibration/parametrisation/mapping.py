"""The map from a vector of free parameters to a model, as compiled programs see it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxsir.calibration.parametrisation.fields import Parameter
from jaxsir.core.checks import is_traced
from jaxsir.core.types import NumpyOrJaxArray
from jaxsir.models.base import Model
from jaxsir.models.component import Component
from jaxsir.numerics.batches import padding

ROOM = 0.9999  # Two tied correlations may use this share of the unit circle's radius.


class Squeeze(NamedTuple):
    """A free correlation whose range is squeezed into what another leaves of the unit circle."""

    leaf: int
    """The index of the squeezed correlation among the model's leaves. `low` and `high` are its bounds."""
    other: int
    """The index of the correlation to which it is tied."""
    low: float
    high: float

    def about(self, leaves: list[Array]) -> tuple[float, Float[Array, ""]]:
        """Return the pivot, which the squeeze leaves in place, and the share kept of the distance from it.

        `leaves` are those of a model, and the share is a scalar.
        """
        value, low, high = leaves[self.leaf], self.low, self.high
        pivot = min(max(0.0, low), high)
        room = ROOM * jnp.sqrt(1 - leaves[self.other] ** 2)
        far = high if pivot == low else low
        end = jnp.where(value >= pivot, high, low) if low < pivot < high else far
        return pivot, (jnp.clip(end, -room, room) - pivot) / (end - pivot)


class Parametrisation(eqx.Module):
    """The map from a point in the box of free parameters to a model, which is valid at every such point.

    The point holds the free scalars first, and then the free nodes of vectors.
    """

    model: Any
    places: tuple[int, ...] = eqx.field(static=True)
    """Entry i is the index, among the model's pytree leaves, of the i-th free scalar parameter."""
    sources: dict[int, Int[NumpyOrJaxArray, " nodes"]]
    """Each key is the leaf index of a vector field with free nodes. Its array gives each node's position among the free
    parameters, or -1 if the node is held."""
    squeeze: Squeeze | None = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, free: Sequence[Parameter], squeeze: Squeeze | None) -> "Parametrisation":
        """Return the map that sets the `free` parameters of the model, and holds all others."""
        leaves = jax.tree.leaves(model)
        sources = {p.leaf: np.full(len(leaves[p.leaf]), -1) for p in free if p.node is not None}
        for i, p in enumerate(free):
            if p.node is not None:
                sources[p.leaf][p.node] = i
        return cls(model, tuple(p.leaf for p in free if p.node is None), sources, squeeze)

    def __call__(self, x: NumpyOrJaxArray) -> Any:
        """Return the unchecked model at the point x, which has an entry for each free parameter and may be padded."""
        leaves, structure = jax.tree.flatten(self.model)
        for i, place in enumerate(self.places):
            leaves[place] = x[i]
        where: Callable[..., NumpyOrJaxArray] = jnp.where if is_traced((self, x)) else np.where
        for place, source in self.sources.items():
            leaves[place] = where(source >= 0, x[source], leaves[place])
        if self.squeeze is not None:
            pivot, share = self.squeeze.about(leaves)
            leaves[self.squeeze.leaf] = pivot + share * (leaves[self.squeeze.leaf] - pivot)
        return jax.tree.unflatten(structure, leaves)

    def padded(self) -> "Parametrisation":
        """Return the map onto the model with padded nodes, all of which are held."""
        model = padded_nodes(self.model)
        leaves = jax.tree.leaves(model)
        sources = {i: np.pad(x, (0, len(leaves[i]) - len(x)), constant_values=-1) for i, x in self.sources.items()}
        return Parametrisation(model, self.places, sources, self.squeeze)

    @property
    def width(self) -> int:
        """The length of the point if every node of its vectors were free."""
        return len(self.places) + sum(len(source) for source in self.sources.values())


def padded_nodes(model: Model) -> Model:
    """Return an equivalent model whose curves and clock have one of a few lengths, so that programs are reused."""

    def has_nodes(node: object) -> bool:
        return isinstance(node, Component) and node.is_builtin() and node.node_count > 0

    def pad(node: PyTree) -> PyTree:
        return node.with_more_nodes(len(padding(node.node_count)) - node.node_count) if has_nodes(node) else node

    return jax.tree.map(pad, model, is_leaf=has_nodes)

"""Pytrees with vector fields, as lists of arrays that all broadcast."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxsir.core.fields import map_fields
from jaxsir.core.types import Real


class Restack(NamedTuple):
    """A function that rebuilds a tree from the arrays of `unstack`. It is hashable, so it can be a static field."""

    structure: PyTreeDef
    nodes: tuple[tuple[int, ...], ...]
    """For each leaf, the shape of its node axes."""

    def __call__(self, arrays: Sequence[Real]) -> PyTree:
        rest, leaves = iter(arrays), []
        for shape in self.nodes:
            elements = list(itertools.islice(rest, math.prod(shape)))
            leaves.append(jnp.stack(elements, -1).reshape(jnp.shape(elements[0]) + shape) if shape else elements[0])
        return self.structure.unflatten(leaves)


def unstack(tree: PyTree) -> tuple[list[Real], Restack]:
    """Return the leaves of a tree, with each node of a vector field as an array of its own, and their `Restack`."""
    arrays: list[Real] = []
    nodes = []

    def split(leaf: Real, node_axes: int) -> None:
        batch = jnp.shape(leaf)[: jnp.ndim(leaf) - node_axes]
        nodes.append(jnp.shape(leaf)[len(batch) :])
        arrays.extend(jnp.unstack(jnp.reshape(leaf, (*batch, math.prod(nodes[-1]))), axis=-1) if node_axes else [leaf])

    map_fields(split, tree)
    return arrays, Restack(jax.tree.structure(tree), tuple(nodes))

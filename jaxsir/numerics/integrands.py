"""A transform and its derivatives, as the integrands of one inversion.

The derivative of the integral is the same integral of another integrand. Each round of differentiation appends groups
of those, and all share one set of phases. The groups stay separate arrays, because XLA repeats work for each part of
a concatenation.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.numerics.cumulant import Cumulant
from jaxsir.numerics.elementary import exp, once

_TILE = 128  # points that share one evaluation of the transform, when labels come as a flat array
_COSTLY_TILE = 1024


@dataclasses.dataclass(frozen=True)
class Task:
    """What to integrate. Each entry of `derivatives` lists the inputs of one more round of differentiation:
    leaves of the cumulant by index, and k as the index after the last leaf."""

    structure: Any
    costly: bool
    derivatives: tuple[tuple[int, ...], ...] = ()

    @property
    def tile(self) -> int:
        return _COSTLY_TILE if self.costly else _TILE


def _in_reverse(task: Task, depth: int) -> bool:
    """Whether that round takes its derivatives in one backward pass, which costs the same for any number of leaves."""
    return depth == 1 and not task.costly and sum(i < task.structure.num_leaves for i in task.derivatives[0]) > 2


def prepare(task: Task, leaves: list[Array], depth: int) -> Any:
    """The prepared cumulant, paired `depth` times over with its derivatives in the inputs of that round."""
    if depth == 0:
        return task.structure.unflatten(leaves).prepare()
    moved = [i for i in task.derivatives[depth - 1] if i < len(leaves)]

    def shifted(shifts: list[Array]) -> Any:
        by_index = dict(zip(moved, shifts, strict=True))
        return prepare(task, [x + by_index[i] if i in by_index else x for i, x in enumerate(leaves)], depth - 1)

    if not moved or _in_reverse(task, depth):
        return shifted([jnp.zeros(())] * len(moved)), None
    origin = list(jnp.zeros(len(moved)))
    return jax.vmap(lambda e: jax.jvp(shifted, (origin,), (list(e),)), out_axes=(None, 0))(jnp.eye(len(moved)))


def integrands(task: Task, prepared: Any, z: Array, depth: int) -> list[Array]:
    """f(z) and its derivatives, in groups that each have a new first axis.

    Each round adds the derivatives of all groups so far in the leaves, and then those in k.
    """
    if depth == 0:
        return [prepared.transform(z)[None]]
    base, slopes = prepared
    inner = functools.partial(integrands, task, z=z, depth=depth - 1)
    if _in_reverse(task, depth):
        groups, partials = _with_gradient(base, [i for i in task.derivatives[0] if i < task.structure.num_leaves], z)
    elif slopes is None:
        groups, partials = inner(base), []
    else:
        groups, partials = jax.vmap(lambda slope: jax.jvp(inner, (base,), (slope,)), out_axes=(None, 0))(slopes)
    by_k = [(1 - z)[None] * f for f in groups] if task.structure.num_leaves in task.derivatives[depth - 1] else []
    return [*groups, *(f.reshape(-1, *z.shape) for f in partials), *by_k]


def _with_gradient(cumulant: Cumulant, moved: list[int], z: Array) -> tuple[list[Array], list[Array]]:
    """f(z) and its derivatives in some leaves. Each node gets its own copy of those, and so its own gradient."""
    leaves, structure = jax.tree.flatten(cumulant)

    def at(copies: dict[int, Array]) -> Array:
        return jax.tree.unflatten(structure, [copies.get(i, leaf) for i, leaf in enumerate(leaves)])(z)

    log, backward = jax.vjp(at, {i: jnp.broadcast_to(leaves[i], z.shape) for i in moved})
    f = once(exp(once(log)))
    (parts,) = jax.vmap(backward)(jnp.stack([f, -1j * f]))  # the real and the imaginary part
    both = jnp.stack([once(parts[i]) for i in moved], axis=1)
    return [f[None]], [lax.complex(both[0], both[1])]


def residues_of(task: Task) -> list[tuple[int, float, float]]:
    """The size of each group, and its value at z = 0 and z = 1, where f is 1 whatever its parameters are."""
    groups = [(1, 1.0, 1.0)]
    for moved in task.derivatives:
        leaves = sum(i < task.structure.num_leaves for i in moved)
        by_leaves = [(size * leaves, 0.0, 0.0) for size, _, _ in groups if leaves]
        groups += by_leaves + [(size, at_0, 0.0) for size, at_0, _ in groups if leaves < len(moved)]
    return groups

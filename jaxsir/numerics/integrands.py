"""A transform and its derivatives, as the integrands of one inversion.

The derivative of the integral is the same integral of another integrand. Each round of differentiation appends groups
of those, and all share one set of phases. The groups stay separate arrays, because XLA repeats work for each part of
a concatenation.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jaxtyping import Complex

from jaxsir.numerics.cumulant import Cumulant
from jaxsir.numerics.elementary import exp, once

_TILE = 128  # points that share one evaluation of the transform, when labels come as a flat array
_COSTLY_TILE = 1024


class Round(NamedTuple):
    """One more differentiation. To the groups so far it adds their derivatives in the leaves, and then those in k."""

    leaves: tuple[int, ...]
    """The places of the cumulant's leaves that move."""
    in_k: bool
    """Whether the log-strike k moves."""

    def split(self, groups: list[Array]) -> tuple[list[Array], list[Array] | None, list[Array] | None]:
        """Return the groups from before this round, their derivatives in the leaves, and their derivatives in k.

        A part that this round does not add is None.
        """
        count = len(groups) // (1 + bool(self.leaves) + self.in_k)
        by_leaves = groups[count : 2 * count] if self.leaves else None
        return groups[:count], by_leaves, groups[-count:] if self.in_k else None


class Group(NamedTuple):
    """A number of integrands, and their values at z = 0 and z = 1, where f is 1 whatever its parameters are."""

    size: int
    at_0: float
    at_1: float


@dataclasses.dataclass(frozen=True)
class Task:
    """The static description of an inversion: the form of the cumulant, and the derivatives that are wanted."""

    structure: PyTreeDef
    """The pytree structure of the cumulant."""
    costly: bool
    rounds: tuple[Round, ...] = ()

    def with_round(self, added: Round) -> Self:
        """Return the task with one more differentiation."""
        return dataclasses.replace(self, rounds=(*self.rounds, added))

    @property
    def tile(self) -> int:
        """The number of points that share one evaluation of the transform."""
        return _COSTLY_TILE if self.costly else _TILE

    @property
    def groups(self) -> list[Group]:
        """The groups of integrands, in the order in which `integrands` returns them."""
        groups = [Group(1, 1.0, 1.0)]
        for leaves, in_k in self.rounds:
            by_leaves = [Group(group.size * len(leaves), 0.0, 0.0) for group in groups] if leaves else []
            by_k = [group._replace(at_1=0.0) for group in groups] if in_k else []
            groups += by_leaves + by_k
        return groups


class Sloped(NamedTuple):
    """A prepared cumulant from before a round, and its derivatives in that round's leaves along a new first axis.

    `slopes` is None if no leaf moves, or if the round is differentiated in reverse.
    """

    base: "Prepared"
    slopes: "Prepared | None"


Prepared = Cumulant | Sloped


def _in_reverse(task: Task, rounds: tuple[Round, ...]) -> bool:
    """Return whether the last round takes one reverse pass, which costs the same for any number of leaves."""
    return len(rounds) == 1 and not task.costly and len(rounds[0].leaves) > 2


def prepare(task: Task, leaves: list[Array], rounds: tuple[Round, ...]) -> Prepared:
    """Return the prepared cumulant with these leaves, inside one `Sloped` for each round."""
    if not rounds:
        return task.structure.unflatten(leaves).prepare()
    moved = rounds[-1].leaves

    def shifted(shifts: list[Array]) -> Prepared:
        by_place = dict(zip(moved, shifts, strict=True))
        return prepare(task, [x + by_place[i] if i in by_place else x for i, x in enumerate(leaves)], rounds[:-1])

    if not moved or _in_reverse(task, rounds):
        return Sloped(shifted([jnp.zeros(())] * len(moved)), None)
    origin = list(jnp.zeros(len(moved)))
    along = jax.vmap(lambda direction: jax.jvp(shifted, (origin,), (list(direction),)), out_axes=(None, 0))
    return Sloped(*along(jnp.eye(len(moved))))


def innermost(prepared: Prepared) -> Cumulant:
    """Return the cumulant itself, without its derivatives."""
    return innermost(prepared.base) if isinstance(prepared, Sloped) else prepared


def integrands(
    task: Task, prepared: Prepared, z: Complex[Array, "tiles nodes"], rounds: tuple[Round, ...]
) -> list[Complex[Array, "integrands tiles nodes"]]:
    """Return the transform f(z) and the integrands of its derivatives, as one array for each group."""
    if not isinstance(prepared, Sloped):
        return [prepared.transform(z)[None]]
    base, slopes = prepared
    earlier = functools.partial(integrands, task, z=z, rounds=rounds[:-1])
    if _in_reverse(task, rounds):
        groups, by_leaves = _with_gradient(innermost(base), rounds[-1].leaves, z)
    elif slopes is None:
        groups, by_leaves = earlier(base), []
    else:
        groups, by_leaves = jax.vmap(lambda slope: jax.jvp(earlier, (base,), (slope,)), out_axes=(None, 0))(slopes)
    by_k = [(1 - z)[None] * f for f in groups] if rounds[-1].in_k else []
    return [*groups, *(f.reshape(-1, *z.shape) for f in by_leaves), *by_k]


def _with_gradient(
    cumulant: Cumulant, moved: tuple[int, ...], z: Complex[Array, "tiles nodes"]
) -> tuple[list[Complex[Array, "1 tiles nodes"]], list[Complex[Array, "moved tiles nodes"]]]:
    """Return the transform f(z) and its derivatives in the `moved` leaves, each as a list of one group.

    Each node gets its own copy of those leaves, and so its own gradient from one reverse pass.
    """
    leaves, structure = jax.tree.flatten(cumulant)

    def at(copies: dict[int, Array]) -> Array:
        return jax.tree.unflatten(structure, [copies.get(i, leaf) for i, leaf in enumerate(leaves)])(z)

    log, backward = jax.vjp(at, {i: jnp.broadcast_to(leaves[i], z.shape) for i in moved})
    f = once(exp(once(log)))
    (parts,) = jax.vmap(backward)(jnp.stack([f, -1j * f]))  # the real and the imaginary part
    both = jnp.stack([once(parts[i]) for i in moved], axis=1)
    return [f[None]], [lax.complex(both[0], both[1])]

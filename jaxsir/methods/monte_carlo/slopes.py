"""The derivatives of a payoff in the path that it reads, which stay right across its jumps and kinks.

Where a field of the path can make the payoff jump, its slopes are central differences. Elsewhere they are exact, and
only their own derivatives are differences. A difference moves one date and all later ones, as a Brownian step does.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxsir.core.types import Real
from jaxsir.numerics.derivatives import with_derivatives_of
from jaxsir.numerics.devices import map_pieces

Fields: TypeAlias = dict[str, Array]
"""Fields of a chunk of paths, each of shape (dates, paths). Their names are like "rate", or "stock.0" for an asset."""
_WIDTH = 0.15  # a difference's width for 100,000 paths, as a share of the spread of the step to its date
_POSITIVE = ("stock", "variance", "discount", "stock_before", "step_variance", "jump")
"""The fields that are moved in their logarithms."""


class Payoff(NamedTuple):
    """A function of one path, with the names of the fields in which it can jump."""

    function: Callable[[dict[int, Array], Fields], Array]
    """This maps the payoff's own numbers and the fields of one path to an array of amounts."""
    jumps_in: frozenset[str]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def on_paths(payoff: Payoff, numbers: dict[int, Array], fields: Fields, reach: Real) -> Float[Array, "*amounts paths"]:
    """Return the payoff on every path. Its derivatives in `numbers` are the ordinary ones.

    `reach` scales the widths of the differences that give the derivatives in `fields`.
    """
    return jax.vmap(payoff.function, (None, 1), -1)(numbers, fields)


@functools.partial(on_paths.defjvp, symbolic_zeros=True)
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _on_paths_jvp(
    payoff: Payoff, primals: tuple[dict[int, Array], Fields, Array], tangents: tuple[dict[int, Array], Fields, Array]
) -> tuple[Array, Array]:
    """Return the amounts and their tangent, which takes central differences in the fields that can make them jump."""
    numbers, fields, reach = primals
    amounts = on_paths(payoff, *primals)
    number_moves = {i: dx for i, dx in tangents[0].items() if not isinstance(dx, SymbolicZero)}
    moves = {name: dx for name, dx in tangents[1].items() if not isinstance(dx, SymbolicZero)}

    def in_numbers(moved: dict[int, Array]) -> Array:
        return on_paths.fun(payoff, numbers | moved, fields, reach)

    change = jnp.zeros_like(amounts)
    if number_moves:
        change += jax.jvp(in_numbers, ({i: numbers[i] for i in number_moves},), (number_moves,))[1]
    if smooth := sorted(moves.keys() - payoff.jumps_in):
        slopes = on_paths(Payoff(_jacobian(payoff.function, smooth), frozenset(fields)), numbers, fields, reach)
        change += sum((slopes[i] * moves[name]).sum(-2) for i, name in enumerate(smooth))
    for name in sorted(moves.keys() & payoff.jumps_in):
        values, move = fields[name], moves[name]
        if _is_positive(name):
            move *= jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1.0), 0.0)
        differences, arguments = functools.partial(_differences, payoff, name), (numbers, fields, reach)
        slopes = with_derivatives_of(differences, differences(*lax.stop_gradient(arguments)), *arguments)
        change += (slopes * jnp.diff(move, axis=0, prepend=0.0)).sum(-2)
    return amounts, change


def _is_positive(name: str) -> bool:
    """Return whether the field with that name is positive, and so is moved in its logarithm."""
    return name.partition(".")[0] in _POSITIVE


def _jacobian(
    function: Callable[[dict[int, Array], Fields], Array], names: list[str]
) -> Callable[[dict[int, Array], Fields], Array]:
    """Return a function of one path that gives the slopes in those fields, of shape (fields, *amounts, dates)."""

    def jacobian(numbers: dict[int, Array], path: Fields) -> Array:
        slopes = jax.jacrev(lambda moved: function(numbers, path | moved))({name: path[name] for name in names})
        return jnp.stack([slopes[name] for name in names])

    return jacobian


def _differences(
    payoff: Payoff, name: str, numbers: dict[int, Array], fields: Fields, reach: Real
) -> Float[Array, "*amounts dates paths"]:
    """Return the slopes in one field, or in its logarithm, as each date moves with all later ones."""
    values, in_logs = fields[name], _is_positive(name)
    held = lax.stop_gradient(values[:, :256])
    held = jnp.log(jnp.maximum(held, 1e-30)) if in_logs else held
    spread = _spread(jnp.diff(held, axis=0, prepend=0.0)) ** 0.75 * _spread(held) ** 0.25
    # Today's value moves with the next date's width. A field that is the same on all paths gets a tiny one.
    spread = jnp.where(spread > 0, spread, jnp.roll(spread, -1))
    widths = reach * jnp.clip(_WIDTH * spread, jnp.finfo(held.dtype).eps ** (1 / 3) / 10, _WIDTH)

    def slope(shift: Array) -> Array:
        def at(shift: Array) -> Array:
            moved = values * jnp.exp(shift)[:, None] if in_logs else values + shift[:, None]
            return on_paths(payoff, numbers, fields | {name: moved}, reach)

        return (at(shift) - at(-shift)) / (2 * shift[-1])

    return jnp.moveaxis(map_pieces(slope, widths[:, None] * np.tri(len(widths)).T), 0, -2)


def _spread(x: Float[Array, "dates paths"]) -> Float[Array, " dates"]:
    """Return a robust measure of each date's spread over the paths, which neither tails nor atoms mislead.

    For a normal variable it is about the standard deviation.
    """
    return jnp.sqrt(abs(x - jnp.roll(x, 7, 1))).mean(1) ** 2

"""Derivatives of a simulated mean in a model with too many nodes for a difference in each.

They are taken along the paths, so that one reverse pass gives them all. The jumps of a payoff would be lost that way,
so its slopes in the path are differences.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsir.contracts.paths import Paths
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.devices import map_pieces

_WIDTH = 0.15  # of a difference, as a share of the spread of the step to its date

Payoffs = Callable[[Any, Paths], Array]
"""From a payoff's arguments and a chunk of paths to amounts of shape (chunk, amounts)."""


def rough_and_smooth(tree: Any, model: EquityModel, *others: Any) -> tuple[Any, Any]:
    """A tree that holds the model, split into the leaves that need differences and the rest.

    Those are the spot, whose second derivative would miss the kinks of the surface, a rate that has no exact steps,
    and the `others`.
    """
    rates = model.rates.dynamics
    exact = rates.factor is None or rates.factor.is_exact
    rough = jax.tree.leaves((model.spot, None if exact else rates, others))
    return eqx.partition(tree, lambda leaf: any(leaf is each for each in rough))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def across_jumps(payoffs: Payoffs, fields: tuple[str, ...], arguments: Any, paths: Paths) -> Array:
    """`payoffs`, which reads those `fields` of the paths. Its arguments are not differentiated."""
    return payoffs(arguments, paths)


@functools.partial(across_jumps.defjvp, symbolic_zeros=True)
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _across_jumps_jvp(payoffs: Payoffs, fields: tuple[str, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    (arguments, paths), moves = primals, tangents[1]._asdict()
    amounts = across_jumps(payoffs, fields, arguments, paths)
    change = jnp.zeros_like(amounts)
    for name in (name for name in fields if not isinstance(moves[name], SymbolicZero)):
        slopes = _slopes(functools.partial(across_jumps, payoffs, fields, arguments), paths, name)
        change += (slopes * jnp.atleast_2d(moves[name]).T[..., None]).sum(0)
    return amounts, change


def _slopes(payoffs: Callable[[Paths], Array], paths: Paths, name: str) -> Array:
    """Of the amounts in one field at each date, with the dates as first axis."""
    values = getattr(paths, name)
    held = jnp.atleast_2d(lax.stop_gradient(values))
    steps, least = jnp.diff(held, prepend=0.0), jnp.finfo(held.dtype).eps ** (1 / 3)
    # The median is blind to a heavy tail. A field that is the same on all paths gets an ordinary difference.
    spread = 1.5 * jnp.median(abs(steps - jnp.median(steps[:256], 0))[:256], 0)
    widths = jnp.maximum(_WIDTH * spread, least * (abs(held).mean(0) + 1e-3))

    def at(shift: Array) -> Array:
        up, down = (payoffs(paths._replace(**{name: values + side * shift})) for side in (1, -1))
        return (up - down) / (2 * shift.sum())

    return map_pieces(at, jnp.diag(widths))

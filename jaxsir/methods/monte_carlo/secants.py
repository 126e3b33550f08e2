"""Derivatives of a simulated mean by differences on common paths.

The derivative along a path misses every jump of the payoff. Through a square-root factor near zero its variance is
infinite. A difference has neither fault, if it is wide enough to move the paths by a fair share of their spread.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxsir.methods.base import Estimate
from jaxsir.methods.monte_carlo.regression import Sample, average
from jaxsir.methods.monte_carlo.sampling import Sampler

_WIDEST, _LEAST_WIDEST = 0.04, 0.01  # as a share of the input, and absolutely
_STENCILS = np.array([[-1.0, 1.0], [-1.0, -2.0], [1.0, 2.0]])  # the first that is allowed is taken


class Experiment(NamedTuple):
    """Its functions close over no array. They take three pytrees: inputs that are `rough`, whose derivatives are
    differences; `smooth` ones, which are differentiated along the paths; and `fixed` ones."""

    sampler: Sampler
    sample: Callable[[Any, Any, Any], Sample]
    allows: Callable[[Any, Any], Array]
    """From moved rough inputs and the original ones, whether a difference may use the former."""
    movement: float = 0.2
    """The most that a difference should move the payoffs of 100,000 paths, as a share of their spread."""

    def mean(self, rough: Any, smooth: Any, fixed: Any, key: Array) -> Estimate:
        rough = jax.tree.map(lambda x: jnp.asarray(x, dtype=float), rough)
        return _mean(self, rough, smooth, lax.stop_gradient(fixed), key)


def _plain_mean(experiment: Experiment, rough: Any, smooth: Any, fixed: Any, key: Array) -> Estimate:
    return average(experiment.sampler, experiment.sample(rough, smooth, fixed), key)


_mean = jax.custom_jvp(_plain_mean, nondiff_argnums=(0,))


def _moving(tree: Any, tangents: Any) -> tuple[Array, Array, Callable[[Array], Any]]:
    """The elements that have tangents as a vector, those tangents, and the tree as a function of that vector."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    moved = {i: dx for i, dx in enumerate(structure.flatten_up_to(tangents)) if not isinstance(dx, SymbolicZero)}
    vector, unravel = ravel_pytree({i: leaves[i] for i in moved})

    def rebuilt(vector: Array) -> Any:
        return structure.unflatten((dict(enumerate(leaves)) | unravel(vector)).values())

    return vector, ravel_pytree(moved)[0], rebuilt


@functools.partial(_mean.defjvp, symbolic_zeros=True)
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _mean_jvp(experiment: Experiment, primals: Any, tangents: Any) -> tuple[Estimate, Estimate]:
    rough, smooth, fixed, key = primals
    (x, dx, rough_at), (y, dy, smooth_at) = map(_moving, primals[:2], tangents[:2])
    if y.size:
        result, (change, _) = jax.jvp(lambda y: _plain_mean(experiment, rough, smooth_at(y), fixed, key), (y,), (dy,))
    else:
        result, change = _mean(experiment, *primals), 0.0

    def partial(direction: Array) -> Array:
        def amounts(moved: Any) -> Array:
            return experiment.sample(*lax.stop_gradient((moved, smooth)), fixed)(jax.random.fold_in(key, 0))[0]

        def at(offset: Array) -> Any:
            return rough_at(x + offset * direction)

        a, b = offsets = _offsets(experiment, lambda offset: lax.stop_gradient(at(offset)), amounts, x * direction)
        at_a, at_b = lax.map(lambda o: _mean(experiment, at(o), smooth, fixed, key).value - result.value, offsets)
        return (at_a * b / a - at_b * a / b) / (b - a)

    if x.size:
        change += jnp.tensordot(dx, lax.map(partial, jnp.eye(x.size)), 1, precision="highest")
    return result, Estimate(change + jnp.zeros_like(result.value), jnp.zeros_like(result.error))


def _offsets(
    experiment: Experiment, at: Callable[[Array], Any], amounts: Callable[[Any], Array], value: Array
) -> Array:
    """The two other points of a difference. It is halved until it is allowed, and moves one chunk little enough."""
    reach, origin = experiment.sampler.reach, at(jnp.zeros(()))
    widest = reach * jnp.maximum(_WIDEST * jnp.abs(lax.stop_gradient(value)).max(), _LEAST_WIDEST)
    narrowest = 10 * jnp.finfo(widest.dtype).eps ** (1 / 3) * widest

    def stencil(width: Array) -> tuple[Array, Array]:
        allows = jax.vmap(lambda offset: experiment.allows(at(offset), origin))
        allowed = allows(width * _STENCILS.ravel()).reshape(-1, 2).all(1)
        return width * jnp.asarray(_STENCILS)[jnp.argmax(allowed)], allowed.any()

    def narrower(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        width, _ = carry
        offsets, allowed = stencil(width)
        one, other = lax.map(lambda offset: amounts(at(offset)), offsets)
        movement = jnp.abs(one - other).mean(0) * 2 * width / jnp.abs(offsets[1] - offsets[0])
        spread = jnp.abs(one + other - (one + other).mean(0)).mean(0) / 2
        excess = jnp.where(allowed, jnp.nanmedian(movement / spread) / (reach * experiment.movement), 2.0)
        # A difference that flips every path leaves no spread to compare with, so the excess can be far too large.
        narrowed = jnp.maximum(width / jnp.where(excess > 2, 4, 2), narrowest)
        return jnp.where(excess > 1, narrowed, width), (excess > 1) & (narrowed > narrowest)

    return stencil(lax.while_loop(lambda carry: carry[1], narrower, (widest, jnp.array(True)))[0])[0]


def same_side(dates: Array, nodes: Array, original_dates: Array, original_nodes: Array) -> Array:
    """Whether no date has crossed a node of a clock or a curve, where a price has a kink."""
    return ((dates[:, None] > nodes.ravel()[None]) == (original_dates[:, None] > original_nodes.ravel()[None])).all()

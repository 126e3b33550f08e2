"""Derivatives of a simulated mean by finite differences on common random numbers.

A derivative along a path misses the jumps of a payoff, and has infinite variance through a square-root factor near
zero. A bump has neither fault, if it is wide enough to move the amounts by a fair share of their spread.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxsir.methods.base import Estimate
from jaxsir.methods.monte_carlo.regression import Average
from jaxsir.numerics.derivatives import with_derivatives_of, with_leaves
from jaxsir.numerics.devices import on_all_devices, shared_out, together, within_budget
from jaxsir.numerics.elementary import matmul

_WIDEST = 0.04  # for 100,000 paths, as a share of the input's typical size
_MOVEMENT = {False: 0.2, True: 0.25}  # the most that a bump moves amounts, without and with jumps, over their spread
_STENCILS = np.array([[-1.0, 1.0], [-1.0, -2.0], [1.0, 2.0]])  # the first that is allowed is taken


def bumped_derivatives(
    estimator: Any, sizes: dict[int, Any], found: Average, key: Array, mean: Callable[..., Estimate]
) -> Float[Array, "2 elements amounts"]:
    """Return the first and the second derivative in each element of some inputs, from two more simulations each.

    Args:
        sizes: the typical size of each of those inputs, by its place among the estimator's leaves.
        found: the estimator's own average.
        mean: the engine's mean, which gives any further derivatives.
    """
    leaves = jax.tree.leaves(estimator)
    typical, unravel = ravel_pytree({i: size + jnp.zeros_like(leaves[i]) for i, size in sizes.items()})

    elements = np.arange(len(typical))

    def at(element: Array, offset: Array, origin: Any) -> Any:
        moves, values = unravel(offset * (elements == element)), jax.tree.leaves(origin)
        return with_leaves(origin, {i: values[i] + move for i, move in moves.items()})

    def bump(origin: Any, element: Array, *rest: Array) -> tuple[Array, Array]:
        return _bump(functools.partial(at, element, origin=origin), *rest)

    def again(origin: Any, offsets: Array, key: Array) -> Array:
        """Return the same changes, from means that can be differentiated. The first bump is none."""
        bumps = np.append(0, elements.repeat(2)), jnp.append(0.0, offsets)
        means = lax.map(lambda bump: mean(at(bump[0], bump[1], origin), 0.0, key).value, bumps)
        return (means[1:] - means[0]).reshape(len(elements), 2, -1)

    held, typical, coefficients = lax.stop_gradient((estimator, typical, found.coefficients))
    offsets, changes = lax.map(lambda i: within_budget(bump, held, i, typical[i], coefficients, key), elements)
    at_a, at_b = with_derivatives_of(again, changes, estimator, offsets, key).swapaxes(0, 1)
    a, b = offsets.T[..., None]
    return jnp.stack([at_a * b / a - at_b * a / b, 2 * (at_b / b - at_a / a)]) / (b - a)


def _bump(at: Callable[[Array], Any], size: Array, coefficients: Array, key: Array) -> tuple[Array, Array]:
    """Return the two bumps of one input, and the changes of the means, of shape (2, amounts).

    The first chunk is repeated with narrower bumps until they are allowed, and move its amounts little enough.
    """
    origin = at(jnp.zeros(()))
    sampler = origin.process.settings.sampler
    widest, most = origin.reach * _WIDEST * size, origin.reach * _MOVEMENT[origin.product.can_jump]
    narrowest = 10 * jnp.finfo(widest.dtype).eps ** (1 / 3) * widest

    def pair(offsets: Array, i: Array) -> tuple[Array, Array]:
        x, y = jax.vmap(lambda offset: at(offset).sample(jax.random.fold_in(key, i)))(offsets)
        return y, (sampler.counted(i) * (y - matmul(x, coefficients))).sum(1)

    chunks = on_all_devices(sampler.chunks, pair, jnp.zeros(2), jnp.array(0))

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        first, width, _, total = carry
        is_allowed = jax.vmap(lambda offset: at(offset).process.allows(origin.process))(width * _STENCILS.ravel())
        is_allowed = is_allowed.reshape(-1, 2).all(1)
        offsets = width * jnp.asarray(_STENCILS)[jnp.argmax(is_allowed)]
        amounts, sums = together(functools.partial(pair, offsets), shared_out(first + jnp.arange(chunks)))
        one, other = amounts[0]
        movement = jnp.abs(one - other).mean(0) * 2 * width / jnp.abs(offsets[1] - offsets[0])
        spread = jnp.abs(one + other - (one + other).mean(0)).mean(0) / 2
        excess = jnp.where(is_allowed.any(), jnp.nanmedian(movement / spread) / most, 2.0)
        # A bump that flips every path leaves no spread to compare with, so the excess can be far too large.
        narrowed = width / jnp.minimum(excess, 4.0)
        repeats = (first == 0) & (excess > 1.2) & (narrowed > narrowest)
        total = jnp.where(repeats, 0.0, total + sums.sum(0))
        return jnp.where(repeats, 0, first + chunks), jnp.where(repeats, narrowed, width), offsets, total

    start = jnp.array(0), widest, jnp.zeros(2), jnp.zeros((2, coefficients.shape[1]))
    *_, offsets, total = lax.while_loop(lambda carry: carry[0] < sampler.chunks, step, start)
    return offsets, total / (sampler.samples * sampler.group)

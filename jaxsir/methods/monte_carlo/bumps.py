"""Derivatives of a simulated mean by finite differences on common random numbers.

A derivative along a path misses the jumps of a payoff, and has infinite variance through a square-root factor near
zero. A bump has neither fault, if it is wide enough to move the amounts by a fair share of their spread.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxsir.core.types import Real
from jaxsir.methods.base import Estimate
from jaxsir.methods.monte_carlo.processes.base import BY_ASSET, Process
from jaxsir.methods.monte_carlo.regression import Average
from jaxsir.numerics.derivatives import with_derivatives_of, with_leaves
from jaxsir.numerics.devices import map_pieces, on_all_devices, shared_out, together, within_budget
from jaxsir.numerics.elementary import matmul

_WIDEST = 0.04  # for 100,000 paths, as a share of the input's typical size
_MOVEMENT = {False: 0.2, True: 0.25}  # the most that a bump moves amounts, without and with jumps, over their spread
_STENCILS = np.array([[-1.0, 1.0], [-1.0, -2.0], [1.0, 2.0]])  # the first that is allowed is taken


def bumped_derivatives(
    estimator: Any, sizes: dict[int, Real], found: Average, key: Array, mean: Callable[..., Estimate]
) -> Float[Array, "2 elements amounts"]:
    """Return the first and the second derivative in each element of some inputs, from two more simulations each.

    Args:
        estimator: the pytree of the process and the product.
        sizes: the typical size of each of those inputs, by its place among the estimator's leaves.
        found: the estimator's own average.
        mean: the engine's mean, which gives any further derivatives.
    """
    leaves = jax.tree.leaves(estimator)
    typical, unravel = ravel_pytree({i: size + jnp.zeros_like(leaves[i]) for i, size in sizes.items()})

    elements = np.arange(len(typical))

    def at(element: Array, offset: Array, origin: Any) -> Any:
        """Return the estimator `origin` with one element of the inputs moved by `offset`."""
        moves, values = unravel(offset * (elements == element)), jax.tree.leaves(origin)
        return with_leaves(origin, {i: values[i] + move for i, move in moves.items()})

    def bump(origin: Any, element: Array, *rest: Array) -> tuple[Array, Array]:
        return _bump(functools.partial(at, element, origin=origin), *rest)

    held, typical, coefficients = lax.stop_gradient((estimator, typical, found.coefficients))
    offsets, changes = lax.map(lambda i: within_budget(bump, held, i, typical[i], coefficients, key), elements)
    return _quotients(at, estimator, offsets, changes, key, mean)


def derivatives_in_spots(
    estimator: Any, found: Average, key: Array, mean: Callable[..., Estimate]
) -> tuple[Float[Array, "assets amounts"], Float[Array, "assets assets amounts"]]:
    """Return the first and the second derivatives in the spots of several assets, from three more simulations in all.

    No asset's path depends on the spot of another. So one simulation with all spots bumped serves every asset and every
    pair of assets: each takes its own paths from that one, and the other assets' paths from the original.
    """
    process = lax.stop_gradient(estimator.process)
    count, widths = len(process.spot), process.spot * process.spot_shares
    first, second = np.triu_indices(count)
    subsets = np.eye(count, dtype=bool)[first] | np.eye(count, dtype=bool)[second]

    def at(subset: Array, offset: Array, origin: Any) -> Any:
        """Return the estimator `origin` with its spots moved by `offset` times the vector `subset`."""
        return with_leaves(origin, {0: origin.process.spot + offset * subset})

    def bump(origin: Any, widths: Array, coefficients: Array, key: Array) -> tuple[Array, Array]:
        def mixed(offset: Array) -> _MixedSpots:
            return _MixedSpots(origin, at(widths, offset, origin).process, subsets)

        return _bump(mixed, jnp.ones(()), jnp.tile(coefficients, len(subsets)), key)

    held, coefficients = lax.stop_gradient((estimator, found.coefficients))
    offsets, changes = within_budget(bump, held, widths, coefficients, key)
    changes = changes.reshape(2, len(subsets), -1).swapaxes(0, 1)
    offsets = jnp.tile(offsets, (len(subsets), 1))

    def along(index: Array, offset: Array, origin: Any) -> Any:
        scales = lax.stop_gradient(origin.process.spot * origin.process.spot_shares)
        return at(scales * jnp.asarray(subsets)[index], offset, origin)

    slopes, curvatures = _quotients(along, estimator, offsets, changes, key, mean)
    # The curvature along a pair of spots is their two gammas plus twice their cross gamma.
    alone = curvatures[first == second]
    crossed = jnp.where((first == second)[:, None], curvatures, (curvatures - alone[first] - alone[second]) / 2)
    gamma = jnp.zeros((count, count, crossed.shape[1])).at[first, second].set(crossed).at[second, first].set(crossed)
    return slopes[first == second] / widths[:, None], gamma / jnp.outer(widths, widths)[..., None]


class _MixedSpots(NamedTuple):
    """An estimator whose amounts are those of `origin` with each subset of the assets following `process` instead."""

    origin: Any
    process: Process
    subsets: Bool[np.ndarray, "subsets assets"]

    @property
    def product(self) -> Any:
        return self.origin.product

    @property
    def reach(self) -> Array:
        return self.origin.reach

    def sample(self, key: Array) -> tuple[Float[Array, "paths regressors"], Float[Array, "paths subsets*amounts"]]:
        """Return one chunk's regressors, and its amounts for each subset of bumped assets, side by side."""
        sampler = self.process.settings.sampler
        chunk, moved = self.origin.process.simulate(sampler, key), self.process.simulate(sampler, key).path

        def with_moved(subset: Array) -> Array:
            chosen = {x: tuple(map(jnp.where, subset, getattr(moved, x), getattr(chunk.path, x))) for x in BY_ASSET}
            return self.origin.amounts(chunk._replace(path=chunk.path._replace(**chosen)))

        return self.origin.regressors(chunk), jnp.concatenate(map_pieces(with_moved, jnp.asarray(self.subsets)), 1)


def _quotients(
    at: Callable[[Array, Array, Any], Any],
    estimator: Any,
    offsets: Float[Array, "elements 2"],
    changes: Float[Array, "elements 2 amounts"],
    key: Array,
    mean: Callable[..., Estimate],
) -> Float[Array, "2 elements amounts"]:
    """Return the first and the second derivatives, from the changes of the means under two bumps of each element.

    Args:
        at: maps the index of an element, an offset and an estimator to the bumped estimator.
    """
    elements = np.arange(len(offsets))

    def differentiable_changes(origin: Any, offsets: Array, key: Array) -> Array:
        """Return the same changes as `changes`, from means that can be differentiated."""
        bumps = np.append(0, elements.repeat(2)), jnp.append(0.0, offsets)  # the first is no bump at all
        means = lax.map(lambda bump: mean(at(bump[0], bump[1], origin), 0.0, key).value, bumps)
        return (means[1:] - means[0]).reshape(len(elements), 2, -1)

    at_a, at_b = with_derivatives_of(differentiable_changes, changes, estimator, offsets, key).swapaxes(0, 1)
    a, b = offsets.T[..., None]
    return jnp.stack([at_a * b / a - at_b * a / b, 2 * (at_b / b - at_a / a)]) / (b - a)


def _bump(
    at: Callable[[Array], Any], size: Float[Array, ""], coefficients: Float[Array, "regressors amounts"], key: Array
) -> tuple[Float[Array, " 2"], Float[Array, "2 amounts"]]:
    """Return the offsets of two bumps of one input, and the change of each mean under each bump.

    The first chunk is repeated with narrower bumps until they are allowed, and move its amounts little enough.

    Args:
        at: maps an offset of the input to the bumped estimator.
        size: the typical size of the input.
        coefficients: the regression on the controls without a bump. Its residuals average to the changes.
    """
    origin = at(jnp.zeros(()))
    sampler = origin.process.settings.sampler
    widest, most = origin.reach * _WIDEST * size, origin.reach * _MOVEMENT[origin.product.can_jump]
    narrowest = 10 * jnp.finfo(widest.dtype).eps ** (1 / 3) * widest

    def pair(offsets: Array, i: Array) -> tuple[Array, Array]:
        """Return chunk i's amounts (2, paths, amounts) under both bumps, and the sums of their residuals."""
        x, y = jax.vmap(lambda offset: at(offset).sample(jax.random.fold_in(key, i)))(offsets)
        return y, (sampler.counted(i) * (y - matmul(x, coefficients))).sum(1)

    chunks = on_all_devices(sampler.chunks, pair, jnp.zeros(2), jnp.array(0))

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """Add one batch of chunks to the sums, or after the first batch perhaps start again with narrower bumps."""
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

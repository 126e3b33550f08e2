"""Uneven grids, differences on them, and smooth interpolation."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxsir.core.types import NumpyOrJaxArray, Real
from jaxsir.numerics.tridiagonal import Tridiagonal, shifted

_STENCIL = 6
_NEIGHBOURS = (0, 1, 3, 4)


def along(values: NumpyOrJaxArray, axis: int) -> Array:
    """Return the values with axes of length 1 added at the end, so that their last axis becomes the negative `axis`."""
    return values.reshape(values.shape + (1,) * (-1 - axis))


def spread_grid(low: Real, high: Real, margin: Real, points: int) -> Float[Array, " points"]:
    """Return a grid that reaches a margin beyond [low, high] and is densest in the middle. It has no derivative."""
    stretch = np.sinh(np.linspace(-1.5, 1.5, points)) / np.sinh(1.5)
    return lax.stop_gradient((low + high) / 2 + ((high - low) / 2 + margin + 1e-3) * stretch)


def dense_at(
    low: Float[Array, ""],
    high: Float[Array, ""],
    centres: Float[Array, " centres"],
    knees: Float[Array, " centres"],
    intervals: int,
) -> Float[Array, " intervals+1"]:
    """Return a smooth grid on [low, high] whose gaps are smallest at the centres.

    Further from a centre than its knee, the gaps grow in proportion to the distance.
    """

    def count(x: Array) -> Array:
        """Return the stretched coordinate of x, in which the grid is even."""
        return jnp.arcsinh((x[:, None] - centres[None]) / knees[None]).sum(1)

    # Each centre's own grid gives a first guess, which Newton's method makes smooth.
    ends = jnp.arcsinh((jnp.stack([low, high])[:, None] - centres[None]) / knees[None])
    guess = jnp.sort((centres[None] + knees[None] * jnp.sinh(jnp.linspace(ends[0], ends[1], 40))).ravel())
    counts = count(guess)
    wanted = jnp.linspace(counts[0], counts[-1], intervals + 1)

    def closer(_: object, x: Array) -> Array:
        return x - (count(x) - wanted) / (1 / jnp.hypot(x[:, None] - centres[None], knees[None])).sum(1)

    return lax.fori_loop(0, 3, closer, jnp.interp(wanted, counts, guess))


def gaps(grid: Float[Array, " nodes"]) -> Float[Array, "4 nodes"]:
    """Return the signed distances from each node to the two below it and the two above it, in rising order."""
    padded = jnp.pad(grid, 2, mode="edge")
    return jnp.stack([padded[j : j + len(grid)] - grid for j in _NEIGHBOURS])


def differences(
    grid: Float[Array, " nodes"], wide: Real | None = None
) -> tuple[Float[Array, "4 nodes"], Float[Array, "4 nodes"]]:
    """Return the finite-difference weights of the first and of the second derivative, by three points.

    Each weight multiplies the value at one of the four neighbours of `gaps`, less the value at the node.

    At the ends the second derivative is dropped and the first is one-sided. That is exact for a linear function,
    and it is the equation itself where the variance vanishes.

    Args:
        wide: the share of the five-point formula at each node. It fades out where neighbouring gaps differ much, since
            a polynomial through five such nodes is erratic.
    """
    spans = gaps(grid)
    zero = jnp.zeros(())
    ends = [(zero, zero), (zero, 1 / spans[1, -1]), (1 / spans[2, 0], zero), (zero, zero)]
    first, second = (jnp.pad(w, 1) for w in _lagrange_weights(spans[1:3, 1:-1]))
    first = first.at[:, np.array([0, -1])].set(jnp.array(ends))
    if wide is None:
        return first, second
    fade = wide * jnp.pad(jnp.clip(2 - 4 * jnp.abs(jnp.log(-spans[2, 2:-2] / spans[1, 2:-2])), 0.0, 1.0), 2)
    finer = [jnp.pad(w, [(0, 0), (2, 2)]) for w in _lagrange_weights(spans[:, 2:-2])]
    return first + fade[None] * (finer[0] - first), second + fade[None] * (finer[1] - second)


def _lagrange_weights(
    spans: Float[Array, "neighbours nodes"],
) -> tuple[Float[Array, "neighbours nodes"], Float[Array, "neighbours nodes"]]:
    """Return the neighbours' weights in the first and the second derivative of the polynomial through them.

    The polynomial passes through the node too. `spans` are the signed distances from the node to its neighbours.
    """
    others = [jnp.roll(spans, shift, axis=0) for shift in range(1, len(spans))]
    first = math.prod(other / (other - spans) for other in others) / spans
    return first, -2 * first * sum(1 / other for other in others)


def weighted(weights: Sequence[Array] | Array, u: Array, axis: int) -> Array:
    """Return a derivative of u along a negative axis, by four weights from `differences` that broadcast against u."""
    beside = shifted(u, 2, axis)
    return functools.reduce(jnp.add, (w * (beside[j] - u) for w, j in zip(weights, _NEIGHBOURS, strict=True)))


def generator(
    weights: tuple[Float[Array, "4 nodes"], Float[Array, "4 nodes"]],
    drift: Real,
    variance: Real,
    killing: Real,
    axis: int = -2,
) -> Tridiagonal:
    """Return drift u' + variance u''/2 - killing u by three points, along a negative axis of the coefficients."""
    below, above = (drift * along(weights[0][j], axis) + variance * along(weights[1][j], axis) / 2 for j in (1, 2))
    return Tridiagonal(*jnp.broadcast_arrays(below, -below - above - killing, above))


def interpolation(grid: Float[Array, " nodes"], x: Real) -> tuple[Int[Array, "*points 6"], Float[Array, "*points 6"]]:
    """Return the indices of the six nodes around each x, and their weights in the polynomial through them."""
    first = jnp.clip(jnp.searchsorted(grid, x, method="compare_all") - _STENCIL // 2, 0, len(grid) - _STENCIL)
    index = first[..., None] + np.arange(_STENCIL)
    nodes, weights = grid[index], jnp.ones(index.shape)
    for shift in range(1, _STENCIL):
        other = jnp.roll(nodes, shift, axis=-1)
        weights *= (jnp.expand_dims(x, -1) - other) / (nodes - other)
    return index, weights


def interpolate(grid: Float[Array, " nodes"], values: Float[Array, " nodes *rest"], x: Real) -> Array:
    """Interpolate `values` along their first axis at x, which is clipped to the grid. The axes of x come first."""
    index, weights = interpolation(grid, jnp.where(x < grid[0], grid[0], jnp.where(x > grid[-1], grid[-1], x)))
    return (values[index] * weights.reshape(weights.shape + (1,) * (values.ndim - 1))).sum(jnp.ndim(x))

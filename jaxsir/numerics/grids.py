"""Second-order differences on uneven grids, tridiagonal solves across many lines, and smooth interpolation."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir._fields import Real

_STENCIL = 6


class Tridiagonal(NamedTuple):
    """A matrix that acts along the first axis. Further axes are independent lines."""

    below: Array
    centre: Array
    above: Array

    def __call__(self, u: Array) -> Array:
        padded = jnp.pad(u, [(1, 1)] + [(0, 0)] * (u.ndim - 1))
        return self.below * padded[:-2] + self.centre * u + self.above * padded[2:]

    def solve(self, step: Array, right: Array) -> Array:
        """The u with u - step A u = right. Both have the shape (nodes, lines)."""
        below, centre, above = (x.T for x in (-step * self.below, 1 - step * self.centre, -step * self.above))
        if self.centre.shape[1] == 1:  # one matrix for all lines
            return lax.linalg.tridiagonal_solve(below[0], centre[0], above[0], right)
        return lax.linalg.tridiagonal_solve(below, centre, above, right.T[..., None])[..., 0].T


def spread_grid(low: Real, high: Real, margin: Real, points: int) -> Array:
    """A grid that reaches a margin beyond [low, high], and is densest in the middle."""
    stretch = np.sinh(np.linspace(-1.5, 1.5, points)) / np.sinh(1.5)
    return lax.stop_gradient((low + high) / 2 + ((high - low) / 2 + margin + 1e-3) * stretch)


def generator(grid: Array, drift: Real, variance: Real, killing: Real) -> Tridiagonal:
    """drift u' + variance u''/2 - killing u, with coefficients of shape (nodes, lines) or broadcastable to it.

    At the ends the second derivative is dropped and the first is one-sided. That is exact for a linear function,
    and it is the equation itself where the variance vanishes.
    """
    gaps = jnp.diff(grid)[:, None]
    left, right = gaps[:-1], gaps[1:]
    zero = jnp.zeros((1, 1))

    def rows(first: Array, inner: Array, last: Array) -> Array:
        return jnp.concatenate([first, inner, last])

    below = drift * rows(zero, -right / (left * (left + right)), -1 / gaps[-1:])
    below += variance * rows(zero, 1 / (left * (left + right)), zero)
    above = drift * rows(1 / gaps[:1], left / (right * (left + right)), zero)
    above += variance * rows(zero, 1 / (right * (left + right)), zero)
    return Tridiagonal(*jnp.broadcast_arrays(below, -below - above - killing, above))


def five_point(grid: Array, drift: Real, variance: Real) -> Callable[[Array], Array]:
    """What raises `generator` to fourth order when it is added to it.

    It fades out where neighbouring gaps differ much, since a polynomial through five such nodes is erratic.
    """
    centre = grid[2:-2]
    gaps = [grid[j : len(grid) - 4 + j] - centre for j in (0, 1, 3, 4)]
    first, second = [], []
    for j, own in enumerate(gaps):
        others = gaps[:j] + gaps[j + 1 :]
        first.append(math.prod(other / (other - own) for other in others) / own)
        second.append(-2 * first[-1] * sum(1 / other for other in others))
    left, right = -gaps[1], gaps[2]
    first[1], first[2] = first[1] + right / (left * (left + right)), first[2] - left / (right * (left + right))
    second[1], second[2] = second[1] - 2 / (left * (left + right)), second[2] - 2 / (right * (left + right))
    fade = jnp.clip(2 - 4 * jnp.abs(jnp.log(right / left)), 0.0, 1.0)
    weights = [
        drift * jnp.pad(fade * a, 2)[:, None] + variance * jnp.pad(fade * b, 2)[:, None] / 2
        for a, b in zip(first, second, strict=True)
    ]

    def apply(u: Array) -> Array:
        padded = jnp.pad(u, [(2, 2), (0, 0)])
        return functools.reduce(
            jnp.add, (w * (padded[j : len(u) + j] - u) for w, j in zip(weights, (0, 1, 3, 4), strict=True))
        )

    return apply


def interpolation(grid: Array, x: Array) -> tuple[Array, Array]:
    """Indices and weights, along a new last axis, of the polynomial through the six nodes around each x."""
    first = jnp.clip(jnp.searchsorted(grid, x, method="compare_all") - _STENCIL // 2, 0, len(grid) - _STENCIL)
    index = first[..., None] + np.arange(_STENCIL)
    nodes, weights = grid[index], jnp.ones(index.shape)
    for shift in range(1, _STENCIL):
        other = jnp.roll(nodes, shift, axis=-1)
        weights *= (x[..., None] - other) / (nodes - other)
    return index, weights


def interpolate(grid: Array, values: Array, x: Array) -> Array:
    """`values` along their first axis at x, which is held to the range of the grid."""
    index, weights = interpolation(grid, jnp.where(x < grid[0], grid[0], jnp.where(x > grid[-1], grid[-1], x)))
    return (values[index] * weights.reshape(weights.shape + (1,) * (values.ndim - 1))).sum(x.ndim)


def graded_steps(count: int, power: float) -> np.ndarray:
    """Lengths of time steps that add up to 1 and start short, where a payoff's kink is still sharp."""
    return np.diff(np.linspace(0, 1, count + 1) ** power)


def evolve(operator: Tridiagonal, u: Array, t: Array, steps: int) -> Array:
    """u after a time t of u' = A u, by TR-BDF2: second order, and stiff components die out."""
    share = 1 - 0.5**0.5

    def step(u: Array, length: Array) -> tuple[Array, None]:
        middle = operator.solve(share * length, u + share * length * operator(u))
        return operator.solve(share * length, (0.5 + 0.5**0.5) * middle + (0.5 - 0.5**0.5) * u), None

    return lax.scan(step, u, jnp.full(steps, t / steps))[0]

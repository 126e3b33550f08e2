"""Early exercise on the grid, with a boundary that lies between the nodes.

Next to the boundary the time value, which is the value less that of exercise, is a parabola on one side and zero on the
other. Treating it as such keeps the derivatives of a price right up to the boundary.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir._types import Real
from jaxsir.numerics.grids import interpolate, interpolation

_ROUNDING = 1e-13


class Exercise(NamedTuple):
    """At each date, the expiry first, exercise pays cash - shares s."""

    cash: Array
    shares: Array

    def pays(self, s: Array) -> Array:
        return self.cash - self.shares * s


def lifted(excess: Array, push: Array, width: Array) -> Array:
    """The time value after a step that, left to itself, gives `excess`.

    A node at a share a of a cell from the boundary has the time value `width` a^2. Its second difference falls short of
    the parabola's by (1 - a)^2/2, so it gets that share of the `push` that a node deep in the region of exercise gets.
    """
    close = (excess > -push / 2) & (excess < width) & (push > 0) & (width > 0)
    f, half, w = (jnp.where(close, x, usual) for x, usual in [(excess, 0.0), (push / 2, 1.0), (width, 1.0)])
    share = (half + f) / (half + jnp.sqrt(half * w + f * (w - half)))
    return jnp.where(close, w * share**2, jnp.where(excess < 0, 0.0, excess))


class Edge(NamedTuple):
    """Today's time value by x, near the boundary. Its root is smooth there, if it is continued below zero."""

    roots: Array
    near: Array
    least: Array
    most: Array

    @classmethod
    def of(cls, x: Array, y: Array | None, today: Real, values: Array, payoff: Array) -> "Edge":
        """From values of shape (x, y), where the factor is at `today`."""
        excess = values - payoff[:, None]
        held = excess > _ROUNDING * abs(values)
        beside = jnp.pad(held, [(1, 1), (0, 0)], mode="edge")
        firm = held & beside[2:] & beside[:-2]
        roots = _continued(x, jnp.sqrt(jnp.where(firm, excess, 1.0)), firm, held)
        excess = lax.stop_gradient(held * excess)
        if y is None:
            return cls(roots[:, 0], ~firm[:, 0], excess[:, 0], excess[:, 0])
        cell = excess[:, jnp.clip(jnp.searchsorted(y, today, method="compare_all") - 1, 0, len(y) - 2) + np.arange(2)]
        near = ~firm[:, interpolation(y, today)[0]].all(1)
        return cls(interpolate(y, roots.T, today), near, cell.min(1), cell.max(1))

    def mend(self, nodes: Array, x: Array, value: Array, payoff: Array) -> Array:
        """The interpolated `value` at x, where exercise pays `payoff`, unless its stencil crosses the boundary."""
        root = interpolate(nodes, self.roots, x)
        after = jnp.searchsorted(nodes, x, method="compare_all")
        cell = jnp.clip(after[..., None] + np.arange(-2, 2), 0, len(nodes) - 1)
        excess = jnp.where((root > 0) & (self.most[cell].max(-1) > 0), root, 0.0) ** 2
        # Where the boundary runs along x, as it does at a rate of zero, the root is not smooth in the factor.
        plausible = (excess >= self.least[cell].min(-1)) & (excess <= self.most[cell].max(-1))
        return jnp.where(self.near[interpolation(nodes, x)[0]].any(-1) & plausible, payoff + excess, value)


def _continued(x: Array, roots: Array, firm: Array, held: Array) -> Array:
    """The roots at the `firm` nodes, and at the others the higher of the lines from either side."""
    count, node = len(x), np.arange(len(x))[:, None]
    ahead = lax.cummin(jnp.where(firm, node, count), reverse=True)
    nearest = jnp.stack([ahead, lax.cummax(jnp.where(firm, node, -1))])
    second = nearest + np.array([1, -1])[:, None, None]
    exists = (second >= 0) & (second < count)
    nearest, second = jnp.where(exists, nearest, 0), jnp.where(exists, second, 1)
    a, b = (roots[index, np.arange(roots.shape[1])] for index in (nearest, second))
    line = jnp.where(exists, a + (b - a) * (x[:, None] - x[nearest]) / (x[second] - x[nearest]), -1e3).max(0)
    return jnp.where(firm, roots, jnp.where(held | (line < 0), line, 0.0))

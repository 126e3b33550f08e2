"""Differences on uneven grids, tridiagonal solves across many lines, and smooth interpolation."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir._types import Real

_MANY_SYSTEMS = 24  # with fewer, a loop over the nodes costs more than its vector instructions save
_STENCIL = 6
_NEIGHBOURS = (0, 1, 3, 4)


class Tridiagonal(NamedTuple):
    """A matrix that acts along one axis, which is counted from the end. The other axes are independent lines."""

    below: Array
    centre: Array
    above: Array

    def __call__(self, u: Array, axis: int = -2) -> Array:
        before, _, after = _shifted(u, 1, axis)
        return self.below * before + self.centre * u + self.above * after

    def solve(self, step: Array, right: Array, axis: int = -2) -> Array:
        """Return the u with u - step A u = right. Lines that share a matrix are columns of one solve."""
        shape, axis = (1,) * (right.ndim - self.centre.ndim) + self.centre.shape, axis % right.ndim
        order = sorted(range(right.ndim), key=lambda i: 1 if i == axis else 0 if shape[i] > 1 else 2)
        turned = right.transpose(order)
        systems = turned.shape[: order.index(axis) + 1]
        bands = -step * self.below, 1 - step * self.centre, -step * self.above
        below, centre, above = (band.reshape(shape).transpose(order).reshape(systems) for band in bands)
        solved = _solve_lines(below, centre, above, turned.reshape(*systems, -1))
        return solved.reshape(turned.shape).transpose(np.argsort(order).tolist())


@jax.jit
def _solve_lines(below: Array, centre: Array, above: Array, right: Array) -> Array:
    """Solve systems with bands of shape (*systems, nodes) for right sides of shape (*systems, nodes, columns).

    On a GPU, JAX's solver would take the systems one after another as soon as they have several columns or tangents.
    """
    return lax.platform_dependent(below, centre, above, right, cpu=by_elimination, default=by_cyclic_reduction)


def by_elimination(below: Array, centre: Array, above: Array, right: Array) -> Array:
    """Solve many systems side by side, and a few as one long system.

    LAPACK must never get a batch. JAX shares a large one among its threads and makes one of them wait for the others,
    so that as many such solves at once as there are threads wait for ever.
    """
    node = np.arange(centre.shape[-1])
    below, above = jnp.where(node > 0, below, 0.0), jnp.where(node < node[-1], above, 0.0)
    solve = _by_thomas if centre.size >= _MANY_SYSTEMS * len(node) else _end_to_end
    return lax.custom_linear_solve(
        Tridiagonal(below[..., None], centre[..., None], above[..., None]).__call__,
        right,
        lambda _, columns: solve(below, centre, above, columns),
        lambda _, columns: solve(jnp.roll(above, 1, -1), centre, jnp.roll(below, -1, -1), columns),
    )


def _by_thomas(below: Array, centre: Array, above: Array, right: Array) -> Array:
    """Run the Thomas algorithm, which does not pivot, on one node of all systems at a time."""

    def eliminate(last: tuple[Array, Array], row: list[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        a, b, c, d = row
        scale = 1 / (b - a * last[0])
        return ((c * scale, (d - a * last[1]) * scale),) * 2

    def substitute(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[1] - row[0] * following,) * 2

    rows = [jnp.moveaxis(x, (-2, -1), (0, 1)) for x in (below[..., None], centre[..., None], above[..., None], right)]
    start = jnp.zeros_like(rows[1][0]), jnp.zeros_like(rows[3][0])
    solved = lax.scan(substitute, start[1], lax.scan(eliminate, start, rows)[1], reverse=True)[1]
    return jnp.moveaxis(solved, (0, 1), (-2, -1))


def _end_to_end(below: Array, centre: Array, above: Array, right: Array) -> Array:
    columns = right.reshape(-1, right.shape[-1])
    return _by_lapack(below.ravel(), centre.ravel(), above.ravel(), columns).reshape(right.shape)


@jax.custom_batching.custom_vmap
def _by_lapack(below: Array, centre: Array, above: Array, right: Array) -> Array:
    """Solve one system with bands of shape (nodes,) for right sides of shape (nodes, columns)."""
    return lax.linalg.tridiagonal_solve(below, centre, above, right)


@_by_lapack.def_vmap
def _by_lapack_in_turn(count: int, is_batched: list[bool], *arguments: Any) -> tuple[Array, bool]:
    """Under `vmap`, right sides that share the matrix become columns, and other systems are solved in turn."""
    if not any(is_batched[:3]):
        right = jnp.moveaxis(arguments[3], 0, 1)
        solved = _by_lapack(*arguments[:3], right.reshape(len(right), -1))
        return jnp.moveaxis(solved.reshape(right.shape), 1, 0), True
    batch = [x if has else jnp.broadcast_to(x, (count, *x.shape)) for x, has in zip(arguments, is_batched, strict=True)]
    return lax.map(lambda one: _by_lapack(*one), batch), True


def by_cyclic_reduction(below: Array, centre: Array, above: Array, right: Array) -> Array:
    """Solve them all at once by parallel cyclic reduction (Hockney and Jesshope, 1981), which does not pivot.

    Each round couples a node to those twice as far away as before, until there are none.
    """
    count, node = centre.shape[-1], np.arange(centre.shape[-1])

    def halve(rows: tuple[Array, Array, Array], distance: Any) -> tuple[tuple[Array, Array, Array], None]:
        """The rows are scaled to a diagonal of 1. Coefficients that reach beyond an end are zero."""
        a, c, d = rows
        (a_low, c_low, d_low), (a_up, c_up, d_up) = ([jnp.roll(x, k, -2) for x in rows] for k in (distance, -distance))
        scale = 1 / (1 - a * c_low - c * a_up)
        return (-scale * a * a_low, -scale * c * c_up, scale * (d - a * d_low - c * d_up)), None

    a, c = (
        jnp.where(has, band / centre, 0.0)[..., None] for has, band in [(node > 0, below), (node < count - 1, above)]
    )
    return lax.scan(halve, (a, c, right / centre[..., None]), 2 ** np.arange((count - 1).bit_length()))[0][2]


def along(values: Any, axis: int) -> Array:
    """Return the values with axes of length 1 added at the end, so that their last axis becomes the negative `axis`."""
    return values.reshape(values.shape + (1,) * (-1 - axis))


def _shifted(u: Array, most: int, axis: int) -> list[Array]:
    """Return u at the nodes from `most` below each node to `most` above it, with zeros beyond the ends."""
    padded = jnp.pad(u, [(most, most) if i == axis else (0, 0) for i in range(-u.ndim, 0)])
    return [lax.slice_in_dim(padded, j, j + u.shape[axis], axis=axis) for j in range(2 * most + 1)]


def spread_grid(low: Real, high: Real, margin: Real, points: int) -> Array:
    """A grid that reaches a margin beyond [low, high], and is densest in the middle."""
    stretch = np.sinh(np.linspace(-1.5, 1.5, points)) / np.sinh(1.5)
    return lax.stop_gradient((low + high) / 2 + ((high - low) / 2 + margin + 1e-3) * stretch)


def dense_at(low: Array, high: Array, centres: Array, knees: Array, intervals: int) -> Array:
    """A smooth grid whose gaps are least at the centres, and grow in proportion to the distance beyond their knees."""

    def count(x: Array) -> Array:
        return jnp.arcsinh((x[:, None] - centres[None]) / knees[None]).sum(1)

    # Each centre's own grid gives a first guess, which Newton's method makes smooth.
    ends = jnp.arcsinh((jnp.stack([low, high])[:, None] - centres[None]) / knees[None])
    rough = jnp.sort((centres[None] + knees[None] * jnp.sinh(jnp.linspace(ends[0], ends[1], 40))).ravel())
    counts = count(rough)
    wanted = jnp.linspace(counts[0], counts[-1], intervals + 1)

    def closer(_: object, x: Array) -> Array:
        return x - (count(x) - wanted) / (1 / jnp.hypot(x[:, None] - centres[None], knees[None])).sum(1)

    return lax.fori_loop(0, 3, closer, jnp.interp(wanted, counts, rough))


def gaps(grid: Array) -> Array:
    """From each node to those two and one below it and one and two above it: shape (4, nodes)."""
    padded = jnp.pad(grid, 2, mode="edge")
    return jnp.stack([padded[j : j + len(grid)] - grid for j in _NEIGHBOURS])


def differences(grid: Array, wide: Real | None = None) -> tuple[Array, Array]:
    """The weights of those neighbours in the first and the second derivative, by three points.

    At the ends the second derivative is dropped and the first is one-sided. That is exact for a linear function,
    and it is the equation itself where the variance vanishes.

    Args:
        wide: the share, by node, of five points instead. It fades out where neighbouring gaps differ much, since a
            polynomial through five such nodes is erratic.
    """
    spans = gaps(grid)
    zero = jnp.zeros(())
    ends = [(zero, zero), (zero, 1 / spans[1, -1]), (1 / spans[2, 0], zero), (zero, zero)]
    first, second = (jnp.pad(w, 1) for w in _polynomial(spans[1:3, 1:-1]))
    first = first.at[:, np.array([0, -1])].set(jnp.array(ends))
    if wide is None:
        return first, second
    fade = wide * jnp.pad(jnp.clip(2 - 4 * jnp.abs(jnp.log(-spans[2, 2:-2] / spans[1, 2:-2])), 0.0, 1.0), 2)
    finer = [jnp.pad(w, [(0, 0), (2, 2)]) for w in _polynomial(spans[:, 2:-2])]
    return first + fade[None] * (finer[0] - first), second + fade[None] * (finer[1] - second)


def _polynomial(spans: Array) -> tuple[Array, Array]:
    others = [jnp.roll(spans, shift, axis=0) for shift in range(1, len(spans))]
    first = math.prod(other / (other - spans) for other in others) / spans
    return first, -2 * first * sum(1 / other for other in others)


def weighted(weights: Any, u: Array, axis: int) -> Array:
    """Return a derivative of u along a negative axis, by four weights from `differences` that broadcast against u."""
    shifted = _shifted(u, 2, axis)
    return functools.reduce(jnp.add, (w * (shifted[j] - u) for w, j in zip(weights, _NEIGHBOURS, strict=True)))


def generator(weights: tuple[Array, Array], drift: Real, variance: Real, killing: Real, axis: int = -2) -> Tridiagonal:
    """Return drift u' + variance u''/2 - killing u by three points, along a negative axis of the coefficients."""
    below, above = (drift * along(weights[0][j], axis) + variance * along(weights[1][j], axis) / 2 for j in (1, 2))
    return Tridiagonal(*jnp.broadcast_arrays(below, -below - above - killing, above))


def interpolation(grid: Array, x: Real) -> tuple[Array, Array]:
    """Indices and weights, along a new last axis, of the polynomial through the six nodes around each x."""
    first = jnp.clip(jnp.searchsorted(grid, x, method="compare_all") - _STENCIL // 2, 0, len(grid) - _STENCIL)
    index = first[..., None] + np.arange(_STENCIL)
    nodes, weights = grid[index], jnp.ones(index.shape)
    for shift in range(1, _STENCIL):
        other = jnp.roll(nodes, shift, axis=-1)
        weights *= (jnp.expand_dims(x, -1) - other) / (nodes - other)
    return index, weights


def interpolate(grid: Array, values: Array, x: Real) -> Array:
    """`values` along their first axis at x, which is held to the range of the grid."""
    index, weights = interpolation(grid, jnp.where(x < grid[0], grid[0], jnp.where(x > grid[-1], grid[-1], x)))
    return (values[index] * weights.reshape(weights.shape + (1,) * (values.ndim - 1))).sum(jnp.ndim(x))


def evolve(operator: Tridiagonal, u: Array, t: Real, steps: int) -> Array:
    """u after a time t of u' = A u, by TR-BDF2: second order, and stiff components die out."""
    share = 1 - 0.5**0.5

    def step(u: Array, length: Array) -> tuple[Array, None]:
        middle = operator.solve(share * length, u + share * length * operator(u))
        return operator.solve(share * length, (0.5 + 0.5**0.5) * middle + (0.5 - 0.5**0.5) * u), None

    return lax.scan(step, u, jnp.full(steps, t / steps))[0]

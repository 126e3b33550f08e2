"""Tridiagonal matrices that act along one axis of an array, and their solvers for a CPU and for an accelerator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.core.types import NumpyOrJaxArray, Real

_MANY_SYSTEMS = 10  # with fewer, a loop over the nodes costs more than its vector instructions save


class Tridiagonal(NamedTuple):
    """A matrix that acts along one axis, which is counted from the end. The other axes are independent lines."""

    below: Array
    centre: Array
    above: Array

    def __call__(self, u: Array, axis: int = -2) -> Array:
        """Return the product A u along the axis."""
        before, _, after = shifted(u, 1, axis)
        return self.below * before + self.centre * u + self.above * after

    def solve(self, step: Array, right: Array, axis: int = -2) -> Array:
        """Return the u with u - step A u = right. Lines that share a matrix are columns of one solve."""
        shape, axis = (1,) * (right.ndim - self.centre.ndim) + self.centre.shape, axis % right.ndim
        others = [i for i in range(right.ndim) if i != axis]
        own_matrix, shared_matrix = [i for i in others if shape[i] > 1], [i for i in others if shape[i] <= 1]
        order = [*own_matrix, axis, *shared_matrix]
        turned = right.transpose(order)
        systems = turned.shape[: order.index(axis) + 1]
        bands = -step * self.below, 1 - step * self.centre, -step * self.above
        below, centre, above = (band.reshape(shape).transpose(order).reshape(systems) for band in bands)
        solved = _solve_lines(below, centre, above, turned.reshape(*systems, -1))
        return solved.reshape(turned.shape).transpose(np.argsort(order).tolist())


@jax.jit
def _solve_lines(
    below: Float[Array, "*systems nodes"],
    centre: Float[Array, "*systems nodes"],
    above: Float[Array, "*systems nodes"],
    right: Float[Array, "*systems nodes columns"],
) -> Float[Array, "*systems nodes columns"]:
    """Solve tridiagonal systems by the algorithm that suits the device.

    On a GPU, JAX's solver would take the systems one after another as soon as they have several columns or tangents.
    """
    return lax.platform_dependent(below, centre, above, right, cpu=by_elimination, default=by_cyclic_reduction)


def by_elimination(
    below: Float[Array, "*systems nodes"],
    centre: Float[Array, "*systems nodes"],
    above: Float[Array, "*systems nodes"],
    right: Float[Array, "*systems nodes columns"],
) -> Float[Array, "*systems nodes columns"]:
    """Solve tridiagonal systems on a CPU: many side by side, and a few as one long system.

    LAPACK must never get a batch. JAX shares a large one among its threads and makes one of them wait for the others,
    so that as many such solves at once as there are threads wait for ever.
    """
    below, above = _within_ends(below, above)
    solve = _by_thomas if centre.size >= _MANY_SYSTEMS * centre.shape[-1] else _end_to_end
    return lax.custom_linear_solve(
        Tridiagonal(below[..., None], centre[..., None], above[..., None]).__call__,
        right,
        lambda _, columns: solve(below, centre, above, columns),
        lambda _, columns: solve(jnp.roll(above, 1, -1), centre, jnp.roll(below, -1, -1), columns),
    )


def _by_thomas(
    below: Float[Array, "*systems nodes"],
    centre: Float[Array, "*systems nodes"],
    above: Float[Array, "*systems nodes"],
    right: Float[Array, "*systems nodes columns"],
) -> Float[Array, "*systems nodes columns"]:
    """Run the Thomas algorithm, which does not pivot, on one node of all systems at a time."""

    def eliminate(last: tuple[Array, Array], row: list[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        a, b, c, d = row
        last_c, last_d = last
        scale = 1 / (b - a * last_c)
        reduced = c * scale, (d - a * last_d) * scale
        return reduced, reduced

    def substitute(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        c, d = row
        u = d - c * following
        return u, u

    rows = [jnp.moveaxis(x, (-2, -1), (0, 1)) for x in (below[..., None], centre[..., None], above[..., None], right)]
    start = jnp.zeros_like(rows[1][0]), jnp.zeros_like(rows[3][0])
    _, reduced_rows = lax.scan(eliminate, start, rows)
    _, solved = lax.scan(substitute, start[1], reduced_rows, reverse=True)
    return jnp.moveaxis(solved, (0, 1), (-2, -1))


def _end_to_end(
    below: Float[Array, "*systems nodes"],
    centre: Float[Array, "*systems nodes"],
    above: Float[Array, "*systems nodes"],
    right: Float[Array, "*systems nodes columns"],
) -> Float[Array, "*systems nodes columns"]:
    """Solve the systems as one long system. The outer bands must be zero where they reach beyond the ends."""
    columns = right.reshape(-1, right.shape[-1])
    return _by_lapack(below.ravel(), centre.ravel(), above.ravel(), columns).reshape(right.shape)


@jax.custom_batching.custom_vmap
def _by_lapack(
    below: Float[Array, " nodes"],
    centre: Float[Array, " nodes"],
    above: Float[Array, " nodes"],
    right: Float[Array, "nodes columns"],
) -> Float[Array, "nodes columns"]:
    """Solve one tridiagonal system with LAPACK."""
    return lax.linalg.tridiagonal_solve(below, centre, above, right)


@_by_lapack.def_vmap
def _by_lapack_in_turn(count: int, is_batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """Solve a `vmap` of systems: right sides that share the matrix become columns, and other systems take turns."""
    if not any(is_batched[:3]):
        right = jnp.moveaxis(arguments[3], 0, 1)
        solved = _by_lapack(*arguments[:3], right.reshape(len(right), -1))
        return jnp.moveaxis(solved.reshape(right.shape), 1, 0), True
    batch = [x if has else jnp.broadcast_to(x, (count, *x.shape)) for x, has in zip(arguments, is_batched, strict=True)]
    return lax.map(lambda one: _by_lapack(*one), batch), True


def by_cyclic_reduction(
    below: Float[Array, "*systems nodes"],
    centre: Float[Array, "*systems nodes"],
    above: Float[Array, "*systems nodes"],
    right: Float[Array, "*systems nodes columns"],
) -> Float[Array, "*systems nodes columns"]:
    """Solve all systems at once by parallel cyclic reduction (Hockney and Jesshope, 1981), which does not pivot.

    Each round couples a node to those twice as far away as before, until there are none.
    """

    def halve(rows: tuple[Array, Array, Array], distance: NumpyOrJaxArray) -> tuple[tuple[Array, Array, Array], None]:
        """Eliminate each row's neighbours at that distance.

        The rows are scaled to a diagonal of 1. Coefficients that reach beyond an end are zero.
        """
        a, c, d = rows
        a_low, c_low, d_low = (jnp.roll(x, distance, -2) for x in rows)
        a_up, c_up, d_up = (jnp.roll(x, -distance, -2) for x in rows)
        scale = 1 / (1 - a * c_low - c * a_up)
        return (-scale * a * a_low, -scale * c * c_up, scale * (d - a * d_low - c * d_up)), None

    a, c = ((band / centre)[..., None] for band in _within_ends(below, above))
    distances = 2 ** np.arange((centre.shape[-1] - 1).bit_length())
    (_, _, solved), _ = lax.scan(halve, (a, c, right / centre[..., None]), distances)
    return solved


def _within_ends(below: Array, above: Array) -> tuple[Array, Array]:
    """Return the two outer bands, with zeros where they reach beyond the first or the last node."""
    node = np.arange(below.shape[-1])
    return jnp.where(node > 0, below, 0.0), jnp.where(node < node[-1], above, 0.0)


def shifted(u: Array, most: int, axis: int) -> list[Array]:
    """Return u at the nodes from `most` below each node to `most` above it, with zeros beyond the ends."""
    padded = jnp.pad(u, [(most, most) if i == axis else (0, 0) for i in range(-u.ndim, 0)])
    return [lax.slice_in_dim(padded, j, j + u.shape[axis], axis=axis) for j in range(2 * most + 1)]


def evolve(
    operator: Tridiagonal, u: Float[Array, "*lines nodes columns"], t: Real, steps: int
) -> Float[Array, "*lines nodes columns"]:
    """Return u after a time t of u' = A u, by TR-BDF2, which is of second order and damps stiff components."""
    share = 1 - 0.5**0.5

    def step(u: Array, length: Array) -> tuple[Array, None]:
        middle = operator.solve(share * length, u + share * length * operator(u))
        return operator.solve(share * length, (0.5 + 0.5**0.5) * middle + (0.5 - 0.5**0.5) * u), None

    return lax.scan(step, u, jnp.full(steps, t / steps))[0]

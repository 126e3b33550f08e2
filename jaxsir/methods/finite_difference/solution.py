"""Today's solution is interpolated between the nodes. Near an exercise boundary that needs more than a polynomial."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.core.types import Flag, Real
from jaxsir.methods.finite_difference.conditions import ExerciseValue
from jaxsir.methods.finite_difference.mesh import Mesh, Nodes
from jaxsir.numerics.grids import interpolate, interpolation

_ROUNDING = 1e-13


class Solution(NamedTuple):
    """Today's values of one option, where x is the logarithm of the stock over `anchor`."""

    mesh: Mesh
    values: Float[Array, "*columns first_factor stock"]
    anchor: Real = 1.0
    is_inverse: Flag = False
    """This is True if x has the opposite sign, and the values are in units of the stock over `anchor`."""
    exercise: ExerciseValue | None = None

    def column(self, index: Array | int) -> "Solution":
        """Return one option's solution, from one whose values and exercise values have a first axis of columns."""
        exercise = jax.tree.map(lambda x: x[index], self.exercise)
        return self._replace(values=self.values[index], exercise=exercise)

    def european_column(self, index: Array | int) -> "Solution":
        """Return the solution of that option's European twin, from a solve that has twins as its later half."""
        return self._replace(values=self.values[index + len(self.values) // 2], exercise=None)

    def at(self, stock: Array) -> Array:
        """Return the option's values at these stock prices, in their shape, and at today's factors.

        The values are linear in exp(x) below the mesh, and flat above it.
        """
        x, today, ratio = self.mesh.stock, self.mesh.at_today(self.values, 0), stock / self.anchor
        s = jnp.where(self.is_inverse, 1 / jnp.where(self.is_inverse, ratio, 1.0), ratio)
        point, nodes = jnp.log(jnp.where(s < 1e-100, 1e-100, s)), jnp.exp(x)
        slope = (today[1] - today[0]) / (nodes[1] - nodes[0])
        both = interpolate(x, jnp.stack([today, today - slope * nodes], -1), point)
        value = jnp.where(s < 1, both[..., 1] + slope * s, both[..., 0])
        if self.exercise is not None:
            value = self._near_the_boundary(point, value, self.exercise.at(s), self.values - self.exercise.at(nodes))
        return jnp.where(self.is_inverse, ratio, 1.0) * value

    def _near_the_boundary(
        self, point: Array, value: Array, payoff: Array, time_value: Float[Array, "first_factor stock"]
    ) -> Array:
        """Return `value`, interpolated anew wherever its stencil crosses the exercise boundary.

        The time value's square root is smooth there, so that root is interpolated instead. `point` holds places in x,
        and `value` and `payoff` have its shape. `time_value` is given at the nodes.
        """
        x, weights = self.mesh.stock, self.mesh.weights(0)
        is_held = time_value > _ROUNDING * abs(self.values)
        beside = jnp.pad(is_held, [(0, 0), (1, 1)], mode="edge")
        is_interior = is_held & beside[:, 2:] & beside[:, :-2]
        roots = _extrapolated_roots(x, jnp.sqrt(jnp.where(is_interior, time_value, 1.0)), is_interior, is_held)
        root = interpolate(x, self.mesh.at_today(roots, 0), point)
        is_near = (~is_interior & (weights != 0)[:, None]).any(0)[interpolation(x, point)[0]].any(-1)

        # Where the boundary runs along x, as it does at a rate of zero, the root is not smooth in the factor. So the
        # result must lie within the time values around it. The two largest weights are at the nearest factor nodes.
        held_time_value = lax.stop_gradient(is_held * time_value)
        _, nearest = lax.top_k(lax.stop_gradient(weights), min(len(weights), 2))
        rows = held_time_value[nearest]
        after = jnp.searchsorted(x, point, method="compare_all")
        around = rows[:, jnp.clip(after[..., None] + np.arange(-2, 2), 0, len(x) - 1)]
        least, most = around.min((0, -1)), around.max((0, -1))
        found = jnp.where((root > 0) & (most > 0), root, 0.0) ** 2
        return jnp.where(is_near & (found >= least) & (found <= most), payoff + found, value)


def _extrapolated_roots(
    x: Nodes,
    roots: Float[Array, "first_factor stock"],
    is_interior: Bool[Array, "first_factor stock"],
    is_held: Bool[Array, "first_factor stock"],
) -> Float[Array, "first_factor stock"]:
    """Return the square roots of the time value, extended by straight lines across the exercise boundary.

    A node `is_interior` if the option is held there and at both neighbours, and then keeps its root. Any other node
    takes the higher of the lines from either side, but at most zero where the option is exercised.
    """
    count, node = len(x), np.arange(len(x))
    ahead = lax.cummin(jnp.where(is_interior, node, count), 1, reverse=True)
    nearest = jnp.stack([ahead, lax.cummax(jnp.where(is_interior, node, -1), 1)])
    second = nearest + np.array([1, -1])[:, None, None]
    exists = (second >= 0) & (second < count)
    nearest, second = jnp.where(exists, nearest, 0), jnp.where(exists, second, 1)
    a, b = (roots[np.arange(len(roots))[:, None], index] for index in (nearest, second))
    line = jnp.where(exists, a + (b - a) * (x - x[nearest]) / (x[second] - x[nearest]), -1e3).max(0)
    return jnp.where(is_interior, roots, jnp.where(is_held | (line < 0), line, 0.0))

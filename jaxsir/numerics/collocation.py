"""A complex Feynman-Kac equation for a square-root process, by Chebyshev collocation in y = sqrt(x).

    h_t = (xi^2/8) h_yy + [(pull/2 - xi^2/8)/y - kappa(t) y/2 + push] h_y + source(t) y h,      h_y = 0 at y = 0

The solution is smooth in y, though not in x, and the condition at 0 holds with or without Feller's. At the top
the diffusion is dropped, which leaves an outflow that needs no condition. Time steps are Radau IIA, of order 5.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Complex, Float
from numpy.polynomial import chebyshev

from jaxsir.core.types import Real
from jaxsir.numerics.elementary import matmul

STAGES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
"""The fractions of each time step at which the coefficients are needed."""

_POWERS = np.arange(3)
_RADAU = (STAGES[:, None] ** (_POWERS + 1) / (_POWERS + 1)) @ np.linalg.inv(STAGES[:, None] ** _POWERS)


class CollocationSteps(NamedTuple):
    """The time steps of the module's equation, with its coefficients at the three stages of each step.

    `mean_reversion` is kappa. `length` and `push` have the shape (steps,).
    """

    length: Real
    mean_reversion: Complex[Array, "steps 3"]
    source: Complex[Array, "steps 3"]
    push: Real
    """The part of the drift of y that is constant within a step."""


@functools.cache
def _chebyshev(
    points: int,
) -> tuple[
    Float[np.ndarray, " points"],
    Float[np.ndarray, "points points"],
    Float[np.ndarray, "points points"],
    Float[np.ndarray, "points+1 points"],
]:
    """Return the Chebyshev-Radau nodes on [0, 1], and three matrices that act on a polynomial's values there.

    The matrices give its first derivative and its second derivative at the nodes, and its Chebyshev coefficients. The
    polynomial has zero slope at 0.
    """
    x = np.sin(np.pi * np.arange(points) / (2 * points - 1)) ** 2

    def basis(order: int) -> np.ndarray:
        return chebyshev.chebval(2 * x - 1, chebyshev.chebder(np.eye(points + 1), order, scl=2)).T

    to_series = np.linalg.inv(np.vstack([basis(0), basis(1)[:1]]))[:, :points]
    return x, basis(1) @ to_series, basis(2) @ to_series, to_series


def _chebyshev_row(x: Float[Array, ""], count: int) -> Float[Array, " count"]:
    """Return T_0(x), T_1(x), ... by their recurrence, which unlike cos(j arccos x) is differentiable at the ends."""

    def advance(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        current, following = pair
        return (following, 2 * x * following - current), current

    return lax.scan(advance, (jnp.ones_like(x), x), length=count)[1]


def log_solution(
    y0: Float[Array, ""], pull: Real, xi: Real, steps: CollocationSteps, top: Real, points: int
) -> tuple[Complex[Array, ""], Float[Array, ""]]:
    """Solve the module's equation from h = 1 on a grid over [0, top], and return ln h at y0 and an error indicator.

    The logarithm is on a continuous branch. The indicator is the size of h's last Chebyshev coefficients relative to h
    at y0, which is large if there are too few points.
    """
    x, first, second, to_series = _chebyshev(points)
    y, by_y, by_yy = top * x, first / top, second / top**2
    # The equation also holds at y = 0, where h_y/y is h_yy. Imposing it there matters: far from Feller's condition
    # a second solution, y^(2 - 4 pull/xi^2), is nearly a polynomial and has zero slope too.
    diffusion = jnp.where(x == 0, pull / 2, xi**2 / 8 * (x < x[-1]))
    over_y = np.r_[0.0, 1 / x[1:]] / top
    steady = diffusion[:, None] * by_yy + ((pull / 2 - xi**2 / 8) * over_y)[:, None] * by_y
    at_y0 = matmul(_chebyshev_row(2 * y0 / top - 1, points + 1), to_series)

    def step(carry: tuple[Array, Array], one: CollocationSteps) -> tuple[tuple[Array, Array], Array]:
        """Return h and the typical y after one Radau step, and the logarithm of the growth that was taken out of h."""
        # h may grow by many powers of e, which time steps follow badly. So they solve for h over the growth that it
        # would have if y stood still at `typical`, which the step before has estimated.
        h, typical = carry
        drift = one.push - one.mean_reversion[:, None] * y[None] / 2
        potential = one.source[:, None] * (y - typical)[None]

        def residual(stages: Array) -> Array:
            rates = matmul(stages, steady.T) + drift * matmul(stages, by_y.T) + potential * stages
            return stages - one.length * matmul(_RADAU, rates)

        blocks = steady[None] + drift[:, :, None] * by_y[None] + potential[:, None] * np.eye(points)[None]
        coupled = one.length * _RADAU[:, None, :, None] * blocks.transpose(1, 0, 2)[None]
        h = _solve(residual, np.eye(3 * points) - coupled.reshape(3 * points, -1), jnp.tile(h, (3, 1)))[-1]
        total, value = one.length * matmul(_RADAU[-1], one.source), matmul(at_y0, h)
        growth = total * typical + jnp.log(value)
        estimate = (growth * total.conj() + 1e-4 * typical) / (jnp.abs(total) ** 2 + 1e-4)
        normalised = h / value
        within_grid = estimate * jnp.minimum(1.0, top / (jnp.abs(estimate) + 1e-30))
        return (normalised, lax.stop_gradient(within_grid)), growth

    start = jnp.ones(points, steps.source.dtype), lax.stop_gradient(y0 + 0j)
    (h, _), growths = lax.scan(step, start, steps)
    return growths.sum(), jnp.abs(matmul(to_series[-2:], lax.stop_gradient(h))).sum()


def _solve(
    apply: Callable[[Array], Array], matrix: Complex[Array, "unknowns unknowns"], right: Complex[Array, "3 points"]
) -> Complex[Array, "3 points"]:
    """Return the x with apply(x) = right, where `matrix` is the same linear map on the flattened x.

    Derivatives reuse the factors of `matrix`, and go through `apply`, which is cheaper.
    """
    factors = lu_factor(lax.stop_gradient(matrix))

    def solve(_: object, b: Array, trans: int = 0) -> Array:
        return lu_solve(factors, b.ravel(), trans=trans).reshape(b.shape)

    return lax.custom_linear_solve(apply, right, solve, functools.partial(solve, trans=1))

"""Under Gaussian rates the state is normal from one date to the next, so a Bermudan swaption needs no time steps.

Each date has a grid of its own in the coordinates u, in which the state is standard normal under that date's forward
measure. They are rotated so that the random increment since the date before has independent components. Going back one
period is then a convolution along each axis, and an interpolation.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.contracts.rates import BermudanSwaption
from jaxsir.core.types import Real
from jaxsir.methods.finite_difference.choice import better_of
from jaxsir.models.base import Model
from jaxsir.models.gaussian_moments import GaussianFactors

_REACH = 6.5  # standard deviations
_NARROWEST = 1.1  # in cells. The nodes cannot sample a narrower kernel
_STENCIL = 6


class _Period(NamedTuple):
    """The move from one date to the next, whose grid has the spacing `gap`. The first period starts today.

    Each field has a first axis of periods until one period is picked.
    """

    gap: Float[Array, " *periods"]
    covariance: Float[Array, "*periods axes axes"]
    """This is the covariance of the period's random increment, in the later date's coordinates."""
    carried: Float[Array, "*periods axes axes"]
    """This matrix takes u from the earlier date to the later."""
    discounting: Float[Array, "*periods axes"]
    """These are the loadings of minus the period's log bond on u at the earlier date."""


def on_gaussian_grid(
    model: Model, factors: GaussianFactors, contract: BermudanSwaption, points: int
) -> Float[Array, ""]:
    """Return the value of one Bermudan swaption under one model, on grids of `points` intervals along each axis."""
    start, end, live, last = contract.schedule(0)
    axes, dates = 1 if factors.mean is None else 2, jnp.append(0.0, start)
    nodes = np.arange(points + 1.0) - points / 2
    bonds = jnp.exp(model.log_discount(jnp.append(start, end))).reshape(2, -1)
    flows, sign = (live * contract.strike * contract.accrual + last) * bonds[1], jnp.where(contract.payer, 1.0, -1.0)

    roots, periods = _coordinates(factors, dates, axes)
    to_maturity = _vectors(factors.loadings(end - start[0]), axes)
    # A receiver's value grows with the longest bond, and its weight shifts by that bond's deviation.
    bond_deviation = jnp.linalg.norm(
        (roots * _vectors(factors.loadings(end[-1] - start), axes)[..., None]).sum(1), axis=-1
    )
    gaps = lax.stop_gradient(2 * (_REACH + bond_deviation) / points)
    periods = periods._replace(gap=gaps)
    variances = _matrices(factors.state_moments(start), axes)

    def continuation(value: Array, later: _Period, gap: Array, variance: Array) -> Array:
        """Return the discounted mean of the later date's value, at the nodes of the earlier date."""
        u = jnp.stack(jnp.meshgrid(*[gap * nodes] * axes, indexing="ij"), -1)
        places = _matmul(u + _matmul(later.discounting, variance), later.carried.T) / later.gap + points / 2
        weight = jnp.exp(-_matmul(u + _matmul(later.discounting, variance) / 2, later.discounting))
        return weight * _interpolated(_smoothed(value, later.covariance / later.gap**2), places)

    def at_date(value: Array, i: Array) -> Array:
        """Return the option's value on the grid of exercise date i, from its value on the next date's grid."""
        inverse, ahead = _inverse(roots[i]), jnp.arange(len(end)) - i
        variance = _matmul(_matmul(inverse, variances[i]), inverse.T)
        following = jax.tree.map(lambda x: x[jnp.minimum(i + 1, len(end) - 1)], periods)
        held = continuation(value, following, gaps[i], variance)
        loadings = _matmul(to_maturity[jnp.maximum(ahead, 0)], roots[i]) * (ahead >= 0)[:, None]
        worth = flows * (ahead >= 0) * jnp.exp(-(_matmul(loadings, variance) * loadings).sum(-1) / 2)
        along = [jnp.exp(-loadings[:, axis, None] * gaps[i] * nodes) for axis in range(axes)]
        fixed_leg = _matmul(worth, along[0]) if axes == 1 else _matmul(along[0].T * worth, along[1])
        return better_of(held, sign * (bonds[0, i] - fixed_leg))

    @jax.checkpoint
    def step(value: Array, i: Array) -> tuple[Array, None]:
        return lax.cond(live[i], at_date, lambda value, _: value, value, i), None

    value = lax.scan(step, jnp.zeros((points + 1,) * axes), jnp.arange(len(end)), reverse=True)[0]
    return _smoothed(value, periods.covariance[0] / gaps[0] ** 2)[(points // 2,) * axes]


def _coordinates(
    factors: GaussianFactors, dates: Float[Array, " dates"], axes: int
) -> tuple[Float[Array, "periods axes axes"], _Period]:
    """Return, for each date after today, the matrix that takes u to the state, and the period that ends there.

    The matrices are held fixed while the parameters are differentiated, so u is then no longer standard normal. Each
    period's `gap` is a placeholder, which the caller sets.
    """
    lengths = jnp.diff(dates)
    increment = _matrices(factors.after(dates[:-1]).state_moments(lengths), axes)
    rate_kept, passed_on, kept = factors.decay(lengths)
    decay = jnp.stack([rate_kept, passed_on, 0 * rate_kept, kept], -1).reshape(-1, 2, 2)[:, :axes, :axes]
    state_covariance = lax.stop_gradient(_matrices(factors.state_moments(dates[1:]), axes))
    # A state that has no variance, or none yet, gets a narrow grid. A variance that has died out may round below zero.
    signed = jnp.diagonal(state_covariance, axis1=1, axis2=2)
    sizes = abs(signed)
    floor = (sizes - signed) + 1e-4 * sizes + 1e-6 * sizes.max(0) + 1e-10 * sizes.max() + 1e-24
    roots = jnp.linalg.cholesky(state_covariance + floor[:, None] * np.eye(axes))
    if axes == 2:
        s = _sandwich(_inverse(roots), lax.stop_gradient(increment))
        angle = jnp.arctan2(2 * s[:, 0, 1], s[:, 0, 0] - s[:, 1, 1]) / 2
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        roots = _matmul(roots, jnp.stack([cos, -sin, sin, cos], -1).reshape(-1, 2, 2))
    inverse, before = _inverse(roots), jnp.roll(roots, 1, 0)
    discounting = _matmul(_vectors(factors.loadings(lengths), axes)[:, None], before)[:, 0]
    return roots, _Period(lengths, _sandwich(inverse, increment), _matmul(_matmul(inverse, decay), before), discounting)


def _smoothed(values: Array, covariance: Float[Array, "axes axes"]) -> Array:
    """Return values on a grid of one or two axes, convolved with a normal density.

    The covariance is in cells. It is diagonal, but its off-diagonal element may have derivatives.
    """
    matrices = [_kernel(covariance[axis, axis], len(values)) for axis in range(values.ndim)]
    if values.ndim == 1:
        return _matmul(matrices[0], values)
    values = _matmul(_matmul(matrices[0], values), matrices[1].T)
    cross = covariance[0, 1]
    return values + cross * _mixed_derivative(values + cross / 2 * _mixed_derivative(values))


def _mixed_derivative(values: Float[Array, "nodes nodes"]) -> Float[Array, "nodes nodes"]:
    """Return the mixed second derivative in cells, by five points along each axis. It is zero near the edges."""
    for _ in range(2):
        inner = (8 * (values[3:-1] - values[1:-3]) - (values[4:] - values[:-4])) / 12
        values = jnp.pad(inner, [(2, 2), (0, 0)]).T
    return values


def _kernel(variance: Float[Array, ""], count: int) -> Float[Array, "count count"]:
    """Return the matrix that convolves `count` nodes with a normal density, whose variance is in cells.

    A kernel that is too narrow to sample is expanded about a wider one, in powers of the variance.
    """
    wide = lax.stop_gradient(jnp.maximum(variance, _NARROWEST**2))
    d, x = (variance / wide - 1) / 2, np.arange(1.0 - count, count + 1) ** 2 / wide
    series = 1 + d * (x - 1 + d / 2 * (3 + x * (x - 6) + d / 3 * (-15 + x * (45 + x * (x - 15)))))
    weights = jnp.where(x < 200, jnp.exp(-x / 2) * series, 0.0)
    # Cutting rows one shorter than the period of the repeats shifts each by a place.
    matrix = jnp.tile(weights, count)[: count * (2 * count - 1)].reshape(count, -1)[:, count - 1 :]
    return matrix / matrix.sum(1, keepdims=True)


def _interpolated(values: Array, places: Float[Array, "*points axes"]) -> Float[Array, "*points"]:
    """Return the grid's values at the fractional indices `places`, by polynomials along each axis.

    Beyond the grid the values stay as at its edge.
    """
    last = len(values) - 1
    places = jnp.clip(places, 0.0, last)
    first = jnp.clip(lax.stop_gradient(places).astype(int) - (_STENCIL // 2 - 1), 0, last + 1 - _STENCIL)
    offset, others = places - first, range(_STENCIL)
    weights = [math.prod((offset - k) / (j - k) for k in others if k != j) for j in others]
    strides = len(values) ** np.arange(values.ndim)[::-1]
    corner = (first * strides).sum(-1)
    corners = np.array(list(itertools.product(others, repeat=values.ndim))) @ strides
    block = values.ravel().at[corner + corners.reshape(-1, *[1] * corner.ndim)].get(mode="clip")
    for axis in range(values.ndim):
        rows = block.reshape(_STENCIL, -1, *corner.shape)
        block = functools.reduce(jnp.add, (row * w[..., axis] for row, w in zip(rows, weights, strict=True)))  # type: ignore[index]
    return block[0]


_matmul = functools.partial(jnp.matmul, precision="highest")


def _sandwich(outer: Array, inner: Array) -> Array:
    """Return outer @ inner @ outer.T for stacks of matrices."""
    return _matmul(_matmul(outer, inner), jnp.swapaxes(outer, -1, -2))


def _inverse(m: Float[Array, "*stack axes axes"]) -> Float[Array, "*stack axes axes"]:
    """Return the inverses of a stack of 1 x 1 or 2 x 2 matrices."""
    if m.shape[-1] == 1:
        return 1 / m
    a, b, c, d = m[..., 0, 0], m[..., 0, 1], m[..., 1, 0], m[..., 1, 1]
    return (jnp.stack([d, -b, -c, a], -1) / (a * d - b * c)[..., None]).reshape(m.shape)


def _vectors(pair: tuple[Array, Array], axes: int) -> Float[Array, "dates axes"]:
    """Return the loadings on the first `axes` of the two factors, stacked along a last axis."""
    return jnp.stack(pair[:axes], -1)


def _matrices(moments: tuple[Real, Real, Real], axes: int) -> Float[Array, "dates axes axes"]:
    """Return covariance matrices of the first `axes` factors, from Var r, Cov(r, b) and Var b at each date."""
    rr, rb, bb = jnp.broadcast_arrays(*moments)
    return jnp.stack([rr, rb, rb, bb], -1).reshape(-1, 2, 2)[:, :axes, :axes]

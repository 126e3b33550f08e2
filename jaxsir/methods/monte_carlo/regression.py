"""The mean of a payoff over all chunks of paths and its standard error, after regression on controls."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.methods.base import Estimate
from jaxsir.methods.monte_carlo.sampling import Sampler
from jaxsir.numerics.devices import at_once, together

Sample = Callable[[Array], tuple[Array, list[Array]]]
"""From a chunk's key to its payoffs, shape (chunk, amounts), and its controls, whose means are zero."""

_dot = functools.partial(jnp.matmul, precision="highest")


class _Moments(NamedTuple):
    """Means of products of the payoffs y and the regressors x, of which the first is 1."""

    xx: Array
    xy: Array
    yy: Array

    @classmethod
    def of(cls, x: Array, y: Array, count: int) -> "_Moments":
        return cls(_dot(x.T, x) / count, _dot(x.T, y) / count, (y**2).sum(0) / count)

    def fit(self) -> tuple[Array, Array, Array]:
        """The coefficients, how many are used, and by what factor fitting them raises the variance of the first."""
        xx, eps = self.xx, jnp.finfo(self.xx.dtype).eps
        first, sizes = jnp.arange(len(xx)) == 0, jnp.diag(xx)
        # A control that does not vary, as at zero volatility, is left out.
        used = first | (sizes - xx[0] ** 2 > jnp.maximum(100 * eps * sizes, eps**1.25))
        ridge = jnp.diag(jnp.where(first, 0.0, eps**0.7 * sizes))
        inverse = jnp.linalg.inv(jnp.where(used[:, None] & used[None], xx + ridge, jnp.eye(len(xx))))
        return _dot(inverse, used[:, None] * self.xy), used.sum(), inverse[0, 0]

    def left_by(self, slopes: Array) -> Array:
        """The mean square of the residuals."""
        return jnp.maximum(self.yy - (slopes * (2 * self.xy - _dot(self.xx, slopes))).sum(0), 0.0)


def average(sampler: Sampler, sample: Sample, key: Array) -> Estimate:
    """The sums are those of what the first chunk's own fit leaves. That changes no result, but good controls would
    otherwise leave a variance that is lost in the rounding of float32.

    Sobol scrambles are too few to fit slopes on, so those come from the single paths.
    """
    total, per_chunk = math.ceil(sampler.paths / sampler.group), sampler.chunk // sampler.group
    by_path = sampler.kind == "sobol"
    chunks = math.ceil(total / per_chunk)

    def draw(i: Array) -> tuple[Array, Array]:
        y, controls = sample(jax.random.fold_in(key, jnp.minimum(i, chunks - 1)))
        return jnp.stack([jnp.ones(sampler.chunk), *controls], axis=1), y

    def sums_of(trend: Array, chunk: tuple[Array, Array, Array]) -> tuple[_Moments, _Moments]:
        i, x, y = chunk
        y -= _dot(x, trend)
        counted = (i * per_chunk + jnp.arange(per_chunk) < total)[:, None]
        x_means, y_means = (counted * v.reshape(sampler.group, per_chunk, -1).mean(0) for v in (x, y))
        groups = _Moments.of(x_means, y_means, total)
        return groups, _Moments.of(counted * x, counted * y, total * sampler.chunk) if by_path else groups

    width = at_once(chunks, draw, jnp.array(0))

    @jax.checkpoint  # a gradient then keeps one step at a time
    def step(number: Array, trend: Array | None) -> tuple[Array, _Moments, _Moments]:
        indices = number * width + jnp.arange(width)
        x, y = together(draw, indices)
        first = lax.stop_gradient((x[0], y[0]))
        fit_first = lambda: _Moments.of(*first, sampler.chunk).fit()[0]  # noqa: E731
        trend = fit_first() if trend is None else lax.cond(number == 0, fit_first, lambda: trend)
        each = together(functools.partial(sums_of, trend), (indices, x, y))
        groups, fitted = jax.tree.map(lambda v: v.sum(0), each)
        return trend, groups, fitted

    def add(number: Array, carry: tuple[Array, _Moments, _Moments]) -> tuple[Array, _Moments, _Moments]:
        trend, *sums = step(number, carry[0])
        return trend, *jax.tree.map(jnp.add, list(carry[1:]), sums)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, jnp.array(0), None))
    trend, groups, fitted = lax.fori_loop(0, math.ceil(chunks / width), add, zeros)
    slopes, used, inflation = fitted.fit()
    freedom = jnp.maximum(total - (1 if by_path else used), 1)
    value = trend[0] + slopes[0]
    return Estimate(value, lax.stop_gradient(with_rounding(groups.left_by(slopes) * inflation / freedom, value)))


def with_rounding(variance: Array, size: Array) -> Array:
    """The standard error of a number that is also rounded a few times at that size."""
    return jnp.sqrt(variance + ((jnp.finfo(variance.dtype).eps + 1e-14) * size) ** 2)

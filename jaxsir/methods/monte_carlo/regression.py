"""The mean of a payoff over all chunks of paths and its standard error, after regression on controls."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxsir.methods.base import Estimate
from jaxsir.methods.monte_carlo.sampling import Sampler
from jaxsir.numerics.devices import on_all_devices, shared_out, together

Sample = Callable[[Any, Array], tuple[Float[Array, "paths regressors"], Float[Array, "paths amounts"]]]
"""Maps any inputs and a chunk's key to its regressors and its amounts. The regressors are 1 and then the controls."""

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


class Average(NamedTuple):
    estimate: Estimate
    coefficients: Float[Array, "regressors amounts"]
    """Those of the constant 1 and of the controls."""
    gradient: Any


def average(sampler: Sampler, sample: Sample, key: Array, inputs: Any = None) -> Average:
    """Return the mean of each amount. With `inputs`, one reverse pass in each chunk adds the first one's gradient.

    The sums are those of what the first chunk's own fit leaves. That changes no result, but good controls would
    otherwise leave a variance that is lost in the rounding of float32. Sobol scrambles are too few to fit slopes on,
    so those come from the single paths.
    """
    total, by_path = sampler.samples, sampler.kind == "sobol"

    def draw(inputs: Any, i: Array) -> tuple[Array, Array]:
        return sample(inputs, jax.random.fold_in(key, jnp.minimum(i, sampler.chunks - 1)))

    def sums_of(trend: Array, chunk: tuple[Array, Array, Array]) -> tuple[_Moments, _Moments]:
        i, x, y = chunk
        x, y = (sampler.counted(i) * v for v in (x, y - _dot(x, trend)))
        x_means, y_means = (v.reshape(sampler.group, -1, v.shape[1]).mean(0) for v in (x, y))
        groups = _Moments.of(x_means, y_means, total)
        return groups, _Moments.of(x, y, total * sampler.chunk) if by_path else groups

    @jax.jit  # traced once, although its shapes are asked for first
    def draw_all(inputs: Any, indices: Array) -> tuple[Array, Array]:
        return together(functools.partial(draw, inputs), indices)

    width = on_all_devices(sampler.chunks, draw, inputs, jnp.array(0))

    def step(inputs: Any, number: Array, trend: Array) -> tuple[Array, Any]:
        indices = shared_out(number * width + jnp.arange(width))
        x, y = draw_all(inputs, indices)
        first = lax.stop_gradient((x[0], y[0]))
        trend = lax.cond(number == 0, lambda: _Moments.of(*first, sampler.chunk).fit()[0], lambda: trend)
        sums = jax.tree.map(lambda v: v.sum(0), together(functools.partial(sums_of, trend), (indices, x, y)))
        return sums[0].xy[0, 0], (trend, sums)

    @jax.checkpoint  # a gradient then keeps one step at a time
    def add(number: Array, carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        found = (step if inputs is None else jax.grad(step, has_aux=True))(inputs, number, carry[0])
        gradient, (trend, sums) = None if inputs is None else found[0], found[1]
        return trend, *jax.tree.map(jnp.add, carry[1:], (sums, gradient))

    regressors, amounts = (v.shape[-1] for v in jax.eval_shape(draw_all, inputs, jnp.arange(width)))
    none = _Moments(jnp.zeros((regressors, regressors)), jnp.zeros((regressors, amounts)), jnp.zeros(amounts))
    start = none.xy, (none, none), jax.tree.map(jnp.zeros_like, inputs)
    trend, (groups, fitted), gradient = lax.fori_loop(0, math.ceil(sampler.chunks / width), add, start)
    slopes, used, inflation = fitted.fit()
    value = trend[0] + slopes[0]
    variance = groups.left_by(slopes) * inflation / jnp.maximum(total - (1 if by_path else used), 1)
    return Average(Estimate(value, lax.stop_gradient(with_rounding(variance, value))), trend + slopes, gradient)


def with_rounding(variance: Array, size: Array) -> Array:
    """The standard error of a number that is also rounded a few times at that size."""
    return jnp.sqrt(variance + ((jnp.finfo(variance.dtype).eps + 1e-14) * size) ** 2)

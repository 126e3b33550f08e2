"""The mean of a payoff over all chunks of paths and its standard error, after regression on controls."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from jaxsir.methods.base import Estimate
from jaxsir.methods.monte_carlo.sampling import Sampler
from jaxsir.numerics.devices import on_all_devices, shared_out, together

Sample = Callable[[Any, Array], tuple[Float[Array, "paths regressors"], Float[Array, "paths amounts"]]]
"""A function from any inputs and a chunk's key to its regressors (1 and then the controls) and its amounts."""

_dot = functools.partial(jnp.matmul, precision="highest")


class _Moments(NamedTuple):
    """Means of products of the payoffs y and the regressors x, of which the first is 1."""

    xx: Float[Array, "regressors regressors"]
    xy: Float[Array, "regressors amounts"]
    yy: Float[Array, " amounts"]

    @classmethod
    def of(cls, x: Float[Array, "samples regressors"], y: Float[Array, "samples amounts"], count: int) -> "_Moments":
        """Return these samples' contribution to the means over `count` samples in all."""
        return cls(_dot(x.T, x) / count, _dot(x.T, y) / count, (y**2).sum(0) / count)

    def fit(self) -> tuple[Float[Array, "regressors amounts"], Int[Array, ""], Float[Array, ""]]:
        """Regress the payoffs on the regressors.

        Returns:
            The coefficients, the number of regressors that are used, and the factor by which fitting the controls
            raises the variance of the intercept.
        """
        xx, eps = self.xx, jnp.finfo(self.xx.dtype).eps
        first, sizes = jnp.arange(len(xx)) == 0, jnp.diag(xx)
        # A control that does not vary, as at zero volatility, is left out.
        used = first | (sizes - xx[0] ** 2 > jnp.maximum(100 * eps * sizes, eps**1.25))
        ridge = jnp.diag(jnp.where(first, 0.0, eps**0.7 * sizes))
        inverse = jnp.linalg.inv(jnp.where(used[:, None] & used[None], xx + ridge, jnp.eye(len(xx))))
        return _dot(inverse, used[:, None] * self.xy), used.sum(), inverse[0, 0]

    def residual_variance(self, slopes: Float[Array, "regressors amounts"]) -> Float[Array, " amounts"]:
        """Return the mean square of the residuals that these coefficients leave."""
        return jnp.maximum(self.yy - (slopes * (2 * self.xy - _dot(self.xx, slopes))).sum(0), 0.0)


class Average(NamedTuple):
    """The means of some amounts over all paths, with the regression that gave them."""

    estimate: Estimate
    coefficients: Float[Array, "regressors amounts"]
    """The regression coefficients of the constant 1 and of the controls."""
    gradient: PyTree
    """The gradient of the first amount's mean, as a pytree like the `inputs` of `average`, or None without those."""


def average(sampler: Sampler, sample: Sample, key: Array, inputs: PyTree = None) -> Average:
    """Return the mean of each amount. With `inputs`, one reverse pass in each chunk adds the first mean's gradient.

    The sums run over the residuals from a regression on the first chunk, the `trend`. That changes no result, but good
    controls would otherwise leave a variance that is lost in the rounding of float32. Sobol scrambles are too few to
    fit coefficients on, so those come from the single paths.
    """
    total, by_path = sampler.samples, sampler.kind == "sobol"

    def draw(inputs: PyTree, i: Array) -> tuple[Array, Array]:
        return sample(inputs, jax.random.fold_in(key, jnp.minimum(i, sampler.chunks - 1)))

    def sums_of(trend: Array, chunk: tuple[Array, Array, Array]) -> tuple[_Moments, _Moments]:
        """Return a chunk's moments over its independent samples, and the moments that the regression is fitted on."""
        i, x, y = chunk
        x, y = (sampler.counted(i) * v for v in (x, y - _dot(x, trend)))
        x_means, y_means = (v.reshape(sampler.group, -1, v.shape[1]).mean(0) for v in (x, y))
        groups = _Moments.of(x_means, y_means, total)
        return groups, _Moments.of(x, y, total * sampler.chunk) if by_path else groups

    @jax.jit  # traced once, although its shapes are asked for first
    def draw_all(inputs: PyTree, indices: Array) -> tuple[Array, Array]:
        return together(functools.partial(draw, inputs), indices)

    width = on_all_devices(sampler.chunks, draw, inputs, jnp.array(0))

    def step(inputs: PyTree, number: Array, trend: Array) -> tuple[Array, tuple[Array, tuple[_Moments, _Moments]]]:
        """Simulate one batch of chunks. Return its part of the first mean, and then the trend and its moments."""
        indices = shared_out(number * width + jnp.arange(width))
        x, y = draw_all(inputs, indices)
        first = lax.stop_gradient((x[0], y[0]))
        trend = lax.cond(number == 0, lambda: _Moments.of(*first, sampler.chunk).fit()[0], lambda: trend)
        sums = jax.tree.map(lambda v: v.sum(0), together(functools.partial(sums_of, trend), (indices, x, y)))
        return sums[0].xy[0, 0], (trend, sums)

    @jax.checkpoint  # a gradient then keeps one step at a time
    def add(number: Array, carry: tuple[Array, tuple[_Moments, _Moments], PyTree]) -> tuple[PyTree, ...]:
        trend, totals = carry[0], carry[1:]
        if inputs is None:
            gradient = None
            _, (trend, sums) = step(inputs, number, trend)
        else:
            gradient, (trend, sums) = jax.grad(step, has_aux=True)(inputs, number, trend)
        return trend, *jax.tree.map(jnp.add, totals, (sums, gradient))

    regressors, amounts = (v.shape[-1] for v in jax.eval_shape(draw_all, inputs, jnp.arange(width)))
    zeros = _Moments(jnp.zeros((regressors, regressors)), jnp.zeros((regressors, amounts)), jnp.zeros(amounts))
    start = zeros.xy, (zeros, zeros), jax.tree.map(jnp.zeros_like, inputs)
    trend, (groups, fitted), gradient = lax.fori_loop(0, math.ceil(sampler.chunks / width), add, start)
    slopes, used, inflation = fitted.fit()
    value = trend[0] + slopes[0]
    variance = groups.residual_variance(slopes) * inflation / jnp.maximum(total - (1 if by_path else used), 1)
    return Average(Estimate(value, lax.stop_gradient(with_rounding(variance, value))), trend + slopes, gradient)


def with_rounding(variance: Array, size: Array) -> Array:
    """Return the standard error from a variance, plus a few roundings of a number of that size. Both broadcast."""
    return jnp.sqrt(variance + ((jnp.finfo(variance.dtype).eps + 1e-14) * size) ** 2)

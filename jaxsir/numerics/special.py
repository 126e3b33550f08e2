"""Elementary functions with their removable singularities removed.

Each switch masks the input of the unused branch as well as its output: otherwise that branch's 0/0 would
reach the gradient.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from jaxsir.numerics.elementary import abs2, exp, inverse, log1p, polynomial


def normal_cdf(x: Array) -> Array:
    """Ten times faster than `ndtr` on a CPU, with the same relative accuracy in the lower tail."""
    return 0.5 * erfc(-math.sqrt(0.5) * x)


def normal_pdf(x: Array) -> Array:
    return jnp.exp(-0.5 * x**2) / math.sqrt(2 * math.pi)


def mills_ratio(x: Array) -> Array:
    """N(-x)/n(x), for x above about -35."""
    large = x > (30.0 if x.dtype == jnp.float64 else 10.0)
    near, far = jnp.where(large, 0.0, x), jnp.where(large, x, 1.0)
    series = polynomial([math.prod(range(1, 2 * j, 2)) for j in range(8)], -1 / far**2) / far
    return jnp.where(large, series, normal_cdf(-near) / normal_pdf(near))


def safe_sqrt(x: Array) -> Array:
    """sqrt(max(x, 0)), with derivative 0 where x <= 0. NaN stays NaN."""
    flat = x <= 0
    return jnp.where(flat, 0.0, jnp.sqrt(jnp.where(flat, 1.0, x)))


def exp_remainders(x: Array) -> tuple[Array, Array]:
    """f1 = (1 - exp(-x))/x and f2 = (1 - f1)/x, for real or complex x."""
    small = abs2(x) < 0.25**2
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = polynomial([1 / math.factorial(j + 2) for j in range(11)], -near)
    f1 = (1 - exp(-far)) * inverse(far)
    return jnp.where(small, 1 - near * series, f1), jnp.where(small, series, (1 - f1) * inverse(far))


def squared_remainder(x: Array) -> Array:
    """The integral over s in [0, 1] of ((1 - exp(-x s))/x)^2, for real x."""
    small = jnp.abs(x) < 0.5
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = polynomial([(2 ** (j + 2) - 2) / math.factorial(j + 3) for j in range(17)], -near)
    f1 = (1 - jnp.exp(-far)) / far
    return jnp.where(small, series, ((1 - f1) / far - f1**2 / 2) / far)


def log_remainder(y: Array) -> Array:
    """(y - ln(1 + y))/y, for real or complex y."""
    small = abs2(y) < 0.04**2
    near, far = jnp.where(small, y, 0.0), jnp.where(small, 1.0, y)
    series = near * polynomial([1 / (j + 2) for j in range(11)], -near)
    return jnp.where(small, series, 1 - log1p(far) * inverse(far))

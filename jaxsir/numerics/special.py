"""Elementary functions with their removable singularities removed.

Each switch masks the input of the unused branch as well as its output: otherwise that branch's 0/0 would
reach the gradient.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from numpy.polynomial import chebyshev

from jaxsir.core.types import Real
from jaxsir.numerics.elementary import abs2, exp, inverse, log1p, polynomial, staged

# (x + 5) N(-x)/n(x) in powers of (x - 5)/(x + 5): its Chebyshev interpolant on [-1, 1], which errs by 5e-17.
_MILLS = (
    1.9280810471531575, -1.66786659518896, 1.2415470615738775, -0.7859110755465564,
    0.4136447157321585, -0.17325473408686237, 0.05212550242204108, -0.007503282824110726,
    -0.001999962068763271, 0.0013658591836822514, -0.00014883252059344195, -0.00012473575030704642,
    4.1812674011026156e-05, 9.975019887056722e-06, -6.940506858753588e-06, -8.364769829555506e-07,
    1.0865133209531299e-06, 9.714014063729512e-08, -1.6895078588786814e-07, -1.7716963082651302e-08,
    2.3233082810126316e-08, 3.314020668482012e-09, -1.9658975117262993e-09, -3.5573872689803867e-10,
)  # fmt: skip
_SHORT_MILLS = chebyshev.cheb2poly(chebyshev.poly2cheb(_MILLS)[:14]).tolist()


@jax.custom_jvp
def normal_cdf(x: Array) -> Array:
    """Return the normal distribution function N(x).

    On a CPU this is several times faster than `ndtr`, with the same relative accuracy in the lower tail.
    """
    tail = normal_pdf(x) * mills_ratio(jnp.abs(x))
    return jnp.where(x > 0, 1.0, 0.0) + jnp.where(x > 0, -1.0, 1.0) * tail


normal_cdf.defjvps(lambda dx, value, x: dx * normal_pdf(x))


@jax.custom_jvp
def quick_normal_cdf(x: Array) -> Array:
    """Return the normal distribution function N(x) to a relative 1e-9, in code that compiles faster."""
    tail = normal_pdf(x) * mills_ratio(jnp.abs(x), _SHORT_MILLS)
    return jnp.where(x > 0, 1 - tail, tail)


quick_normal_cdf.defjvps(lambda dx, value, x: dx * normal_pdf(x))


def normal_pdf(x: Array) -> Array:
    """Return the standard normal density n(x)."""
    return jnp.exp(-0.5 * x**2) / math.sqrt(2 * math.pi)


def mills_ratio(x: Array, series: Sequence[float] = _MILLS) -> Array:
    """Return N(-x)/n(x) for x >= 0, with one division and no exponential."""
    scale = 1 / (x + 5)
    return scale * polynomial(series, 1 - 10 * scale)


def safe_sqrt(x: Real) -> Array:
    """Return sqrt(max(x, 0)), with derivative 0 where x <= 0. NaN stays NaN."""
    flat = x <= 0
    return jnp.where(flat, 0.0, jnp.sqrt(jnp.where(flat, 1.0, x)))


def exp_remainders(x: Real) -> tuple[Array, Array]:
    """Return f1 = (1 - exp(-x))/x and f2 = (1 - f1)/x, for real or complex x."""
    small = abs2(x) < 0.25**2
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = polynomial([1 / math.factorial(j + 2) for j in range(11)], -near)
    f1 = (1 - staged(exp(-far))) * inverse(far)
    f2 = staged(jnp.where(small, series, (1 - f1) * inverse(far)))
    return staged(jnp.where(small, 1 - near * (f2 if jnp.iscomplexobj(x) else series), f1)), f2


def squared_remainder(x: Array) -> Array:
    """Return the integral over s in [0, 1] of ((1 - exp(-x s))/x)^2, for real x."""
    small = jnp.abs(x) < 0.5
    near, far = jnp.where(small, x, 0.0), jnp.where(abs2(x) < 0.25**2, 1.0, x)  # one division serves both functions
    series = polynomial([(2 ** (j + 2) - 2) / math.factorial(j + 3) for j in range(17)], -near)
    f1, f2 = exp_remainders(x)
    return jnp.where(small, series, (f2 - f1**2 / 2) * inverse(far))


def log_remainder(y: Array) -> Array:
    """Return (y - ln(1 + y))/y, for real or complex y."""
    return y * log_bend(y)


def log_quotient(y: Array) -> Array:
    """Return ln(1 + y)/y, for real or complex y. At a huge y, 1 - log_remainder(y) would have no digits left."""
    small = abs2(y) < 0.04**2
    near, far = jnp.where(small, y, 0.0), jnp.where(small, 1.0, y)
    return jnp.where(small, polynomial([1 / (j + 1) for j in range(12)], -near), log1p(far) * inverse(far))


def log_bend(y: Array) -> Array:
    """Return (y - ln(1 + y))/y^2, for real or complex y."""
    small = abs2(y) < 0.04**2
    near, far = jnp.where(small, y, 0.0), jnp.where(small, 1.0, y)
    series = polynomial([1 / (j + 2) for j in range(11)], -near)
    return staged(jnp.where(small, series, (1 - staged(log1p(far)) * inverse(far)) * inverse(far)))

"""exp, sqrt, 1/x and logarithms for real or complex arrays, in real arithmetic that vectorises.

On a CPU, XLA calls the C library once per element for sines, angles and logarithms, and guards complex division
and roots against overflow. Together these cost several times the rest of a transform. The versions here are
accurate to a few units in the last place, for magnitudes between 1e-150 and 1e150 (1e-18 and 1e18 in float32).
Other devices get JAX's own functions: they gain nothing from these, and a TPU cannot take a float64 apart into bits.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_SINE = [(-1) ** j * math.pi ** (2 * j + 1) / math.factorial(2 * j + 1) for j in range(11)]
_ARCTANGENT = [(-1) ** j / (2 * j + 1) for j in range(11)]
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)


def _on_a_cpu(elsewhere: Callable[[Array], Array]) -> Callable[[Callable[[Array], Array]], Callable[[Array], Array]]:
    """Use the decorated function in programs that are compiled for a CPU, and `elsewhere` in all others."""

    def decorate(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        @functools.wraps(function)
        def by_platform(x: Array) -> Array:
            return lax.platform_dependent(x, cpu=function, default=elsewhere)

        return jax.jit(by_platform)  # traced once for all its uses

    return decorate


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Return the sum of coefficients[j] x^j, unrolled so that it fuses with the code around it.

    A long polynomial is split into its even and odd parts, on which a processor works at the same time.
    """
    if len(coefficients) > 4 and jnp.iscomplexobj(x) and isinstance(coefficients[0], float):
        # The remainder after dividing by the real quadratic with the root x takes half the work (Knuth, 1969).
        trace, norm, a, b = 2 * x.real, abs2(x), coefficients[-1], coefficients[-2]
        for coefficient in coefficients[-3::-1]:
            a, b = b + trace * a, coefficient - norm * a
        return lax.complex(a * x.real + b, a * x.imag)
    if len(coefficients) > 8:
        square = x * x
        return polynomial(coefficients[::2], square) + x * polynomial(coefficients[1::2], square)
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def abs2(x: Array | float) -> Array:
    """Return |x|^2 for real or complex x."""
    return cast(Array, x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2)


def once(z: Array) -> Array:
    """Return z unchanged, but make the compiler compute it once and store it.

    XLA repeats a chain of cheap operations inside each of its users, however long it is, but never a division.
    Loops over complex arrays do not vectorise, so the two parts are stored apart.
    """
    if jnp.iscomplexobj(z):
        return lax.complex(once(z.real), once(z.imag))
    return lax.div(z, lax.convert_element_type(lax.eq(z, z), z.dtype))


def staged(z: Array) -> Array:
    """Return `once(z)` for complex z, and a real z as it is: a real formula is short enough to be best as one loop."""
    return once(z) if jnp.iscomplexobj(z) else z


@jax.jit  # traced once for all its uses
def sinpi(x: Array) -> Array:
    """Return sin(pi x) for real x."""
    x = x - 2 * jnp.round(x / 2)
    x = jnp.where(jnp.abs(x) > 0.5, jnp.where(x > 0, 1.0, -1.0) - x, x)
    return x * polynomial(_SINE, x**2)


@jax.custom_jvp
def exp(z: Array) -> Array:
    """Return exp(z) for real or complex z."""
    return _complex_exp(z) if jnp.iscomplexobj(z) else jnp.exp(z)


@_on_a_cpu(elsewhere=jnp.exp)
def _complex_exp(z: Array) -> Array:
    """Return exp(z) from a real exponential and polynomial sines."""
    size, angle = jnp.exp(z.real), z.imag / math.pi
    return lax.complex(size * sinpi(angle + 0.5), size * sinpi(angle))


@jax.custom_jvp
def inverse(z: Array) -> Array:
    """Return 1/z for real or complex z."""
    return _complex_inverse(z) if jnp.iscomplexobj(z) else 1 / z


@_on_a_cpu(elsewhere=jnp.reciprocal)
def _complex_inverse(z: Array) -> Array:
    """Return 1/z as conj(z)/|z|^2, with no guard against overflow."""
    scale = 1 / abs2(z)
    return lax.complex(z.real * scale, -z.imag * scale)


@jax.custom_jvp
def sqrt(z: Array) -> Array:
    """Return the principal square root of real or complex z."""
    return _complex_sqrt(z) if jnp.iscomplexobj(z) else jnp.sqrt(z)


@_on_a_cpu(elsewhere=jnp.sqrt)
def _complex_sqrt(z: Array) -> Array:
    """Return the principal square root. Its smaller part is found from the larger one, which avoids cancellation."""
    a, b = z.real, z.imag
    large = jnp.sqrt((jnp.sqrt(abs2(z)) + jnp.abs(a)) / 2)
    small = jnp.abs(b) / jnp.where(large == 0, 1.0, 2 * large)
    return lax.complex(jnp.where(a >= 0, large, small), jnp.copysign(jnp.where(a >= 0, small, large), b))


@jax.custom_jvp
def log(x: Array) -> Array:
    """Return ln(x) for real x of any size."""
    return _float64_log(x) if x.dtype == jnp.float64 else jnp.log(x)


@_on_a_cpu(elsewhere=jnp.log)
def _float64_log(x: Array) -> Array:
    """Return ln(x) from its binary exponent and the series of 2 artanh((m - 1)/(m + 1)) in its mantissa m."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = exponent.astype(jnp.int32) * math.log(2) + 2 * ratio * polynomial(_ARCTANGENT, -(ratio**2))
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


@jax.custom_jvp
def log1p(z: Array) -> Array:
    """Return ln(1 + z) on the principal branch, to full relative accuracy near 0."""
    return _complex_log1p(z) if jnp.iscomplexobj(z) else jnp.log1p(z)


@_on_a_cpu(elsewhere=jnp.log1p)
def _complex_log1p(z: Array) -> Array:
    """Return ln(1 + z) from the modulus and the angle of 1 + z, with the rounding of the modulus added back."""
    a, b = z.real, z.imag
    square, excess = (1 + a) ** 2 + b**2, a * (2 + a) + b**2
    rounding = jnp.where(jnp.abs(excess) < 0.5, excess - (square - 1), 0.0) / square
    return lax.complex((log(square) + rounding) / 2, _angle(1 + a, b, jnp.sqrt(square)))


def _angle(x: Array, y: Array, radius: Array) -> Array:
    """Return atan2(y, x), given the radius sqrt(x^2 + y^2).

    Three halvings of the angle leave a tangent below 0.2, for which Taylor's series is short.
    """
    run = jnp.abs(x) + radius
    for _ in range(2):
        run = run + jnp.sqrt(run**2 + y**2)
    tangent = y / run
    acute = 8 * tangent * polynomial(_ARCTANGENT, tangent**2)
    return jnp.where(x >= 0, acute, jnp.copysign(math.pi, y) - acute)


exp.defjvps(lambda dz, value, z: dz * value)
inverse.defjvps(lambda dz, value, z: -dz * value**2)
sqrt.defjvps(lambda dz, value, z: dz * (inverse(value) / 2))
log.defjvps(lambda dx, value, x: dx / x)
log1p.defjvps(lambda dz, value, z: dz * inverse(1 + z))


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """Return a @ b in full precision. A GPU's default, TF32, keeps only three digits of a float32."""
    return jnp.matmul(a, b, precision="highest")

"""Convolutions of decaying exponentials: the building block of every Gaussian moment."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex

from jaxsir.core.types import Real


def _contour(points: int, scale: float) -> tuple[Complex[np.ndarray, " points"], Complex[np.ndarray, " points"]]:
    """Return the nodes and the weights on the upper half of the Talbot contour of Weideman (2006)."""
    angle = (np.arange(points) + 0.5) * np.pi / points
    cot = 1 / np.tan(0.6407 * angle)
    s = scale * (-0.6122 + 0.5017 * angle * cot + 0.2645j * angle)
    slope = scale * (0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j)
    return s, np.exp(s) * slope / (1j * points)


# The contour is half the usual size for its number of points. That keeps exp(s), and so rounding, small, and
# spends the spare points on poles of order up to eight.
_DOUBLE, _SINGLE = _contour(24, 24.0), _contour(16, 12.0)


def integrated_convolution(t: Real, *rates: Real, mix: tuple[Real, Real] | None = None) -> Array:
    """Return g(t; 0, z1, ..., zn), the convolution of 1, exp(-z1 s), ..., exp(-zn s) at time t.

    The rates may be equal, nearly equal, zero, negative or huge. The textbook sum of exponentials divides by their
    differences; this inverts the Laplace transform 1/(s (s + z1) ... (s + zn)) instead, which has no branch
    and so is differentiable to any order. The relative error is about 1e-14. The arguments broadcast.

    Args:
        mix: (p, q) gives p g + q dg/dt for the cost of one inversion, as the transform's numerator is then p + q s.
    """
    poles = [z for z in rates if not (isinstance(z, float) and z == 0)]
    total = jnp.zeros(jnp.broadcast_shapes(*map(jnp.shape, (t, *poles, *(mix or ())))))
    s, weight = _DOUBLE if total.dtype == jnp.float64 else _SINGLE
    # The contour must pass to the right of every pole, so it moves along with the most negative rate.
    lift = lax.stop_gradient(-functools.reduce(jnp.minimum, poles, jnp.zeros((), total.dtype)) * t)
    poles += [0.0] * (1 + len(rates) - len(poles))

    def add(total: Array, node: Array) -> tuple[Array, None]:
        """Return the total with the term of one complex node x + iy, whose weight has the parts a and b."""
        x, y, a, b = node
        time = t * jnp.sign(y)  # t itself, but XLA cannot move its products out of the loop and into memory
        x += lift
        real, imaginary = x + poles[0] * time, y
        for z in poles[1:]:
            real, imaginary = real * (x + z * time) - imaginary * y, real * y + imaginary * (x + z * time)
        if mix is not None:
            a, b = mix[0] * a * time + mix[1] * (a * x - b * y), mix[0] * b * time + mix[1] * (a * y + b * x)
        return total + (a * real + b * imaginary) / (real**2 + imaginary**2), None

    # A loop in real arithmetic vectorises over t. A sum over an axis of nodes is ten times slower on a CPU.
    nodes = jnp.asarray(np.stack([s.real, s.imag, weight.real, weight.imag], 1), total.dtype)
    return jnp.exp(lift) * t ** (len(rates) - (mix is not None)) * lax.scan(add, total, nodes, unroll=4)[0]


def convolution(t: Real, a: Real, b: Real) -> Array:
    """Return g(t; a, b) = (exp(-a t) - exp(-b t))/(b - a), also where a = b. The arguments broadcast."""
    slow, fast = jnp.where(a <= b, a, b), jnp.where(a <= b, b, a)
    return jnp.exp(-slow * t) * integrated_convolution(t, fast - slow)

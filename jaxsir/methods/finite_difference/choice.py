"""The choice between exercising and holding is smoothed on a grid."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.numerics.special import normal_cdf, normal_pdf

_WIDTH = 0.8  # in cells


def better_of(held: Array, exercised: Array, axes: Sequence[int] | None = None) -> Array:
    """Return the larger of the held and exercised values, with the kink rounded over about a cell.

    The arrays broadcast to the grid's shape. The rounding is along `axes`, by default all.

    The rounding is a convolution with a kernel whose second, fourth and sixth moments are zero. So it leaves every
    smooth integral alone, while sums over the nodes no longer depend on where between them the boundary lies.
    """
    gain = exercised - held
    slopes = jnp.array([jnp.gradient(lax.stop_gradient(gain), axis=axis) for axis in axes or range(gain.ndim)])
    width = _WIDTH * jnp.sqrt((slopes**2).sum(0))
    near = abs(gain) < 9 * width
    t = jnp.where(near, gain, 0.0) / jnp.where(near, width, 1.0)
    rounded = width * (t * normal_cdf(t) + normal_pdf(t) * (15 + t**2 * (12 - t**2)) / 48)
    return held + jnp.where(near, rounded, jnp.where(gain > 0, gain, 0.0))

"""Fixed quadrature rules. Nodes run along a new first axis, so that they broadcast against any batch."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir._fields import Real


@functools.cache
def gauss_legendre(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    return (x + 1) / 2, w / 2


def weighted_sum(function: Callable[[Array], Array], nodes: np.ndarray, weights: np.ndarray) -> Array:
    values = jax.vmap(function)(jnp.asarray(nodes, dtype=float))
    return (values * weights.reshape(-1, *[1] * (values.ndim - 1))).sum(0)


def time_integral(function: Callable[[Array], Array], t: Real, nodes: int = 20) -> Array:
    """The integral over [0, t] of a function that may grow like sqrt(s) at 0."""
    x, w = gauss_legendre(nodes)
    return t * weighted_sum(lambda share: function(share * t), x**2, 2 * x * w)

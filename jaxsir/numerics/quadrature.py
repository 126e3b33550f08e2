"""Fixed quadrature rules. Nodes run along a new first axis, so that they broadcast against any batch."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxsir.core.types import Real


@functools.cache
def gauss_legendre(nodes: int) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Return the Gauss-Legendre nodes and weights on [0, 1]."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    return (x + 1) / 2, w / 2


def gauss_radau(nodes: int, power: float) -> Float[np.ndarray, " nodes"]:
    """Return the Gauss-Radau nodes on (0, 1] for the weight x^power (Golub and Welsch, 1969). The last is 1."""
    k = np.arange(nodes - 1)
    c = 2 * k + 1 + power
    beside = (2 / c * np.sqrt(k * (k + 1) * (k + power) * (k + 1 + power) / (c**2 - 1)))[1:]
    x = np.linalg.eigvalsh(np.diag((power**2 - 1) / (c * (c + 2))) + np.diag(beside, -1))
    return np.append((x + 1) / 2, 1.0)


def weighted_sum(
    function: Callable[[Array], Array], nodes: Float[np.ndarray, " nodes"], weights: Float[np.ndarray, " nodes"]
) -> Array:
    """Return the sum of weights[j] function(nodes[j]). The function takes a scalar and may return any shape."""
    values = jax.vmap(function)(jnp.asarray(nodes, dtype=float))
    # XLA would fuse a plain sum with the integrand, into a CPU kernel that is several times slower.
    return jnp.tensordot(weights.astype(values.dtype), values, 1, precision="highest")


def time_integral(function: Callable[[Array], Array], t: Real, nodes: int = 20) -> Array:
    """Return the integral over [0, t] of a function that may grow like sqrt(s) at 0."""
    x, w = gauss_legendre(nodes)
    return t * weighted_sum(lambda share: function(share * t), x**2, 2 * x * w)

"""Correlation matrices, which may be singular."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

SINGULAR = 1e-5
"""A matrix with a smaller eigenvalue is so near the edge of its domain that a simulation has no derivative in it."""


def rounding_of(matrix: Float[Array, "*batch size size"]) -> float:
    """Return the size below which an eigenvalue or a difference of entries is only rounding, in the matrix's type."""
    return float(jnp.finfo(matrix.dtype).eps) ** 0.8


def smallest_eigenvalue(matrix: Float[Array, "*batch size size"]) -> Float[Array, "*batch"]:
    """Return the smallest eigenvalue of each symmetric matrix. It has no derivative."""
    return jnp.linalg.eigvalsh(lax.stop_gradient(matrix))[..., 0]


def cholesky(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Return the lower triangular L with L L' equal to a positive semi-definite matrix.

    Where the matrix is singular, a column is zero. LAPACK's factorisation gives NaN there.
    """
    index = jnp.arange(len(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        is_new = rest[k, k] > rounding_of(matrix)
        column = jnp.where(is_new & (index >= k), rest[k] / jnp.sqrt(jnp.where(is_new, rest[k, k], 1.0)), 0.0)
        return rest - jnp.outer(column, column), column

    return lax.scan(eliminate, matrix, index)[1].T

"""Identities that notice, or limit, how a value is differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def without_second_derivatives(x: Array) -> Array:
    """Return x, with its first derivatives as they are and NaN for all further ones."""
    return x


@without_second_derivatives.defjvp
def _first_derivative_only(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    one = 1 + jnp.sqrt(0 * x)  # its derivative is 0/0
    return without_second_derivatives(x), one * dx


@jax.custom_jvp
def is_differentiated(x: Array) -> Array:
    """Return 1 if a derivative in x is being taken, and otherwise 0."""
    return jnp.zeros(())


is_differentiated.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def on_derivative(order: int, action: Callable[[], None], tree: Any) -> Any:
    """Return the tree, and call `action` when a derivative of that order in it is traced."""
    return tree


@on_derivative.defjvp
def _count_derivative(order: int, action: Callable[[], None], primals: Any, tangents: Any) -> Any:
    if order == 1:
        action()
    return on_derivative(order - 1, action, *primals), tangents[0]

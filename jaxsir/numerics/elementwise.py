"""Reverse-mode derivatives of functions that can only be differentiated forwards."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from jaxsir.numerics.devices import within_budget


def elementwise(function: Callable[[list[Array], PyTree], Array]) -> Callable[[list[Array], PyTree], Array]:
    """Wrap a function of (inputs, constants) in which each output depends on one element of each input.

    The inputs broadcast against the last axes of the output. One forward pass per moving input then gives the whole
    Jacobian. So the function may hold loops of unknown length, and its gradient needs no more memory than it does.
    """
    wrapped = jax.custom_jvp(lambda inputs, constants: within_budget(function, inputs, constants))

    @jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
    def rule(primals: tuple[list[Array], PyTree], tangents: tuple[list[Array], PyTree]) -> tuple[Array, Array]:
        """Return the value and its tangent, as a sum of partial derivatives that reverse mode can transpose."""
        input_tangents, _ = tangents
        moved = [i for i, dx in enumerate(input_tangents) if not isinstance(dx, SymbolicZero)]

        def with_partials(inputs: list[Array], constants: PyTree) -> Array:
            """Return the value and then its derivative in each moving input, along a new first axis."""

            def shifted(shifts: Array) -> tuple[Array, Array]:
                shifted_inputs = [x + shifts[moved.index(i)] if i in moved else x for i, x in enumerate(inputs)]
                value = function(shifted_inputs, constants)
                return value, value

            partials, value = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(moved)))
            return jnp.concatenate([value[None], jnp.moveaxis(partials, -1, 0)])

        value, *partials = elementwise(with_partials)(*primals)
        moves = (jnp.broadcast_to(input_tangents[i], value.shape) for i in moved)
        changes = (partial * move for partial, move in zip(partials, moves, strict=True))
        return value, sum(changes, jnp.zeros_like(value))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped

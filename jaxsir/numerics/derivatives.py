"""Identities that notice, or limit, how a value is differentiated."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from jaxsir.core.types import Tree


@jax.custom_jvp
def without_second_derivatives(x: Array) -> Array:
    """Return x, with its first derivatives as they are and NaN for all further ones."""
    return x


@without_second_derivatives.defjvp
def _first_derivative_only(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Return x and its tangent, times a factor of 1 whose own derivative is NaN."""
    (x,), (dx,) = primals, tangents
    one = 1 + jnp.sqrt(0 * x)  # its derivative is 0/0
    return without_second_derivatives(x), one * dx


@jax.custom_jvp
def is_differentiated(x: Array) -> Array:
    """Return 1 if a derivative in x is being taken, and otherwise 0."""
    return jnp.zeros(())


is_differentiated.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def on_derivative(order: int, action: Callable[[], None], tree: Tree) -> Tree:
    """Return the tree, and call `action` when a derivative of that order in it is traced."""
    return tree


@on_derivative.defjvp
def _count_derivative(
    order: int, action: Callable[[], None], primals: tuple[Tree], tangents: tuple[Tree]
) -> tuple[Tree, Tree]:
    """Pass the tree and its tangent on, and call `action` if this is the derivative of the wanted order."""
    if order == 1:
        action()
    return on_derivative(order - 1, action, *primals), tangents[0]


def moving_leaves(tangents: PyTree) -> dict[int, Array]:
    """Return the real tangents that are not symbolic zeros, by their places among the leaves of the tree."""
    moves = enumerate(jax.tree.leaves(tangents))
    return {i: dx for i, dx in moves if not isinstance(dx, SymbolicZero) and jnp.issubdtype(dx.dtype, jnp.inexact)}


def with_leaves(tree: Tree, values: dict[int, Array]) -> Tree:
    """Return the tree with other values at some places among its leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives_of(function: Callable[..., PyTree], value: PyTree, *arguments: PyTree) -> PyTree:
    """Return the value, which equals `function(*arguments)`. The function runs only if a derivative is taken.

    After a reverse pass JAX forgets the custom rules inside loops. Called outside the loops, this function traces
    them afresh for a further derivative. If its own rule is forgotten too, that derivative is NaN.
    """
    return aligned(with_nan_derivatives(value, arguments))


def with_nan_derivatives(value: Tree, arguments: PyTree) -> Tree:
    """Return the value, with a derivative of NaN in each element of the arguments. Both are pytrees.

    As the body of a function with a custom rule, it shows where JAX has forgotten that rule.
    """
    zeros = [(0 * jnp.nan_to_num(x)).sum() for x in jax.tree.leaves(arguments) if eqx.is_inexact_array(x)]
    zero = jnp.sqrt(sum(zeros, jnp.zeros(())))  # its derivative is 0/0
    return jax.tree.map(lambda x: x + zero.astype(x.dtype) if eqx.is_inexact_array(x) else x, value)


def aligned(tree: Tree) -> Tree:
    """Return the tree with any axis of a `vmap` in front. JAX needs a function and its rule to agree on that place."""
    return jax.tree.map(lambda x: jnp.reshape(x[None], x.shape), tree)


@functools.partial(with_derivatives_of.defjvp, symbolic_zeros=True)
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _derivatives_of(
    function: Callable[..., PyTree], primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[PyTree, PyTree]:
    """Return the function's value and tangent, differentiating only in the arguments that move."""
    leaves, moves = jax.tree.leaves(primals[1:]), moving_leaves(tangents[1:])
    inputs = {i: leaves[i] for i in moves}
    return jax.jvp(lambda moved: aligned(function(*with_leaves(primals[1:], moved))), (inputs,), (moves,))

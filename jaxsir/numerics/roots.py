"""Roots of equations, and their derivatives by the implicit function theorem."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxsir.numerics.derivatives import moving_leaves, with_leaves, with_nan_derivatives


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 3))
def implicit_root(
    equation: Callable[[Array, PyTree], Array],
    root: Array,
    parameters: PyTree,
    solve: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """Return a root of F(root, parameters) = 0 that has been found already, with the derivative -(dF/droot)^-1 dF.

    The equation is evaluated only if a derivative is taken, and the search for the root is never differentiated.
    Inside a loop JAX forgets this rule after a reverse pass, and a further derivative is then NaN. The loop of
    `map_elementwise` keeps the rule.

    Args:
        equation: returns F in the shape of the root. It must close over no traced array.
        root: the solution, found with `stop_gradient` on the parameters.
        parameters: a pytree of arrays. Without `solve`, each array starts with the axes of the root, and each element
            of the root has an equation and parameters of its own.
        solve: for a system of equations, returns J^-1 b from (J, b), and must be transposable in b. `equation` then
            returns F and its Jacobian J in the root.
    """
    return with_nan_derivatives(root, parameters)


@implicit_root.defjvp
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _implicit_root_jvp(
    equation: Callable[[Array, PyTree], Array],
    solve: Callable[[Array, Array], Array] | None,
    primals: tuple[Array, PyTree],
    tangents: tuple[Array, PyTree],
) -> tuple[Array, Array]:
    """Return the root and its change along the tangents of the parameters."""
    found, parameters = primals
    root = implicit_root(equation, found, parameters, solve)  # so that higher derivatives see the root move too
    leaves, moves = jax.tree.leaves(parameters), moving_leaves(tangents[1])
    inputs = {i: leaves[i] for i in moves}

    def residual(root: Array, inputs: dict[int, Array]) -> Array:
        return equation(root, with_leaves(parameters, inputs))

    if solve is not None:
        _, change, jacobian = jax.jvp(functools.partial(residual, root), (inputs,), (moves,), has_aux=True)
        return root, -solve(jacobian, change)
    # The elements are independent, so one reverse pass gives every slope, however many tangents there are.
    by_root, by_inputs = jax.grad(lambda *arguments: residual(*arguments).sum(), (0, 1))(root, inputs)
    change = sum((by_inputs[i] * move).sum(range(root.ndim, move.ndim)) for i, move in moves.items())
    return root, -change / by_root


def increasing_root(function: Callable[[Array], Array], start: Array, low: Array, high: Array) -> Array:
    """Return the x in (low, high) with function(x) = 0, in the shape of `start`, or NaN if there is none.

    Newton's method runs from `start`, with bisection whenever a step leaves the bracket. The function acts on each
    element separately, and is never evaluated at the ends, which may be poles. The root is differentiated implicitly.
    """
    precision = jnp.finfo(start.dtype).eps ** 0.6

    def solve(f: Callable[[Array], Array], x: Array) -> Array:
        """Return the roots of f from the start x, by Newton's steps, with a bisection where one leaves the bracket."""

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, x, below, above, _ = carry
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            below, above = jnp.where(value < 0, x, below), jnp.where(value > 0, x, above)
            newton = x - value / slope
            done = (jnp.abs(newton - x) <= precision * (1 + jnp.abs(x))) & ~jnp.isinf(slope)
            inside = (newton > below) & (newton < above)
            return count + 1, jnp.where(done | inside, newton, (below + above) / 2), below, above, done

        def unfinished(carry: tuple[Array, ...]) -> Array:
            count, *_, done = carry
            return (count < 100) & ~done.all()

        ends = (jnp.broadcast_to(lax.stop_gradient(end), x.shape) for end in (low, high))
        first = jnp.array(0), x, *ends, jnp.zeros(x.shape, bool)
        _, x, _, _, done = lax.while_loop(unfinished, step, first)
        return jnp.where(done, x, jnp.nan)

    # `implicit_root` would give second derivatives of NaN where this is called inside a loop. JAX forgets custom rules
    # there after a reverse pass, and `custom_root` then falls back on differentiating Newton's steps.
    return lax.custom_root(function, lax.stop_gradient(start), solve, lambda linear, y: y / linear(jnp.ones_like(y)))

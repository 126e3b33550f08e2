"""The pricing equation in one factor alone."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir._types import Real
from jaxsir.methods.finite_difference.axes import line_factor
from jaxsir.methods.system import System
from jaxsir.numerics.grids import differences, evolve, generator


def rolled_back(system: System, y: Array, dates: Array, values: Array, mean_rate: Real) -> Array:
    """Values of shape (y, claims) from the first date back to the last, discounted at the rate less `mean_rate`."""
    factor, lengths, weights = line_factor(system), -jnp.diff(dates), differences(y)
    assert factor is not None
    drift, _, variance = (jnp.broadcast_to(c, (len(lengths), len(y)))[..., None] for c in factor.over_steps(y, dates))
    killing = jnp.expand_dims(system.unshifted_rate(y, (y,)) - mean_rate, 1)

    @jax.checkpoint
    def step(u: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        return evolve(generator(weights, inputs[0], inputs[1], killing), u, inputs[2], 1), None

    return lax.scan(step, values, (drift, variance, lengths))[0]

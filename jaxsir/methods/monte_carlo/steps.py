"""Paths of any model, one time step at a time.

The stock's own noise, which no factor shares, is not drawn here. Given the factors it is normal, so a step only adds
up its variance; the caller then draws it, or integrates it out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir._fields import Real
from jaxsir.methods.system import System
from jaxsir.numerics.special import safe_sqrt


class State(NamedTuple):
    """Arrays over paths."""

    rate: Any
    variance: Any
    rate_integral: Array
    variance_integral: Array
    shared: Array
    """ln of the discounted stock's expectation given the factors, over its value today."""
    own_variance: Array


def normals_per_step(system: System) -> int:
    return sum(factor.normals for factor in (system.rate, system.variance) if factor is not None)


def is_exact(system: System) -> bool:
    return system.variance is None and (system.rate is None or system.rate.is_exact)


def initial_state(system: System, paths: int) -> State:
    zero = jnp.zeros(paths)
    start = (None if factor is None else factor.initial() for factor in (system.rate, system.variance))
    rate, variance = (jax.tree.map(lambda x: x + zero, one) for one in start)
    return State(rate, variance, zero, zero, zero, zero)


def advance(system: System, state: State, h: Array, z: Array, euler: bool) -> State:
    rate, variance = state.rate, state.variance
    rate_integral = shared = known = jnp.zeros(())
    total: Real = 0.0 if system.sigma is None else system.sigma**2 * h
    if system.variance is not None:
        variance, total, noise, explained = system.variance.advance_with_root(variance, h, z[0], euler)
        z = z[1:]
        if system.rho is not None:
            shared, known = system.rho * noise, system.rho**2 * explained
        if system.beta is not None:
            rate_integral = system.beta * total
    if system.rate is not None:
        rate, rate_integral, noise, revealed = system.rate.advance(rate, h, z, euler)
        if system.rho_sr is not None:
            volatility = safe_sqrt(total / jnp.where(h > 0, h, 1.0)) if system.sigma is None else system.sigma
            shared, known = shared + system.rho_sr * volatility * noise, known + system.rho_sr**2 * total * revealed
    sums = (rate_integral, total, shared - known / 2, total - known)
    return State(rate, variance, *(old + new for old, new in zip(state[2:], sums, strict=True)))


def run(
    system: System, state: State, length: Real, steps: Any, draw: Callable[[Any, Any], Any], noise: Any, euler: bool
) -> State:
    """Take equal steps. `draw(noise, j)` returns the next `noise` and the normal numbers of step j."""

    def step(j: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
        noise, z = draw(carry[1], j)
        return advance(system, carry[0], length / steps, z, euler), noise

    return lax.fori_loop(0, steps, step, (state, noise))[0]

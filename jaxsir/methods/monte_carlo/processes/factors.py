"""The random factors of a model, one time step at a time.

The stock's own Brownian motion, which no factor shares, is not drawn here. Given the factors its effect is normal, so a
step only adds up its variance; the caller then draws it, or integrates it out.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxsir.core.types import Real, Tree
from jaxsir.methods.monte_carlo.sampling import Stream
from jaxsir.methods.system import FactorSystem
from jaxsir.models.equity.clock import Clock
from jaxsir.models.equity.jumps import Jumps
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.special import safe_sqrt


class FactorState(NamedTuple):
    """The factors and their integrals since today. The tuples have one array for each variance factor."""

    rate: PyTree[Array]
    """The state of the rate's factor, as a pytree of arrays over paths, or None if the rate has no factor."""
    variances: tuple[Float[Array, " paths"], ...]
    factor_integrals: tuple[Float[Array, " paths"], ...]
    """The integrals of the variance factors over business time."""
    rate_integral: Float[Array, " paths"]
    variance_integral: Float[Array, " paths"]
    shared: Float[Array, " paths"]
    """The logarithm of the discounted stock's expectation given the factors, over its value today."""
    own_variance: Float[Array, " paths"]
    """The part of `variance_integral` that no factor explains."""


class PathStep(NamedTuple):
    """One time step, in calendar time and in business time."""

    start: Real
    length: Float[Array, ""]
    business: Float[Array, ""]
    """The step's length on the stock's clock."""
    overlap: Real = 1.0
    """The correlation of a Brownian motion's increments on the two clocks. A change of speed takes it below 1."""


class StepGrid(NamedTuple):
    """The time steps that cross one interval. They are held fixed while the parameters are differentiated."""

    steps: Any
    """The number of steps, as an int or a traced scalar."""
    bursting: Bool[Array, " factors"]
    """For each variance factor, whether the steps are so long that it takes `burst` steps near zero."""


def normals_per_step(system: FactorSystem) -> int:
    """Return how many rows of normal numbers one step takes: the factors', and one for a stock with a surface."""
    return sum(factor.normals for factor in system.factors) + (system.equity_dynamics.surface is not None)


def has_exact_factors(system: FactorSystem) -> bool:
    """Return whether every factor can take a step of any length without bias."""
    return all(factor.is_exact for factor in system.factors)


def is_exact(system: FactorSystem) -> bool:
    """Return whether one step of any length has no bias. A clock makes the covariance with a rate uneven in time."""
    return has_exact_factors(system) and (system.equity_dynamics.clock is None or system.rho_sr is None)


def bump_sizes(tree: Tree, life: Float[Array, ""]) -> Tree:
    """Return a system or a factor with a typical size in place of each parameter, but with False for those of jumps.

    A square-root factor's sizes follow its mean halfway through `life`.
    """

    def size(x: PyTree) -> PyTree:
        if isinstance(x, Jumps):
            return jax.tree.map(lambda _: False, x)
        if not isinstance(x, SquareRootProcess):
            return jnp.maximum(abs(x), 0.05)
        mean = jnp.maximum(x.mean(life / 2), 1e-4)
        return jax.tree.map(jnp.maximum, x, SquareRootProcess(mean, 0.25, mean, mean**0.5))

    sizes = jax.tree.map(size, tree, is_leaf=lambda x: isinstance(x, Jumps | SquareRootProcess))
    if isinstance(tree, FactorSystem) and tree.rho_sr is not None:  # a price is nearly linear in it
        return eqx.tree_at(lambda system: system.rho_sr, sizes, 4.0)
    return sizes


def initial_state(system: FactorSystem, paths: int) -> FactorState:
    """Return today's state of the factors on that many paths, with all integrals at zero."""
    zero = jnp.zeros(paths)
    rate, variances = jax.tree.map(lambda x: x + zero, system.initial())
    return FactorState(rate, variances, (zero,) * len(variances), zero, zero, zero, zero)


def advance(
    system: FactorSystem,
    state: FactorState,
    step: PathStep,
    z: Float[Array, "rows paths"],
    euler: bool,
    bursts: tuple[Bool[Array, " factors"], Float[Array, "factors paths"]] | None = None,
) -> FactorState:
    """Return the factors' state after one step.

    Args:
        z: standard normal numbers, for the variance factors and then for the rate.
        euler: whether square-root factors take Euler steps with full truncation.
        bursts: each variance factor's flag from `StepGrid.bursting`, and its uniform numbers.
    """
    equity, h, rate = system.equity_dynamics, step.length, state.rate
    rate_integral = shared = shared_variance = jnp.zeros(())
    total: Real = 0.0 if equity.sigma is None else equity.sigma**2 * step.business
    variances, integrals = [], []
    for i, (factor, now) in enumerate(zip(equity.factors, state.variances, strict=True)):
        move = factor.process.advance_with_root(now, step.business, z[i], euler)
        if bursts is not None:
            is_bursting, uniforms = bursts
            near_zero, burst = factor.process.burst(now, step.business, z[i], uniforms[i])
            move = jax.tree.map(functools.partial(jnp.where, near_zero & is_bursting[i]), burst, move)
        moved, integral, brownian, explained = move
        variances.append(moved)
        integrals.append(state.factor_integrals[i] + integral)
        total += integral
        if system.has_stock:
            shared = shared + factor.rho * brownian
            shared_variance = shared_variance + factor.rho**2 * explained
    if system.beta is not None:
        rate_integral = jnp.multiply(system.beta, total)
    if system.rate is not None:
        rate_factor = system.rate.after(step.start)
        rate, rate_integral, brownian, revealed = rate_factor.advance(rate, h, z[len(variances) :], euler)
        if system.rho_sr is not None:
            constant = equity.sigma is not None and equity.clock is None
            volatility = equity.sigma if constant else safe_sqrt(total / jnp.where(h > 0, h, 1.0))
            rho = system.rho_sr * step.overlap
            shared = shared + rho * volatility * brownian
            shared_variance = shared_variance + rho**2 * total * revealed
    sums = (rate_integral, total, shared - shared_variance / 2, total - shared_variance)
    return FactorState(rate, tuple(variances), tuple(integrals), *map(jnp.add, state[3:], sums))


def _on_clock(clock: Clock, start: Real, end: Real, steps: int | Array, j: Int[Array, ""]) -> PathStep:
    """Return step j of the `steps` from `start` to `end`, under a clock.

    The steps are even in calendar time plus business time, so that none is long on either clock.
    """
    nodes = jnp.concatenate([jnp.stack([start]), jnp.clip(clock.times, start, end), jnp.stack([end])])
    progress = nodes + clock.elapsed(nodes)
    shares = jnp.stack([j, j + 1]) / steps
    inner = jnp.interp(progress[0] + shares * (progress[-1] - progress[0]), progress, nodes)
    shares = lax.stop_gradient(jnp.where((shares % 1 == 0) | (end == start), shares, (inner - start) / (end - start)))
    edges = start * (1 - shares) + end * shares
    length, business, roots = (x[1] - x[0] for x in (edges, clock.elapsed(edges), clock.elapsed(edges, root=True)))
    both = length * business
    overlap = jnp.where(both > 0, roots / jnp.sqrt(jnp.where(both > 0, both, 1.0)), 1.0)
    return PathStep(edges[0], length, business, overlap)


def cross(
    system: FactorSystem, state: FactorState, span: tuple[Real, Real], grid: StepGrid, stream: Stream, euler: bool
) -> FactorState:
    """Return the factors' state at the end of the interval `span`, after the steps of `grid` from `state`."""
    (start, end), clock = span, system.equity_dynamics.clock
    even = (end - start) / grid.steps

    def one(with_bursts: bool, j: Array, carry: tuple[FactorState, PyTree]) -> tuple[FactorState, PyTree]:
        now, stream_state = carry
        stream_state, z = stream.normals(stream_state, j)
        step = PathStep(start + j * even, even, even) if clock is None else _on_clock(clock, start, end, grid.steps, j)
        bursts = (grid.bursting, stream.uniforms(j)) if with_bursts else None
        return advance(system, now, step, z, euler, bursts), stream_state

    def loop(with_bursts: bool) -> FactorState:
        return lax.fori_loop(0, grid.steps, functools.partial(one, with_bursts), (state, stream.state))[0]

    if euler or not system.has_stock or not system.equity_dynamics.factors:
        return loop(False)
    return lax.cond(grid.bursting.any(), lambda: loop(True), lambda: loop(False))

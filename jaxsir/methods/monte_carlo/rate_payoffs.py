"""The contracts on bonds and rates, from what they pay on a path. None of this uses their closed forms."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc

from jaxsir.contracts import bonds, rates
from jaxsir.contracts.base import Contract
from jaxsir.contracts.rates import CapOrFloor, OnSwap
from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.monte_carlo.limits import Limits
from jaxsir.methods.monte_carlo.paths import Simulation, planned_grids
from jaxsir.methods.monte_carlo.regression import Sample
from jaxsir.methods.monte_carlo.secants import Experiment
from jaxsir.methods.monte_carlo.settings import Settings
from jaxsir.methods.monte_carlo.steps import State, initial_state, is_exact
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import System
from jaxsir.models.base import Model
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.special import safe_sqrt

# The contract has scalar dates, and vectors for its strike and its flag. Amounts have shape (paths, strikes).
Payoff = Callable[[Any, Simulation, State, Array], Array]
"""From the contract, the simulation, a chunk's states and its discount factors, to the discounted amounts."""


def _option(sign: Any, value: Array) -> Array:
    return jnp.maximum(jnp.where(sign, value, -value), 0.0)


def _zero_bond(c: Contract, run: Simulation, states: State, discount: Array) -> Array:
    return discount


def _forward(c: Any, run: Simulation, states: State, discount: Array) -> Array:
    return discount * run.bond(states, 0, c.maturity)[:, None] / jnp.exp(run.model.log_discount(c.delivery))


def _futures(c: bonds.BondFutures, run: Simulation, states: State, discount: Array) -> Array:
    return run.bond(states, 0, c.maturity)[:, None]


def _bond_option(c: bonds.BondOption, run: Simulation, states: State, discount: Array) -> Array:
    return discount * _option(c.call, run.bond(states, 0, c.maturity)[:, None] - c.strike)


def _forward_option(c: bonds.BondForwardOption, run: Simulation, states: State, discount: Array) -> Array:
    far, near = (run.bond(states, 0, t)[:, None] for t in (c.maturity, c.delivery))
    return discount * _option(c.call, far - c.strike * near)


def _futures_option(c: bonds.BondFuturesOption, run: Simulation, states: State, discount: Array) -> Array:
    return discount * _option(c.call, run.bond(states, 0, c.maturity, c.delivery)[:, None] - c.strike)


def _cap(c: CapOrFloor, run: Simulation, states: State, discount: Array) -> Array:
    _, end, live, _ = c.schedule(0)
    bond = jax.vmap(lambda i, t: run.bond(states, i, t), out_axes=1)(jnp.arange(len(end)), end)
    return ((live * discount)[..., None] * _option(c.pays_above, 1 - bond[..., None] * (1 + c.strike * c.accrual))).sum(
        1
    )


def _swaption(c: OnSwap, run: Simulation, states: State, discount: Array) -> Array:
    _, end, live, last = c.schedule(0)
    bond = jax.vmap(lambda t: run.bond(states, 0, t), out_axes=1)(end)
    annuity, final = ((bond * weight).sum(1, keepdims=True) for weight in (live * c.accrual, last))
    return discount * _option(c.payer, 1 - final - c.strike * annuity)


def _at(name: str) -> Callable[[Any], Array]:
    return lambda contract: getattr(contract, name)[None]


PAYOFFS: dict[type, tuple[Callable[[Any], Array], Payoff]] = {
    bonds.ZeroBond: (_at("maturity"), _zero_bond),
    bonds.BondForward: (_at("delivery"), _forward),
    bonds.BondFutures: (_at("delivery"), _futures),
    bonds.BondOption: (_at("expiry"), _bond_option),
    bonds.BondForwardOption: (_at("expiry"), _forward_option),
    bonds.BondFuturesOption: (_at("expiry"), _futures_option),
    rates.Cap: (lambda cap: cap.schedule(0).start, _cap),
    rates.Floor: (lambda floor: floor.schedule(0).start, _cap),
    rates.Swaption: (_at("expiry"), _swaption),
}
"""For each contract: the dates to simulate, and the payoff."""

_PER_STRIKE = ("strike", "call", "payer")


def on_rates(settings: Settings, model: Model, contract: Contract, key: Array) -> CheckedResult:
    fields = dict(contract.items())
    points = {name: fields.pop(name) for name in _PER_STRIKE if name in fields}

    def one(model: Model, terms: dict[str, Array], points: dict[str, Array]) -> tuple[Array, ...]:
        values = terms | points
        single = eqx.tree_at(lambda c: [getattr(c, name) for name in values], contract, list(values.values()))
        return _one_model(settings, model, single, key)

    value, error, unreliable = for_each_model(one, model, fields, points)
    return CheckedResult(Estimate(value, error), unreliable)


def _one_model(settings: Settings, model: Model, contract: Any, key: Array) -> tuple[Array, ...]:
    dates, payoff = PAYOFFS[type(contract)]
    system, times = System.of(model, with_stock=False), dates(contract)
    limits, exact = Limits.of(system, settings.sampler), is_exact(system)
    grids, too_few = planned_grids(settings, limits, times)

    def sample(rough: Any, smooth: Any, fixed: Any) -> Sample:
        (model, contract), (grids, bursts, shares) = smooth, fixed
        system, ends = System.of(model, with_stock=False), None
        if rough is not None:
            system, ends = rough[0], rough[1][0] + shares * (rough[1][1] - rough[1][0])
        run = Simulation(model, system, dates(contract), settings, grids, ends)

        def chunk(key: Array) -> tuple[Array, list[Array]]:
            states, stock = run.draw(key)
            last, end = jax.tree.map(lambda x: x[-1], (states, run.times if ends is None else ends))
            amounts = payoff(contract, run, states, run.observe(states, stock).discount)
            return amounts, settings.factor_controls(system, last, end, bursts)

        return chunk

    # The dates are evenly spaced, so two of them stand for all. One alone is the last.
    first, last = times[0] * (len(times) > 1), times[-1]
    shares = jnp.where(last > first, (times - first) / jnp.where(last > first, last - first, 1.0), 1.0)
    rough = None if exact else (system, jnp.stack([first, last]))
    fixed = grids, limits.bursts(last), shares
    value, error = Experiment(settings.sampler, sample, _allows).mean(rough, (model, contract), fixed, key)

    far = contract.schedule(0).end[-1] if isinstance(contract, rates.Periodic) else contract.maturity
    far, last = lax.stop_gradient((far, last))
    moment = limits.discount_moment(2, far) - limits.discount_moment(2, far - last)
    if hasattr(contract, "strike"):
        if isinstance(system.rate, SquareRootProcess):
            held_model, held, held_system, held_times = lax.stop_gradient((model, contract, system, times))
            too_few |= _bias_at_zero(held, Simulation(held_model, held_system, held_times, settings, grids)) > error
        error = limits.with_unseen(error, value, safe_sqrt(moment) * jnp.exp(model.log_discount(last)))
    return value, error, jnp.broadcast_to(too_few | ~limits.can_average(moment), value.shape)


def _bias_at_zero(contract: Contract, run: Simulation) -> Array:
    """Roughly that of a payoff with a kink within a step's noise of a zero rate, where the step's law is crude."""
    rate, times, chunk = run.system.rate, run.times, run.sampler.chunk
    assert isinstance(rate, SquareRootProcess)
    step = (jnp.diff(times, prepend=0.0) / (run.each if run.grids.steps is None else run.grids.steps)).max()
    shares, width = jnp.linspace(0, 1, chunk), 0.6 * rate.xi**2 * step
    state = initial_state(run.system, chunk)._replace(rate=width * shares)
    states = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(times), chunk)), state)
    paid = PAYOFFS[type(contract)][1](contract, run, states, jnp.ones((chunk, len(times))))
    bend = jnp.abs(paid - paid[0] - shares[:, None] * (paid[-1] - paid[0])).max(0)
    # Near zero the rate has a gamma law of this shape and scale.
    shape, scale = 2 * rate.kappa * rate.theta / rate.xi**2, rate.xi**2 * rate.memory(times[-1]) / 2
    there = jnp.exp(-rate.x0 * jnp.exp(-rate.kappa * times[-1]) / scale) * gammainc(shape, width / scale)
    return jnp.where(shape < 1, shape * there * bend, 0.0)


def _allows(rough: tuple[System, Array], _: object) -> Array:
    system, (first, last) = rough
    return system.is_valid() & (first >= 0) & (last >= first)

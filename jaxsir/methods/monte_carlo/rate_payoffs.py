"""What the contracts on bonds and rates pay on a path. None of this uses their closed forms."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir.contracts import bonds, rates
from jaxsir.methods.monte_carlo.paths import Simulation
from jaxsir.methods.monte_carlo.steps import State

# The contract has scalar dates, and vectors for its strike and its flag. Amounts have shape (paths, strikes).
Payoff = Callable[[Any, Simulation, State, Array], Array]
"""From the contract, the simulation, a chunk's states and its discount factors, to the discounted amounts."""


def _option(sign: Any, value: Array) -> Array:
    return jnp.maximum(jnp.where(sign, value, -value), 0.0)


def _zero_bond(c: Any, run: Simulation, states: State, discount: Array) -> Array:
    return discount


def _forward(c: Any, run: Simulation, states: State, discount: Array) -> Array:
    return discount * run.bond(states, 0, c.maturity)[:, None] / jnp.exp(run.model.log_discount(c.delivery))


def _futures(c: Any, run: Simulation, states: State, discount: Array) -> Array:
    return run.bond(states, 0, c.maturity)[:, None]


def _bond_option(c: Any, run: Simulation, states: State, discount: Array) -> Array:
    return discount * _option(c.call, run.bond(states, 0, c.maturity)[:, None] - c.strike)


def _forward_option(c: Any, run: Simulation, states: State, discount: Array) -> Array:
    far, near = (run.bond(states, 0, t)[:, None] for t in (c.maturity, c.delivery))
    return discount * _option(c.call, far - c.strike * near)


def _futures_option(c: Any, run: Simulation, states: State, discount: Array) -> Array:
    return discount * _option(c.call, run.bond(states, 0, c.maturity, c.delivery)[:, None] - c.strike)


def _cap(c: Any, run: Simulation, states: State, discount: Array) -> Array:
    _, end, live, _ = c.schedule(0)
    bond = jax.vmap(lambda i, t: run.bond(states, i, t), out_axes=1)(jnp.arange(len(end)), end)
    return ((live * discount)[..., None] * _option(c.pays_above, 1 - bond[..., None] * (1 + c.strike * c.period))).sum(
        1
    )


def _swaption(c: Any, run: Simulation, states: State, discount: Array) -> Array:
    _, end, live, last = c.schedule(0)
    bond = jax.vmap(lambda t: run.bond(states, 0, t), out_axes=1)(end)
    annuity, final = ((bond * weight).sum(1, keepdims=True) for weight in (live * c.period, last))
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

"""Contracts that are simulated as payoffs on a path: a `Barrier`, and a `ForwardStart` under a local volatility."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsir.contracts.paths import Paths
from jaxsir.contracts.stock import Barrier, ForwardStart
from jaxsir.methods.base import Estimate, Verdict
from jaxsir.methods.monte_carlo.local_paths import limits_of
from jaxsir.methods.monte_carlo.path_payoffs import Dates, along_paths
from jaxsir.methods.monte_carlo.settings import Settings
from jaxsir.methods.rows import for_each_model

_WATCHES = 256


def barrier(settings: Settings, model: Any, contract: Barrier, key: Array) -> Verdict:
    """Between two dates the stock is a Brownian bridge, whose chance of touching the barrier is known."""
    count = settings.steps or _WATCHES

    def one(model: Any, t: Array, terms: Any) -> tuple[Array, Array, Array]:
        dates = Dates(np.zeros(count + 1), np.linspace(0, 1, count + 1), 0.0, t)
        value, error, doubtful = along_paths(settings, model, Partial(_bridged, *terms), dates, key)
        limits = limits_of(model, settings, t)
        size = jnp.maximum(model.spot, terms[0]) * jnp.minimum(limits.stock_deviation(t), 1.0)
        return value, limits.with_unseen(error, value, size), doubtful

    terms = contract.strike, contract.barrier, contract.up, contract.knock_in, contract.call
    value, error, doubtful = for_each_model(one, model, contract.expiry, terms)
    return Verdict(Estimate(value, error), doubtful)


def _bridged(strike: Array, level: Array, up: Array, knock_in: Array, call: Array, path: Paths) -> Array:
    room = jnp.maximum(jnp.where(up, 1.0, -1.0) * (jnp.log(level) - jnp.log(path.stock)[:, None]), 0.0)
    variance = jnp.diff(path.times) * (path.variance[1:] + path.variance[:-1]) / 2 + 1e-16
    alive = jnp.prod(-jnp.expm1(-2 * room[1:] * room[:-1] / variance[:, None]), axis=0)
    return jnp.where(knock_in, 1 - alive, alive) * _vanilla(path.stock[-1], strike, call)


def forward_start(settings: Settings, model: Any, contract: ForwardStart, key: Array) -> Verdict:
    def payoff(moneyness: Array, call: Array, path: Paths) -> Array:
        return _vanilla(path.stock[1], moneyness * path.stock[0], call)

    def one(model: Any, times: Any, terms: Any) -> tuple[Array, Array, Array]:
        dates = Dates(jnp.stack(times), 0.0, 0.0, 0.0)
        return along_paths(settings, model, Partial(payoff, *terms), dates, key)

    times, terms = (contract.start, contract.expiry), (contract.moneyness, contract.call)
    value, error, doubtful = for_each_model(one, model, times, terms)
    return Verdict(Estimate(value, error), doubtful)


def _vanilla(stock: Array, strike: Array, call: Array) -> Array:
    return jnp.maximum(jnp.where(call, stock - strike, strike - stock), 0.0)

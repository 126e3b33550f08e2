"""Contracts that are simulated as payoffs on a path: a `Barrier`, and others where no shorter way applies."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsir.contracts.paths import Paths
from jaxsir.contracts.stock import Barrier, ForwardStart, TerminalClaim
from jaxsir.methods.barriers import rebate_value
from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.monte_carlo.local_paths import limits_of
from jaxsir.methods.monte_carlo.path_payoffs import Dates, along_paths
from jaxsir.methods.monte_carlo.settings import Settings
from jaxsir.methods.rows import for_each_model
from jaxsir.models.base import Model

_WATCHES = 256


def barrier(settings: Settings, model: Model, contract: Barrier, key: Array) -> CheckedResult:
    """Between two dates the stock is a Brownian bridge, whose chance of touching the barrier is known."""
    count = settings.steps or _WATCHES

    def one(model: Model, t: Array, terms: Any) -> tuple[Array, Array, Array]:
        dates = Dates(np.zeros(count + 1), np.linspace(0, 1, count + 1), 0.0, t)
        found = along_paths(settings, model, Partial(_bridged, *terms), dates, key, sees_drops=True)
        value, error, unreliable = _with_unseen(settings, model, t, terms[0], *found)
        # A touch is paid in the middle of its step. Where all paths touch at one time, sampling does not show that.
        interest = abs(jnp.diff(model.log_discount(t * np.linspace(0, 1, count + 1)))).max()
        return value, error + ~terms[3] * terms[5] * interest / 2, unreliable

    terms = contract.strike, contract.barrier, contract.up, contract.knock_in, contract.call, contract.rebate
    return _for_each(one, model, contract.expiry, terms)


def at_expiry(settings: Settings, model: Model, contract: TerminalClaim, key: Array) -> CheckedResult:
    def payoff(strike: Array, call: Array, path: Paths) -> Array:
        return _vanilla(path.stock[0], strike, call)

    def one(model: Model, t: Array, terms: Any) -> tuple[Array, Array, Array]:
        found = along_paths(settings, model, Partial(payoff, *terms), Dates(np.zeros(1), 1.0, 0.0, t), key)
        return _with_unseen(settings, model, t, terms[0], *found)

    strike, call, options, bonds, _ = contract.replica_in_cash()
    (value, error), unreliable = _for_each(one, model, contract.expiry, (strike, call))
    value = options * value + bonds * jnp.exp(model.log_discount(contract.expiry))
    return CheckedResult(Estimate(value, abs(options) * error), unreliable)


def _for_each(one: Callable[..., tuple[Array, Array, Array]], model: Model, times: Any, terms: Any) -> CheckedResult:
    value, error, unreliable = for_each_model(one, model, times, terms)
    return CheckedResult(Estimate(value, error), unreliable)


def _with_unseen(
    settings: Settings, model: Any, t: Array, strike: Array, value: Array, error: Array, unreliable: Array
) -> tuple[Array, Array, Array]:
    limits = limits_of(model, settings, t)
    size = jnp.maximum(model.spot, strike) * jnp.minimum(limits.stock_deviation(t), 1.0)
    return value, limits.with_unseen(error, value, size), unreliable


def _bridged(strike: Array, level: Array, up: Array, knock_in: Array, call: Array, rebate: Array, path: Paths) -> Array:
    log_stock = jnp.log(jnp.maximum(path.stock, 1e-30))  # dividends can take all of it
    room = jnp.maximum(jnp.where(up, 1.0, -1.0) * (jnp.log(level) - log_stock[:, None]), 0.0)
    variance = jnp.diff(path.times) * (path.variance[1:] + path.variance[:-1]) / 2 + 1e-16
    survives = -jnp.expm1(-2 * room[1:] * room[:-1] / variance[:, None])
    alive = jnp.prod(survives, axis=0)

    def rebate_at_expiry() -> Array:
        """A touch between two dates is paid in the middle of them, and earns interest from then."""
        is_alive_today = 1.0 * (room[:1] > 0)
        touches = -jnp.diff(jnp.cumprod(survives, axis=0), axis=0, prepend=is_alive_today)
        paid = (touches * jnp.sqrt(path.discount[1:] * path.discount[:-1])[:, None]).sum(0) + 1 - is_alive_today[0]
        return jnp.where(knock_in, alive, paid / path.discount[-1])

    option = jnp.where(knock_in, 1 - alive, alive) * _vanilla(path.stock[-1], strike, call)
    return option + rebate_value(rebate, rebate_at_expiry)


def forward_start(settings: Settings, model: Model, contract: ForwardStart, key: Array) -> CheckedResult:
    def payoff(moneyness: Array, call: Array, path: Paths) -> Array:
        return _vanilla(path.stock[1], moneyness * path.stock[0], call)

    def one(model: Model, times: Any, terms: Any) -> tuple[Array, Array, Array]:
        dates = Dates(jnp.stack(times), 0.0, 0.0, 0.0)
        return along_paths(settings, model, Partial(payoff, *terms), dates, key)

    return _for_each(one, model, (contract.start, contract.expiry), (contract.moneyness, contract.call))


def _vanilla(stock: Array, strike: Array, call: Array) -> Array:
    return jnp.maximum(jnp.where(call, stock - strike, strike - stock), 0.0)

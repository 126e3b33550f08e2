"""Claims at expiry under a local volatility. One set of paths serves all strikes and expiries.

Black's formula takes each path from its last step before an expiry to the payoff. It prices the option that is out of
the money, or the put where the stock's tail is heavy, and parity gives the other.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.black import black
from jaxsir.methods.monte_carlo.local_paths import LocalSimulation, limits_of
from jaxsir.methods.monte_carlo.regression import Sample
from jaxsir.methods.monte_carlo.secants import Experiment
from jaxsir.methods.monte_carlo.settings import Settings
from jaxsir.methods.monte_carlo.tangents import rough_and_smooth
from jaxsir.methods.rows import for_each_model
from jaxsir.models.equity.base import EquityModel

_CONTROLS = np.array([0.2, 0.4, 0.6, 0.75, 0.9, 1.0])  # the shares of the steps after which the stock is a control


def local_option(settings: Settings, model: EquityModel, contract: Any, key: Array) -> CheckedResult:
    t, (strike, call, options, bonds, shares) = contract.expiry, contract.replica()
    value, error, unreliable = for_each_model(
        functools.partial(_one_model, settings, key), model, (), (t, strike, call)
    )
    rest = bonds * jnp.exp(model.log_discount(t)) + shares * model.prepaid_forward(t)
    return CheckedResult(Estimate(options * value + rest, abs(options) * error), unreliable)


def _one_model(settings: Settings, key: Array, model: Any, _: object, points: Any) -> tuple[Array, Array, Array]:
    t, strike, call = points
    asset, cash = model.prepaid_forward(t), strike * jnp.exp(model.log_discount(t))
    held, longest = lax.stop_gradient((model, jnp.maximum(t.max(), 1e-12)))
    limits = limits_of(held, settings, longest)
    light = limits.serves_as_control(limits.stock_moment(4, longest))
    heavy_discount = ~limits.can_average(limits.discount_moment(2, longest))
    as_call = light & ((cash > asset) | heavy_discount)

    def sample(rough: Any, smooth: Any, fixed: Any) -> Sample:
        return _sample(settings, *eqx.combine(rough, smooth), *fixed)

    experiment = Experiment(settings.sampler, sample, lambda moved, _: moved[0].is_valid(), 0.1)
    fixed = longest, as_call, light, limits.bursts(longest)
    mean, error = experiment.mean(*rough_and_smooth((model, t, strike), model), fixed, key)
    deviation = jnp.sqrt(held.motion.surface.variance_at(t, held.spot))
    error = limits.with_unseen(error, mean, jnp.minimum(cash, jnp.sqrt(cash * asset) * deviation))
    unreliable = LocalSimulation.of(held, longest[None], settings).is_unreliable(t) | (heavy_discount & ~light)
    return mean + (1.0 * call - as_call) * (asset - cash), error, unreliable


def _sample(
    settings: Settings,
    model: EquityModel,
    t: Array,
    strike: Array,
    longest: Array,
    call: Array,
    light: Array,
    bursts: Array,
) -> Sample:
    run = LocalSimulation.of(model, longest[None], settings)
    steps = len(run.edges) - 1
    step = jnp.clip(jnp.searchsorted(run.edges, t, method="compare_all") - 1, 0, steps - 1)
    left, length = t - run.edges[step], jnp.diff(run.edges)[step]

    def chunk(key: Array) -> tuple[Array, list[Array]]:
        states = run.walk(key)
        before = jax.tree.map(lambda x: x[step].T, states)
        variance = (states.variance_integral[step + 1].T - before.variance_integral) * left / length
        log_discount = run.log_shift_at(t) - before.rate_integral - run.system.unshifted_rate(before.rate, ()) * left
        amounts = black(
            model.prepaid_forward(t) * jnp.exp(before.shared), strike * jnp.exp(log_discount), variance, call
        )
        controls = settings.factor_controls(run.system, jax.tree.map(lambda x: x[-1], states), longest, bursts)
        if settings.controls:
            controls += [jnp.where(light, jnp.expm1(states.shared[round(s * steps)]), 0.0) for s in _CONTROLS]
        return amounts, controls

    return chunk

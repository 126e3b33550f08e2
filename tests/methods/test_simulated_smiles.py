"""Jumps, two factors and a clock under `MonteCarlo`, against `Fourier` and `Spectral`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxsir as js
from tests import smiles as m
from tests import support as s

slow = pytest.mark.slow
pytestmark = pytest.mark.optimised
METHOD = js.MonteCarlo(paths=40_000, key=jax.random.key(0))
OPTIONS = js.European(strike=[70.0, 100.0, 135.0], expiry=2.0, call=np.array([False, True, True]))
LATER = js.ForwardStart(moneyness=[0.85, 1.15], start=0.6, expiry=2.0)
MODELS = {
    "merton, correlated": s.black_scholes(jumps=m.NORMAL, rates=s.VASICEK, rho_sr=-0.6),
    "merton with a correlated cir": s.black_scholes(jumps=m.NORMAL, rates=s.CIR, rho_sr=0.6),
    "kou on a clock": s.black_scholes(jumps=m.EXPONENTIAL, clock=m.CLOCK, rates=s.CIR),
    "bates, correlated": s.heston(jumps=m.NORMAL, rates=s.VASICEK.replace(eta=0.05), rho_sr=0.6),
    "two factors, linked": m.richest(clock=None, rates=s.LINKED),
    "richest": m.richest(rates=s.STOCHASTIC_MEAN, jumps=m.NORMAL, dividend=0.01),
}


def assert_agrees(model, contract, method=METHOD, expected=None):
    value, error = js.estimate(model, contract, method)
    expected = js.price(model, contract) if expected is None else expected
    assert (np.abs(value - expected) < 4 * error).all(), (value, error, expected)
    assert (error < 0.15).all()


@pytest.mark.parametrize(
    "name", [name if name == "merton, correlated" else pytest.param(name, marks=slow) for name in MODELS]
)
def test_options(name):
    assert_agrees(MODELS[name], OPTIONS)


@slow
@pytest.mark.parametrize("name", ["merton, correlated", "two factors, linked", "richest"])
def test_forward_starts(name):
    assert_agrees(MODELS[name], LATER)


@slow
def test_the_correlation_of_bates_is_large_enough_to_be_seen():
    model = MODELS["bates, correlated"]
    error = js.estimate(model, OPTIONS, METHOD).error
    assert (np.abs(js.price(model, OPTIONS) - js.price(model.replace(rho_sr=0.0), OPTIONS)) > 8 * error).any()


@slow
def test_a_correlated_rate_sees_the_root_of_the_clocks_speed():
    model = s.black_scholes(rates=s.VASICEK.replace(eta=0.06), rho_sr=0.8, clock=m.CLOCK)

    def variance(t):
        speed, loading = m.CLOCK.speeds[np.searchsorted(m.CLOCK.times, t)], 0.12 * -np.expm1(-0.5 * (2 - t))
        return 0.04 * speed + 2 * 0.8 * 0.2 * np.sqrt(speed) * loading + loading**2

    bond, total = float(js.discount(model, 2.0)), quad(variance, 0, 2, points=m.CLOCK.times[:3])[0]
    assert_agrees(model, OPTIONS, expected=bond * s.black(100 / bond, OPTIONS.strike, total, OPTIONS.call))


@slow
@pytest.mark.parametrize(
    "settings", [{"sampling": "sobol"}, {"sampling": "antithetic", "conditional": False, "controls": False}], ids=str
)
def test_other_ways_to_sample(settings):
    assert_agrees(m.richest(), OPTIONS, js.MonteCarlo(paths=65_536, key=jax.random.key(1), **settings))


@slow
def test_paths_and_their_payoffs():
    model, times = m.richest(jumps=m.NORMAL), [0.1, 0.25, 1.0, 2.0]
    puts = js.European(strike=95.0, expiry=times, call=False)
    paths = js.simulate(model, times, paths=60_000, key=jax.random.key(2))
    amounts = np.asarray(paths.discount) * np.maximum(95 - np.asarray(paths.stock), 0)
    expected = js.price(model, puts)
    assert (np.abs(amounts.mean(0) - expected) < 4 * amounts.std(0) / np.sqrt(60_000)).all()
    payoff = js.PathPayoff(payoff=lambda p: jnp.maximum(95 - p.stock, 0) * p.discount / p.discount[-1], times=times)
    assert_agrees(model, payoff, expected=expected)


@slow
@pytest.mark.parametrize("intensity", [0.0, 2.0])
def test_greeks_see_the_number_of_jumps(intensity):
    model = s.black_scholes(jumps=m.EXPONENTIAL.replace(intensity=intensity))
    runs = [js.greeks(model, OPTIONS, js.MonteCarlo(paths=100_000, key=jax.random.key(seed))) for seed in range(30)]
    for exact, *found in zip(*map(jax.tree.leaves, (js.greeks(model, OPTIONS), *runs)), strict=True):
        error = np.std(found, axis=0, ddof=1) / np.sqrt(30)
        assert (np.abs(np.mean(found, axis=0) - exact) < 4 * error + 1e-9).all()
        assert (error < 0.02 * np.abs(exact).max() + 1e-9).all()


@slow
def test_a_hedge_on_a_clock_has_the_error_of_one_on_business_time():
    """All variance comes in the second half, where 16 of the 32 rebalancings fall."""
    call, settings = js.European(strike=100.0, expiry=1.0), {"paths": 8000, "key": jax.random.key(4)}
    model = s.black_scholes(rates=0.0, clock=js.Clock(times=[0.5, 1.0], speeds=[0.0, 2.0]))
    on_clock = js.hedging_error(model, call, rebalances=32, **settings)
    plain = js.hedging_error(model.replace(clock=None), call, rebalances=16, **settings)
    assert_allclose(on_clock.std(), plain.std(), rtol=0.05)

"""Barriers in closed form, on the grid and by simulation, against QuantLib and against each other."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import jaxsir as js
from benchmarks import peer_barriers
from tests import smiles
from tests import support as s

ROWS = list(itertools.product([80.0, 100.0, 135.0], [125.0, 101.0, 85.0], [False, True], [False, True]))
STRIKE, LEVEL, KNOCK_IN, CALL = map(np.array, zip(*ROWS, strict=True))
EVERY = js.Barrier(strike=STRIKE, expiry=2.0, barrier=LEVEL, up=LEVEL > 100, knock_in=KNOCK_IN, call=CALL)
FEW = js.Barrier(
    strike=100.0,
    expiry=1.0,
    barrier=[130.0, 130.0, 85.0, 85.0],
    up=[True, True, False, False],
    knock_in=[False, True, False, True],
    call=[True, True, False, False],
)
MODEL = s.black_scholes(dividend=0.01)
SIMULATION = js.MonteCarlo(paths=40_000, key=jax.random.key(0))


@pytest.mark.parametrize(("sigma", "rate"), [(0.2, 0.03), (1.5, -0.02)])
def test_the_closed_form_is_quantlibs(sigma, rate):
    model = s.black_scholes(sigma=sigma, rates=rate, dividend=0.01)
    assert_allclose(js.price(model, EVERY), peer_barriers.prices(model, EVERY), atol=1e-9)


def test_a_drift_that_outruns_the_noise():
    """The image's weight is e^16 here, which costs QuantLib 2e-7. So the bridge's survival is integrated instead."""
    level, variance, mean = np.log(1.25), 0.05**2 * 2, 0.18 - 0.05**2

    def paid(x):
        return (
            (135 - 100 * np.exp(x)) * -np.expm1(-2 * level * (level - x) / variance) * norm.pdf(x, mean, variance**0.5)
        )

    model, put = (
        MODEL.replace(sigma=0.05, rates=0.1),
        js.Barrier(strike=135.0, expiry=2.0, barrier=125.0, up=True, call=False),
    )
    assert_allclose(js.price(model, put), np.exp(-0.2) * quad(paid, -0.5, level, epsabs=1e-12)[0], rtol=1e-10)


def test_a_still_stock_a_touched_barrier_and_an_expired_option():
    """The forward is 104.08 in two years, so it passes 101 and stays within 125 and 85."""
    gain = np.maximum(np.where(CALL, 1, -1) * (100 * np.exp(-0.02) - STRIKE * np.exp(-0.06)), 0)
    for sigma in (0.0, 1e-7):
        assert_allclose(js.price(MODEL.replace(sigma=sigma), EVERY), gain * ((LEVEL == 101) == KNOCK_IN), atol=1e-9)
    vanilla = js.price(MODEL, js.European(strike=STRIKE, expiry=2.0, call=CALL))
    assert_allclose(js.price(MODEL, EVERY.replace(up=LEVEL < 100)), KNOCK_IN * vanilla)
    payoff = np.maximum(np.where(CALL, 1, -1) * (100 - STRIKE), 0)
    assert_allclose(js.price(MODEL, EVERY.replace(expiry=0.0)), ~KNOCK_IN * payoff, atol=1e-12)


@pytest.mark.optimised
def test_a_flat_surface_gives_the_closed_form():
    flat = js.LocalVol(
        spot=100.0, times=[0.5, 3.0], levels=[90.0, 110.0], vols=np.full((2, 2), 0.2), rates=0.03, dividend=0.01
    )
    for contract in (EVERY, EVERY.replace(up=LEVEL < 100), EVERY.replace(expiry=0.0), EVERY.replace(expiry=20.0)):
        value, error = js.estimate(flat, contract)
        miss = np.abs(value - js.price(MODEL, contract))
        assert (miss <= np.minimum(error + 1e-12, 1e-3)).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_heston_on_the_grid_and_by_simulation_agrees_with_quantlibs_grid():
    """QuantLib's is of first order at a barrier, so it is extrapolated."""
    model = s.heston(xi=0.4, dividend=0.01)
    coarse, fine = (peer_barriers.prices(model, FEW, grid=(50 * n, 100 * n, 30 * n)) for n in (2, 4))
    ours = js.price(model, FEW)
    assert (np.abs(ours - (2 * fine - coarse)) <= np.maximum(np.abs(fine - coarse), 2e-3)).all()
    value, error = js.estimate(model, FEW, SIMULATION)
    assert (np.abs(value - ours) <= 4 * error).all()


def test_the_bridge_is_exact_in_one_step():
    value, error = js.estimate(MODEL, FEW, js.MonteCarlo(paths=200_000, key=jax.random.key(0), steps=1))
    assert (np.abs(value - peer_barriers.prices(MODEL, FEW)) <= 4 * error).all()
    assert error.max() < 0.03


@pytest.mark.slow
def test_the_grids_greeks_are_those_of_the_closed_form():
    assert_allclose(js.greeks(MODEL, FEW, js.FiniteDifference())[:6], js.greeks(MODEL, FEW)[:6], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "able"),
    [
        (s.black_scholes(rates=s.CURVE), "FiniteDifference"),
        (s.black_scholes(dividend=s.CURVE), "FiniteDifference"),
        (s.black_scholes(rates=s.VASICEK), "FiniteDifference"),
        (s.black_scholes(clock=smiles.CLOCK), "FiniteDifference"),
        (s.black_scholes(jumps=smiles.NORMAL), "FiniteDifference"),
    ],
)
def test_the_closed_form_needs_constants(model, able):
    with pytest.raises(ValueError, match=f"Analytic cannot price.*{able}"):
        js.price(model, FEW, js.Analytic())

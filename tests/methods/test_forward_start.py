"""Forward starts against a published value, and against averages of European prices over the state at the start."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ncx2

import jaxsir as js
from tests import smiles
from tests import support as s

START, LIFE, MONEYNESS = 1.5, 2.0, np.array([0.8, 1.0, 1.3])
CONTRACT = js.ForwardStart(moneyness=MONEYNESS, start=START, expiry=START + LIFE)
LATER = js.European(strike=100 * MONEYNESS, expiry=LIFE)


def test_haug():
    case = s.published("haug_forward_start")
    model = s.black_scholes(spot=60.0, sigma=0.3, rates=0.08, dividend=0.04)
    value = js.price(model, js.ForwardStart(moneyness=1.1, start=0.25, expiry=1.0, call=[True, False]))
    assert_allclose(value, [point["quantlib"] for point in case["points"]], rtol=1e-12)


def square_root_states(x0, pull, speed, xi):
    """Quadrature nodes and weights for the noncentral chi-square law of the state at the start."""
    scale = xi**2 * -np.expm1(-speed * START) / (4 * speed)
    law = ncx2(4 * pull / xi**2, x0 * np.exp(-speed * START) / scale, scale=scale)
    x, w = np.polynomial.legendre.leggauss(80)
    top = law.isf(1e-14)
    states = top * ((x + 1) / 2) ** 4
    return states[:, None], w * 2 * top * ((x + 1) / 2) ** 3 * law.pdf(states)


@pytest.mark.parametrize("rates", [0.03, pytest.param(s.LINKED, marks=pytest.mark.slow)], ids=["flat", "linked"])
def test_heston(rates):
    model = s.heston(rates=rates, xi=0.4, dividend=0.01)
    states, weights = square_root_states(0.04, 1.5 * 0.05, 1.5 + 0.7 * 0.4, 0.4)  # the stock is the numeraire
    expected = np.exp(-0.01 * START) * weights @ js.price(model.replace(v0=states), LATER)
    assert_allclose(js.price(model, CONTRACT), expected, rtol=1e-9)


@pytest.mark.parametrize("start", [2.0, 9.0, 16.0, 25.0])
def test_a_variance_that_grows_without_bound_under_the_stocks_measure(start):
    """There its speed is kappa - rho xi. The reference is the chi-square law's own moment generating function."""
    model, speed = s.heston(v0=1.9, kappa=0.17, theta=1.0, xi=4.0, rho=0.67, rates=0.0), 0.17 - 0.67 * 4.0

    def log_moment(z):
        level = smiles.log_moment(model.replace(v0=0.0), z, 10.0)
        loading = smiles.log_moment(model.replace(v0=1.0), z, 10.0) - level
        room = 1 + 8 * np.expm1(-speed * start) / speed * loading
        return level - 0.17 / 8 * np.log(room) + 1.9 * np.exp(-speed * start) * loading / room

    value = js.price(model, js.ForwardStart(moneyness=MONEYNESS, start=start, expiry=start + 10))
    assert_allclose(value, 100 * smiles.by_quadrature(log_moment, 1.0, MONEYNESS), rtol=0, atol=1e-8)


@pytest.mark.slow
def test_independent_cir_rates():
    model = s.black_scholes(rates=s.CIR.replace(eta=0.15))
    states, weights = square_root_states(0.03, 0.4 * 0.05, 0.4, 0.15)
    expected = weights @ js.price(model.replace(rates=model.rates.replace(r0=states)), LATER)
    assert_allclose(js.price(model, CONTRACT), expected, rtol=1e-9)


@pytest.mark.parametrize("model", [s.black_scholes(rho_sr=-0.6), s.heston(xi=0.0, theta=0.04)], ids=["bs", "heston"])
def test_two_gaussian_factors(model):
    rates = s.STOCHASTIC_MEAN
    a, k, eta, lam = 0.8, 0.25, 0.015, 0.02
    x, w = np.polynomial.legendre.leggauss(40)
    t, w = START * (x + 1) / 2, START * w / 2
    own, through, mean = np.exp(-a * t), a * (np.exp(-k * t) - np.exp(-a * t)) / (a - k), np.exp(-k * t)
    covariance = lam**2 * (np.stack([through, mean]) * w) @ np.stack([through, mean]).T
    covariance[0, 0] += eta**2 * w @ own**2
    rho_sr = 0.0 if model.rho_sr is None else -0.6
    centre_r = 0.03 * np.exp(-a * START) + a * w @ (own * (0.05 - 0.01 * np.exp(-k * (START - t))))
    centre = np.array([centre_r + rho_sr * 0.2 * eta * w @ own, 0.05 - 0.01 * np.exp(-k * START)])
    z, weight = np.polynomial.hermite_e.hermegauss(10)
    r, b = centre[:, None] + np.linalg.cholesky(covariance) @ np.stack([np.repeat(z, 10), np.tile(z, 10)])
    later = s.black_scholes(rates=rates.replace(r0=r[:, None], mean0=b[:, None]), rho_sr=rho_sr)
    expected = np.outer(weight, weight).ravel() / (2 * np.pi) @ js.price(later, LATER)
    assert_allclose(js.price(model.replace(rates=rates), CONTRACT), expected, rtol=1e-10)


def test_a_start_after_the_expiry():
    with pytest.raises(ValueError, match="start must not be after"):
        js.ForwardStart(moneyness=1.0, start=2.0, expiry=1.0)

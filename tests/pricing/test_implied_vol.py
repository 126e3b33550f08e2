import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxsir as js
from tests.support import black


def exact(strike, vol, expiry, call):
    """Price and vega at forward 100 and discount 0.9, in 60 digits."""
    with mp.workdps(60):
        sign, deviation = 1 if call else -1, mp.mpf(vol) * mp.sqrt(expiry)
        d = mp.log(100 / mp.mpf(strike)) / deviation + deviation / 2
        price = sign * (100 * mp.ncdf(sign * d) - strike * mp.ncdf(sign * (d - deviation)))
        return float(0.9 * price), float(90 * mp.npdf(d) * mp.sqrt(expiry))


def test_accuracy_wherever_the_price_determines_the_volatility():
    random, n = np.random.default_rng(0), 4000
    vol, expiry = np.exp(random.uniform(np.log(1e-3), np.log(5), n)), np.exp(random.uniform(-8, 4, n))
    deviations = random.uniform(-36, 36, n) * random.choice([0, 1e-4, 0.1, 1], n)
    strike, call = 100 * np.exp(np.clip(deviations * vol * np.sqrt(expiry), -30, 30)), random.random(n) < 0.5
    price, vega = np.array([exact(*map(float, row)) for row in zip(strike, vol, expiry, call, strict=True)]).T
    found = np.asarray(js.implied_vol(price, forward=100.0, discount=0.9, strike=strike, expiry=expiry, call=call))
    determined = np.spacing(price) < 1e-11 * vega
    assert determined.sum() > 0.7 * n
    assert price[determined].min() < 1e-250
    assert_allclose(found[determined], vol[determined], rtol=0, atol=1e-10)


def test_the_bounds():
    prices = [9.9, 10.0, 100.0, -1.0, np.nan]
    found = js.implied_vol(prices, forward=100.0, discount=1.0, strike=90.0, expiry=1.0)
    assert_allclose(found, [np.nan, 0.0, np.nan, np.nan, np.nan])
    assert np.isnan(js.implied_vol(1.0, forward=100.0, discount=1.0, strike=100.0, expiry=0.0))
    discount = np.exp(-0.01 * 133 / 252)
    assert np.isnan(
        js.implied_vol(1529.75, forward=4127.83 / discount, discount=discount, strike=2600, expiry=133 / 252)
    )
    with pytest.raises(ValueError, match=r"forward is -1\.0"):
        js.implied_vol(1.0, forward=-1.0, discount=1.0, strike=100.0, expiry=1.0)


@pytest.mark.parametrize("strike", [80.0, 100.0, 125.0])
def test_implicit_derivatives(strike):
    def vol(price, forward):
        return js.implied_vol(price, forward=forward, discount=1.0, strike=strike, expiry=1.0)

    price, d = float(black(100.0, strike, 0.09)), np.log(100 / strike) / 0.3 + 0.15
    vega = 100 * norm.pdf(d)
    assert_allclose(jax.grad(vol, (0, 1))(price, 100.0), [1 / vega, -norm.cdf(d) / vega], rtol=1e-10)
    assert_allclose(jax.hessian(vol)(price, 100.0), -d * (d - 0.3) / 0.3 / vega**2, rtol=1e-9)


def test_a_batch_that_does_not_divide_into_equal_blocks():
    strike, expiry = np.linspace(80, 125, 401), np.linspace(0.5, 5, 331)[:, None]
    vol = np.random.default_rng(0).uniform(0.2, 0.6, (331, 401))
    d = np.log(100 / strike) / (vol * np.sqrt(expiry)) + vol * np.sqrt(expiry) / 2
    price = 100 * norm.cdf(d) - strike * norm.cdf(d - vol * np.sqrt(expiry))
    terms = {"discount": np.ones((1, 1)), "strike": strike, "expiry": expiry}
    found, pull_back = jax.vjp(lambda price, forward: js.implied_vol(price, forward=forward, **terms), price, 100.0)
    assert_allclose(found, vol, rtol=0, atol=1e-10)
    in_price, in_forward = pull_back(np.ones_like(vol))
    vega = 100 * norm.pdf(d) * np.sqrt(expiry)
    assert_allclose(in_price, 1 / vega, rtol=1e-9)
    assert_allclose(in_forward, -(norm.cdf(d) / vega).sum(), rtol=1e-9)

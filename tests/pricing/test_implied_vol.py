import functools

import jax
import mpmath as mp
import numpy as np
import pytest
import QuantLib as ql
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


RATE, EX_DAYS, AMOUNTS = 0.03, [80, 260], [3.0, 2.0]
DIVIDENDS = js.CashDividends(times=np.divide(EX_DAYS, 365), amounts=AMOUNTS)
STRIKES, DAYS = np.array([90.0, 105.0, 80.0, 120.0, 100.0]), np.array([90, 90, 365, 365, 30])
CALLS = np.array([True, False, False, True, False])


def quantlib_price(strike, days, call, american, sigma=0.3, amounts=AMOUNTS):
    """At a spot of 100, on a stock that drops by its dividends."""
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), sigma, count)),
    )
    end = today + int(days)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, float(strike)),
        ql.AmericanExercise(today, end) if american else ql.EuropeanExercise(end),
    )
    due = [(today + day, amount) for day, amount in zip(EX_DAYS, amounts, strict=True) if day <= days]
    schedule = ql.DividendVector([day for day, _ in due], [amount for _, amount in due])
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, schedule, 1500, 600))
    return option.NPV()


def market(strike=STRIKES, days=DAYS, call=CALLS):
    """The arguments of `implied_vol`, with the forward net of the dividends."""
    discount = np.exp(-RATE * days / 365)
    worth = sum(x * np.exp(-RATE * day / 365) * (day <= days) for day, x in zip(EX_DAYS, AMOUNTS, strict=True))
    terms = {"forward": (100 - worth) / discount, "discount": discount, "strike": strike, "expiry": days / 365}
    return terms | {"call": call, "dividends": DIVIDENDS}


def quantlib_prices(american):
    return np.array([quantlib_price(*row, american) for row in zip(STRIKES, DAYS, CALLS, strict=True)])


@pytest.mark.parametrize("american", [False, True])
def test_cash_dividends_with_either_forward(american):
    prices, terms = quantlib_prices(american), market() | {"american": american, "spot": 100.0}
    assert_allclose(js.implied_vol(prices, **terms), 0.3, atol=1e-4, rtol=0)
    assert_allclose(js.implied_vol(prices, **terms | {"forward": 100 / terms["discount"]}), 0.3, atol=1e-4, rtol=0)


def test_cash_dividends_imply_the_spot_under_jit():
    found = jax.jit(lambda prices, terms: js.implied_vol(prices, **terms))(quantlib_prices(False), market())
    assert_allclose(found, 0.3, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_derivatives_under_cash_dividends():
    def vol(price, first):
        dividends = DIVIDENDS.replace(amounts=jax.numpy.stack([first, 2.0]))
        terms = market(90.0, 90, True) | {"dividends": dividends, "forward": 100 * np.exp(RATE * 90 / 365)}
        return js.implied_vol(price, **terms, spot=100.0, american=True)

    price = functools.partial(quantlib_price, 90, 90, True, True)
    vega = (price(sigma=0.301) - price(sigma=0.299)) / 0.002
    by_amount = (price(amounts=[3.05, 2.0]) - price(amounts=[2.95, 2.0])) / 0.1
    assert_allclose(jax.grad(vol, (0, 1))(price(), 3.0), [1 / vega, -by_amount / vega], rtol=1e-2)


def test_the_bounds_under_cash_dividends():
    # Without volatility the call is best exercised just before the ex-date.
    certain = 100 - 90 * np.exp(-RATE * 80 / 365)
    terms = market(np.array([90.0, 90, 90, 90, 300]), np.full(5, 90), np.full(5, True))
    with pytest.warns(RuntimeWarning, match="1 of 5 implied volatilities are NaN"):
        found = js.implied_vol([certain, certain - 0.01, 100.0, np.nan, 1e-40], **terms, spot=100.0, american=True)
    assert_allclose(found, [0.0, np.nan, np.nan, np.nan, np.nan])


def test_arguments_that_contradict_the_dividends():
    terms = market() | {"spot": 100.0}
    with pytest.raises(ValueError, match=r"forward contradicts.*It is 98\.74.*they give 97\.74"):
        js.implied_vol(np.full(5, 10.0), **terms | {"forward": terms["forward"] + 1})
    with pytest.raises(TypeError, match="pass CashDividends"):
        js.implied_vol(10.0, **terms | {"dividends": 0.02})

"""American options against QuantLib's high-precision scheme, and against a tree where that does not apply."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from benchmarks import peer, peer_american
from tests import support as s

slow = pytest.mark.slow
GRID, COUNT = js.FiniteDifference(), 200


def case(spot, strike, t, r, q, sigma, call, kind=js.American):
    """Padded to one length, so that all tests share their programs."""
    spot, strike, t, r, q, sigma, call = (
        np.resize(x, COUNT) for x in np.broadcast_arrays(spot, strike, t, r, q, sigma, call)
    )
    return js.BlackScholes(spot=spot, sigma=sigma, rates=r, dividend=q), kind(strike=strike, expiry=t, call=call)


def harsh(seed):
    draw = np.random.default_rng(seed)

    def between(low, high):
        return low * (high / low) ** draw.random(COUNT)

    r, q = (between(1e-6, 0.5) * draw.choice([1, 1, 1, -0.2, 0], COUNT) for _ in range(2))
    q = np.where(draw.random(COUNT) < 0.2, r * (1 + draw.normal(size=COUNT) * between(1e-9, 1)), q)
    strike, sigma = 100 * np.exp(draw.normal(size=COUNT) * between(1e-3, 1)), between(1e-6, 3)
    return 100.0, strike, between(1e-4, 20), r, q, sigma, draw.random(COUNT) < 0.5


def tree(spot, strike, t, r, q, sigma, call, steps=4000):
    """Binomial, with Black's formula for its last step, and extrapolated."""

    def value(n):
        h, side = t / n, 1 if call else -1
        up = np.exp(sigma * h**0.5)
        p, stock = (np.exp((r - q) * h) - 1 / up) / (up - 1 / up), spot * up ** np.arange(1.0 - n, n, 2)
        held = np.exp(-r * h) * s.black(stock * np.exp((r - q) * h), strike, sigma**2 * h, call)
        while len(held := np.maximum(held, side * (stock - strike))) > 1:
            held, stock = np.exp(-r * h) * (p * held[1:] + (1 - p) * held[:-1]), stock[:-1] * up
        return held[0]

    return 2 * value(steps) - value(steps // 2)


def bumped(spot, strike, days, r, q, sigma, call):
    def at(ds=0.0, dv=0.0, dr=0.0, dt=0.0):  # time is stretched, since QuantLib counts whole days
        pace = 1 + dt * 365 / days
        return peer_american.price(spot + ds, strike, days, (r + dr) * pace, q * pace, (sigma + dv) * pace**0.5, call)

    value, up, down = at(), at(ds=0.02), at(ds=-0.02)
    slopes = ((at(**{name: 1e-5}) - at(**{name: -1e-5})) / 2e-5 for name in ("dv", "dt", "dr"))
    return [value, (up - down) / 0.04, (up - 2 * value + down) / 4e-4, *(np.array(list(slopes)) * [1, -1, 1])]


def test_prices_against_quantlib():
    strike, days, *rest = terms = peer_american.seeded(COUNT, seed=1)
    expected = [peer_american.price(100.0, *row) for row in zip(*terms, strict=True)]
    assert_allclose(js.price(*case(100.0, strike, days / 365, *rest)), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        (100.0, 100.0, 2.0, -0.01, -0.04, 0.1, False),  # above two boundaries
        (60.0, 100.0, 2.0, -0.01, -0.04, 0.1, False),  # between them
        (24.0, 100.0, 2.0, -0.01, -0.04, 0.1, False),  # below them
        (55.0, 100.0, 10.0, -0.005, -0.01, 0.08, False),  # after they have met
        (130.0, 100.0, 5.0, -0.05, -0.02, 0.2, True),
        (120.0, 100.0, 3.0, -0.02, 0.0, 0.2, True),
        (80.0, 100.0, 3.0, -0.02, -0.01, 0.2, False),  # never exercised
    ],
)
def test_negative_rates_against_a_tree(terms):
    assert_allclose(js.price(*case(*terms))[0], tree(*terms), rtol=0, atol=2e-4)


@pytest.mark.parametrize("sigma", [0.0, 1e-9, 1e-6])
def test_without_noise_the_best_date_is_known_today(sigma):
    spot, strike, t, r, q, _, call = harsh(0)
    dates = t * np.linspace(0, 1, 20_001)[:, None]
    gains = np.where(call, 1, -1) * (spot * np.exp(-q * dates) - strike * np.exp(-r * dates))
    found = js.price(*case(spot, strike, t, r, q, sigma, call))
    assert_allclose(found, np.maximum(gains.max(0), 0), rtol=1e-7, atol=200 * sigma + 1e-9)


def test_no_price_is_below_its_bounds():
    for seed in range(20):
        spot, strike, *_, call = terms = harsh(seed)
        value = js.price(*case(*terms))
        assert (value >= np.maximum(np.where(call, spot - strike, strike - spot), 0)).all()
        assert (value >= js.price(*case(*terms, js.European)) - 1e-14 * np.maximum(value, 100)).all()


def test_expiry_today_and_a_strike_of_zero():
    strike, call = np.array([90.0, 110.0, 0.0, 0.0, 0.0]), np.array([True, False, True, True, False])
    found = js.price(*case(100.0, strike, [0, 0, 1, 1, 1], 0.05, [0, 0, 0.1, -0.1, 0], 0.2, call))
    assert_allclose(found[:5], [10, 10, 100, 100 * np.exp(0.1), 0], atol=1e-12)


def test_a_yield_that_compounds_beyond_its_reach_is_flagged():
    with pytest.warns(RuntimeWarning, match="IntegralEquation cannot vouch.*FiniteDifference"):
        js.price(*case(100.0, 100.0, 80.0, 0.01, -0.14, 0.4, False))


@slow
def test_the_estimate_covers_the_error():
    strike, days, *rest = terms = peer_american.seeded(COUNT, seed=2)
    value, error = js.estimate(*case(100.0, strike, days / 365, *rest), js.IntegralEquation(nodes=6))
    assert (
        abs(value - np.array([peer_american.price(100.0, *row) for row in zip(*terms, strict=True)])) < error + 1e-7
    ).all()
    assert error.max() < 0.01


@slow
def test_greeks_against_quantlibs_bumps_and_their_signs():
    strike, days, *rest = terms = peer_american.seeded(25, seed=3)
    found = np.array(js.greeks(*case(100.0, strike, days / 365, *rest))[:6])[:, :25]
    assert_allclose(found.T, [bumped(100.0, *row) for row in zip(*terms, strict=True)], rtol=1e-3, atol=2e-4)
    for seed in range(10):
        found = js.greeks(*case(*harsh(seed)))
        assert min(found.gamma.min(), found.vega.min()) >= 0


@slow
@pytest.mark.parametrize("method", [None, GRID], ids=["default", "grid"])
def test_greeks_up_to_the_boundary(method):
    """It lies at 82.84."""
    spots = np.linspace(82.0, 86.0, COUNT + 1)[:-1]
    model, put = (
        s.black_scholes(spot=spots, sigma=0.25, rates=0.05),
        js.American(strike=100.0, expiry=90 / 365, call=False),
    )
    found = js.greeks(model, put, method)
    assert min(found.gamma.min(), found.vega.min(), -found.theta.max(), -found.rho.max()) >= 0
    for i in (0, 40, 44, 50, 60, 100):
        expected = bumped(spots[i], 100.0, 90, 0.05, 0.0, 0.25, False)
        assert_allclose([x[i] for x in found[:6]], expected, rtol=0.01, atol=4e-4 if method is None else 3e-3)


@slow
def test_derivatives_of_any_order_and_in_reverse():
    def value(sigma):
        return js.price(s.black_scholes(sigma=sigma, rates=0.05), js.American(strike=110.0, expiry=1.0, call=False))

    low, middle, high = (peer_american.price(100.0, 110.0, 365, 0.05, 0.0, 0.2 + h, False) for h in (-2e-3, 0, 2e-3))
    vega, volga = jax.jvp(jax.vmap(jax.grad(value)), (np.array([0.2]),), (np.ones(1),))
    assert_allclose([vega[0], volga[0]], [(high - low) / 4e-3, (high - 2 * middle + low) / 4e-6], rtol=2e-3)


@slow
def test_curves_go_to_the_grid():
    days, rates = np.array([180, 365, 730, 1095]), np.array([-0.01, 0.01, 0.04, 0.03])
    curve, daily = js.ZeroCurve(times=days / 365, rates=rates), np.arange(1, 1096)
    theirs = peer.curve(daily, np.exp(-np.interp(daily, days, rates) * daily / 365))
    stock = peer_american.process(100.0, theirs, peer.flat(0.01), 0.2)
    expected = [peer_american.on_a_grid(peer_american.vanilla(k, 1095, False), stock, {}, 1095) for k in (90, 130)]
    puts = js.American(strike=[90.0, 130.0], expiry=3.0, call=False)
    assert_allclose(js.price(s.black_scholes(rates=curve, dividend=0.01), puts), expected, rtol=0, atol=1e-3)
    # Without noise, and with a drift away from exercise.
    assert_allclose(
        js.price(s.black_scholes(sigma=0.0, rates=curve.replace(rates=rates + 0.05)), puts), [0, 30], atol=1e-6
    )


def inverted(price, spot, strike, t, r, q, _, call):
    market = {"forward": spot * np.exp((r - q) * t), "discount": np.exp(-r * t)}
    return js.implied_vol(price, **market, strike=strike, expiry=t, call=call, american=True, spot=spot)


def test_implied_volatilities_of_quantlibs_prices():
    strike, days, *rest = terms = peer_american.seeded(COUNT, seed=4)
    prices = np.array([peer_american.price(100.0, *row) for row in zip(*terms, strict=True)])
    terms = 100.0, strike, days / 365, *rest
    least = js.price(*case(*terms[:5], 0.0, terms[6]))
    clear = prices > least + 0.05
    assert clear.sum() > COUNT / 2
    assert_allclose(inverted(prices, *terms)[clear], terms[5][clear], rtol=0, atol=2e-5)
    assert (inverted(least, *terms) == 0).all()
    assert np.isnan(inverted(least - 1e-6, *terms)).all()
    assert np.isnan(inverted(np.where(terms[6], 100.0, strike), *terms)).all()


def test_an_implied_volatility_gives_its_price_back():
    for seed in range(3):
        prices = js.price(*case(*(terms := harsh(seed))))
        assert_allclose(js.price(*case(*terms[:5], inverted(prices, *terms), terms[6])), prices, rtol=1e-8, atol=1e-10)


@slow
def test_the_slope_of_an_implied_volatility_is_one_over_vega():
    value, _, _, vega, *_ = bumped(100.0, 110.0, 365, 0.05, 0.0, 0.2, False)
    assert_allclose(jax.grad(inverted)(value, 100.0, 110.0, 1.0, 0.05, 0.0, None, False), 1 / vega, rtol=1e-4)


def test_bad_arguments():
    with pytest.raises(ValueError, match="needs spot="):
        js.implied_vol(5.0, forward=100.0, discount=1.0, strike=100.0, expiry=1.0, american=True)
    with pytest.raises(ValueError, match="24 or fewer"):
        js.IntegralEquation(nodes=100)
    with pytest.raises(ValueError, match=r"constant volatility, rate and dividend yield.*FiniteDifference"):
        js.price(s.black_scholes(rates=s.CURVE), js.American(strike=100.0, expiry=1.0), js.IntegralEquation())

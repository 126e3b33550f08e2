"""Market Greeks through the calibration, against closed forms and against moving the quotes and fitting again."""

import dataclasses

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from tests import support as s
from tests.risk import markets as m

GREEKS = ("delta", "gamma", "vega", "theta", "rho")


def black_prices(table):
    forward, discount, strike, t, vol = table["forward", "discount", "strike", "expiry", "implied_vol"].to_numpy().T
    return discount * np.asarray(s.black(forward, strike, vol**2 * t, table["call"].to_numpy()))


def moved(quotes, spot=0.0, vol=0.0):
    """The quotes after a relative move of the spot at fixed implied volatilities, and a move of those."""
    table = quotes.table.with_columns(pl.col("forward") * (1 + spot), pl.col("implied_vol") + vol)
    change = black_prices(table) - black_prices(quotes.table)
    table = table.with_columns(pl.col(name) + change for name in ("price", "bid", "ask"))
    return dataclasses.replace(quotes, spot=quotes.spot * (1 + spot), table=table)


def test_a_digital_on_a_flat_smile_has_black_s_greeks():
    result = js.risk(m.fit(dividend=0.02), js.Digital(strike=[95.0, 110.0], expiry=0.75), [2, -1])

    def price(spot=100.0, vol=0.3, t=0.75, rate=0.04):
        forward, strikes = spot * np.exp((rate - 0.02) * t), np.array([95.0, 110.0])
        return np.exp(-rate * t) * s.slope(lambda h: -np.asarray(s.black(forward, strikes + h, vol**2 * t)), 0.1)

    expected = [
        s.slope(lambda h: price(spot=100 + h), 0.1),
        (price(spot=100.1) - 2 * price() + price(spot=99.9)) / 0.01,
        s.slope(lambda h: price(vol=0.3 + h), 1e-3),
        s.slope(lambda h: price(t=0.75 - h), 1e-3),
        s.slope(lambda h: price(rate=0.04 + h), 1e-3),
    ]
    assert_allclose(result.positions[GREEKS].to_numpy().T, expected, rtol=1e-3)
    assert_allclose(result.totals[GREEKS].row(0), np.array(expected) @ [2, -1], rtol=1e-3)
    assert_allclose(result.vega_by_expiry["vega"].sum(), result.totals["vega"], rtol=1e-10)
    assert_allclose(result.rho_by_tenor["rho"], np.array([0, 0, 0.5, 0.5]) * result.totals["rho"][0], atol=1e-6)


def test_a_model_that_misses_the_smile_still_agrees_with_fitting_again():
    quotes = js.read_quotes(s.chain(s.heston())).select(side="otm")
    digital = js.Digital(strike=105.0, expiry=1.5)
    result = js.risk(js.calibrate("bs", quotes), digital)

    def refitted(**move):
        return float(js.price(js.calibrate("bs", moved(quotes, **move)).model, digital))

    down, middle, up = (refitted(spot=h) for h in (-0.005, 0.0, 0.005))
    assert_allclose(result.totals["delta", "gamma"].row(0), [up - down, 4 * (up - 2 * middle + down)], rtol=2e-3)
    one_year = 1e-3 * (quotes.table["expiry"] == 1).to_numpy()
    expected = (refitted(vol=one_year) - refitted(vol=-one_year)) / 2e-3
    assert_allclose(result.vega_by_expiry.filter(bucket="1Y")["vega"], expected, rtol=1e-3)


@pytest.mark.parametrize(("name", "clock"), [("bs", True), pytest.param("local-vol", False, marks=pytest.mark.slow)])
def test_theta_between_two_expiries_agrees_with_fitting_again(name, clock):
    smiles = pl.DataFrame({"years": [0.1, 0.5, 1.0], "implied_vol": [0.2, 0.25, 0.3]})
    smiles = smiles.join(pl.DataFrame({"strike": [90, 100, 110]}), how="cross")

    def fit(elapsed):
        table = smiles.with_columns(pl.col("years") - elapsed)
        return js.calibrate(name, js.read_quotes(table, spot=100.0, curve=0.05, dividend=0.01), clock=clock)

    times = np.array([0.3, 0.75, 1.0])
    up, down = (js.price(fit(h).model, js.Digital(strike=100.0, expiry=times - h)) for h in (0.002, -0.002))
    theta = js.risk(fit(0.0), js.Digital(strike=100.0, expiry=times)).positions["theta"]
    # A new fit also rescales the levels of a surface, which nine quotes leave to its smoothing.
    expected = (up - down) / 0.004
    assert_allclose(theta, expected, atol=(0.002 if clock else 0.02) * abs(expected).max())


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["barrier", "autocallable"])
def test_under_a_saved_local_volatility_they_agree_with_fitting_again(name, tmp_path):
    quotes = js.read_quotes(s.ROOT / "data" / "simulated_chain.csv").select(days=(60, 800), side="otm", band=0.6)
    contract = js.Barrier(strike=5000.0, expiry=1.0, barrier=4000.0, up=False, knock_in=True, call=False)
    method = None
    if name == "autocallable":
        contract = js.Autocallable(initial=5000.0, times=[0.5, 1.0, 1.5], coupon=0.04, protection=0.8)
        method = js.MonteCarlo(paths=100_000, key=jax.random.key(0))
    js.calibrate("local-vol", quotes).save(tmp_path / "fit.json")
    result = js.risk(js.load_fit(tmp_path / "fit.json"), contract, method=method)

    def change(**move):
        models = (
            js.calibrate("local-vol", moved(quotes, **{k: sign * x for k, x in move.items()})) for sign in (1, -1)
        )
        finer = method and js.MonteCarlo(paths=1_000_000, key=jax.random.key(1))
        up, down = (float(js.price(fit.model, contract, finer)) for fit in models)
        return (up - down) / 2

    def check(value, error, expected):
        assert abs(value - expected) <= max(0.02 * abs(expected), 3 * error)
        assert error < 0.15 * abs(expected)

    check(*result.totals["delta", "delta_error"].row(0), change(spot=0.005) / 25)
    for bucket, ends in (("1Y", (0.5, 1.0)), ("2Y", (1.0, 2.0))):
        shift = 0.002 * quotes.table["expiry"].is_between(*ends).to_numpy()
        check(*result.vega_by_expiry.filter(bucket=bucket)["vega", "error"].row(0), change(vol=shift) / 0.002)


@pytest.mark.slow
def test_the_risk_of_an_exchange_of_two_stocks_agrees_with_fitting_again():
    """Each fit is one volatility that misses its smile, so it moves with the spot. Margrabe's formula revalues."""
    markets = {"A": s.heston(), "B": s.heston(spot=90.0, v0=0.09, theta=0.12, rho=-0.3)}
    chains = {name: js.read_quotes(s.chain(model)).select(side="otm") for name, model in markets.items()}
    exchange = js.PathPayoff(payoff=lambda path: (path.stock[0, -1] - path.stock[1, -1]).clip(0), times=[1.5])
    fits = {name: js.calibrate("bs", quotes) for name, quotes in chains.items()}
    result = js.risk(fits, exchange, 3.0, js.MonteCarlo(paths=1_000_000, key=jax.random.key(0)), correlation=0.6)

    def refitted(a=0.0, b=0.0, vol_of_b=0.0, correlation=0.6):
        one, other = (
            js.calibrate("bs", moved(chains[x], *move)).model for x, move in (("A", [a]), ("B", [b, vol_of_b]))
        )
        variance = 1.5 * (one.sigma**2 + other.sigma**2 - 2 * correlation * one.sigma * other.sigma)
        return 3 * float(s.black(float(one.spot), float(other.spot), float(variance)))

    def assert_agrees(table, name, expected, most):
        error = table[f"{name}_error" if "error" not in table.columns else "error"].to_numpy()
        assert np.all(abs(table[name].to_numpy() - expected) < 4 * error)
        assert np.all(error < most * np.abs(expected))

    h, middle = 0.005, refitted()
    ups, downs = (np.array([refitted(a=x), refitted(b=x)]) for x in (h, -h))
    steps = h * np.array([100.0, 90.0])
    assert_agrees(result.totals, "value", middle / 2, 0.002)
    assert_agrees(result.totals, "delta", (ups - downs) / (2 * steps), 0.003)
    assert_agrees(result.totals, "gamma", (ups - 2 * middle + downs) / steps**2, 0.02)
    crossed = sum(a * b * refitted(a * h, b * h) for a in (1, -1) for b in (1, -1)) / (4 * steps.prod())
    assert_agrees(result.by_pair, "cross_gamma", crossed, 0.02)
    assert_agrees(result.by_pair, "correlation_risk", s.slope(lambda x: refitted(correlation=0.6 + x), 0.01), 0.01)
    one_year = 1e-3 * (chains["B"].table["expiry"] == 1).to_numpy()
    vega = (refitted(vol_of_b=one_year) - refitted(vol_of_b=-one_year)) / 2e-3
    assert_agrees(result.vega_by_expiry.filter(underlying="B", bucket="1Y"), "vega", vega, 0.01)
    assert "A and B" in repr(result)


def test_several_markets_need_a_correlation_and_names():
    note = js.Autocallable(initial=100.0, times=[1.0], coupon=0.05, protection=0.6)
    with pytest.raises(ValueError, match="pass their correlation="):
        js.risk({"A": m.fit(), "B": m.fit()}, note)
    with pytest.raises(ValueError, match="a name of its own"):
        js.risk([m.fit(), m.fit()], note, correlation=0.5)
    with pytest.raises(ValueError, match="listed options have none"):
        js.risk(m.fit(), js.European(strike=100.0, expiry=1.0), correlation=0.5)

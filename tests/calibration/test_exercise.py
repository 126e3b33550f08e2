"""Fits to American chains whose premiums for early exercise come from the fitted model."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from benchmarks import peer, peer_american
from tests import support as s

pytestmark = [pytest.mark.slow, pytest.mark.optimised]
SKEWED = js.Heston(spot=100.0, v0=0.03, kappa=1.5, theta=0.05, xi=0.7, rho=-0.8, rates=0.05, dividend=0.01)


def contracts_of(table):
    return js.American(**{name: table[name].to_numpy() for name in ("strike", "expiry", "call")})


@pytest.fixture(scope="module")
def simulated():
    terms = [(k, t, call) for t in (0.25, 1.0, 2.0) for k in np.arange(70.0, 125, 2.5) for call in (False, True)]
    table = pl.DataFrame(terms, schema=["strike", "expiry", "call"], orient="row")
    prices = np.asarray(js.price(SKEWED, contracts_of(table)))
    kinds = np.where(table["call"], "call", "put")
    return table.select(
        "strike", years="expiry", type=pl.Series(kinds), bid=pl.Series(prices - 0.03), ask=pl.Series(prices + 0.03)
    ).filter(pl.col("bid") > 0)


def test_a_simulated_chain_gives_back_its_model_and_its_rate(simulated):
    quotes = s.quietly(js.read_quotes, simulated, spot=100.0, exercise="american").select_default()
    plain, refined = js.calibrate("heston", quotes), js.calibrate("heston", quotes, refine_exercise=True)
    assert "inside bid and ask as European equivalents" in repr(plain)
    assert "american_price" not in plain.residuals.columns
    assert "100% inside bid and ask as American prices" in repr(refined)
    errors = [abs(float(fit.model.rates.rates[-1]) - 0.05) for fit in (plain, refined)]
    assert errors[1] < min(errors[0] / 3, 1e-3)
    assert_allclose([refined.model.xi, refined.model.rho, refined.model.theta], [0.7, -0.8, 0.05], rtol=0.02)


def test_given_curves_stay_and_a_saved_fit_keeps_its_american_prices(simulated, tmp_path):
    quotes = js.read_quotes(simulated, spot=100.0, curve=0.05, dividend=0.01, exercise="american").select_default()
    js.calibrate("heston", quotes, refine_exercise=True).save(tmp_path / "fit.json")
    fit = js.load_fit(tmp_path / "fit.json")
    assert_allclose(fit.model.rates.rates, 0.05)
    assert_allclose(fit.model.dividend.rates, 0.01)
    assert_allclose(fit.residuals["american_price"], (fit.residuals["quoted_bid"] + 0.03), rtol=0, atol=0.01)
    assert fit.inside_spread == 1
    with pytest.raises(ValueError, match=r"more than two random factors.*--refine-exercise"):
        js.calibrate("double-heston+vasicek", quotes, refine_exercise=True)


@pytest.fixture(scope="module")
def with_cash_dividends():
    """QuantLib's prices at a constant volatility of 25%, for a stock that pays 1 in each quarter."""
    stock, paid = peer_american.process(100.0, peer.flat(0.04), peer.flat(0.0), 0.25), np.arange(25, 670, 91)
    terms = [(k, days, call) for days in (30, 212, 667) for k in np.arange(80.0, 130, 5) for call in (False, True)]
    table = pl.DataFrame(terms, schema=["strike", "days", "call"], orient="row")
    options = [(peer_american.vanilla(*row), {int(day): 1.0 for day in paid[paid <= row[1]]}) for row in terms]
    prices = pl.Series([peer_american.on_a_grid(option, stock, dividends) for option, dividends in options])
    kinds = pl.Series(np.where(table["call"], "call", "put"))
    table = table.select("strike", "days", type=kinds, bid=prices - 0.02, ask=prices + 0.02).filter(pl.col("bid") > 0)
    cash = js.CashDividends(times=paid / 365, amounts=np.ones(len(paid)))
    return js.read_quotes(table, spot=100.0, curve=0.04, dividend=cash, exercise="american")


@pytest.mark.parametrize("name", ["bs", "local-vol"])
def test_a_refined_fit_pays_the_cash_dividends_and_reprices_the_quotes(with_cash_dividends, name):
    quotes, table = with_cash_dividends.select_default(), with_cash_dividends.table
    fit = js.calibrate(name, quotes, refine_exercise=True)
    assert (fit.inside_spread, fit.warnings) == (1, ())
    assert_allclose(js.price(fit.model, contracts_of(table)), table["quoted_bid"] + 0.02, rtol=0, atol=0.02)
    rows = fit.residuals
    assert_allclose(rows["american_price"], js.price(fit.model, contracts_of(rows)), rtol=0, atol=5e-3)
    assert_allclose(rows["price"], quotes.table["price"], rtol=0, atol=5e-3)  # the reader's premiums are right here
    with pytest.raises(ValueError, match="refine_exercise=False"):
        fit.quote_risk(quotes.contracts)
    plain = js.calibrate(name, quotes)
    assert isinstance(plain.model.dividend, js.ZeroCurve)
    assert "refine_exercise=True" in plain.warnings[-1]


def test_american_prices_are_the_returned_models_where_the_spot_is_stale(simulated):
    terms = {"strike": np.tile(np.arange(94.0, 107), 2), "call": np.arange(26) < 13}
    prices = np.asarray(js.price(SKEWED, js.American(**terms, expiry=0.05)))
    soon = {"strike": terms["strike"], "years": 0.05, "type": np.where(terms["call"], "call", "put")}
    chain = pl.concat([pl.DataFrame(soon | {"bid": prices - 0.005, "ask": prices + 0.005}), simulated])
    quotes = s.quietly(js.read_quotes, chain, spot=99.5, exercise="american").select(days=(7, None), band=0.6)
    fit = js.calibrate("heston", quotes, refine_exercise=True)
    (warning,) = (text for text in fit.warnings if "imply a spot" in text)
    prepaid = 100 * np.exp(-0.01 * 0.05)  # quotes show the spot only less the dividends up to their first expiry
    assert float(warning.split("--spot ")[1].split()[0]) == pytest.approx(prepaid, abs=0.03)
    rows = fit.residuals
    assert_allclose(rows["american_price"], js.price(fit.model, contracts_of(rows)), rtol=0, atol=0.015)


def test_a_local_volatility_reprices_what_was_quoted_on_spy():
    chain = s.quietly(js.read_quotes, s.market_file("american/SPY_2026-08-04.csv.gz"))
    fit = js.calibrate("local-vol", chain.select_default())
    table = chain.select(days=(7, None), band=0.6).table
    long_puts = ~pl.col("call") & (pl.col("strike") > chain.spot) & (pl.col("expiry") > 0.5)
    for rows, share in [(table.sample(600, seed=0), 0.97), (table.filter(long_puts), 0.9)]:
        prices = np.asarray(js.price(fit.model, contracts_of(rows)))
        assert ((rows["quoted_bid"].to_numpy() <= prices) & (prices <= rows["quoted_ask"].to_numpy())).mean() >= share
    assert fit.inside_spread > 0.99

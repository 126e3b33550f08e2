"""Fits to American chains whose premiums for early exercise come from the fitted model."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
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


def test_a_local_volatility_reprices_what_was_quoted_on_spy():
    chain = s.quietly(js.read_quotes, s.market_file("american/SPY_2026-08-04.csv.gz"))
    fit = js.calibrate("local-vol", chain.select_default())
    table = chain.select(days=(7, None), band=0.6).table
    long_puts = ~pl.col("call") & (pl.col("strike") > chain.spot) & (pl.col("expiry") > 0.5)
    for rows, share in [(table.sample(600, seed=0), 0.97), (table.filter(long_puts), 0.9)]:
        prices = np.asarray(js.price(fit.model, contracts_of(rows)))
        assert ((rows["quoted_bid"].to_numpy() <= prices) & (prices <= rows["quoted_ask"].to_numpy())).mean() >= share
    assert fit.inside_spread > 0.99

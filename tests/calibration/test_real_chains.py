"""Fits to vendors' files, which skip where the files are absent."""

import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from benchmarks import peer
from tests.support import market_file

pytestmark = [pytest.mark.slow, pytest.mark.optimised]
L3 = "historicaloptiondata/L3_SPX_20240423.csv"


def selected(quotes):
    return quotes.select_default()


def test_parity_rates():
    """The expected rates are from a separate least-squares fit to the strikes near the money."""
    assert_allclose(js.zero_rate(js.read_quotes(market_file(L3)).curve, [1.0, 5.67]), [0.054, 0.0465], atol=1e-3)


def test_heston_is_no_worse_than_quantlibs_on_identical_quotes():
    # Without the symbols every expiry is a whole number of days, as QuantLib needs.
    frame = pl.read_csv(market_file(L3), infer_schema=False).drop("optionroot")
    quotes = selected(js.read_quotes(frame))
    start, engine = [0.02, 2.0, 0.04, 0.6, -0.6], "AnalyticHestonEngine, 144"
    theirs, parameters = peer.heston_fitter(quotes.spot, quotes.table, start, engine)()
    fit = js.calibrate("heston", quotes)
    assert fit.mse <= theirs * (1 + 1e-9)
    assert_allclose(fit.parameters["value"], parameters, rtol=1e-2)


@pytest.mark.parametrize("name", [L3, "cboe_new/spx_quotedata_2023-02-07.csv"])
def test_stochastic_rates_are_no_worse_than_none(name):
    quotes = selected(js.read_quotes(market_file(name)))
    plain, richer = js.calibrate("heston", quotes), js.calibrate("heston+vasicek", quotes)
    assert plain.converged
    assert richer.converged
    assert richer.mse <= plain.mse

"""Books under local volatilities that are fitted to real chains."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from tests import support as s

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def test_the_greeks_of_spy_options_are_near_the_exchange_s(tmp_path):
    path = s.market_file("american/SPY_2026-08-04.csv.gz")
    js.calibrate("local-vol", js.read_quotes(path, spot=772.13).select_default()).save(tmp_path / "fit.json")
    listed = pl.read_csv(path).filter(pl.col("expiry") >= "2026-08-11", pl.col("delta").abs() > 0.1)
    book = js.read_book(listed.select(symbol="option", quantity=1))
    ours = js.risk(js.load_fit(tmp_path / "fit.json"), book).positions
    is_out = ours["call"] == (ours["strike"] > 772.13)
    assert ((ours["delta"] - listed["delta"]).abs() < 0.01).filter(is_out).mean() > 0.9
    for name, unit in (("gamma", 1), ("vega", 0.01)):
        assert ((unit * ours[name] / listed[name] - 1).abs() < 0.06).filter(is_out).mean() > 0.9
    # These were not fitted, and the premium of a constant volatility would put most of them above their asks.
    long_puts = ~is_out & ~ours["call"] & (ours["expiry"] > 0.5)
    assert ours["price"].is_between(listed["bid"], listed["ask"]).filter(long_puts).mean() > 0.98


def test_the_profit_of_a_week_on_the_2019_panel_is_the_change_in_value():
    paths = [s.market_file(f"panel_spx_2019/SPX_201905{day}.csv.gz") for day in ("02", "08")]
    before, after = (js.calibrate("local-vol", js.read_quotes(path).select_default()) for path in paths)
    symbols = pl.read_csv(paths[0])["optionroot"].sample(300, seed=0)
    book = js.read_book(pl.DataFrame({"symbol": symbols, "quantity": np.arange(300) % 7 - 3.5}))
    explained = js.explain(before, after, book)
    with pytest.warns(UserWarning, match="expired"):
        end = js.risk(after, book)
    expired = end.left_out
    payoffs = ((float(after.model.spot) - expired["strike"]) * (2 * expired["call"].cast(int) - 1)).clip(0)
    change = (
        end.totals["value"][0] + (100 * expired["quantity"] * payoffs).sum() - js.risk(before, book).totals["value"][0]
    )
    assert_allclose(
        [explained["total"].sum(), explained["time", "spot", "vol", "rates"].to_numpy().sum()], change, rtol=1e-10
    )

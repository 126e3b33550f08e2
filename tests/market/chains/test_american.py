"""American chains. The simulated ones are priced by QuantLib, and the real ones skip where they are absent."""

import datetime as dt
import functools

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from benchmarks import peer, peer_american
from jaxsir.market.chains.outliers import find_wild
from tests.support import CASES, black, market_file, quietly

TODAY, DAYS, STRIKES = dt.date(2025, 1, 2), (20, 180, 540), range(70, 141, 7)
CASH = {15: 1.0, 170: 1.5, 350: 1.5, 530: 1.5}
ENGINE = peer_american.ql.QdFpAmericanEngine.accurateScheme()


@functools.cache
def chain(rate=0.05, dividend=0.0, style="american"):
    def price(days, strike, call):
        if style == "european":
            return np.exp(-rate * days / 365) * black(100 * np.exp(rate * days / 365), strike, days / 365 / 16, call)
        if style == "cash":
            stock = peer_american.process(100.0, peer.flat(rate), peer.flat(0.0), 0.25)
            return peer_american.on_a_grid(peer_american.vanilla(strike, days, call), stock, CASH, 150)
        return peer_american.option(100.0, strike, days, rate, dividend, 0.25, call, ENGINE).NPV()

    terms = [(days, strike, call) for days in DAYS for strike in STRIKES for call in (True, False)]
    rows = [(TODAY + dt.timedelta(d), k, "C" if c else "P", float(price(d, k, c))) for d, k, c in terms]
    table = pl.DataFrame(rows, ["expiry", "strike", "type", "mid"], orient="row")
    return table.select(
        pl.exclude("mid"), date=TODAY, spot=100.0, bid=pl.col("mid") - 0.01, ask=pl.col("mid") + 0.01
    ).with_columns(pl.col("bid").clip(0))


@pytest.mark.parametrize(("rate", "dividend"), [(0.05, 0.0), (0.03, 0.07), (0.1, 0.02), (-0.005, 0.02)])
def test_the_carry_and_the_volatility_come_back(rate, dividend):
    quotes = js.read_quotes(chain(rate, dividend), exercise="american")
    table = quotes.table
    assert_allclose(-np.log(table["discount"]) / table["expiry"], rate, atol=5e-4)
    assert_allclose(table["forward"], 100 * np.exp((rate - dividend) * table["expiry"]), rtol=1e-4)
    assert_allclose(quotes.select(side="otm").table["implied_vol"], 0.25, atol=3e-4)
    assert_allclose(table["quoted_bid"] - table["early_exercise"], table["bid"], atol=1e-12)
    assert len(quotes) + sum(quotes.dropped.values()) == len(chain())
    assert quotes.dropped["worth only its exercise value"] > 0
    assert any("The premiums average" in note for note in quotes.notes)


@pytest.mark.parametrize(
    "given", [{"curve": 0.05}, {"dividend": 0.0}, {"curve": 0.05, "dividend": 0.0}], ids=lambda x: "+".join(x)
)
def test_what_is_given_is_held(given):
    quotes = js.read_quotes(chain(), exercise="american", **given)
    assert_allclose(quotes.select(side="otm").table["implied_vol"], 0.25, atol=3e-4)
    for name in given:
        assert_allclose(js.zero_rate(getattr(quotes, name), 1.0), given[name], atol=1e-14)


def test_puts_alone_and_a_missing_spot():
    puts = js.read_quotes(chain().filter(type="P"), exercise="american", curve=0.05, dividend=0.0)
    assert_allclose(puts.table["implied_vol"], 0.25, atol=3e-4)
    with pytest.warns(UserWarning, match="no spot"):
        assert_allclose(js.read_quotes(chain().drop("spot"), exercise="american").spot, 100.0, rtol=1e-4)


def test_a_spot_of_another_moment_does_not_move_the_volatilities():
    for spot in (99.5, 100.5):
        quotes = js.read_quotes(chain(), exercise="american", spot=spot)
        assert_allclose(quotes.select(side="otm").table["implied_vol"], 0.25, atol=1e-3)


@pytest.mark.parametrize(
    ("style", "columns", "american"),
    [
        ("american", {"style": "A"}, True),
        ("american", {"underlying": "SPXL"}, True),
        ("american", {"style": "E", "underlying": "AAPL"}, False),
        ("american", {"underlying": "SPX"}, True),  # the prices overrule the name
        ("european", {"underlying": "SPX"}, False),
        ("european", {}, False),
    ],
)
def test_the_style_is_inferred(style, columns, american):
    table = chain(style=style).with_columns(**{name: pl.lit(cell) for name, cell in columns.items()})
    assert ("early_exercise" in quietly(js.read_quotes, table).table.columns) == american


@pytest.mark.parametrize(("name", "american"), [(None, True), ("SX5E", True), ("INFY", False), ("DAX", False)])
def test_enough_strikes_show_the_style_themselves(name, american):
    def price(days, strike, call):
        if american:
            return peer_american.option(100.0, strike, days, 0.05, 0.0, 0.2, call, ENGINE).NPV()
        return float(np.exp(-0.05 * days / 365) * black(100 * np.exp(0.05 * days / 365), strike, days / 365 / 25, call))

    rows = [(d, k, c, price(d, k, c)) for d in (180, 365) for k in range(76, 136, 4) for c in (True, False)]
    table = pl.DataFrame(rows, ["days", "strike", "is_call", "price"], orient="row")
    quotes = quietly(js.read_quotes, table.with_columns(underlying=pl.lit(name)) if name else table, spot=100.0)
    assert_allclose(quotes.select(side="otm").table["implied_vol"], 0.2, atol=3e-4)
    assert ["usually European" in text for text in quotes.warnings] == [True] * (name == "SX5E")


def test_a_converted_table_is_not_converted_again():
    quotes = js.read_quotes(chain().with_columns(root=pl.lit("AAPL")))
    again = js.read_quotes(quotes.table.rename({"call": "is_call"}), spot=100.0, date=TODAY)
    assert_allclose(again.table["implied_vol"], quotes.table["implied_vol"], rtol=1e-9)


@pytest.mark.slow
def test_cash_dividends_from_a_file(tmp_path):
    lines = [f"{TODAY + dt.timedelta(day)},${amount}" for day, amount in {-70: 1.0, **CASH}.items()]
    (tmp_path / "d.csv").write_text("\n".join(["Ex-Dividend Date,Cash Amount", *lines]))
    quotes = js.read_quotes(chain(style="cash"), exercise="american", dividend=tmp_path / "d.csv")
    assert_allclose(js.zero_rate(quotes.curve, 1.0), 0.05, atol=5e-4)
    assert any("1 of its ex-dates have passed" in note for note in quotes.notes)
    stock = peer_american.process(100.0, peer.flat(0.05), peer.flat(0.0), 0.25)
    for t, strike, call, price in quotes.table.select("expiry", "strike", "call", "price").rows():
        european = peer_american.vanilla(strike, round(365 * t), call, american=False)
        assert abs(price - peer_american.on_a_grid(european, stock, CASH, 150)) < 0.02


def test_cash_dividends_that_are_not_given_are_noticed():
    with pytest.warns(UserWarning, match="--dividend") as caught:
        js.read_quotes(chain(style="cash"), exercise="american")
    assert any("large dividend is missing" in str(warning.message) for warning in caught)


def test_a_given_dividend_may_be_large():
    special = js.CashDividends(times=[0.01, 1.4], amounts=[15.0, 0.0])
    quotes = js.read_quotes(chain(style="european"), spot=115.0, dividend=special)
    assert_allclose(quotes.select(side="otm").table["implied_vol"], 0.25, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ex_date,amount\n2025-03-01,x\n", "line 2 needs an ex-date and an amount"),
        ("ex_date,amount\n2024-03-01,1\n", "none of its ex-dates"),
        ("ex_date,amount\n2025-03-01,1\n2025-03-01,1\n", "line 3 repeats"),
        ("ex_date,amount\n2025-03-01,1%\n", "in percent"),
        ("ex_date,amount\n2025-03-01,150\n2026-03-01,150\n", "worth more than the spot"),
        ("when,what\n2025-03-01,1\n", "name the columns ex_date and amount"),
    ],
)
def test_bad_files_of_dividends(text, message, tmp_path):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        js.read_quotes(chain(style="european"), dividend=tmp_path / "d.csv")


def test_few_wide_quotes_say_that_they_fix_no_rate():
    table = chain().filter(pl.col("expiry") == TODAY + dt.timedelta(20))
    with pytest.warns(UserWarning, match="fix the rates only loosely.*--curve"):
        js.read_quotes(table, exercise="american")


def test_a_run_of_stale_calls_does_not_outvote_the_good_ones():
    strike = np.arange(40.0, 145.0, 5)
    price = black(100.0, strike, 0.04) - 6 * (strike < 55)
    table = pl.DataFrame({"strike": strike, "bid": price - 0.05, "ask": price + 0.05, "price": price})
    wild = find_wild(table.with_columns(expiry=1.0, call=True, forward=100.0, discount=1.0))
    assert strike[wild.to_numpy()].tolist() == [40, 45, 50]


def test_the_case_of_american_puts():
    table = js.read_quotes(CASES / "american_puts.csv").table
    assert_allclose(table["forward"], 106.4, atol=0.06)
    assert_allclose(-np.log(table["discount"]) / table["expiry"], 0.05, atol=5e-4)
    assert_allclose(table["implied_vol"], 0.17, atol=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_spy_agrees_with_spx():
    """Up to a month, SPX's own midpoints are too rough to compare with."""
    spy, spx = (
        quietly(js.read_quotes, market_file(f"american/{name}_2026-08-04.csv.gz"), spot=spot).select(
            (27, None), side="otm"
        )
        for name, spot in (("SPY", 771.33), ("SPX", 7736.52))
    )
    assert spy.warnings == ()
    days = set(spy.table["expiry_date"]) & set(spx.table["expiry_date"])
    assert len(days) > 15
    for day in days:
        ours, theirs = (quotes.table.filter(expiry_date=day) for quotes in (spy, spx))
        t, theirs = ours["expiry"][0], theirs.filter(expiry=theirs["expiry"].max())  # not those of the morning too
        levels = np.linspace(-0.2, 0.1, 13) * t**0.5
        vols = (np.interp(levels, np.log(x["strike"] / x["forward"]), x["implied_vol"]) for x in (ours, theirs))
        assert_allclose(*vols, rtol=0, atol=0.0035 if t < 1.4 else 0.007)
        assert_allclose(ours["forward"][0] / spy.spot, theirs["forward"][0] / spx.spot, rtol=0.01)
        assert t < 0.5 or abs(np.log(ours["discount"][0] / theirs["discount"][0])) < 0.01 * t


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("name", "spot"), [("MOD_2026-08-04.csv.gz", 204.415), ("AAPL_2026-02-11.csv", None)])
def test_single_stocks_have_a_plausible_carry_and_calibrate(name, spot):
    """Bills paid 3.5 to 4%, and options imply a little more. MOD pays no dividend, and AAPL 0.4%."""
    quotes, times = quietly(js.read_quotes, market_file(f"american/{name}"), spot=spot), np.linspace(0.3, 1.4, 23)
    assert_allclose(js.zero_rate(quotes.curve, times), 0.043, atol=0.008)
    assert_allclose(js.zero_rate(quotes.dividend, times), 0.002, atol=0.008)
    fit = js.calibrate("heston", quotes.select_default(), warn=False)
    assert fit.converged
    assert (fit.residuals["model_vol"] - fit.residuals["implied_vol"]).abs().median() < 0.02

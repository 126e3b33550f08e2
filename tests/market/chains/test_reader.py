"""Reading simulated files, spelt in many ways and spoilt in many ways."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxsir as js
from tests.support import black, quietly

TODAY = dt.date(2024, 3, 5)
EXPIRIES = [dt.date(2024, 4, 19), dt.date(2025, 3, 21)]


def rows(morning=False):
    """(expiry, strike, call, bid, ask) at spot 5000, rate 5%, dividend 2% and volatility 20%."""
    for expiry in EXPIRIES:
        t = ((expiry - TODAY).days - morning * 6.5 / 24) / 365
        for strike in range(4400, 5601, 100):
            for call in (True, False):
                value = np.exp(-0.05 * t) * black(5000 * np.exp(0.03 * t), strike, 0.04 * t, call)
                yield expiry, strike, call, round(value - 0.25, 2), round(value + 0.25, 2)


def plain():
    lines = [f"{TODAY},5000,{e},{k},{'call' if c else 'put'},{bid},{ask}" for e, k, c, bid, ask in rows()]
    return "\n".join(["date,spot,expiry,strike,type,bid,ask", *lines]) + "\n"


def symbol(root, expiry, call, strike):
    return f"{root}{expiry:%y%m%d}{'C' if call else 'P'}{1000 * strike:08d}"


def cboe(stamp="March 5, 2024 at 5:34 PM EST", roots=("SPXW",)):
    side = "Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest"
    lines = [
        "",
        "Simulated Index,Last: 5000,Change:  1.5",
        f'"Date: {stamp}",Bid: 4990,Ask: 5010,Size: 1*1,Volume: 0',
    ]
    lines.append(f"Expiration Date,Calls,{side},Strike,Puts,{side}")
    for root in roots:
        quotes = list(rows(morning=root == "SPX"))
        for pair in zip(quotes[::2], quotes[1::2], strict=True):
            call, put = (f"{symbol(root, e, c, k)},7,0,{bid},{ask},0,15,0,0,0" for e, k, c, bid, ask in pair)
            lines.append(f"{pair[0][0]:%a %b %d %Y},{call},{pair[0][1]}.00,{put}")
    return "\n".join(lines)


def historical():
    head = "underlying,underlying_last, exchange,optionroot,optionext,type,expiration,quotedate,strike,last,bid,ask,"
    stamp = "3/5/2024 04:00:00 PM"
    lines = [
        f"SPX,5000,*,{symbol('SPXW', e, c, k)},,{'call' if c else 'put'},{e:%m/%d/%Y},{stamp},{k},7,{b},{a},0"
        for e, k, c, b, a in rows()
    ]
    return "\n".join([head + "volume,impliedvol,optionalias", *lines])


def core(quotes):
    return quotes.table.drop("line", "root", "expiry_date")


def test_parity_recovers_the_rate_the_dividend_and_the_volatility(read):
    quotes = read(plain())
    assert (len(quotes), quotes.spot, quotes.date, quotes.dropped) == (52, 5000, TODAY, {})
    assert_allclose(quotes.curve.times, [45 / 365, 381 / 365])
    assert_allclose(quotes.curve.rates, 0.05, atol=3e-5)
    assert_allclose(quotes.dividend.rates, 0.02, atol=3e-5)
    assert_allclose(quotes.table["implied_vol"], 0.2, atol=1e-4)
    assert quotes.to_pandas()["strike"].tolist() == quotes.contracts.strike.tolist()


SPELLINGS = {
    "cboe": cboe,
    "cboe next morning": lambda: cboe("March 6, 2024 at 4:47 AM EST"),
    "historicaloptiondata": historical,
    "byte-order mark and CRLF": lambda: "\ufeff" + plain().replace("\n", "\r\n"),
    "utf-16": lambda: plain().encode("utf-16"),
    "legacy code page with a title": lambda: ("Cotações\n\n" + plain()).encode("cp1252"),
    "decimal comma": lambda: plain().replace(",", ";").replace(".", ","),
    "tabs and capitals": lambda: plain().replace(",", "\t").upper(),
    "thousands": lambda: plain().replace(",5000,", ',"5,000",').replace(",4400,", ',"4,400",'),
    "day first": lambda: plain().replace("2024-03-05", "05/03/2024").replace("2024-04-19", "19/04/2024"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_other_spellings_give_the_same_table(read, name):
    quotes = read(SPELLINGS[name]())
    assert (quotes.spot, quotes.date) == (5000, TODAY)
    assert_frame_equal(core(quotes), core(read(plain())))


def test_frames(read, tmp_path):
    expected = core(read(plain()))
    path = tmp_path / "chain.csv"
    for frame in (
        pl.read_csv(path, try_parse_dates=True),
        pd.read_csv(path, parse_dates=["expiry"], index_col="strike"),
    ):
        assert_frame_equal(core(js.read_quotes(frame)), expected)


def test_morning_and_evening_settlement_stay_apart(read):
    quotes = read(cboe(roots=("SPX", "SPXW")))
    assert (len(quotes), quotes.dropped) == (104, {})
    assert_allclose(365 * 24 * np.diff(quotes.curve.times)[::2], 6.5)
    assert_allclose(quotes.table["implied_vol"], 0.2, atol=1e-4)


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("2024-04-19,5050,call,0,0", "no bid and no ask"),
        ("2024-04-19,7000,call,0,0.05", "no bid"),
        ("2024-04-19,5050,call,130,120", "crossed: bid above ask"),
        ("2024-04-19,5050,call,-1,120", "negative price"),
        ("2024-04-19,5050,call,abc,120", "no readable price"),
        ("2024-04-19,5050,future,1,2", "no readable option type"),
        ("2024-04-19,total,call,1,2", "no readable strike"),
        ("soon,5050,call,1,2", "no readable expiry"),
        ("2024-03-01,5050,call,1,2", "expired"),
        ("2024-04-19,2600,call,2390,2391", "outside the no-arbitrage bounds"),
        ("2024-04-19,5550,call,410,411", "wild: arbitrage against its neighbours"),
        ("2024-04-19,5050,put,1,2", "wild: arbitrage against its neighbours"),
        ("2024-04-19,5700,call,41,42", "wild: arbitrage against its neighbours"),
        ("2024-04-19,5000,call,1,900", "second quote for the same option"),
        ("2026-04-17,5000,call,700,710", "no forward for its expiry"),
    ],
)
def test_a_bad_row_is_counted_and_changes_nothing_else(read, row, reason):
    quotes = quietly(read, plain() + f"{TODAY},5000,{row}\n")
    assert quotes.dropped == {reason: 1}
    assert_frame_equal(core(quotes), core(read(plain())))


def test_stale_and_wild_pairs_do_not_move_the_forward(read):
    frame = pl.DataFrame(list(rows()), schema=["expiry", "strike", "is_call", "bid", "ask"], orient="row")
    error = pl.col("strike").replace_strict({4400: 3.0, 4500: 2.5, 5500: 300.0}, default=0.0) * pl.col("is_call")
    quotes = js.read_quotes(frame.with_columns(pl.col("bid", "ask") + error), spot=5000, date=TODAY)
    assert quotes.dropped == {"wild: arbitrage against its neighbours": 2}
    assert_allclose(quotes.table["forward"], 5000 * np.exp(0.03 * quotes.table["expiry"].to_numpy()), atol=0.01)


def test_implied_volatilities_are_enough():
    frame = pl.DataFrame({"strike": [90, 110], "expiry": [0.5, 0.5], "implied_vol": [25.0, 20.0]})
    quotes = js.read_quotes(frame, spot=100, curve=0.03, dividend=0.0)
    expected = np.exp(-0.015) * black(100 * np.exp(0.015), np.array([90, 110]), np.array([0.0625, 0.04]) / 2, [0, 1])
    assert_allclose(quotes.table["price"], expected, rtol=1e-13)
    assert "Volatilities are in percent." in quotes.notes


def test_a_rate_typed_in_percent(read):
    with pytest.warns(UserWarning, match=r"curve 5\.3 is read as 5\.3%"):
        assert_allclose(read(plain(), curve=5.3).curve.rates, 0.053)
    assert_allclose(read(plain(), curve="0.5%").curve.rates, 0.005)


def only(kind):
    return "\n".join(line for line in plain().splitlines() if kind in line or "strike" in line)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        (b"\x89PNG\0\0\0\rIHDR\1\2\3\4\5\6\7\1\2\3\4\5", {}, "not a text file"),
        (plain().replace("strike", "level"), {}, "no column for the strike.*--column"),
        (plain(), {"columns": {"strike": "level"}}, "no column 'level'"),
        (plain().replace("date,", "note,"), {}, "--date"),
        (plain().splitlines()[0], {}, "no usable quote"),
        (plain(), {"date": "2030-01-01"}, "no usable quote. Dropped: 52 expired"),
        (plain(), {"spot": 50}, "spot is 50, but"),
        (plain(), {"curve": 0.5}, "decimal or a percentage"),
        (plain(), {"expiry": "30d"}, "several expiries"),
        (plain().replace("2024-03-05", "2024-03-04", 9), {}, "2 days.*--date"),
        (plain().replace("2024-03-05", "05/03/2024"), {}, "day-first or month-first"),
        (plain().replace(",4500,", ",4,500,", 1), {}, "line 4 has more cells"),
        (plain().replace(",4500,", ',"4500,', 1), {}, "line 4: a quotation mark"),
        (only("call"), {}, "--curve"),
    ],
    ids=range(15),
)
def test_errors_name_the_remedy(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_calls_alone_with_a_curve_and_a_dividend(read):
    assert_allclose(read(only("call"), curve=0.05, dividend=0.02).table["implied_vol"], 0.2, atol=1e-4)
    with pytest.warns(UserWarning, match="no dividend is assumed"):
        read(only("call"), curve=0.05)


def test_a_missing_file():
    with pytest.raises(FileNotFoundError, match=r"no file nowhere\.csv"):
        js.read_quotes("nowhere.csv")


def test_select(read):
    quotes = read(plain())
    assert quotes.select(days=(7, 45)).table["expiry_date"].unique().to_list() == EXPIRIES[:1]
    assert set(quotes.select(moneyness=(1.0, 1.05)).table["strike"]) == {4800, 4900, 5000}
    assert quotes.select(min_price=100).table["price"].min() >= 100
    assert quotes.select(side="puts").dropped == {"not a put": 26}
    assert set(quotes.select(days=(None, 50), band=0.1).table["strike"]) == {4900, 5000, 5100}
    otm = quotes.select(side="otm").table
    assert len(otm) == 26
    assert (otm["call"] == (otm["strike"] > otm["forward"])).all()
    for options, message in [
        ({"side": "itm"}, "'otm'"),
        ({"days": 7}, "pair"),
        ({"days": (900, None)}, "Widen"),
    ]:
        with pytest.raises(ValueError, match=message):
            quotes.select(**options)

"""What the reader guesses from names, checked against the data: units, styles, calendars, hours and roots."""

import datetime as dt
import itertools
import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.cli import main
from tests.market.chains.test_misreadings import case, said
from tests.market.chains.test_reader import symbol
from tests.support import CASES, black, market_file, quietly

MORNING = 6.5 / 24


def options(expiry, days, *, root=None, spot=100.0, vol=0.15, rate=0.04, strikes=None):
    """Calls and puts at Black's prices, with US symbols if there is a root."""
    t = days / 365
    strikes = np.round(spot * (1 + vol * np.sqrt(t) * np.linspace(-1.5, 1.5, 7)), 2) if strikes is None else strikes
    rows = []
    for strike, call in itertools.product(map(float, strikes), (True, False)):
        price = float(np.exp(-rate * t) * black(spot * np.exp(rate * t), strike, vol**2 * t, call))
        row = {"expiry": expiry, "strike": strike, "type": "PC"[call], "bid": 0.999 * price, "ask": 1.001 * price}
        if root:
            name = symbol(root, dt.date.fromisoformat(expiry), call, 0)
            row["symbol"] = f"{name[:-8]}{round(1000 * strike):08d}"
        rows.append(row | {"spot": spot})
    return pl.DataFrame(rows)


def stamped(table, stamp, **columns):
    return table.with_columns(**{name: pl.lit(cell) for name, cell in {"date": stamp, **columns}.items()})


def assert_vols(quotes, vol, count, atol=1e-6):
    assert_allclose(quotes.table["implied_vol"], [vol] * count, atol=atol)


# The unit of the premiums


def coin_chain(name, index, in_coins, otm=False):
    """Thirty days at a volatility of 80%, with a forward 1% above the index."""
    rows, forward = [], 1.01 * index
    for strike, call in itertools.product(index * np.arange(0.7, 1.35, 0.1), (True, False)):
        strike = float(f"{strike:.4g}")
        price = float(black(forward, strike, 0.64 * 30 / 365, call)) / (forward if in_coins else 1)
        if not otm or call == (strike > forward):
            rows.append((name.format(f"{strike:g}-{'PC'[call]}"), 0.99 * price, 1.01 * price))
    table = pl.DataFrame(rows, ["symbol", "bid", "ask"], orient="row")
    return stamped(table, "2025-10-29T08:00:00Z", index_price=index, underlying_price=forward)


@pytest.mark.parametrize("otm", [False, True])
@pytest.mark.parametrize(
    ("name", "index", "in_coins"),
    [
        ("XRP-28NOV25-{}-USDT", 2.5, False),
        ("DOGE-28NOV25-{}-USDT", 0.2, False),
        ("ADA-28NOV25-{}-USDT", 1.0, False),
        ("XRP-251128-{}", 2.5, False),
        ("XRP-USD-251128-{}", 2.5, True),
        ("DOGE-USD-251128-{}", 0.2, True),
        ("XRP-28NOV25-{}", 0.4, True),
        ("ETH-28NOV25-{}", 4000.0, True),
    ],
)
def test_the_prices_show_the_unit_of_the_premiums(name, index, in_coins, otm):
    quotes = js.read_quotes(coin_chain(name, index, in_coins, otm))
    assert_vols(quotes, 0.8, 7 if otm else 14)
    assert quotes.warnings == ()


def test_a_coin_near_one_leaves_the_unit_open():
    with pytest.warns(UserWarning, match="do not show whether the premiums are in coins.*--column"):
        js.read_quotes(coin_chain("ADA-251128-{}", 1.1, False, otm=True))


@pytest.mark.parametrize("in_coins", [False, True])
def test_parity_shows_the_unit_of_a_coin_near_one(in_coins):
    table = coin_chain("ADA-28NOV25-{}", 1.02, in_coins)
    assert_vols(js.read_quotes(table), 0.8, 14)


def test_calls_alone_on_a_coin_take_the_unit_that_fits_better():
    table = coin_chain("XRP-28NOV25-{}", 0.55, True).filter(pl.col("symbol").str.ends_with("C"))
    with pytest.warns(UserWarning, match="taken to be in coins"):
        assert_vols(js.read_quotes(table), 0.8, 7)


def test_a_high_rate_is_no_unit():
    """At 35%, the discount factors are near one over the spot."""
    terms = {"spot": 1.5, "vol": 0.3, "rate": 0.35, "strikes": np.linspace(1.5, 2.7, 7)}
    table = pl.concat([options("2025-04-23", 365, **terms), options("2026-04-23", 730, **terms)])
    assert_vols(js.read_quotes(stamped(table, "2024-04-23"), exercise="european"), 0.3, 28)


@pytest.mark.parametrize("spot", [0.6, 1.5, 3.0, 20.0])
@pytest.mark.parametrize("kept", [pl.lit(True), pl.col("type") == "C", (pl.col("type") == "C") == pl.col("above")])
def test_cheap_options_are_not_converted(spot, kept):
    table = options("2024-05-23", 30, spot=spot, vol=0.3).with_columns(above=pl.col("strike") > spot).filter(kept)
    quotes = js.read_quotes(stamped(table.drop("above"), "2024-04-23"), curve=0.04, dividend=0.0)
    assert_vols(quotes, 0.3, len(table))


def test_a_flat_wing_of_cheap_calls_is_not_converted():
    """As fractions of the spot, these would be fair prices at a volatility of about 100%."""
    table = pl.DataFrame({"strike": [130, 140, 150], "type": "C", "price": [0.05, 0.04, 0.03], "years": 0.2})
    assert quietly(js.read_quotes, table, spot=100, curve=0.0, dividend=0.0).table["price"].max() == 0.05


def test_premiums_in_the_underlying_without_any_symbol():
    quotes = case("chain_inverse_premiums.json", spot=2000, curve=0.04, dividend=0)
    assert_vols(quotes, 0.6, 14, atol=5e-4)
    assert said(quotes, "in units of the underlying")
    with pytest.raises(ValueError, match=r"units of the underlying.*--spot"):
        case("chain_inverse_premiums.json")


@pytest.mark.parametrize("perpetual", [True, False])
@pytest.mark.parametrize("spot", [None, 50000])
def test_premiums_in_coins_without_an_index(read, perpetual, spot):
    document = json.loads((CASES / "chain_coin_no_index.json").read_text())
    document["futures"] = document["futures"][: 2 + perpetual]
    quotes = quietly(read, json.dumps(document), spot=spot)
    assert_vols(quotes, 0.5, 28, atol=1e-3)
    assert_allclose(quotes.table["forward"].unique().sort(), [50396, 50940], rtol=1e-4)
    assert (quotes.spot == 50000) == (not said(quotes, "no spot")) == bool(perpetual or spot)


# The style


def test_a_fund_with_the_name_of_a_coin():
    table = options("2024-05-23", 27, root="BTC", spot=40.0).filter(pl.col("type") == "C")
    quotes = quietly(js.read_quotes, stamped(table, "2024-04-27"), curve=0.04, dividend=0.0)
    assert ("early_exercise" in quotes.table.columns, str(quotes.date)) == (True, "2024-04-26")
    with pytest.warns(UserWarning, match="European by the name BTC.*--exercise"):
        js.read_quotes(stamped(table.drop("symbol"), "2024-04-26", underlying="BTC"), curve=0.04, dividend=0.0)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "symbols"), [("BTC", True), ("BTC", False), ("XSP", True)])
def test_a_real_american_chain_under_another_name(name, symbols):
    table = pl.read_csv(market_file("american/SPY_2026-08-04.csv.gz"), infer_schema=False)
    renamed = table.with_columns(pl.col("ticker", "option").str.replace("SPY", name))
    quotes = quietly(js.read_quotes, renamed if symbols else renamed.drop("option"))
    assert_allclose(quotes.table["implied_vol"], quietly(js.read_quotes, table).table["implied_vol"])


# Calendars and hours


@pytest.mark.parametrize(("stamp", "days"), [("2024-07-04 17:30", 78), ("2024-07-09 09:15", 73)])
def test_the_date_stands_outside_the_us(read, stamp, days):
    table = options("2024-09-20", days, spot=5000.0)
    quotes = read(f"Date: {stamp}\n" + table.with_columns(underlying=pl.lit("SX5E")).write_csv())
    assert str(quotes.date) == stamp[:10]
    assert_vols(quotes, 0.15, 14)
    with pytest.warns(UserWarning, match="Nothing shows where these options trade.*--date"):
        assert str(read(f"Date: {stamp}\n" + table.write_csv()).date) == stamp[:10]


def test_hours_that_cannot_be_counted_are_reported():
    table = stamped(options("2024-07-10", 1, spot=5000.0), "2024-07-09 09:15", underlying="SX5E")
    with pytest.warns(UserWarning, match="stamped 09:15.*--column years"):
        js.read_quotes(table)


LEFT = (6 * 3600 - 5) / 86400


@pytest.mark.parametrize("place", ["title", "column", "second column"])
@pytest.mark.parametrize(
    ("stamp", "left"),
    [
        ("2024-04-23 10:00:05", LEFT),
        ("2024-04-23T14:00:05Z", LEFT),
        ("2024-04-23 10:00:05-04:00", LEFT),
        ("2024-04-23 19:30:05+05:30", LEFT),
        ("2024-04-23 16:00:05 CEST", LEFT),
        ("4/23/2024 9:00:05 AM CT", LEFT),
        ("2024-04-23 09:00:05 America/Chicago", LEFT),
        ("2024-04-23 15:00:05 Europe/London", LEFT),
        ("2024-04-23 15:00:00 US/Central", 0),
        ("2024-04-23 16:15:00", 0),
        ("2024-04-23 00:00:00", 0),
        ("2024-04-23T04:00:00Z", 0),
    ],
)
def test_the_time_of_the_quotes_counts(read, place, stamp, left):
    table = options("2024-04-24", 1 + left, root="SPXW", spot=5000.0)
    text = {
        "title": f"Date: {stamp}\n{table.write_csv()}",
        "column": stamped(table, stamp).write_csv(),
        "second column": stamped(table, "2024-04-23", quote_time=stamp).write_csv(),
    }
    quotes = read(text[place])
    assert str(quotes.date) == "2024-04-23"
    assert_vols(quotes, 0.15, 14)


@pytest.mark.parametrize(
    ("header", "time"), [("quote time (CT)", "09"), ("timestamp_gmt", "14"), ("timestamp (UTC+2)", "16")]
)
def test_a_zone_in_the_header(header, time):
    table = options("2024-04-24", 1 + LEFT, root="SPXW", spot=5000.0)
    table = table.with_columns(pl.lit(f"2024-04-23 {time}:00:05").alias(header))
    assert_vols(js.read_quotes(table), 0.15, 14)


def test_a_zone_in_the_header_of_a_column_of_times():
    table = options("2024-04-24", 1 + LEFT, root="SPXW", spot=5000.0)
    assert_vols(js.read_quotes(stamped(table, "2024-04-23", **{"time (CT)": "09:00:05"})), 0.15, 14)


@pytest.mark.parametrize(
    ("stamp", "expiry", "days"),
    [
        ("2024-07-03 13:15", "2024-07-05", 2),
        ("2024-11-29 10:00", "2024-12-02", 3.125),
        ("2024-12-24 14:00", "2024-12-26", 2),
        ("2024-11-22 13:00", "2024-11-25", 3.125),
    ],
)
def test_early_closes(stamp, expiry, days):
    assert_vols(js.read_quotes(stamped(options(expiry, days, root="SPXW", spot=5000.0), stamp)), 0.15, 14)


def test_a_stamp_whose_zone_is_in_doubt():
    table = options("2024-04-24", 1, root="SPXW", spot=5000.0)
    with pytest.warns(UserWarning, match="taken as those of 2024-04-22.*--date"):
        js.read_quotes(stamped(table, "2024-04-23 09:00:00"))
    assert_vols(js.read_quotes(stamped(table, "2024-04-23 09:00:00"), date="2024-04-23"), 0.15, 14)
    assert str(js.read_quotes(stamped(table, "2024-04-23 09:00:00 ET")).date) == "2024-04-22"
    with pytest.warns(UserWarning, match="'Chicago' after the time of the quotes is no known time zone"):
        js.read_quotes(stamped(table, "2024-04-23 15:00:00 Chicago"))


def test_a_stamp_with_morning_settlement_and_options_of_that_day():
    parts = [options("2024-04-18", LEFT, root="SPXW"), options("2024-04-19", 1 + LEFT - MORNING, root="SPX")]
    table = stamped(pl.concat(parts), "2024-04-18", time="10:00:05")
    quotes = js.read_quotes(table)
    assert quotes.dropped == {"expired": 14}
    assert_vols(quotes, 0.15, 14)
    assert_allclose(js.read_quotes(table, date="2024-04-17").curve.times, np.array([1, 2 - MORNING]) / 365)


def test_whole_days_in_a_column_of_years_do_not_hide_the_stamp():
    table = stamped(options("2024-04-24", 1 + LEFT, root="SPXW"), "2024-04-23 10:00:05", years=1 / 365)
    assert_vols(js.read_quotes(table), 0.15, 14)


def test_a_saturday_after_good_friday():
    quotes = js.read_quotes(stamped(options("2014-04-19", 7 - MORNING, root="SPX"), "2014-04-10"))
    assert_vols(quotes, 0.15, 14)


# Roots


@pytest.mark.parametrize("root", ["CBTX", "QRS"])
@pytest.mark.parametrize("stated", [False, True])
def test_a_root_beside_its_weekly_twin_settles_at_the_open(root, stated):
    strikes = range(96, 105)
    parts = [
        options("2025-03-21", 4 - MORNING, root=root, strikes=strikes),
        options("2025-03-21", 4, root=f"{root}W", strikes=strikes),
        options("2025-06-20", 95 - MORNING, root=root, strikes=strikes),
    ]
    quotes = js.read_quotes(stamped(pl.concat(parts), "2025-03-17", **({"underlying": root} if stated else {})))
    assert_vols(quotes, 0.15, 54)
    assert "early_exercise" not in quotes.table.columns


def under_roots(*parts, stamp="2025-03-17"):
    """A chain with a column of roots and no symbols, from the root, expiry, days and spot of each part."""
    tables = (
        stamped(options(expiry, days, spot=spot, strikes=range(96, 105)), stamp, root=root).drop("spot")
        for root, expiry, days, spot in parts
    )
    return js.read_quotes(pl.concat(tables), spot=100, exercise="european")


@pytest.mark.parametrize("stamp", ["2025-03-17", "2025-03-17 15:00 CT"])
@pytest.mark.parametrize("roots", [("ES", "EW1"), ("OZN", "ZN1"), ("TXO", "TX1"), ("PETR4", "PETRW"), ("HSI", "HSIW")])
def test_weekly_roots_of_other_markets(roots, stamp):
    quotes = under_roots((roots[0], "2025-04-17", 31, 100.0), (roots[1], "2025-04-04", 18, 100.0), stamp=stamp)
    assert_vols(quotes, 0.15, 36)


def test_prices_show_an_adjusted_root_without_symbols():
    quotes = under_roots(("LBTYA", "2025-04-17", 31, 100.0), ("LBTA1", "2025-04-17", 31, 103.0))
    assert quotes.dropped == {"adjusted contract": 18}
    assert_vols(quotes, 0.15, 18)


def test_twins_in_an_unknown_market():
    with pytest.warns(UserWarning, match="morning and evening options.*am_settlement"):
        quotes = under_roots(("QRS", "2025-04-17", 31 - MORNING, 100.0), ("QRSW", "2025-04-17", 31, 100.0))
    assert_vols(quotes, 0.15, 36)
    with pytest.raises(ValueError, match="mixes the underlyings CRO, CROW"):
        under_roots(("CRO", "2025-04-17", 31, 100.0), ("CROW", "2025-04-17", 31, 100.5))


def test_two_stocks_are_no_twins():
    parts = [options("2025-03-21", 4, root=root, spot=x, strikes=[38, 40, 42]) for root, x in [("DO", 38), ("DOW", 41)]]
    with pytest.raises(ValueError, match="mixes the underlyings DO, DOW"):
        js.read_quotes(stamped(pl.concat(parts).drop("spot"), "2025-03-17"))


@pytest.mark.parametrize("stated", [False, True])
def test_an_adjusted_root_that_lost_a_letter(stated):
    plain, adjusted = (options("2025-06-20", 95, root=root, spot=x) for root, x in [("LBTYA", 40.0), ("LBTA1", 46.0)])
    table = stamped(pl.concat([plain, adjusted]), "2025-03-17", spot=40, **({"underlying": "LBTYA"} if stated else {}))
    quotes = js.read_quotes(table, exercise="european")
    assert quotes.dropped == {"adjusted contract": 14}
    assert_vols(quotes, 0.15, 14)
    with pytest.warns(UserWarning, match="LBTA1 is an adjusted contract"):
        js.read_quotes(stamped(adjusted, "2025-03-17"), exercise="european")


# Layouts


@pytest.mark.parametrize("name", ["tos_two_lasts", "contract_month", "strike_named_in_upper_row"])
def test_layouts_of_one_chain(name):
    quotes = case(f"chain_{name}.csv")
    assert (str(quotes.date), quotes.dropped) == ("2030-01-02", {})
    assert_vols(quotes, 0.3, 28, atol=5e-4)
    assert_allclose(quotes.table["forward"].unique().sort(), [100.79, 101.88], atol=0.01)
    assert said(quotes, "third Friday") == (name == "contract_month")
    assert said(quotes, "no spot") == (name != "tos_two_lasts")


def test_symbols_that_hold_another_separator():
    quotes = case("chain_two_symbol_columns.csv")
    assert_vols(quotes, 0.2, 14, atol=1e-4)
    assert_allclose(quotes.table["forward"], 5094.0, atol=0.05)


@pytest.mark.parametrize("months", [("203003", "203006"), ("Mar 2030", "Jun 2030"), ("MAR30", "JUN30")])
def test_spellings_of_contract_months(read, months):
    text = (CASES / "chain_contract_month.csv").read_text().replace("LTD", "expiry")
    quotes = quietly(read, text.replace("2030-03", months[0]).replace("2030-06", months[1]))
    assert_allclose(365 * quotes.curve.times, [72, 170])


@pytest.mark.parametrize(
    ("months", "message"), [(("Mar-15", "Jun-21"), "no readable expiry"), (("3003", "3006"), "years with months")]
)
def test_months_that_may_be_days_are_refused(read, months, message):
    text = (CASES / "chain_contract_month.csv").read_text().replace("LTD", "expiry")
    with pytest.raises(ValueError, match=message):
        read(text.replace("2030-03", months[0]).replace("2030-06", months[1]))


def test_a_given_expiry_does_not_merge_unreadable_ones(read):
    text = (CASES / "chain_contract_month.csv").read_text().replace("2030-03", "H0").replace("2030-06", "M0")
    with pytest.raises(ValueError, match="would merge"):
        read(text, expiry="2030-03-15")


@pytest.mark.parametrize(("name", "columns"), [("Strike", None), ("Basis", {"strike": "Basis"})])
def test_a_header_of_two_rows(read, name, columns):
    table = options("2024-05-23", 30)
    pairs = table.filter(type="C").join(table.filter(type="P"), on="strike")
    body = pairs.select("bid", "ask", "strike", "bid_right", "ask_right").write_csv(include_header=False)
    quotes = read(f"Calls,,{name},Puts,\nBid,Ask,,Bid,Ask\n{body}", spot=100, expiry="30d", columns=columns)
    assert_vols(quotes, 0.15, 14)


def test_only_an_ambiguous_price_that_is_needed_stops_a_file(read):
    text = stamped(options("2024-05-23", 30), "2024-04-23", last=1.0, LAST=2.0).write_csv()
    assert_vols(read(text), 0.15, 14)
    with pytest.raises(ValueError, match="hold the last"):
        read(text.replace("bid,ask", "volume,size"))


@pytest.mark.parametrize(
    "text",
    [
        (CASES / "surface_fx_by_delta.csv").read_text(),
        "Delta,10,25,50,75,90\n1M,9,8.5,8,8.2,8.6\n3M,9,8.6,8.2,8.4,8.8\n",
        "Tenor,10DP,25DP,ATM,25DC\n1M,9,8.5,8,8.2\n",
        "days,delta,impl_volatility\n30,25,0.2\n30,50,0.19\n",
    ],
    ids=range(4),
)
def test_quotes_by_delta_are_refused_as_such(read, text):
    with pytest.raises(ValueError, match="quotes by delta are not read"):
        read(text, spot=50, curve=0.0, dividend=0.0)


@pytest.mark.parametrize(("stamp", "days"), [("2014-04-10", 7 - MORNING), ("2014-04-10 10:00:05", 7 - MORNING + LEFT)])
def test_the_written_table_keeps_its_times(tmp_path, stamp, days):
    stamped(options("2014-04-19", days, root="SPX"), stamp).write_csv(tmp_path / "chain.csv")
    with pytest.raises(SystemExit, match="0"):
        main(["quotes", str(tmp_path / "chain.csv"), "--out", str(tmp_path / "clean.csv")])
    assert_vols(js.read_quotes(tmp_path / "clean.csv"), 0.15, 14)


@pytest.mark.parametrize(("name", "above"), [("tos_two_lasts", 6), ("strike_named_in_upper_row", 1)])
def test_puts_on_the_left(read, name, above):
    """The second file keeps its upper row, which then has the labels the wrong way round."""
    rows = (CASES / f"chain_{name}.csv").read_text(encoding="utf-8").splitlines()
    mirrored = [",".join(row.split(",")[::-1]) for row in rows[above:]]
    quotes = quietly(read, "\n".join(rows[:above] + mirrored))
    assert_vols(quotes, 0.3, 28, atol=5e-4)
    assert said(quotes, "labels say otherwise") == (above == 1)

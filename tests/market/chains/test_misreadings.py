"""The kinds of misreading: options that vanish, columns that mislead or disagree, stale runs and loose rates."""

import datetime as dt
import io
import itertools
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxsir as js
from jaxsir.market.chains.outliers import _heaviest_convex
from tests.market.chains.test_layouts import PAIRS, QUOTES, frame, lines, workbook
from tests.market.chains.test_reader import EXPIRIES, TODAY, cboe, core, only, plain, symbol
from tests.support import CASES, black, market_file, quietly


def case(name, **options):
    return quietly(js.read_quotes, CASES / name, **options)


def said(quotes, words):
    return any(words in text for text in quotes.warnings)


def with_column(name, values):
    cells = pl.Series(name, list(itertools.islice(itertools.cycle(values), len(QUOTES))))
    return frame().with_columns(cells)


# Nothing vanishes


def test_sibling_lists_are_joined():
    quotes = case("schwab_map.json")
    assert (len(quotes), quotes.dropped) == (6, {})
    assert_allclose(quotes.table.select("expiry", "implied_vol"), [[90 / 365, 0.25]] * 6, atol=1e-3)


def by_keys():
    """The type, the expiry and the strike are keys. The underlying's bid is not an option's."""
    tree = {}
    for e, k, c, b, a in QUOTES:
        tree.setdefault("calls" if c else "puts", {}).setdefault(str(e), []).append({"strike": k, "bid": b, "ask": a})
    return {"date": str(TODAY), "spot": 5000, "bid": 4999, **tree}


def per_expiry():
    def side(expiry, call):
        return [{"strike": k, "bid": b, "ask": a} for e, k, c, b, a in QUOTES if (e, c) == (expiry, call)]

    options = [{"expirationDate": str(e), "calls": side(e, True), "puts": side(e, False)} for e in EXPIRIES]
    quote = {"regularMarketPrice": 5000, "regularMarketTime": 1709672400, "bid": 4999}
    return {"optionChain": {"result": [{"quote": quote, "options": options}]}}


def per_strike():
    def side(quote):
        return {"bidprice": quote[0], "askPrice": quote[1], "underlyingValue": 5000}

    data = [{"strikePrice": k, "expiryDate": f"{e:%d-%b-%Y}", "CE": side(c), "PE": side(p)} for e, k, c, p in PAIRS]
    return {"records": {"data": data, "timestamp": "05-Mar-2024 15:30:00"}}


@pytest.mark.parametrize(
    "document", [by_keys, per_expiry, per_strike, lambda: json.loads(pd.read_csv(io.StringIO(plain())).to_json())]
)
def test_shapes_of_json(read, document):
    quotes = read(json.dumps(document()))
    assert (quotes.date, quotes.spot, quotes.dropped) == (TODAY, 5000, {})
    assert_frame_equal(core(quotes), core(read(plain())))


def test_a_field_that_one_record_lacks_is_not_the_underlyings(read):
    document = by_keys()
    del document["calls"][str(EXPIRIES[0])][0]["bid"]
    assert read(json.dumps(document)).dropped == {"no bid": 1}


def test_sheets_and_headings_give_types_expiries_and_days(read, tmp_path):
    head, expected = ["Strike", "Bid", "Ask"], core(read(plain()))

    def block(expiry, call):
        body = ([k, b, a] for e, k, c, b, a in QUOTES if (e, c) == (expiry, call))
        return [["Calls" if call else "Puts"], head, *body]

    sheets = {str(e): block(e, True) + block(e, False) for e in EXPIRIES}
    assert_frame_equal(core(quietly(read, workbook(sheets), date=TODAY, spot=5000)), expected)
    stacked = (row for e in EXPIRIES for row in [[f"Expiry: {e}"], *sheets[str(e)]])
    assert_frame_equal(core(read(lines(",".join(map(str, row)) for row in stacked), date=TODAY, spot=5000)), expected)

    undated = frame().drop("date")
    days = {day: [undated.columns, *undated.rows()] for day in ("2024-03-05", "2024-03-06")}
    (tmp_path / "days.xlsx").write_bytes(workbook(days))
    assert [(str(q.date), len(q)) for q in quietly(js.read_panel, tmp_path / "days.xlsx")] == [(x, 52) for x in days]


def test_a_sheet_that_is_not_understood_is_counted(read):
    other = [["a", "b", "c", "d", "e", "f", "g"], *([i] * 7 for i in range(5))]
    sheets = {"Chain": [frame().columns, *frame().rows()], "More": other, "Notes": [["Simulated, for a test"]]}
    with pytest.warns(UserWarning, match="2 of its 3 sheets.*'More', 'Notes'"):
        assert read(workbook(sheets)).dropped == {"on a sheet whose columns are not known": 5}


def test_downloads_of_two_days_in_one_file(tmp_path):
    (path := tmp_path / "two.csv").write_text(cboe() + cboe("March 6, 2024 at 5:34 PM EST").replace(" 5000", " 5001"))
    assert [(q.date.day, q.spot, len(q), q.dropped) for q in js.read_panel(path)] == [
        (5, 5000, 52, {}),
        (6, 5001, 52, {}),
    ]


def test_the_last_snapshot_of_a_day_counts(read):
    early = frame().with_columns(
        pl.col("bid", "ask") + 9, date=pl.lit(f"{TODAY} 10:00 AM"), spot=pl.lit(5010, pl.Int64)
    )
    quotes = js.read_quotes(pl.concat([frame().with_columns(date=pl.lit(f"{TODAY} 3:45 PM")), early]))
    assert (quotes.spot, quotes.dropped) == (5000, {"quoted again later that day": 52})
    assert_frame_equal(core(quotes), core(read(plain())))


def crypto(root, moment, index, in_coins):
    expiry = dt.datetime(2024, 4, 26, 8, tzinfo=dt.UTC)
    t, forward = (expiry - moment) / dt.timedelta(days=365), 1.001 * index
    for k in (round(index * x) for x in (0.96, 0.98, 1.02, 1.04)):
        x = black(forward, k, 0.36 * t, k > index) / (forward if in_coins else 1)
        name = f"{root}-26APR24-{k}-{'PC'[k > index]}"
        yield f"{name},{0.99 * x},{1.01 * x},{index},{forward},{1e3 * moment.timestamp():.0f}"


CRYPTO = "instrument_name,best_bid_price,best_ask_price,index_price,underlying_price,timestamp"


@pytest.mark.parametrize(
    ("root", "index", "in_coins"), [("BTC", 64000, True), ("SOL_USDC", 150, False), ("BTC", 64000, False)]
)
def test_each_day_of_a_crypto_file_has_its_own_index_and_hour(tmp_path, root, index, in_coins):
    days = [
        (dt.datetime(2024, 4, 21, 22, tzinfo=dt.UTC), index),
        (dt.datetime(2024, 4, 24, 3, tzinfo=dt.UTC), 1.02 * index),
    ]
    (path := tmp_path / "chain.csv").write_text(lines(CRYPTO, *(crypto(root, *day, in_coins) for day in days)))
    for quotes, (moment, spot) in zip(js.read_panel(path), days, strict=True):
        assert (quotes.date, quotes.spot, len(quotes)) == (moment.date(), spot, 4)
        assert_allclose(quotes.table["implied_vol"], 0.6, rtol=1e-9)


# Columns


@pytest.mark.parametrize("first", ["ticker", "option"])
def test_a_name_that_comes_twice(read, first):
    names = (("SPX", symbol("SPXW", e, c, k))[:: 1 if first == "ticker" else -1] for e, k, c, *_ in QUOTES)
    body = (f"{x},{y},{k},{b},{a},4999.5,{TODAY}" for (x, y), (_, k, _, b, a) in zip(names, QUOTES, strict=True))
    quotes = read(lines("Symbol,Symbol,Strike,Bid,Ask,Bid,Date", body), spot=5000)
    assert_frame_equal(core(quotes), core(read(plain())))


def test_names_that_a_data_frame_made_unique(read):
    text = cboe().split("\n", 3)[3]
    for table in (pd.read_csv(io.StringIO(text)), pl.read_csv(io.StringIO(text))):
        assert_frame_equal(core(js.read_quotes(table, date=TODAY, spot=5000)), core(read(plain())))


def test_one_symbol_for_both_halves(read):
    body = (f"{symbol('SPXW', e, True, k)},{c[0]},{c[1]},{p[0]},{p[1]}" for e, k, c, p in PAIRS)
    quotes = read(lines("symbol,call_bid,call_ask,put_bid,put_ask", body), date=TODAY, spot=5000)
    assert_frame_equal(core(quotes), core(read(plain())))


def test_each_half_has_its_own_strikes(read):
    calls, puts = PAIRS[:13], PAIRS[12::-1]
    body = (f"{p[1]},{p[3][0]},{p[3][1]},{c[1]},{c[2][0]},{c[2][1]}" for c, p in zip(calls, puts, strict=True))
    quotes = read(
        lines("Puts,,,Calls,,", "Strike,Bid,Ask,Strike,Bid,Ask", body), date=TODAY, spot=5000, expiry=EXPIRIES[0]
    )
    assert_allclose(quotes.table["implied_vol"], [0.2] * 26, atol=1e-4)


def test_a_day_under_an_unknown_name(read):
    quotes = read(plain().replace("date,", "session_date,"))
    assert (quotes.date, "'session_date' gives the date" in " ".join(quotes.notes)) == (TODAY, True)
    both = plain().replace("date,", "when,") + plain().replace("03-05", "03-06").split("\n", 1)[1]
    with pytest.raises(ValueError, match="2 days"):
        read(both)
    traded = with_column("when", [dt.date(2024, 3, day) for day in (5, 1, 4)]).drop("date")
    with pytest.warns(UserWarning, match="taken from the latest trade, 2024-03-05"):
        assert len(js.read_quotes(traded)) == 52


def test_a_trade_date_may_be_each_options_last():
    traded = with_column("trade_date", [dt.date(2024, 3, day) for day in (5, 1, 4)]).drop("date")
    with pytest.warns(UserWarning, match="taken from the latest trade, 2024-03-05"):
        assert len(js.read_quotes(traded)) == 52


def test_another_date_is_not_the_expiry_and_t_may_be_days(read):
    days = (pl.col("expiry") - pl.col("date")).dt.total_days()
    table = with_column("reviewed", [dt.date(2024, 6, 3), dt.date(2024, 7, 1)]).with_columns(T=days).drop("expiry")
    assert_frame_equal(core(js.read_quotes(table)), core(read(plain())))


def test_a_few_days_under_the_name_t():
    table = frame().filter(pl.col("expiry") == EXPIRIES[0]).drop("expiry", "date").with_columns(T=45)
    with pytest.warns(UserWarning, match="--column days=T"):
        js.read_quotes(table)


def test_an_evening_in_new_york_is_the_next_day_in_utc():
    table = frame().with_columns(date=pl.lit("2024-03-06T00:15:00Z"), underlying=pl.lit("SPXW"))
    assert js.read_quotes(table).date == TODAY


def test_orats_and_a_french_monitor():
    for name, spot, vol in [("orats.csv", 100, 0.25), ("omon_french.csv", 4000, 0.2)]:
        quotes = case(name)
        assert (quotes.date, len(quotes), quotes.dropped) == (dt.date(2025, 1, 2), 10, {})
        assert_allclose(quotes.spot, spot, rtol=1e-4)
        assert_allclose(quotes.table.select("expiry", "implied_vol"), [[90 / 365, vol]] * 10, atol=5e-4)
    assert_allclose(quotes.curve.rates, 0.04, rtol=1e-12)


def test_optionmetrics_symbols():
    """The monthly options are dated to Saturday, and settle on Friday morning. The weekly ones do not."""
    today, table = dt.date(2014, 1, 2), []
    for root, day, days in [("SPX", 18, 15 - 6.5 / 24), ("SPXW", 17, 15)]:
        for k, call in itertools.product(range(1750, 1900, 25), (True, False)):
            x = black(1830, k, 0.0225 * days / 365, call)
            table.append(
                (f"{root} 1401{day}{'PC'[call]}{k}000", today, dt.date(2014, 1, day), "PC"[call], 1000 * k, x, x)
            )
    names = ["symbol", "date", "exdate", "cp_flag", "strike_price", "best_bid", "best_offer"]
    for columns in (names, [*names[:2], *names[-2:]]):
        quotes = js.read_quotes(pl.DataFrame(table, schema=names, orient="row")[columns], spot=1830)
        assert_allclose(365 * quotes.curve.times, [15 - 6.5 / 24, 15])
        assert_allclose(quotes.table["implied_vol"], [0.15] * 24, atol=1e-9)


@pytest.mark.parametrize(
    ("ticker", "types", "american"),
    [
        ("SPXL", "CP", True),
        ("ETHA", "CP", True),
        ("CACC", "CP", True),
        ("VIXY", "CP", True),
        ("$SPX.X", "CP", False),
        ("INFY", ("CE", "PE"), False),
    ],
)
def test_a_style_goes_by_the_whole_ticker(ticker, types, american):
    table = frame().filter(pl.col("expiry") == EXPIRIES[0], (pl.col("type") == "call") == (pl.col("strike") > 5000))
    table = table.with_columns(pl.col("type").replace(["call", "put"], list(types)), underlying=pl.lit(ticker))
    assert ("early_exercise" in js.read_quotes(table, curve=0.05, dividend=0.02).table.columns) == american


def test_other_underlyings_and_adjusted_contracts(read):
    with pytest.raises(ValueError, match="mixes the underlyings SPX, XSP"):
        read(cboe(roots=("SPXW", "XSP")))
    assert read(cboe(roots=("XSP", "XSP1"))).dropped == {"adjusted contract": 52}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("multiplier", [100, 10]),
        ("ccy", ["USD", "EUR"]),
        ("nonStandard", [False, True]),
        ("settlementType", ["A", "P"]),
        ("payoff", ["vanilla", "binary"]),
        ("secid", [108105, 109820]),
        ("price_scale", [100]),
        ("side", ["C", "C", "P"]),
        ("mid", [1e4]),
        ("price_date", ["2024-03-04"]),
        ("r", [0.15]),
    ],
)
def test_a_column_that_could_change_the_meaning_is_named(name, values):
    with pytest.warns(UserWarning, match=f"'{name}'"):
        js.read_quotes(with_column(name, values))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("multiplier", [100]),
        ("currency", ["USD"]),
        ("nonStandard", [False]),
        ("inTheMoney", [True, False]),
        ("exch", ["C"]),
    ],
)
def test_a_harmless_column_is_not(name, values):
    assert js.read_quotes(with_column(name, values)).warnings == ()


def test_what_tells_two_quotes_apart_is_named():
    both = pl.concat([with_column("venue", ["A"]), with_column("venue", ["B"]).with_columns(pl.col("ask") + 1)])
    with pytest.warns(UserWarning, match=r"more than once.*'venue' \(A, B\)"):
        js.read_quotes(both)


def test_a_symbol_that_disagrees_with_its_columns():
    table = frame().with_columns(
        symbol=pl.Series([symbol("SPXW", e, c, k + 50 * (k == 5000)) for e, k, c, *_ in QUOTES])
    )
    with pytest.warns(UserWarning, match="strike of 4 options is not that of their symbols"):
        assert 5050.0 not in js.read_quotes(table).table["strike"]


# Days


@pytest.mark.parametrize("name", ["weekend_days.csv", "weekend_plain.csv"])
def test_a_weekend_has_fridays_quotes(name):
    quotes = case(name)
    assert (str(quotes.date), said(quotes, "'T_years' disagrees")) == ("2025-01-10", name == "weekend_days.csv")
    assert_allclose(quotes.table.select("expiry", "implied_vol"), [[7 / 365, 0.4]] * 10, atol=4e-3)
    assert_allclose(case(name, date="2025-01-12").curve.times, 5 / 365)


def test_the_advice_on_a_time_column_works():
    assert_allclose(case("weekend_days.csv", columns={"years": "T_years"}).curve.times, 0.010959)


@pytest.mark.parametrize(
    ("stamp", "day"),
    [
        ("March 29, 2024 at 1:00 PM EDT", "2024-03-28"),  # Good Friday
        ("2024-03-11 13:45 UTC", "2024-03-11"),  # New York had gone on to summer time
        ("2024-03-08 13:45 UTC", "2024-03-07"),
        ("2024-03-08T20:15:00+05:30", "2024-03-08"),
    ],
)
def test_zones_and_holidays(read, stamp, day):
    assert str(quietly(read, cboe(stamp)).date) == day


def test_a_panel_leaves_out_the_weekends_copy_of_friday(tmp_path):
    for day in ("08", "09", "11"):
        (tmp_path / f"{day}.csv").write_text(plain().replace("03-05", f"03-{day}"))
    with pytest.warns(UserWarning, match=r"09\.csv: the market was shut"):
        assert [quotes.source for quotes in js.read_panel(tmp_path)] == ["08.csv", "11.csv"]


# Stale quotes and loose rates


def test_a_run_of_stale_calls():
    quotes = case("stale_calls.csv")
    assert quotes.table.filter("call")["strike"].min() == 45
    assert quotes.dropped == {"wild: arbitrage against its neighbours": 3}
    assert_allclose([quotes.table["forward"][0], quotes.curve.rates[0]], [104, -np.log(0.96)], rtol=1e-4)


@pytest.mark.parametrize(("call", "old_forward"), [(True, 75), (True, 135), (False, 70), (False, 130)])
def test_stale_quotes_may_be_the_majority(call, old_forward):
    fresh, far = np.arange(75.0, 135, 5), np.arange(20.0, 72, 2) if call else np.arange(140.0, 192, 2)
    strike, calls = np.tile(np.r_[fresh, far], 2), np.repeat([True, False], len(fresh) + len(far))
    stale = (calls == call) & np.isin(strike, far)
    price = 0.96 * black(np.where(stale, old_forward, 104.0), strike, 0.09, calls)
    table = pl.DataFrame({"strike": strike, "is_call": calls, "bid": 0.999 * price, "ask": 1.001 * price})
    quotes = js.read_quotes(table.with_columns(years=1.0), spot=100)
    assert_allclose(quotes.table.select("forward", "discount").row(0), [104, 0.96], rtol=1e-9)
    assert len(quotes) == (~stale).sum()
    assert_allclose(quotes.table["implied_vol"], 0.3, atol=1e-6)


def test_parity_tells_a_stale_run_at_the_money():
    strike, calls = np.tile(np.arange(4200.0, 5850, 50), 2), np.repeat([True, False], 33)
    stale = calls & (abs(strike - 5050) <= 100)
    price = 0.98 * black(np.where(stale, 4850.0, 5050.0), strike, 0.012, calls)
    table = pl.DataFrame({"strike": strike, "is_call": calls, "bid": price - 0.2, "ask": price + 0.2})
    quotes = js.read_quotes(table.with_columns(years=0.3), spot=5000)
    assert_allclose(quotes.table["implied_vol"], [0.2] * 61, atol=1e-6)


def test_the_largest_consistent_set_against_trying_all():
    draw, strike = np.random.default_rng(0), np.arange(80.0, 125, 5)

    def consistent(kept, low, high):
        k = np.r_[strike[kept[0]] - 1e6, strike[kept], strike[kept[-1]] + 1e6]
        ask = np.r_[high[kept[0]] + 1e6, high[kept], high[kept[-1]]]
        spreads = (low[j] <= high[i] and low[i] - high[j] <= strike[j] - strike[i] for i, j in itertools.pairwise(kept))
        return all(spreads) and all(
            low[j] <= np.interp(k[i + 1], k[[i, i + 2]], ask[[i, i + 2]]) + 1e-3 for i, j in enumerate(kept)
        )

    for _ in range(10):
        mid = black(100.0, strike, 0.04) + draw.normal(0, 4, 9) * (draw.random(9) < 0.5)
        low, high, weight = mid - 0.2, mid + 0.2, draw.random(9)
        subsets = (list(x) for n in range(2, 10) for x in itertools.combinations(range(9), n))
        best = max(weight[x].sum() for x in subsets if consistent(x, low, high))
        assert_allclose(weight[_heaviest_convex(strike, low, high, weight)].sum(), best)


@pytest.mark.slow
def test_the_stale_runs_of_a_real_chain():
    table = quietly(js.read_quotes, market_file("american/AAPL_2026-02-11.csv")).table
    december = table.filter(expiry_date=dt.date(2026, 12, 18))
    assert len(december.filter("call", pl.col("strike").is_between(200, 400))) >= 32
    assert_allclose(december["forward"], 288, atol=1.5)


def test_rates_that_the_quotes_do_not_determine_are_pooled():
    quotes = case("narrow_strikes.csv")
    assert said(quotes, "give or take")
    assert_allclose(quotes.curve.rates, 0.04, atol=0.015)
    assert np.ptp(quotes.curve.rates) < 1e-12


def test_the_files_own_rate_and_yield_serve_where_parity_cannot(read):
    calls = pl.read_csv(io.StringIO(only("call"))).with_columns(r=5.0, q=pl.lit("2%"))
    assert_allclose(js.read_quotes(calls).table["implied_vol"], 0.2, atol=1e-4)
    with pytest.warns(UserWarning, match=r"rates are about 3\.00 points below"):
        assert_allclose(js.read_quotes(with_column("r", [0.02])).curve.rates, 0.05, atol=3e-5)

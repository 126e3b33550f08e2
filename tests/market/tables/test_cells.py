"""Seeded property tests of the parsers: whatever is written in a known way reads back, and nothing else crashes."""

import datetime as dt
import math

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsir.market.chains.symbols import parse_symbols
from jaxsir.market.tables.dates import parse_dates, parse_tenor, parse_time, readings
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.numbers import parse_numbers

DATES = st.dates(dt.date(2000, 1, 1), dt.date(2068, 12, 31))
TEXT = st.text(max_size=30) | st.text("0123456789.,-+/: eEdDmM%()CP", max_size=24)


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=8),
    st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]),
    st.sampled_from(["{}", "${}", "{} €"]),
)
def test_numbers(cents, marks, form):
    cells = [
        form.format(f"{c / 100:,.2f}".translate(str.maketrans(dict(zip(",.", marks, strict=True))))) for c in cents
    ]
    assert parse_numbers({"x": pl.Series(cells)}, ReadingLog(""))["x"].to_list() == [c / 100 for c in cents]


def test_an_ambiguous_number_follows_the_other_columns_or_is_refused():
    strikes = pl.Series(["4,025", "4,100"])
    assert parse_numbers({"k": strikes, "p": pl.Series(["1.5", "2"])}, ReadingLog(""))["k"].to_list() == [4025, 4100]
    assert parse_numbers({"k": strikes, "p": pl.Series(["1,5", "2"])}, ReadingLog(""))["k"].to_list() == [4.025, 4.1]
    with pytest.raises(ValueError, match="'4,025'"):
        parse_numbers({"k": strikes}, ReadingLog(""))


@given(
    DATES,
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%Y%m%d",
            "%d.%m.%Y",
            "%d-%b-%y",
            "%a %b %d %Y",
            "%B %d, %Y",
            "%Y/%m/%d 16:00",
            "%Y-%m-%dT04:00:00Z",
            "%d%b%Y",
        ]
    ),
)
def test_dates_that_are_never_in_doubt(date, form):
    assert readings(date.strftime(form)) == (date, date)


@given(st.lists(DATES, min_size=1, max_size=4), st.sampled_from(["%d/%m/%Y", "%m/%d/%y"]))
def test_a_date_in_doubt_is_right_or_refused(dates, form):
    texts = [date.strftime(form) for date in dates]
    if all(date.day <= 12 for date in dates) and any(date.day != date.month for date in dates):
        with pytest.raises(ValueError, match="day-first"):
            parse_dates(texts, None, ReadingLog(""))
    else:
        assert parse_dates(texts, None, ReadingLog("")) == dict(zip(texts, dates, strict=True))


@given(st.text("ABCDEFGHIJKLMNOPQRSTUVWXYZ", min_size=1, max_size=6), DATES, st.booleans(), st.integers(1, 399_999))
def test_symbols(root, date, call, quarters):
    strike, kind = quarters / 4, "PC"[call]
    spellings = [
        f"{root:<6}{date:%y%m%d}{kind}{250 * quarters:08d}",
        f".{root}{date:%y%m%d}{kind}{strike}",
        f"{date:%Y %b %d} {strike:.2f} ({root}{date:%y%d}{chr(64 + date.month + 12 * (not call))}{int(strike)}-E)",
        f"{root} US {date:%m/%d/%y} {kind}{strike} Index",
        f"{root}-{date.day}{date:%b%y}-{strike}-{kind}",
    ]
    assert parse_symbols(pl.Series(spellings)).drop("vendor").rows() == [(root, date, call, strike)] * 5


@given(TEXT)
def test_any_text_is_read_or_left_alone(text):
    assert all(date is None or isinstance(date, dt.date) for date in readings(text))
    assert parse_tenor(text) is None or parse_tenor(text) >= 0
    assert parse_time(text) is None or ":" in text
    assert len(parse_symbols(pl.Series([text]))) == 1
    number = parse_numbers({"x": pl.Series([text, "1.5"])}, ReadingLog(""))["x"][0]
    assert number is None or not math.isinf(number)

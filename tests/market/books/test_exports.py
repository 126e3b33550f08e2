"""Brokers' exports of -2 ABC calls (100, 2030-06-21) marked at 8.70, and 3 ABC puts (110, 2030-12-20) at 15.10."""

import csv
import datetime as dt
import io
import re
from pathlib import Path

import polars as pl
import pytest

from jaxsir.market.books.reader import read_book

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CASES = Path(__file__).parents[1] / "cases"
TODAY = dt.date(2030, 1, 2)
CALL = ("ABC", "option", 100.0, dt.date(2030, 6, 21), True, True, -2.0, 100.0)
PUT = ("ABC", "option", 110.0, dt.date(2030, 12, 20), False, True, 3.0, 100.0)
SHARES = ("ABC", "stock", None, None, None, None, 200.0, 1.0)
XYZ = ("XYZ", "option", 900.0, dt.date(2030, 6, 21), False, True, 1.0, 100.0)
FUTURE, CASH = "future or option on a future", "cash or money market"
BOOKS = {  # the positions, the date, and some of the counts of dropped rows
    "fidelity_mixed_rows": ([SHARES, CALL, PUT], None, {CASH: 2}),
    "fidelity_two_underlyings": ([CALL, PUT, XYZ], None, {}),
    "fidelity_statement": ([(*CALL[:6], 2.0, 100.0), PUT], None, {"total": 1}),
    "fidelity_accounts": ([SHARES, CALL, PUT], TODAY, {CASH: 2, "bond": 1, "expired": 1}),
    "schwab": ([SHARES, CALL, PUT], TODAY, {"total": 1}),
    "schwab_accounts": ([SHARES, CALL, PUT], TODAY, {"total": 2, CASH: 3}),
    "tos_position": ([CALL, PUT], TODAY, {"quantity of 0": 1}),
    "tos_groups": ([SHARES, CALL, PUT], TODAY, {FUTURE: 2}),
    "tos_account": ([CALL, PUT], TODAY, {}),
    "tos_statement": ([SHARES, CALL, PUT], TODAY, {FUTURE: 1, "total": 2}),
    "ibkr_stock_row": ([CALL, PUT, SHARES], None, {"total": 1}),
    "ibkr_activity": ([SHARES, CALL, PUT], TODAY, {"lot of a position": 2, FUTURE: 2}),
    "ibkr_flex": ([SHARES, CALL, PUT], TODAY, {"lot of a position": 1}),
    "ibkr_tws": ([SHARES, CALL, PUT], None, {FUTURE: 1, "bond": 1}),
    "tasty_stock_row": ([CALL, SHARES, PUT], None, {}),
    "tasty_marks": ([SHARES, CALL, PUT], None, {FUTURE: 1, "neither option nor stock": 1}),
}


def positions(book):
    return book.table[:, :8].rows()


@pytest.mark.parametrize("name", BOOKS)
def test_an_export_gives_its_positions_and_marks(name):
    expected, date, dropped = BOOKS[name]
    book = read_book(CASES / f"book_{name}.csv")
    assert (positions(book), book.date, len(book)) == (expected, date, len(expected))
    assert dropped.items() <= book.dropped.items()
    assert any("left out of the book" in text for text in book.warnings) == bool({FUTURE, "bond"} & dropped.keys())
    marks = {None: 100.0, 100.0: 8.7, 110.0: 15.1, 900.0: 31.0}
    for row, (mark, value) in zip(expected, book._details.select("mark", "mark_value").rows(), strict=True):
        assert mark == (None if name == "tasty_stock_row" else pytest.approx(marks[row[2]]))
        assert value is None or value == pytest.approx(marks[row[2]] * row[6] * row[7])


@pytest.mark.parametrize("name", BOOKS)
def test_a_copy_with_a_title_semicolons_and_decimal_commas(name, tmp_path):
    rows = csv.reader(io.StringIO((CASES / f"book_{name}.csv").read_text(encoding="utf-8-sig")))
    swap = str.maketrans(".,", ",.")
    rows = [[x.translate(swap) if re.fullmatch(r"[-+$(C]*[\d,.]+\)?", x) else x for x in row] for row in rows]
    with (tmp_path / "copy.csv").open("w", encoding="utf-16", newline="") as file:
        csv.writer(file, delimiter=";").writerows([["My positions"], [], *rows])
    book = read_book(tmp_path / "copy.csv")
    assert (positions(book), book.date) == BOOKS[name][:2]


def test_frames_and_a_books_own_table_are_read():
    book = read_book(pl.read_csv(CASES / "book_ibkr_stock_row.csv"))
    assert positions(book) == [CALL, PUT, SHARES]
    assert positions(read_book(book.table)) == [CALL, PUT, SHARES]
    assert repr(book) == "<Book: 2 option and 1 stock positions on ABC; 1 rows dropped>"


def test_other_columns_lines_and_spots_are_kept():
    book = read_book(CASES / "book_fidelity_accounts.csv")
    assert book.table["Account Name"].to_list() == ["Individual", "Individual", "Roth IRA"]
    assert book._details["line"].to_list() == [3, 4, 7]
    assert read_book(CASES / "book_tos_position.csv")._details["spot"].to_list() == [100.0, 100.0]


def test_arguments_override_the_file():
    book = read_book(CASES / "book_schwab.csv", date="2030-07-01", multiplier=10, exercise="european")
    assert positions(book) == [SHARES, (*PUT[:5], False, 3.0, 10.0)]
    assert (book.date, book.dropped["expired"]) == (dt.date(2030, 7, 1), 1)

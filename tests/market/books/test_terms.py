"""Symbols, descriptions, signs and plain tables, and the rows that must be errors."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from jaxsir.market.books.reader import read_book
from jaxsir.market.books.tickers import normal_ticker
from tests import support as s

JUNE = dt.date(2030, 6, 21)  # the third Friday


@pytest.fixture
def book(tmp_path):
    def book(text, **options):
        (tmp_path / "book.csv").write_text(text.replace("|", "\n") + "\n")
        return read_book(tmp_path / "book.csv", **options)

    return book


def of_symbols(*symbols, **options):
    return read_book(pl.DataFrame({"Symbol": symbols, "Quantity": 1}), **options)


def test_every_spelling_of_one_option_and_its_stock():
    options = ["BRKB  300621C00502500", "-BRKB300621C502.5", ".BRKB300621C502.5", "BRKB_062130C502.5"]
    options += ["BRK/B 06/21/2030 502.50 C", "BRK B 21JUN30 502.5 C", "BRK B Jun21'30 502.5 CALL @AMEX"]
    options += ["BRK.B Jun 21 '30 $502.50 Call", "BRKB 6/21/2030 Call $502.50", "BRKB US 06/21/30 C502.5 Equity"]
    options += ["CALL (BRKB) BERKSHIRE CL B JUN 21 30 $502.5 (100 SHS)", "BRKB 21.06.2030 502,50 C"]
    table = of_symbols(*options, "BRK/B", "BRK B", "brk.b", "BRK-B").table
    assert set(table[: len(options), :8].rows()) == {("BRKB", "option", 502.5, JUNE, True, True, 1, 100)}
    assert table[len(options) :].select("underlying", "kind").rows() == [("BRKB", "stock")] * 4


def test_the_underlying_decides_the_style_and_the_root_the_settlement():
    roots = ["SPX", "SPXW", "XSP", "NDX", "NDXP", "RUTW", "VIXW", "OEX", "SPY", "DAX"]
    found = of_symbols(*(f"{root}300621P100" for root in roots), "SPX 14JUN30 100 P")
    names = ["SPX", "SPX", "XSP", "NDX", "NDX", "RUT", "VIX", "OEX", "SPY", "DAX", "SPX"]
    assert found.table["underlying"].to_list() == names
    assert found.table.filter("american")["underlying"].to_list() == ["OEX", "SPY", "DAX"]
    assert found._details["morning"].arg_true().to_list() == [0, 3]


def test_years_to_expiry():
    found = of_symbols("SPX300621P100", "SPY300621P100", "SPY", "SPY140118P100")
    assert_allclose(365 * found._years_from(dt.date(2030, 6, 11))[:3], [10 - 6.5 / 24, 10, np.nan])
    assert found._years_from(JUNE)[:2].tolist() == [0, 0]
    assert (found._years_from(dt.date(2030, 6, 22))[:2] < 0).all()
    assert_allclose(365 * found._years_from(dt.date(2014, 1, 7))[3], 10)  # dated to Saturday the 18th
    with pytest.raises(ValueError, match="--date"):
        found._years_from(None)


def test_adjusted_contracts_are_kept_apart(book):
    with pytest.warns(UserWarning, match="ABC1 are adjusted"):
        assert of_symbols("ABC", "-ABC1300621C12.5").table["underlying"].to_list() == ["ABC", "ABC1"]
    with pytest.warns(UserWarning, match="adjusted"):
        found = book("Instrument,Qty,Days|ABC,,|100/25 (US$ 5.00) 21 JUN 30 5 CALL,1,170")
    assert found.table["underlying"].to_list() == ["ABC-ADJ"]


def test_thinkorswims_months_without_a_day(book):
    rows = "100 APR 30 5 PUT,1,|100 (Weeklys) DEC1 30 5 PUT,1,|100 (Quarterlys) JUN5 30 5 PUT,1,"
    days = book(f"Instrument,Qty,Days|ABC,,|{rows}").table["expiry_date"].to_list()
    assert days == [dt.date(2030, 4, 18), dt.date(2030, 12, 6), dt.date(2030, 6, 28)]  # 19 April is Good Friday


@pytest.mark.parametrize("terms", [("symbol", "ABC300621C100"), ("strike,years,type", "100,1,call")])
@pytest.mark.parametrize(
    ("names", "cells"),
    [("qty", "(2)"), ("qty", "2-"), ("qty", "2 Short"), ("qty,side", "2,Sell"), ("qty,Long/Short", "-2,Short")],
)
def test_short_positions(book, terms, names, cells):
    assert book(f"{terms[0]},{names}|{terms[1]},{cells}").table["quantity"].to_list() == [-2]


def test_a_plain_table_is_european_and_per_share(book):
    found = book("id,strike,expiry,type,quantity,price|a,90,0.5,put,2,3.1|b,110,18m,call,-1,2|c,95,1,put,0,1")
    assert found.table.rows() == [
        (None, "option", 90, None, False, False, 2, 1, "a", "3.1"),
        (None, "option", 110, None, True, False, -1, 1, "b", "2"),
    ]
    assert found._years_from(None).tolist() == [0.5, 1.5]
    assert (found.dropped, found._details["mark"].count()) == ({"quantity of 0": 1}, 0)


def test_a_plain_table_with_stock_multipliers_and_its_own_names(book):
    text = "ticker,type,strike,expiry,Anzahl,Faktor,style|abc,call,100,2030-06-21,-2,10,A"
    names = {"quantity": "Anzahl", "multiplier": "Faktor"}
    option = ("ABC", "option", 100, JUNE, True, True, -2, 10)
    assert book(text, columns=names).table[:, :8].rows() == [option]
    shares = ("ABC", "stock", None, None, None, None, 50, 1)
    assert book(f"{text}|ABC,stock,,,50,,", columns=names).table[:, :8].rows() == [option, shares]


def test_names_that_resemble_options_or_totals_are_stock(book):
    found = book("Description,Symbol,Quantity|TOP 100 COVERED CALL ETF,CCX,1|TOTAL SE,TTE,2|CITY CORP,C,3")
    assert found.table.select("underlying", "kind").rows() == [("CCX", "stock"), ("TTE", "stock"), ("C", "stock")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symbol,qty|ABC300621C100,1|ABC301341C100,1", "line 3 looks like an option.*Write its symbol"),
        ("symbol,qty|ABC300621C100,1|ABC 13/41/2030 100.00 C,1", "line 3 looks like an option"),
        ("Instrument,Qty,Days|ABC,,|100 21 XXX 30 100 CALL,1,170", "line 3 looks like an option"),
        ("symbol,qty|ABC300621C100,1|ABC300621P100,two", "line 3 the quantity is 'two'"),
        ("symbol,qty|ABC300621C100,1|ABC300621P100,", "line 3 the quantity is missing"),
        ("symbol,qty|ABC300621C100,1|ABC 06/21/2030 1,000.00 C,1", "line 3 has more cells"),
        ("symbol,qty,side|ABC300621C100,1,Long|ABC300621P100,1,Flat", "line 3 the side is 'Flat'"),
        ("symbol,qty,multiplier|ABC300621C100,1,0", "line 2 the multiplier"),
        ("symbol,qty,ReportDate|ABC,1,20300102|ABC,1,20300103", "several days"),
        ("Exec Time,Side,Qty,Symbol,Exp,Strike,Type|1/2/30 9:40,BUY,1,ABC,21 JUN 30,100,CALL", "trades or orders"),
        ("symbol,qty|ABC300621C100,0", "no open position"),
    ],
)
def test_errors(book, text, message):
    with pytest.raises(ValueError, match=message):
        book(text)


def test_tickers():
    texts = ["spy", "^SPX", "$SPX.X", "SPXW", "BRK.B", "AAPL US Equity", "ABC1"]
    assert list(map(normal_ticker, texts)) == ["SPY", "SPX", "SPX", "SPX", "BRKB", "AAPL", "ABC1"]


@pytest.mark.parametrize(
    ("title", "column", "expected"),
    [("", None, None), ("", "^SPX", "SPX"), ("Underlying: BRK.B", None, "BRKB"), ("Option prices", None, None)],
)
def test_a_chain_knows_its_ticker(read, title, column, expected):
    chain = s.chain(s.black_scholes(), expiries=(1.0,))
    chain = chain.with_columns(underlying=pl.lit(column)) if column else chain
    assert read(f"{title}\n{chain.write_csv()}", exercise="european").underlying == expected


def test_the_simulated_book_is_marked_inside_the_simulated_chains_spreads():
    data = Path(__file__).parents[3] / "data"
    found = read_book(data / "simulated_book.csv")
    chain = pl.read_csv(data / "simulated_chain.csv", comment_prefix="#", try_parse_dates=True)
    quotes = chain.select("bid", "ask", pl.col("strike") * 1.0, expiry_date="expiry", call=pl.col("type") == "call")
    both = found.table.with_columns(found._details["mark"]).join(quotes, on=["strike", "expiry_date", "call"])
    assert (found.date, found.table["american"].any(), len(both)) == (chain["date"][0], False, 10)
    assert both["mark"].is_between(both["bid"], both["ask"]).all()


@pytest.mark.parametrize("symbol", ["NIFTY25JAN24000CE", "NIFTY 30JAN25 24000 PE"])
def test_an_option_of_another_market_s_symbols_is_an_error(symbol):
    with pytest.raises(ValueError, match="looks like an option"):
        read_book(pl.DataFrame({"Symbol": ["ABC", symbol], "Quantity": [100, 2]}))

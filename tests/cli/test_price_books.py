"""`jaxsir price` on brokers' exports, and on symbols."""

import io
from pathlib import Path

import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from tests import support as s

TESTS = Path(__file__).parents[1]
CASES = TESTS / "market" / "cases"
DATE = "--date", "2030-01-02"


@pytest.fixture
def price(run):
    js.save_model(s.black_scholes(spot=100.0, sigma=0.3, rates=0.04, dividend=0.0), "model.json")

    def price(book, *flags, model="model.json"):
        if isinstance(book, str):
            Path("book.csv").write_text(book.replace("|", "\n"))
        status, out, err = run("price", model, "book.csv" if isinstance(book, str) else book, *flags)
        return (None if status else pl.read_csv(io.StringIO(out))), err

    return price


def test_an_export_is_priced_per_share_as_american_options(price):
    """QuantLib gives 9.034575 and 15.899748. As a European option the put is worth 15.192525."""
    table, err = price(CASES / "book_schwab.csv")
    assert table.columns[:7] == ["strike", "expiry", "type", "style", "quantity", "price", "value"]
    assert_allclose(table["value"], [-2 * 9.034575, 3 * 15.899748], rtol=1e-4)
    assert "1 of its positions are stock" in err
    assert_allclose(price("symbol|ABC301220P110", *DATE)[0]["price"], [15.899748], rtol=1e-4)


@pytest.mark.parametrize("book", ["symbol,quantity|SPXW301220P110,0", "symbol,style,quantity|ABC301220P110,E,0"])
def test_european_options_and_a_quantity_of_zero(price, book):
    table, _ = price(book, *DATE)
    assert table.select("price", "value").row(0) == pytest.approx((15.192525, 0), rel=1e-6)
    assert ("style" in table.columns) == ("style" in book)


@pytest.mark.parametrize(
    ("book", "message"),
    [
        (CASES / "book_fidelity_two_underlyings.csv", "(ABC, XYZ), and one model cannot price them all. Use `jaxsir r"),
        ("ticker,strike,years,type|ABC,90,1,put|XYZ,90,1,put", "jaxsir risk"),
        ("symbol,quantity|ABC301220P110,1|ABC291221P110,1", "line 3 the expiry"),
        ("symbol,quantity|ABC301220P110,1|no such thing,1", "line 3"),
    ],
)
def test_errors(price, book, message):
    table, err = price(book, *DATE)
    assert (table, message in err) == (None, True)


@pytest.mark.parametrize(
    ("fit", "style", "warns"), [("fit_american", "", True), ("fit_american", "E", False), ("fit", "", False)]
)
def test_options_without_a_style_under_a_fit_to_american_quotes(price, fit, style, warns):
    table, err = price(f"strike,years,type,style|90,1,put,{style}", model=TESTS / "saved" / "format-1" / f"{fit}.json")
    assert (len(table), "fitted to American options" in err) == (1, warns)

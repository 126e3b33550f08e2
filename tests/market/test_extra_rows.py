"""Rows of units and of totals in books and in files of dividends."""

import datetime as dt

import pytest
from numpy.testing import assert_allclose

from jaxsir.market.books.one_underlying import read_options
from jaxsir.market.chains.dividends import given_dividend
from jaxsir.market.chains.settings import ReaderSettings
from jaxsir.market.tables.companion import Companion
from jaxsir.market.tables.log import ReadingLog

TODAY = dt.date(2030, 1, 2)
DIVIDENDS = "2030-03-15,0.5|2030-06-14,0.75"
HEADER, POSITIONS = "id,strike,expiry,type,quantity", "a,100,2030-03-15,call,-2|b,110,2030-06-14,put,3"
DAYS = [72, 163]


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return tmp_path / "table.csv"

    return write


def book(path):
    return read_options(path, TODAY, ReaderSettings.of(None, None, None, None, None))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"ex_date,amount|{DIVIDENDS}|Total,1.25", "1 row of totals, on line 4"),
        (f"ex_date,amount|{DIVIDENDS}|Total 2030,$1.25", "1 row of totals, on line 4"),
        (f"ex_date,amount|{DIVIDENDS}|,1.25", "1 row, on line 4, holds only the sums"),
        (f"ex_date,amount|{DIVIDENDS}|Total,2.00", "is not the sum"),
        (f"ex_date,amount|yyyy-mm-dd,USD per share|{DIVIDENDS}", "1 row of units, on line 2"),
        (f"ex_date,amount|,($)|{DIVIDENDS}|Sum,1.25", "1 row of units, on line 2"),
        (f"ex_date,amount|date,GBp|{DIVIDENDS}", "read as they stand"),
        (f"ex_date,amount|TT.MM.JJJJ,EUR je Aktie|{DIVIDENDS}", "read as they stand"),
        (f"ex_date,amount|,cents per share|{DIVIDENDS}", "'cents per share', which is not used"),
        ("time,amount|days,USD|72,0.5|163,0.75", "1 row of units"),
        ("quarter,ex_date,amount|Q1,2030-03-15,0.5|Q2,2030-06-14,0.75|Total,,1.25", "1 row of totals, on line 4"),
        ("ex_date,amount|2030-03-15,0.5|Subtotal,0.5|2030-06-14,0.75|Subtotal,0.75|Total,1.25", "on line 5"),
    ],
)
def test_dividends(write, text, said):
    found = given_dividend(Companion(write(text)), TODAY, log := ReadingLog("chain"))
    assert_allclose([365 * found.times, found.amounts], [DAYS, [0.5, 0.75]])
    assert said in " ".join(log.notes + log.warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{DIVIDENDS}|,0.75", "line 4 needs an ex-date"),
        ("2030-03-15,0.5|,0.5", "line 3 needs an ex-date"),
        (f"{DIVIDENDS}|TBD,1.25", "line 4 needs an ex-date"),
        (f"TBD,TBD|{DIVIDENDS}", "line 2 needs an ex-date"),
        (f"date,cents|{DIVIDENDS}", "in 'cents', which is not converted"),
        (f"date,c|{DIVIDENDS}", "in 'c', which is not converted"),
        (f"dd/mm/yyyy,p per share|{DIVIDENDS}", "in 'p per share', which is not converted"),
        (f"date,%|{DIVIDENDS}", "in '%', which is not converted"),
    ],
)
def test_what_may_be_a_dividend_stays_an_error(write, text, message):
    with pytest.raises(ValueError, match=message):
        given_dividend(Companion(write(f"ex_date,amount|{text}")), TODAY, ReadingLog("chain"))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"{POSITIONS}|Total,,,,1", "1 row of totals, on line 4"),
        (f"{POSITIONS}|,Total,,,5", "1 row of totals, on line 4"),
        (f"{POSITIONS}|Grand total,210,-,-,1", "1 row of totals, on line 4"),
        (f"{POSITIONS}|,,,,1", "holds only the sums"),
        (f",USD,date,C/P,contracts|{POSITIONS}", "1 row of units, on line 2"),
        (f",USD,mm/dd/yyyy,c or p,#|{POSITIONS}", "1 row of units, on line 2"),
        (",$,dd,,lots|a,100,72,call,-2|b,110,163,put,3", "1 row of units, on line 2"),
        (",$,days,,lots|a,100,72,call,-2|b,110,163,put,3|Total,,,,1", "1 row of units, on line 2"),
    ],
)
def test_books(write, text, said):
    terms, labels, log, _ = book(write(f"{HEADER}|{text}"))
    assert terms.select("strike", "call", "quantity").rows() == [(100, True, -2), (110, False, 3)]
    assert_allclose(365 * terms["expiry"], DAYS)
    assert labels["id"].to_list() == ["a", "b"]
    assert said in " ".join(log.notes + log.warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{POSITIONS}|c,,,,1", "line 4"),
        (f"{POSITIONS}|Total SA,,,,200", "line 4"),
        (f"{POSITIONS}|Total,60,,call,1", "line 4"),
        (f"c,tbd,soon,call,ten|{POSITIONS}", "line 2"),
        (f",% of spot,date,,contracts|{POSITIONS}", "not converted"),
        (f",USD,date,,MM|{POSITIONS}", "in 'MM', which is not converted"),
        (f",USD,date,,'000s|{POSITIONS}", "not converted"),
    ],
)
def test_what_may_be_a_position_stays_an_error(write, text, message):
    with pytest.raises(ValueError, match=message):
        book(write(f"{HEADER}|{text}"))


@pytest.mark.parametrize("unit", ["mm", "mths"])
def test_an_expiry_in_months(write, unit):
    assert book(write(f"{HEADER}|,$,{unit},,#|a,100,3,call,1")).terms["expiry"].to_list() == [0.25]


def test_an_option_on_a_company_called_total_is_a_position(write):
    assert len(book(write(f"{HEADER}|{POSITIONS}|Total,60,2030-03-15,call,1")).terms) == 3

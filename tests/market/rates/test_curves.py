import numpy as np
import pytest
import xlsxwriter
from numpy.testing import assert_allclose

import jaxsir as js
from tests.market.chains.test_layouts import workbook
from tests.market.chains.test_reader import plain
from tests.support import CASES, quietly

PAR = 'Date,"1 Mo","6 Mo","1 Yr","2 Yr","10 Yr","30 Yr"\n'
PAR += "05/28/2024,5.5,5.4,5.2,4.9,4.5,4.6\n05/24/2024,5.4,5.3,,4.8,4.4,4.5\n"


@pytest.fixture
def curve(tmp_path):
    def curve(text, **options):
        (tmp_path / "curve.csv").write_text(text)
        return js.read_curve(tmp_path / "curve.csv", **options)

    return curve


@pytest.mark.parametrize(
    "text",
    [
        "years,zero_rate\n1,0.04\n2,0.05\n",
        "Maturity (months),Rate (bps)\n12,400\n24,500\n",
        "Tenor;Rate\n24M;5,0\n1Y;4,0\n",
        "date,days,rate\n20240305,365,4\n20240305,730,5\n",
        "date,maturity,zero rate (%)\n2022-03-05,2023-03-05,4\n2022-03-05,2024-03-04,5\n",
        f"maturity,discount\n0,1\n1,{np.exp(-0.04)}\n2,{np.exp(-0.1)}\n",
    ],
)
def test_plain_tables(curve, text):
    zeros = curve(text, kind="zero" if "Tenor" in text else None)
    assert_allclose([zeros.times, zeros.rates], [[1, 2], [0.04, 0.05]], rtol=1e-13)


def test_bootstrapped_par_bonds_are_worth_par(curve):
    zeros = curve(PAR, date="2024-05-28")
    for years, coupon in [(0.5, 0.054), (1, 0.052), (2, 0.049), (10, 0.045), (30, 0.046)]:
        discounts = np.asarray(js.discount(zeros, np.arange(1, 2 * years + 1) / 2))
        assert_allclose(coupon / 2 * discounts.sum() + discounts[-1], 1, rtol=1e-13)


def test_a_holiday_takes_the_day_before_and_says_so(curve):
    with pytest.warns(UserWarning, match="no rates for 2024-05-27, so those of 2024-05-24"):
        assert len(curve(PAR, date="2024-05-27").times) == 5


@pytest.mark.parametrize(
    "text",
    [
        "DATE,DTB3\n2021-05-03,0.04\n2021-05-04,.\n",
        "observation_date,DTB3\n2021-05-03,0.04\n2021-05-04,\n",
        'Date,"13 WEEKS BANK DISCOUNT","13 WEEKS COUPON EQUIVALENT"\n2021-05-03,0.04,0.05\n',
    ],
)
def test_bills_are_on_a_discount_basis_and_in_percent_however_small(curve, text):
    assert_allclose(js.discount(curve(text, date="2021-05-03"), 91 / 365), 1 - 0.0004 * 91 / 360, rtol=1e-15)


def test_a_curve_file_is_read_at_the_date_of_the_quotes(read, tmp_path):
    (tmp_path / "rates.csv").write_text("DATE,DGS3MO\n2024-03-04,1.0\n2024-03-05,5.03\n")
    assert_allclose(read(plain(), curve=tmp_path / "rates.csv").curve.rates, 4 * np.log1p(0.0503 / 4))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PAR, {}, "Pick a day with --date"),
        (PAR, {"date": "2024-08-01"}, "no rates for 2024-08-01"),
        (PAR.replace("4.9", "4.9x"), {"date": "2024-05-28"}, "line 2.*'2 Yr'"),
        ("years,rate\n1,0.3\n2,0.6\n", {}, "decimals or percentages"),
        ("years,rate\n1,0.03\n1,0.04\n", {}, "two values for one maturity"),
        ("years,discount\n1,95\n", {}, "per unit"),
        ("Date,ON,1Y,2Y\n2024-03-05,1,0.96,0.92\n", {}, "look like discount factors"),
        ("a,b\n1,2\n", {}, "no column for the maturity"),
    ],
)
def test_errors(curve, text, options, message):
    with pytest.raises(ValueError, match=message):
        curve(text, **options)


@pytest.mark.parametrize("date", [None, "2025-01-02", "2025-02-03"])
def test_a_date_for_each_maturity_is_not_the_day_of_the_curve(date):
    zeros = quietly(js.read_curve, CASES / "curve_pillar_dates.csv", date=date)
    days = [32, 181, 365, 732, 1826, 3652] if date == "2025-01-02" else 365 * np.array([1 / 12, 0.5, 1, 2, 5, 10])
    assert_allclose(js.discount(zeros, np.divide(days, 365)), [0.9967, 0.981, 0.965, 0.938, 0.87, 0.76], rtol=1e-13)


def test_dates_decide_over_tenors():
    with pytest.warns(UserWarning, match="'End Date' and 'Tenor' disagree.*--column maturity=Tenor"):
        zeros = js.read_curve(CASES / "curve_tenor_and_date.csv")
    assert_allclose([365 * zeros.times, zeros.rates], [[9, 16, 35, 367], [0.03] * 4], rtol=1e-3)
    assert_allclose(js.read_curve(CASES / "curve_tenor_and_date.csv", columns={"maturity": "Tenor"}).times[0], 7 / 365)


def test_an_unreadable_maturity_changes_no_other(curve):
    with pytest.warns(UserWarning, match="1 rows have no usable maturity"):
        assert curve("Tenor,Rate\n6M,0.03\n2,0.04\nTotal,0.07\n").times.tolist() == [0.5, 2]
    assert curve("Tenor,Rate\n6M,0.03\n730,0.04\n").times.tolist() == [0.5, 2]


def test_notes_beside_the_table():
    with pytest.warns(UserWarning, match="If they are par swap rates"):
        zeros = js.read_curve(CASES / "side_notes.csv")
    assert_allclose([zeros.times, zeros.rates], [[0.5, 1, 2, 5, 7, 10], [0.03, 0.031, 0.033, 0.035, 0.036, 0.037]])


def test_the_bank_of_englands_layout(tmp_path):
    zeros = js.read_curve(CASES / "boe.csv", date="2025-01-03")
    assert_allclose([zeros.times, zeros.rates], [[0.5, 1, 2, 5], [0.0443, 0.0433, 0.0421, 0.0425]])

    def sheet(title, header, rates):
        return [["", f"UK {title}"], ["Maturity"], header, ["2020-06-01", *rates]]

    sheets = {
        "info": [["Simulated rates, for a test"]],
        "fwd": sheet("instantaneous nominal forward curve", ["years:", 1, 2], [0.3, 0.4]),
        "short": sheet("nominal spot curve", ["months:", 6, 12], [0.05, 0.1]),
        "long": sheet("nominal spot curve", ["years:", 1, 2], [0.1, 0.2]),
    }
    (tmp_path / "all.xlsx").write_bytes(workbook(sheets))
    zeros = js.read_curve(tmp_path / "all.xlsx")
    assert_allclose([zeros.times, zeros.rates], [[0.5, 1, 2], [0.0005, 0.001, 0.002]])


def test_a_table_has_one_basis(curve):
    spelt_out = PAR.replace(" Mo", " Month").replace(" Yr", " Year")
    with pytest.warns(UserWarning, match="taken as par yields"):
        assert_allclose(curve(spelt_out, date="2024-05-28").rates, curve(PAR, date="2024-05-28").rates, rtol=1e-15)
    with pytest.warns(UserWarning, match="taken as continuously compounded zero"):
        assert_allclose(curve("Zero rates\n" + spelt_out, date="2024-05-28").rates[-1], 0.046)


@pytest.mark.parametrize("corner", [(0, 0), (3, 2)])
@pytest.mark.parametrize(
    ("shown", "values"), [("0.00%", [0.0425, 0.045]), ("0.000%", [0.0425, 0.045]), ('0.00"%"', [4.25, 4.5])]
)
def test_cells_formatted_as_percentages(tmp_path, corner, shown, values):
    with xlsxwriter.Workbook(tmp_path / "curve.xlsx") as book:
        page, (i, j), style = book.add_worksheet(), corner, book.add_format({"num_format": shown})
        page.write_blank(0, 0, None, style)
        page.write_column(i, j, ["Years", 1, 2])
        page.write(i, j + 1, "Rate (%)")
        page.write_column(i + 1, j + 1, values, style)
    assert_allclose(js.read_curve(tmp_path / "curve.xlsx").rates, [0.0425, 0.045], rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("years,rate,compounding\n1,0.04,annual\n", "'compounding'"),
        ("years,rate,product\n1,0.04,SOFR OIS\n2,0.04,FRA\n", "FRAs are left out"),
        ("years,rate,discount\n1,0.04,0.9\n", "'rate' and 'discount' disagree"),
        ("term,unit,rate\n3,MO,0.04\n1,YR,0.04\n", "'unit'"),
        ("years,ccy,rate\n1,USD,0.04\n2,EUR,0.03\n", "'ccy'"),
        ("tenor,rate\n30,0.04\n90,0.04\n", "--column days=tenor"),
        ("Instantaneous forward rates\nyears,rate\n1,0.04\n", "forward rates"),
        ("years,rate (%)\n1,0.04\n", "read as percentages of up to 0.04%"),
    ],
)
def test_doubts_are_reported(curve, text, message):
    with pytest.warns(UserWarning, match=message):
        curve(text)


def test_a_strike_whose_formula_failed_is_not_at_the_money(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "caps.xlsx") as book:
        page = book.add_worksheet()
        for i, line in enumerate((CASES / "cap_error_strike.csv").read_text().splitlines()):
            page.write_row(i, 0, row := line.split(","))
            if row[1:] and row[1].startswith("#"):
                page.write_formula(i, 1, "=1/0", None, row[1])
    for path in (CASES / "cap_error_strike.csv", tmp_path / "caps.xlsx"):
        quotes = js.read_rate_quotes(path, curve=0.04)
        assert (quotes.table["strike"].to_list(), quotes.dropped) == ([0.02, 0.05], {"unreadable number": 2})


def test_floors_that_only_their_id_names():
    table = js.read_rate_quotes(CASES / "floors_in_id.csv", curve=0.04).table
    assert table.select("type", "strike").rows() == [("cap", 0.03)] * 2 + [("floor", 0.05)] * 2

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from tests.market.test_reader import plain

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
        "Tenor;Rate\n24M;5,0\n1Y;4,0\n",
        "date,days,rate\n20240305,365,4\n20240305,730,5\n",
        "date,maturity,zero rate (%)\n2022-03-05,2023-03-05,4\n2022-03-05,2024-03-04,5\n",
        f"maturity,discount\n0,1\n1,{np.exp(-0.04)}\n2,{np.exp(-0.1)}\n",
    ],
)
def test_plain_tables(curve, text):
    assert_allclose([curve(text).times, curve(text).rates], [[1, 2], [0.04, 0.05]], rtol=1e-13)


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
        ("a,b\n1,2\n", {}, "no column for the maturity"),
    ],
)
def test_errors(curve, text, options, message):
    with pytest.raises(ValueError, match=message):
        curve(text, **options)

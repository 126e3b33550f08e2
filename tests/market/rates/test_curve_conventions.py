"""The day count and the unit of a curve, where the file only hints at them."""

import datetime as dt
import warnings

import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.market.rates.curves import given_curve
from jaxsir.market.tables.companion import Companion
from jaxsir.market.tables.log import ReadingLog
from tests.support import CASES, quietly

PILLARS, DAY = "|1Y,4.0|2Y,4.2", "|2030-01-02,4.0,4.2"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        """The zero rates and the text of the warnings. A bar ends a line."""
        (tmp_path / "curve.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            curve = js.read_curve(tmp_path / "curve.csv", **options)
        return np.asarray(curve.rates), " ".join(str(warning.message) for warning in caught)

    return read


def quantlib_zeros(basis):
    """From overnight index swaps of 4.0% and 4.2%, over two years of 365 days each."""
    today, calendar = ql.Date(2, 1, 2030), ql.NullCalendar()
    count = ql.Actual360() if basis == 360 else ql.Actual365Fixed()
    index = ql.OvernightIndex("overnight", 0, ql.USDCurrency(), calendar, count)
    quotes = {1: 0.04, 2: 0.042}
    settings = ql.Settings.instance()
    before, settings.evaluationDate = settings.evaluationDate, today
    try:
        swaps = [ql.OISRateHelper(0, ql.Period(n, ql.Years), rate, index) for n, rate in quotes.items()]
        curve = ql.PiecewiseLogLinearDiscount(today, swaps, ql.Actual365Fixed())
        return [-np.log(curve.discount(float(n))) / n for n in quotes]
    finally:
        settings.evaluationDate = before


@pytest.mark.parametrize(
    ("text", "options", "basis"),
    [
        ("USD SOFR OIS|Tenor,Par rate" + PILLARS, {}, 360),
        ("€STR|Tenor,Rate" + PILLARS, {"kind": "par"}, 360),
        ("Tenor,ESTR OIS (%)" + PILLARS, {}, 360),
        ("Tenor,Swap rate,Index|1Y,4.0,USD-SOFR|2Y,4.2,USD-SOFR", {}, 360),
        ("Tenor,Rate,Product|1Y,4.0,EUR_ESTR_OIS|2Y,4.2,EUR_ESTR_OIS", {}, 360),
        ("Swaps, annual ACT/360|Tenor,Par rate" + PILLARS, {}, 360),
        ("Acme Bank: USD SOFR swap curve, close of business|Tenor,Par rate" + PILLARS, {}, 360),
        ("Curve,SOFR|Tenor,Par rate" + PILLARS, {}, 360),
        ("ESTR OIS discount curve|Tenor,Par rate" + PILLARS, {}, 360),
        ("Swaps, fixed 30/360, float ACT/360|Tenor,Par rate" + PILLARS, {}, 365),
        ("GBP SONIA|Tenor,Par rate" + PILLARS, {}, 365),
        ("Euribor swaps 30/360|Tenor,Par rate" + PILLARS, {}, 365),
        ("USD SOFR OIS|Tenor,Par rate" + PILLARS, {"basis": 365}, 365),
        ("USD SOFR OIS|Tenor,Par rate,Day count|1Y,4.0,ACT/365|2Y,4.2,ACT/365", {}, 365),
        ("USD SOFR OIS|Date,1Y,2Y" + DAY, {}, 360),
        ("SOFR|Date,1 Yr,2 Yr" + DAY, {"kind": "par"}, 360),
        ("ESTR OIS,1Y,2Y" + DAY, {}, 360),
        ("Date,ESTR_OIS_1Y,ESTR_OIS_2Y" + DAY, {}, 360),
        ("Date,1Y,2Y,Index" + DAY + ",SARON", {"kind": "par"}, 360),
        ("CORRA swaps|Date,1Y,2Y" + DAY, {}, 365),
        ("USD SOFR OIS|Date,1Y,2Y" + DAY, {"basis": 365}, 365),
    ],
)
def test_par_rates_accrue_as_the_file_says(read, text, options, basis):
    zeros, warned = read(text, **options)
    assert_allclose(zeros, quantlib_zeros(basis), rtol=0, atol=1e-10)
    assert not warned


def test_plain_rates_under_a_title_of_index_swaps_are_par_rates(read):
    zeros, warned = read("USD SOFR OIS|Tenor,Rate" + PILLARS)
    assert_allclose(zeros, quantlib_zeros(360), rtol=0, atol=1e-10)
    assert "--curve-kind zero" in warned
    assert_allclose(read("USD SOFR OIS zero curve|Tenor,Rate" + PILLARS)[0], [0.04, 0.042])


@pytest.mark.parametrize(
    "title",
    [
        "Swaps",
        "SOFR and SONIA swaps",
        "Euribor swaps on ESTR",
        "Swaps 30/360 for ACT/360",
        "EUR 6M swaps (ESTR discounting)",
        "EUR 6M swaps|Discount curve,ESTR OIS",
        "JPY swaps, CSA: USD SOFR",
        "Swaps (spread to SOFR)",
        "TIIE swaps against SOFR",
        "Swaps|Prepared by Ester Ruiz",
    ],
)
@pytest.mark.parametrize("table", ["Tenor,Par rate" + PILLARS, "Date,1Y,2Y" + DAY])
def test_an_assumed_day_count_is_a_warning(read, title, table):
    zeros, warned = read(f"{title}|{table}")
    assert_allclose(zeros, quantlib_zeros(365), rtol=0, atol=1e-10)
    assert "--basis (basis=)" in warned


def test_a_column_of_collateral_sets_no_day_count(read):
    zeros, warned = read("Tenor,Par rate,Collateral|1Y,4.0,USD-SOFR|2Y,4.2,USD-SOFR")
    assert_allclose(zeros, quantlib_zeros(365), rtol=0, atol=1e-10)
    assert "--basis (basis=)" in warned


def test_caps_warn_of_an_index_that_is_not_their_own(tmp_path):
    path, table = tmp_path / "caps.csv", "type,maturity,strike,normal_vol\ncap,2Y,4%,0.01\ncap,5Y,4%,0.01\n"
    path.write_text(f"Caps on SOFR\n{table}")
    assert "year of 360 days" in " ".join(js.read_rate_quotes(path, curve=0.04, period="3M").notes)
    path.write_text(f"JPY caps (CSA: USD SOFR)\n{table}")
    with pytest.warns(UserWarning, match="may not be the quotes' own.*--basis"):
        assert "year of 365 days" in " ".join(js.read_rate_quotes(path, curve=0.04, period="3M").notes)


def test_the_basis_among_the_options_of_a_curve_file(tmp_path):
    (path := tmp_path / "curve.csv").write_text(("Tenor,Rate" + PILLARS).replace("|", "\n"))
    curve = given_curve(Companion(path, options={"kind": "par", "basis": 360}), "curve", None, ReadingLog("chain"))
    assert_allclose(curve.rates, quantlib_zeros(360), rtol=0, atol=1e-10)


def test_tenors_with_a_label(read):
    curve = quietly(js.read_curve, CASES / "curve_y_prefixed_tenors.csv", date=dt.date(2030, 1, 2))
    assert_allclose([curve.times, curve.rates], [[0.25, 1, 5, 10], [0.021, 0.023, 0.029, 0.032]])
    assert_allclose(read("Date,SR_1Y,SR_2Y,IF_1Y,IF_2Y" + DAY + ",4.3,4.5")[0], [0.04, 0.042])
    assert_allclose(read("Years,Zero rate,Euribor 3M,Euribor 6M|1,4.0,3,3|2,4.2,3,3")[0], [0.04, 0.042])


@pytest.mark.parametrize("text", ["Tenor,Zero rate|M3,4.0|Y5,4.2", "Date,M3,Y5" + DAY])
def test_tenors_with_the_unit_first(tmp_path, text):
    (path := tmp_path / "curve.csv").write_text(text.replace("|", "\n"))
    curve = quietly(js.read_curve, path)
    assert_allclose([curve.times, curve.rates], [[0.25, 5], [0.04, 0.042]])


def test_prices_are_no_rates(read):
    with pytest.raises(ValueError, match="Prices of bonds are not read"):
        read("Tenor,Coupon,Bid,Ask|1Y,4,99.5,99.6|5Y,4,98,98.1")
    with pytest.raises(ValueError, match="no row has both"):
        read("Tenor,Rate|M4,5.3|U4,5.1|Z4,4.9")


def test_bid_and_ask(read):
    assert_allclose(js.read_curve(CASES / "curve_bid_ask.csv", basis=365).rates, np.log(1.04), rtol=1e-12)
    assert_allclose(read("Years,Bid,Ask,Zero rate|1,3,3.1,4.0|2,3,3.1,4.2")[0], [0.04, 0.042])
    assert "far apart on line 3" in read("Years,Bid,Offer|1,3.99,4.01|2,0,4.01")[1]
    assert "1 rows have no usable" in read("Years,Bid,Ask|1,3.99,4.01|2,,4.01")[1]


def test_small_percentages(read):
    with pytest.raises(ValueError, match=r"unit of its rates is not clear.*put \(%\) in the header"):
        js.read_curve(CASES / "curve_small_percent.csv", basis=365)
    zeros, warned = read("Years,Zero rate (%)|1,-0.07|10,0.10")
    assert_allclose(zeros, [-0.0007, 0.001])
    assert not warned


def layouts(rates):
    tenors = ["3M", "1Y", "5Y", "10Y"]
    pillars = "|".join(f"{tenor},{rate}" for tenor, rate in zip(tenors, rates, strict=True))
    return [f"Tenor,Rate|{pillars}", f"Date,{','.join(tenors)}|2030-01-02,{','.join(map(str, rates))}"]


@pytest.mark.parametrize("rates", [[-0.08, -0.02, 0.01, 0.016], [-0.06, -0.04, -0.018, -0.01]])
def test_real_rates_far_below_zero_stay_decimals(read, rates):
    for text in layouts(rates):
        zeros, warned = read(text, kind="zero")
        assert_allclose(zeros, rates)
        assert "read as decimals, which is unusual" in warned


def test_high_rates_are_unusual_only_on_a_short_curve(read):
    assert not read("Tenor,Zero rate|3M,0.137|1Y,0.139|10Y,0.129")[1]
    assert "which is unusual" in read("Tenor,Zero rate|3M,0.137|1Y,0.139")[1]


@pytest.mark.parametrize("kind", ["zero", "par"])
def test_a_guessed_unit_is_checked_against_the_forward_rates(read, kind):
    for text in layouts([0.01, 0.02, 0.09, 0.2]) + layouts([-0.08, -0.08, -0.07, -0.06]):
        with pytest.raises(ValueError, match="unit of its rates is not clear"):
            read(text, kind=kind, basis=365)
    for text in layouts([0.01, 0.02, 0.05, 0.08]):
        assert "read as decimals, which is unusual" in read(text, kind=kind, basis=365)[1]
    ordinary = [0.0003, 0.004, 0.027, 0.04], [-0.009, -0.008, -0.007, -0.004], [0.105, 0.11, 0.118, 0.119]
    for text in [text for rates in (*ordinary, ["45%", "40%", "30%", "26%"]) for text in layouts(rates)]:
        assert not read(text, kind=kind, basis=365)[1]


@pytest.mark.parametrize(
    "text",
    [
        "Date,1Y,2Y|2020-01-02,1.5,1.6|2021-01-04,0.05,0.06",
        "Date,Years,Rate|2020-01-02,1,1.5|2020-01-02,2,1.6|2021-01-04,1,0.05|2021-01-04,2,0.06",
    ],
)
def test_other_days_show_the_unit(read, text):
    zeros, warned = read(text, date="2021-01-04", kind="zero")
    assert_allclose(zeros, [0.0005, 0.0006])
    assert "its other days" in warned


@pytest.mark.parametrize("text", ["months,%|12,0.4|24,0.5", "(days),bp|365,40|730,50"])
def test_a_row_of_units_is_applied(tmp_path, text):
    (path := tmp_path / "curve.csv").write_text(f"Maturity,Zero rate|{text}".replace("|", "\n"))
    curve = js.read_curve(path)
    assert_allclose([curve.times, curve.rates], [[1, 2], [0.004, 0.005]])


def test_an_overnight_rate_of_zero_is_no_row_of_units(read):
    assert_allclose(read("Tenor,Zero rate|ON,0%|1Y,1%")[0], [0, 0.01])

"""Rate options and par curves as they are quoted."""

import functools
import re

import numpy as np
import polars as pl
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.special import ndtr

import jaxsir as js
from benchmarks import peer_rates as peer
from tests import support as s

TERMS = "start", "maturity", "strike", "price"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "quotes.csv").write_text(text)
        return s.quietly(js.read_rate_quotes, tmp_path / "quotes.csv", **{"curve": 0.03} | options)

    return read


def case(name):
    return (s.CASES / f"{name}.csv").read_text()


def cell(table, start, maturity):
    return table.filter(start=start, maturity=maturity).sort("strike")


@pytest.mark.parametrize(("period", "basis"), [(1.0, 365), (0.5, 365), (1.0, 360)])
def test_par_swaps_give_quantlibs_curve(period, basis):
    curve = js.read_curve(s.CASES / "par_swaps.csv", period=period, basis=basis)
    years, quotes = [1, 2, 3, 5, 10, 20, 30], np.array([0.03, 0.034, 0.037, 0.041, 0.046, 0.049, 0.05]) * 365 / basis
    theirs = peer.bootstrapped(years, quotes, period)
    times = np.arange(1, 61) / 2
    assert_allclose(js.discount(curve, times), [theirs.discount(t) for t in times], rtol=0, atol=1e-10)


def test_a_curve_that_may_be_either_says_which_was_assumed(tmp_path):
    (path := tmp_path / "curve.csv").write_text(case("par_swaps").replace("Product,", "").replace("OIS,", ""))
    with pytest.warns(UserWarning, match="zero rates.*--curve-kind par"):
        assert js.read_curve(path).rates[-1] == js.read_curve(path, kind="zero").rates[-1] == 0.05
    named = js.read_curve(s.CASES / "par_swaps.csv", basis=365)
    assert_allclose(js.read_curve(path, kind="par", basis=365).rates, named.rates, rtol=1e-15)


def test_a_swaption_matrix(read):
    with pytest.raises(ValueError, match="--unit normal, --unit black"):
        read(case("swaption_matrix"))
    table = read(case("swaption_matrix"), unit="normal").table
    annuity = np.exp(-0.03 * np.arange(3, 8)).sum()
    assert len(table) == 16
    expected = np.expm1(0.03), annuity * 0.00903 / np.sqrt(np.pi)
    assert_allclose(cell(table, 2, 7).select("strike", "price").row(0), expected, rtol=1e-12)


def test_tenors_may_run_down(read):
    rows = [line.split(",") for line in case("swaption_matrix").split()]
    turned = "\n".join(",".join(column) for column in zip(*rows, strict=True)).replace("Expiry", "Tenor")
    one, other = (
        read(text, unit="normal").table.select(TERMS).sort(TERMS) for text in (case("swaption_matrix"), turned)
    )
    assert_allclose(other.to_numpy(), one.to_numpy(), rtol=1e-13)


@pytest.mark.parametrize("shift", [0.0, 0.02])
def test_a_swaption_smile(read, shift):
    table = read(case("swaption_smile"), unit="black", shift=shift).table
    strikes, vols = np.expm1(0.03) + 0.005 * np.arange(-2, 3), np.array([29.3, 27.0, 25.1, 24.4, 24.0]) / 100
    prices = np.exp(-0.03 * np.arange(6, 11)).sum() * s.black(strikes[2] + shift, strikes + shift, 5 * vols**2)
    assert len(table) == 20
    assert_allclose(cell(table, 5, 10).select("strike", "price").to_numpy().T, [strikes, prices], rtol=1e-11)


@pytest.mark.parametrize("basis", [360, 365])
@pytest.mark.parametrize("first_period", [False, True])
def test_a_cap_matrix(read, basis, first_period):
    quotes = read(case("cap_matrix"), unit="normal", basis=basis, first_period=first_period)
    starts, accrual = np.arange(0 if first_period else 1, 8) / 4, 0.25 * 365 / basis
    gain, deviation = np.expm1(0.03 / 4) / accrual - 0.02, 0.00924 * np.sqrt(starts + 1e-30)
    caplets = gain * ndtr(gain / deviation) + deviation * np.exp(-((gain / deviation) ** 2) / 2) / np.sqrt(2 * np.pi)
    assert len(quotes) == 20
    row = cell(quotes.table, starts[0], 2).select("strike", "price").row(0)
    assert_allclose(row, [0.02, accrual * np.exp(-0.03 * (starts + 0.25)) @ caplets], rtol=1e-11)


def test_each_assumption_is_said_with_its_flag(read):
    quotes = read(case("cap_matrix"), unit="normal")
    assert all(flag in " ".join(quotes.notes + quotes.warnings) for flag in ("--basis", "--first-period", "--period"))


@pytest.mark.parametrize(
    ("shift", "options"), [({"shift": [0.03]}, {}), ({"Shift": ["3%"]}, {}), ({}, {"shift": "3%"})]
)
def test_a_shift_is_used(shift, options):
    frame = pl.DataFrame({"expiry": [5.0], "tenor": [5.0], "period": [1.0], "black_vol": [0.15], **shift})
    quotes = js.read_rate_quotes(frame, curve=0.01, **options)
    assert_allclose(quotes.table["price"], 0.02462, atol=5e-6)
    assert_allclose(js.black_vol(quotes.table["price"].to_numpy(), quotes.curve, *quotes.contracts, shift=0.03), 0.15)


def test_shifted_black_caps_agree_with_quantlib():
    rates = peer.curve(functools.partial(js.discount, -0.005))
    engine = ql.BlackCapFloorEngine(rates, ql.QuoteHandle(ql.SimpleQuote(0.2)), peer.YEARS, 0.03)
    value = peer.value(peer.cap(rates, -0.002, 0.5, 5.0, 0.5), engine)
    cap = js.Cap(strike=-0.002, start=0.5, maturity=5.0, period=0.5)
    assert_allclose(js.black_vol(value, -0.005, cap, shift=0.03), 0.2, rtol=1e-9)


def test_empty_and_unreadable_cells_are_counted(read):
    quotes = read(case("swaption_matrix").replace("97.3", "").replace("95.1", "#N/A"), unit="normal")
    assert (len(quotes), sum(quotes.dropped.values())) == (14, 2)


def test_a_strip_is_selected_by_its_end(read):
    quotes = read(case("swaption_matrix"), unit="normal")
    strip = quotes.select(coterminal="7Y")
    assert (strip.table["start"].to_list(), strip.dropped) == ([2.0, 5.0], {"not ending in 7 years": 14})
    with pytest.raises(ValueError, match="Most end at"):
        quotes.select(coterminal=50)


def contracts(quotes):
    columns = "type", "start", "maturity", "strike", "shift", "price"
    return quotes.table.select(columns).with_columns(pl.col(pl.Float64).round(11)).sort(columns).rows()


LONG, SMILE = "Expiry,Tenor,Normal Vol|1Y,5Y,95|2Y,10Y,90", "Expiry,Tenor,-50bp,ATM,+50bp|1Y,5Y,"


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("Option Term,Swap Tenor,Normal Vol|1Y,5Y,95|2Y,10Y,90", LONG),
        ("Maturity,Tenor,Normal Vol|1Y,5Y,95|2Y,10Y,90", LONG),
        ("Expiry (months),Tenor (years),Normal Vol|12,5,95|24,10,90", LONG),
        ("Normal|Expiry (months),5Y,10Y|12,95,|24,,90", LONG),
        ("Normal|Expiry\\Tenor,5.0,10.0|1.0,95,|2.0,,90", LONG),
        ("Swaption normal vols at the ATM strike|Expiry,5,10|1Y,95,|2Y,,90", LONG),
        ("Normal|Expiry,5Y,10Y|1Y,95,|Strike,3.05,|2Y,,90", LONG),
        ("Expiry,Tenor,Moneyness,Normal Vol|1Y,5Y,-50,95|1Y,5Y,0,90|1Y,5Y,50,99", f"Normal|{SMILE}95,90,99"),
        ("Expiry,Tenor,Strike,Normal Vol|1Y,5Y,ATM-50,95|1Y,5Y,ATM,90|1Y,5Y,ATM+50,99", f"Normal|{SMILE}95,90,99"),
        ("Normal|Expiry,Tenor,ATM,50|1Y,5Y,90,99", f"Normal|{SMILE},90,99"),
        (f"Black|{SMILE}2.1,15,-0.6", f"Black|{SMILE}17.1,15,14.4"),
        (f"Normal|{SMILE}7,12,10", f"Normal|{SMILE}19,12,22"),
        ("Normal|Maturity,-0.5%,0.5%|2Y,300,320", "Maturity,Strike,Normal Vol|2Y,-0.005,300|2Y,0.005,320"),
        ("Normal|Maturity/Strike (%),2,4|2Y,80,82", "Maturity,Fixed Rate,Normal Vol|2Y,0.02,80|2Y,0.04,82"),
        ("Caplet normal vols|Expiry,3,4|2Y,80,", "Start,Maturity,Strike,Normal Vol|2,2.25,0.03,80"),
        ("Black|Expiry,5Y,10Y|Shift,2%,1%|1Y,15,16", "Expiry,Tenor,Shift,Black Vol|1Y,5Y,0.02,15|1Y,10Y,0.01,16"),
        ("Straddle premiums (bp)|Expiry,5Y,10Y|1Y,340,", "Expiry,Tenor,Price|1Y,5Y,0.017"),
        ("Forward premiums (bp)|Expiry,5Y,10Y|9Y,500,", f"Expiry,Tenor,Price|9Y,5Y,{0.05 * np.exp(-0.27)}"),
        (
            f"Receiver and payer premiums (bp)|{SMILE}70,160,72",
            "Expiry,Tenor,P/R,Offset,Price|1,5,R,-50,0.007|1,5,P,0,0.016|1,5,P,50,0.0072",
        ),
    ],
)
def test_what_titles_and_labels_say(read, text, plain):
    assert contracts(read(text.replace("|", "\n"))) == contracts(read(plain.replace("|", "\n")))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Expiry,Tenor,Level,Normal Vol|1Y,5Y,low,95|1Y,5Y,high,90", "on the same contract.*'Level'"),
        ("Normal|Expiry,1Y,2Y,5Y|1Y,80,81,0.82|2Y,80,81,82", "1 quotes, as on line 3.*same unit"),
        ("Normal|Expiry,1,2,3|1Y,80,81,82|2Y,80,81,82", "taken as the swaps' tenors"),
        ("Normal|Expiry,Tenor,-0.5%,1%,3%|1Y,5Y,140,141,142", "taken as absolute strikes"),
        ("Normal|Maturity,0.1,0.12|9Y,200,200", "from the money. Check the curve"),
    ],
)
def test_doubts_are_reported(read, text, message):
    assert re.search(message, " ".join(read(text.replace("|", "\n")).warnings))


@pytest.mark.parametrize("text", ["Expiry,1Y,2Y|1Y,97,96||Strikes|1Y,3,3", "Expiry,1Y,2Y,,1Y,2Y|1Y,97,96,,32,31"])
def test_two_matrices_are_not_merged(read, text):
    with pytest.raises(ValueError, match="several matrices"):
        read(text.replace("|", "\n"), unit="normal")


def test_a_shift_does_not_make_normal_volatilities_black(read):
    assert_allclose(read("Normal vols (bp)\nExpiry,1Y,2Y\n1Y,45,46", shift=0.03).table["normal_vol"], [0.0045, 0.0046])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Date,1 Yr,2 Yr|2024-01-02,5,5", {"kind": "par", "period": 1}),
        ("SONIA OIS swap rates|Date,1YR,2YR|2024-01-02,5,5", {}),
        ("Tenor,Type,Rate|6M,IR_FUTURE,96.5|9M,FRA6x9,3|1Y,IR_SWAP,5|2Y,IR_SWAP,5|3Y,Basis Swap,0.1", {}),
    ],
)
def test_only_swaps_are_bootstrapped_as_swaps(tmp_path, text, options):
    (path := tmp_path / "curve.csv").write_text(text.replace("|", "\n"))
    assert_allclose(s.quietly(js.read_curve, path, **options).rates, np.log([1.05, 1.05]), rtol=1e-13)


@pytest.mark.parametrize(
    ("moved", "usual"),
    [
        ("1Y,5Y,Expiry|97,96,6M|95,94,2Y", "Expiry,1Y,5Y|6M,97,96|2Y,95,94"),
        ("1Y,5Y,|97,96,6M|95,94,2Y", ",1Y,5Y|6M,97,96|2Y,95,94"),
        (",1Y,5Y,Expiry|0,97,96,6M|1,95,94,2Y", "Expiry,1Y,5Y|6M,97,96|2Y,95,94"),
        ("Swaptions|1,5,Expiry|97,96,1|95,94,2", "Swaptions|Expiry,1,5|1,97,96|2,95,94"),
        ("6M,2Y,Tenor|97,95,1Y|96,94,5Y", "Expiry,1Y,5Y|6M,97,96|2Y,95,94"),
        ("Caps|2%,3%,Maturity|97,96,1Y|95,94,2Y", "Caps|Maturity,2%,3%|1Y,97,96|2Y,95,94"),
        (
            "-50bp,ATM,+50bp,Expiry,Tenor|97,96,98,1Y,5Y|95,94,96,,10Y|93,92,94,,20Y",
            "Expiry,Tenor,-50bp,ATM,+50bp|1Y,5Y,97,96,98|1Y,10Y,95,94,96|1Y,20Y,93,92,94",
        ),
        ("-50bp,ATM,+50bp,Swaption|97,96,98,1Yx5Y|95,94,96,2Yx5Y", ",-50bp,ATM,+50bp|1Yx5Y,97,96,98|2Yx5Y,95,94,96"),
    ],
)
def test_labels_in_the_last_column(read, moved, usual):
    found, expected = (read(text.replace("|", "\n"), unit="normal").table.drop("line") for text in (moved, usual))
    assert found.equals(expected)
    assert len(found) >= 4


@pytest.mark.parametrize(("title", "given", "basis"), [("SOFR", None, 360), ("SONIA", None, 365), ("SOFR", 365, 365)])
def test_quotes_accrue_as_the_index_in_their_title(read, title, given, basis):
    matrix = "swaptions\nExpiry,1Y,5Y\n6M,97,96"
    table = read(f"{title} {matrix}", unit="normal", basis=given).table
    assert table.equals(read(matrix, unit="normal", basis=basis).table)

"""Rate options and par curves as they are quoted."""

import functools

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
    assert_allclose(js.read_curve(path, kind="par").rates, js.read_curve(s.CASES / "par_swaps.csv").rates, rtol=1e-15)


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

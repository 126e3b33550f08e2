"""Fits of the models with jumps, two factors or a clock."""

import datetime as dt
import itertools

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.calibration.result.metrics import errors
from tests import smiles as m
from tests import support as s
from tests.calibration.test_losses import with_prices

slow = pytest.mark.slow
MERTON = s.black_scholes(sigma=0.15, jumps=m.NORMAL)
EXPIRIES = (0.1, 0.25, 0.5, 1.0, 2.0, 5.0)


def quotes_of(model, **options):
    return js.read_quotes(s.chain(model, **{"expiries": EXPIRIES, "strikes": 15} | options)).select(side="otm")


def values(fit):
    return dict(fit.parameters.select("name", "value").rows())


@pytest.fixture(scope="module")
def quotes():
    return quotes_of(MERTON)


def test_nested_parameters_are_fitted_held_and_bounded_by_dotted_name(quotes):
    fit = js.calibrate("merton", quotes)
    assert (fit.converged, fit.loss, fit.warnings) == (True, "smile", ())
    assert "by the loss 'smile'" in repr(fit)
    truth = {"sigma": 0.15, "jumps.intensity": 0.6, "jumps.mean": -0.12, "jumps.std": 0.15}
    assert values(fit) == pytest.approx(truth, rel=1e-6)
    bounded = js.calibrate("merton", quotes, bounds={"jumps.intensity": (1.0, 5.0)})
    assert bounded.parameters.row(1) == ("jumps.intensity", 1.0, None, "at bound")
    with pytest.raises(ValueError, match=r"Did you mean 'jumps\.intensity'"):
        js.calibrate("merton", quotes, fixed={"intensity": 1.0})


@pytest.mark.parametrize("truth", [(0.15, 1.0, -0.1, 0.1), (0.173, 1.8, -0.045, 0.097), (0.15, 0.03, -0.8, 0.5)])
def test_frequent_jumps_and_rare_crashes_are_both_found(truth):
    jumps = js.NormalJumps(intensity=truth[1], mean=truth[2], std=truth[3])
    fit = js.calibrate(
        "merton", quotes_of(s.black_scholes(sigma=truth[0], jumps=jumps), expiries=(0.1, 0.5, 1.0), strikes=11)
    )
    assert_allclose(fit.parameters["value"], truth, rtol=1e-4)


def test_a_clock_gets_one_speed_for_each_expiry(tmp_path):
    clock = js.Clock(times=EXPIRIES, speeds=[0.5, 2.0, 1.0, 0.8, 1.25, 1.0])  # their geometric mean is 1
    fit = js.calibrate("bs", quotes_of(s.black_scholes(clock=clock)), clock=True)
    assert (fit.converged, fit.loss) == (True, "price")
    assert_allclose(fit.model.clock.times, EXPIRIES)
    assert_allclose([*fit.model.clock.speeds, fit.model.sigma], [*clock.speeds, 0.2], rtol=2e-3)
    assert set(fit.parameters["status"]) == {"fitted"}
    js.write_report(fit, tmp_path / "fit.html")
    for text in (repr(fit), fit._repr_html_(), (tmp_path / "fit.html").read_text()):
        assert "0.5 to 2 (6 values)" in text
        assert "speeds[" not in text


def test_the_smile_loss_discounts_a_quote_with_a_wide_spread():
    exact = quotes_of(s.black_scholes(), expiries=[1.0])
    price, wide = exact.table["price"].to_numpy(), np.arange(len(exact)) == 7
    vega = float(js.greeks(s.black_scholes(), exact.contracts).vega[7])
    moved = with_prices(exact, price + 0.01 * vega * wide)
    half = 0.075 * vega * wide  # a spread of 15 points, three times that at which the weight is halved
    table = moved.table.with_columns(bid=pl.col("price") - half, ask=pl.col("price") + half)
    moved = js.Quotes(**{**vars(moved), "table": table})
    for loss, weight in (("vol", 1.0), ("smile", 0.1)):
        assert_allclose(
            js.calibrate("bs", moved, loss=loss).model.sigma - 0.2, 0.01 * weight / (14 + weight), rtol=0.01
        )


def test_a_thin_chain_names_a_smaller_model():
    fit = js.calibrate("bs", s.quietly(quotes_of, s.black_scholes(), strikes=2), clock=True)
    assert "7 free parameters need at least 22 quotes, and there are 12 at 6" in fit.warnings[-1]
    assert "such as bs, without a clock" in fit.warnings[-1]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("double-heston+vasicek", {"correlated": True}, "has no rho_sr"),
        ("bates+vasicek", {"correlated": True, "clock": True}, "No deterministic method"),
        ("heston+variance-linked", {"clock": True}, "Leave the clock out"),
        ("kou+variance-linked", {}, "stochastic variance"),
        ("bates", {"fixed": {"jumps.intensity": -1}}, "zero or more"),
        ("bs", {"clock": True, "fixed": {"clock.speeds": [1, 2]}}, "or 6 of them"),
    ],
)
def test_errors(quotes, name, options, message):
    with pytest.raises(ValueError, match=message):
        js.calibrate(name, quotes, **options)


@slow
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("kou", s.black_scholes(sigma=0.15, jumps=m.EXPONENTIAL)),
        ("bates", s.heston(jumps=m.NORMAL)),
        ("double-heston", m.double_heston()),
        ("double-heston-jumps", m.richest(clock=None)),
    ],
)
def test_exact_quotes_are_fitted_exactly_by_name(name, truth):
    fit = js.calibrate(name, quotes_of(truth))
    assert fit.converged
    assert errors(fit.residuals)["vol_points_max"] < 1e-4


@slow
@pytest.mark.parametrize("truth", [s.black_scholes(), s.heston()], ids=["flat", "heston"])
@pytest.mark.parametrize("strikes", [15, 80], ids=["small", "sampled"])
def test_a_richer_model_is_no_worse_where_its_parts_are_of_no_use(truth, strikes):
    exact = quotes_of(truth, strikes=strikes, width=0.25)
    noise = 1 + 0.005 * np.random.default_rng(0).normal(size=len(exact))
    quotes = with_prices(exact, exact.table["price"].to_numpy() * noise)
    names = ("bs", "merton", "heston", "bates", "double-heston")
    mse = {name: js.calibrate(name, quotes, loss="price", warn=False).mse for name in names}
    for chain in (("bs", "merton", "bates"), ("heston", "bates"), ("heston", "double-heston")):
        assert all(mse[richer] <= mse[inner] * (1 + 1e-6) for inner, richer in itertools.pairwise(chain)), mse


@slow
def test_risk_to_a_quote_under_a_clock_agrees_with_fitting_again():
    quotes, call = quotes_of(s.heston()), js.European(strike=103.0, expiry=0.7)
    risk = js.calibrate("bs", quotes, clock=True).quote_risk(call)
    step = 0.01 * (np.arange(len(quotes)) == 52)
    up, down = (
        js.price(js.calibrate("bs", with_prices(quotes, quotes.table["price"].to_numpy() + h), clock=True).model, call)
        for h in (step, -step)
    )
    assert_allclose(risk[52], (up - down) / 0.02, rtol=5e-3)


@slow
def test_a_study_keeps_each_speed_at_its_date():
    days, ends = [dt.date(2024, 3, 4), dt.date(2024, 3, 7)], np.array([20, 30, 90]) / 365

    def chain(day):
        times = ends - (day - days[0]).days / 365
        model = s.black_scholes(clock=js.Clock(times=times, speeds=[0.5, 4.0, 0.5]))
        return s.chain(model, expiries=times, width=0.2).with_columns(date=day)

    study = js.study(pl.concat(map(chain, days)), "bs", clock=True)
    assert study.errors["vol_points_out"][0] < 0.01
    assert study.parameters.columns == ["model", "sigma"]


@slow
@pytest.mark.parametrize(
    ("file", "rmse"),
    [
        ("historicaloptiondata/L3_SPX_20240423.csv", 0.098),
        ("cboe_new/spx_quotedata_2023-02-07.csv", 0.145),
        ("cboe_old/SPX_EOD_2018_10_17.csv", 0.163),
    ],
)
@pytest.mark.optimised
def test_real_smiles(file, rmse):
    """The limits are from separate fits in NumPy, started by hand."""
    quotes = js.read_quotes(s.market_file(file)).select_default()
    for seed in (0, 1):
        fit = js.calibrate("double-heston-jumps", quotes, clock=True, key=jax.random.key(seed))
        assert fit.converged
        assert errors(fit.residuals)["vol_points_rmse"] <= rmse
        assert fit.inside_spread >= 0.6

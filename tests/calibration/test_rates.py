import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from tests import support as s

TRUTH = js.HullWhite(curve=s.CURVE, kappa=0.12, eta=0.011)
MATURITY = np.array([1.0, 2.0, 3.0, 5.0, 7.0, 10.0])
CAPS = js.Cap(strike=0.03, start=0.25, maturity=MATURITY, period=0.25)


@pytest.mark.parametrize("name", ["vasicek", "cir"])
def test_a_fit_to_a_curve(name):
    truth, times = s.VASICEK if name == "vasicek" else s.CIR, np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])
    fit = js.calibrate(name, js.ZeroCurve(times=times, rates=js.zero_rate(truth, times)))
    assert fit.converged
    assert_allclose(fit.residuals["model_zero_rate"], fit.residuals["zero_rate"], atol=1e-9)
    assert_allclose(fit.parameters["value"], [truth.r0, truth.kappa, truth.theta, truth.eta], rtol=1e-4)


@pytest.mark.parametrize("unit", ["price", "black_vol", "Black vol (%)", "normal_vol", "normal vol (bp)"])
@pytest.mark.slow
def test_a_fit_to_caps_in_any_unit(unit):
    prices = js.price(TRUTH, CAPS)
    black, normal = js.black_vol(prices, s.CURVE, CAPS), js.normal_vol(prices, s.CURVE, CAPS)
    quote = {"price": prices, "black_vol": black, "Black vol (%)": 100 * black, "normal_vol": normal}.get(
        unit, 1e4 * normal
    )
    frame = pl.DataFrame({"maturity": MATURITY, unit: np.asarray(quote)}).with_columns(strike=3.0, period=pl.lit("3M"))
    fit = js.calibrate(js.HullWhite(curve=s.CURVE, kappa=1.0, eta=0.03), frame)
    assert dict(fit.parameters.select("name", "value").rows()) == pytest.approx({"kappa": 0.12, "eta": 0.011}, rel=1e-7)
    assert_allclose(fit.residuals["model_normal_vol"], normal, rtol=1e-8)


@pytest.mark.slow
def test_a_fit_to_caps_and_swaptions_together(tmp_path):
    swaptions = js.Swaption(strike=0.035, expiry=[1.0, 5.0], tenor=5.0, period=1.0, payer=np.array([True, False]))
    (payer, receiver), cap = js.price(TRUTH, swaptions), js.price(TRUTH, CAPS)[3]
    rows = [
        f"receiver,0.035,5Y,5Y,,1,{receiver}",
        f"cap,0.03,,,5Y,0.25,{cap}",
        f"payer,0.035,1Y,5Y,,1,{payer}",
        "cap,0.03,,,2,0.25,",
    ]
    (tmp_path / "quotes.csv").write_text("\n".join(["type,strike,expiry,tenor,maturity,period,price", *rows]))
    quotes = js.read_rate_quotes(tmp_path / "quotes.csv", curve=s.CURVE)
    fit = js.calibrate("hull-white", quotes)
    assert quotes.dropped == {"no price": 1}
    assert_allclose(fit.parameters["value"], [0.12, 0.011], rtol=1e-7)
    fit.save(tmp_path / "fit.json")
    assert js.load_fit(tmp_path / "fit.json").residuals.equals(fit.residuals)


def test_a_missing_strike_is_at_the_money():
    frame = pl.DataFrame({"expiry": [2.0], "tenor": [3.0], "period": [1.0], "normal_vol": [0.01]})
    table = js.read_rate_quotes(frame, curve=0.03).table
    annuity = np.exp(-0.03 * np.arange(3, 6)).sum()
    assert_allclose(
        table.select("strike", "price").row(0), [np.expm1(0.03), annuity * 0.01 / np.sqrt(np.pi)], rtol=1e-12
    )


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"normal_vol": [0.01]}, {}, "--curve"),
        ({"vol": [0.9]}, {"curve": 0.03}, "Black or normal"),
        ({"normal_vol": [0.9]}, {"curve": 0.03}, r"\(bp\) or \(%\)"),
        ({"price": [150.0]}, {"curve": 0.03}, "per unit of notional"),
        ({"price": [0.01], "start": [0.1]}, {"curve": 0.03}, "line 2.*whole number"),
        ({"black_vol": [0.2]}, {"curve": -0.01}, "not positive"),
    ],
)
def test_errors(columns, options, message):
    with pytest.raises(ValueError, match=message):
        js.read_rate_quotes(pl.DataFrame({"maturity": [2.0], **columns}), **options)


def test_held_rates_stay_as_they_are():
    quotes = js.read_quotes(s.chain(s.black_scholes(rates=TRUTH, sigma=0.23)))
    fit = js.calibrate("bs", quotes, rates=TRUTH)
    assert fit.parameters.select("name", "status").rows() == [
        ("sigma", "fitted"),
        ("rates.kappa", "fixed"),
        ("rates.eta", "fixed"),
    ]
    assert_allclose(fit.parameters["value"], [0.23, 0.12, 0.011], rtol=1e-8)
    with pytest.raises(ValueError, match="Name it just bs"):
        js.calibrate("bs+cir", quotes, rates=TRUTH)


@pytest.mark.slow
def test_real_sofr_caps():
    quotes = s.quietly(js.read_rate_quotes, s.market_file("rate_vols/sofr_cap_curves_2024-02-20.xlsx"))
    one, two = js.calibrate("hull-white", quotes), js.calibrate("stochastic-mean", quotes)
    assert (len(quotes), one.converged, two.converged) == (39, True, True)
    assert two.mse <= one.mse < 1e-3**2

import functools

import numpy as np
import polars as pl
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxsir as js
from benchmarks import peer_rates as peer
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


@pytest.mark.slow
@pytest.mark.optimised
def test_g2_is_recovered_from_its_own_matrix():
    truth = {"kappa1": 0.9, "eta1": 0.014, "kappa2": -0.01, "eta2": 0.008, "rho": -0.6}
    expiry, tenor = (x.ravel() for x in np.meshgrid([0.5, 1, 2, 5, 10], [1.0, 2, 5, 10, 20]))
    prices = js.price(js.G2(curve=s.CURVE, **truth), js.Swaption(strike=0.035, expiry=expiry, tenor=tenor, period=1.0))
    frame = pl.DataFrame({"expiry": expiry, "tenor": tenor, "price": np.asarray(prices)})
    fit = js.calibrate("g2", js.read_rate_quotes(frame.with_columns(strike=0.035), curve=s.CURVE, period=1))
    assert dict(fit.parameters.select("name", "value").rows()) == pytest.approx(truth, rel=1e-5)


def strip(vols):
    frame = pl.DataFrame({"expiry": [1.0, 2, 3, 4], "tenor": [4.0, 3, 2, 1], "normal_vol": vols})
    quotes = js.read_rate_quotes(frame, curve=s.CURVE, period=1)
    return js.calibrate("stepped-hull-white", quotes, fixed={"kappa": 0.03}, warn=False)


@pytest.mark.slow
def test_steps_reprice_a_strip_and_give_a_bermudans_risk_to_each_quote():
    vols, bermudan = (
        np.array([0.0098, 0.0104, 0.0095, 0.009]),
        js.BermudanSwaption(strike=0.035, expiry=1.0, tenor=4.0, period=1.0),
    )
    fit = strip(vols)
    assert_allclose(fit.residuals["model_normal_vol"], vols, rtol=0, atol=1e-10)
    assert fit.parameters["status"].to_list() == ["fixed", *["fitted"] * 4]
    risk = fit.quote_risk(bermudan)
    for i, bump in enumerate(2e-5 * np.eye(4)):
        up, down = strip(vols + bump), strip(vols - bump)
        change = js.price(up.model, bermudan) - js.price(down.model, bermudan)
        assert_allclose(risk[i], change / (up.residuals["price"] - down.residuals["price"])[i], rtol=1e-3)


@pytest.mark.slow
def test_a_strip_whose_variance_falls_is_reported():
    assert any("eta is zero from 2 to 3 years" in text for text in strip([0.01, 0.01, 0.006, 0.009]).warnings)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_real_swaption_matrix():
    curve = s.market_file("rates/usd_discounts_2019-07-05.csv")
    quotes = s.quietly(
        js.read_rate_quotes, s.market_file("rate_vols/usd_swaptions_2019-07-05.csv"), curve=curve, unit="normal"
    )
    rates = peer.curve(functools.partial(js.discount, quotes.curve))
    one, two = ql.HullWhite(rates), ql.G2(rates, 0.5, 0.01, 0.05, 0.01, -0.7)
    for name, model, engine in (
        ("hull-white", one, ql.JamshidianSwaptionEngine(one)),
        ("g2", two, ql.G2SwaptionEngine(two, 6, 32)),
    ):
        fit = js.calibrate(name, quotes, warn=False)
        assert fit.converged
        theirs = peer.swaption_fitter(rates, quotes.table, model, engine)()
        assert fit.mse <= theirs * (1 + 1e-6)  # at the same minimum, its root search moves the MSE by 2e-7 of itself
    rows = js.calibrate("stepped-hull-white", quotes.select(coterminal=10), warn=False).residuals
    assert_allclose(rows["model_normal_vol"], rows["normal_vol"], rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_g2_finds_the_hump_of_the_real_caps():
    """Least squares on QuantLib's G2 bond options ends at 9.6814e-7. Another valley has 1.23e-6."""
    caps, curve = (s.market_file(f"{name}_2024-04-01.csv") for name in ("rate_vols/estr_caps", "rates/estr_discounts"))
    quotes = s.quietly(js.read_rate_quotes, caps, curve=curve, basis=360, first_period=True)
    assert js.calibrate("g2", quotes).mse < 9.6814e-7


def test_a_fixed_correlation_needs_no_other_word():
    quotes = js.read_quotes(s.chain(s.black_scholes(rates=TRUTH, sigma=0.23, rho_sr=0.4)))
    assert_allclose(js.calibrate("bs", quotes, rates=TRUTH, fixed={"rho_sr": 0.4}).model.sigma, 0.23, rtol=1e-8)

"""Default settings against outside values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from tests.support import black, black_scholes, heston, published, reference, reference_model

CASES = [c for c in reference("gaussian_and_affine") if c["product"] in ("bond", "call", "put", "convertible")]


def contract_of(case):
    terms = case["contract"]
    if case["product"] == "bond":
        return js.ZeroBond(maturity=terms["T"])
    if case["product"] == "convertible":
        return js.Convertible(face=terms["K"], shares=terms["n"], expiry=terms["T"])
    return js.European(strike=terms["K"], expiry=terms["T"], call=case["product"] == "call")


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['model']}-{c['product']}")
def test_thirty_digit_values(case):
    model, contract = reference_model(case), contract_of(case)
    if case["product"] == "bond" or model.is_lognormal:
        assert_allclose(js.price(model, contract, js.Analytic()), case["value"], rtol=1e-11)
    if case["product"] != "bond":
        value, error = js.estimate(model, contract, js.Fourier())
        assert abs(value - case["value"]) <= error <= 1e-10 * model.spot


@pytest.mark.parametrize(
    "case",
    [c for c in reference("published") if c["model"] in ("heston", "bs_hull_white") and "american" not in c["id"]],
    ids=lambda c: c["id"],
)
def test_published_options(case):
    for point in case["points"]:
        p = case["params"] | point
        if case["model"] == "heston":
            own = {name: p[name] for name in ("spot", "v0", "kappa", "theta", "xi", "rho")}
            model = js.Heston(**own, rates=p["r"], dividend=p["q"])
        else:
            rates = js.HullWhite(curve=p["r"], kappa=p["a"], eta=p["sigma_r"])
            model = js.BlackScholes(spot=p["spot"], sigma=p["vol"], rates=rates, rho_sr=p["rho_sr"], dividend=p["q"])
        call = p["type"] == "call"
        value = js.price(model, js.European(strike=p["strike"], expiry=p["T"], call=call))
        ends = p["value"] + case["abs_tol"] * np.array([-1, 0, 1])
        if case["quantity"] == "black_implied_vol":
            forward = p["spot"] * np.exp((p["r"] - p["q"]) * p["T"])
            ends = np.exp(-p["r"] * p["T"]) * black(forward, p["strike"], ends**2 * p["T"], call)
        assert ends[0] <= value <= ends[2] or abs(value - ends[1]) <= 1e-10 * p["spot"]


@pytest.mark.parametrize("name", ["vasicek_no_reversion", "vasicek_small_reversion", "cir_tiny_vol"])
def test_published_bonds(name):
    case = published(name)
    for point in case["points"]:
        p = case["params"] | point
        kind = js.CIR if case["model"] == "cir" else js.Vasicek
        rates = kind(r0=p["r0"], kappa=p["a"], theta=p["b"], eta=p["sigma_r"])
        assert_allclose(js.discount(rates, p["T"]), p["value"], rtol=0, atol=case["abs_tol"])


def test_heston_with_independent_hull_white_rates():
    exact = published("briani_caramellino_zanette")["points"][1]["quantlib_exact"]
    rates = js.HullWhite(curve=0.04, kappa=1.0, eta=0.2)
    model = heston(v0=0.1, kappa=2.0, theta=0.1, xi=0.3, rho=-0.5, rates=rates, dividend=0.03)
    assert_allclose(js.price(model, js.European(strike=100.0, expiry=1.0)), exact, rtol=0, atol=1e-8)


def test_heston_with_cir_rates_reduces_to_black_scholes_with_cir_rates():
    case = next(c for c in CASES if c["model"] == "cir" and c["product"] == "put")
    model = heston(v0=0.04, theta=0.04, xi=0.0, rates=reference_model(case).rates)
    assert_allclose(js.price(model, contract_of(case)), case["value"], rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("parameters", "rate", "strike", "expiry", "expected", "tolerance"),
    [
        pytest.param((0.04, 1.5, 0.04, 0.3, -0.7), 0.05, 100, 0.02, 1.177516, 5e-7, id="fixed cut-off"),
        pytest.param((0.04, 1.5, 0.04, 0.5, -0.7), 0.05, 150, 0.1, 0.0, 1e-9, id="far wing"),
        pytest.param((0.007, 0.8, 0.007, 0.1, -0.2), 0, 200, 1 / 365, 0.0, 0.0, id="strike out of range"),
        pytest.param((0.04, 1.5, 0.04, 0.0, -0.7), 0, 100, 1, 7.965567, 5e-7, id="no vol of vol"),
        pytest.param((0.04, 1.5, 0.04, 1e-9, -0.7), 0, 100, 1, 7.965567, 5e-7, id="tiny vol of vol"),
        pytest.param((0.16, 1, 0.16, 2, -0.8), 0, 200, 10, 4.952115, 5e-7, id="branch cut"),
        pytest.param((0.0, 1, 0.0, 0.5, -0.8), 0, 90, 1, 10.0, 1e-13, id="no variance"),
        pytest.param((0.04, 1, 0.04, 0.5, -0.8), 0.05, 0, 1, 100.0, 1e-13, id="zero strike"),
    ],
)
def test_hard_heston_cases(parameters, rate, strike, expiry, expected, tolerance):
    model = heston(**dict(zip(("v0", "kappa", "theta", "xi", "rho"), parameters, strict=True)), rates=rate)
    value = js.price(model, js.European(strike=strike, expiry=expiry))
    assert value >= 0
    assert abs(value - expected) <= tolerance


def test_negative_correlation_lifts_the_low_strikes():
    strikes = np.array([80.0, 100.0, 120.0])
    prices = [js.price(heston(rates=0.0), js.European(strike=k, expiry=1.0)) for k in strikes]
    assert (np.diff(js.implied_vol(prices, forward=100.0, discount=1.0, strike=strikes, expiry=1.0)) < 0).all()


def test_a_very_long_cir_bond_has_its_limiting_yield():
    rates = js.CIR(r0=0.05, kappa=0.3, theta=0.1, eta=0.2)
    assert_allclose(js.zero_rate(rates, 1e4), 2 * 0.3 * 0.1 / (0.3 + np.sqrt(0.3**2 + 2 * 0.2**2)), rtol=1e-3)


def test_cir_bond_without_the_feller_condition():
    assert_allclose(js.discount(js.CIR(r0=0.05, kappa=0.1, theta=0.1, eta=0.5), 10.0), 0.723687625, atol=5e-10)


def test_zero_volatility_and_zero_strike_in_closed_form():
    value = js.price(black_scholes(sigma=[0.0, 0.2]), js.European(strike=[90.0, 0.0], expiry=1.0))
    assert_allclose(value, [100 - 90 * np.exp(-0.03), 100.0], rtol=1e-15)

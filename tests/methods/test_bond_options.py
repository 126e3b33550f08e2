"""Bond forwards, futures and options."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ncx2

import jaxsir as js
from tests import support as s
from tests.pricing.test_greeks import assert_sensitivities

CASES = [c for c in s.reference("gaussian_and_affine") if "Td" in c["contract"] or "Te" in c["contract"]]


def contract_of(case):
    names = {"K": "strike", "Te": "expiry", "Td": "delivery", "T": "maturity"}
    terms, product = {names[key]: value for key, value in case["contract"].items()}, case["product"]
    if product in ("bond_forward", "bond_futures"):
        return (js.BondForward if product == "bond_forward" else js.BondFutures)(**terms)
    kind = {"bond": js.BondOption, "forward": js.BondForwardOption, "futures": js.BondFuturesOption}
    return kind[product.split("_")[0]](**terms, call=product.endswith("call"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["product"])
def test_thirty_digit_values(case):
    assert_allclose(js.price(s.reference_model(case), contract_of(case)), case["value"], rtol=1e-11)


def test_mellios_from_real_world_parameters():
    """The reference's c_r = 0.0015 and c_b = 0.019 are prices of risk of -0.1 and -0.2 at a mean of 0.06."""
    fields = {"r0": 0.04, "kappa": 0.8, "eta": 0.015, "mean0": 0.05, "mean_kappa": 0.25, "mean_eta": 0.02}
    rates = js.StochasticMean.from_real_world(**fields, mean_theta=0.06, rate_risk_price=-0.1, mean_risk_price=-0.2)
    case = next(case for case in CASES if case["product"] == "bond_futures")
    assert_allclose(js.price(rates, contract_of(case)), case["value"], rtol=1e-11)
    with pytest.raises(ValueError, match="needs a mean reversion"):
        js.StochasticMean.from_real_world(**fields | {"kappa": 0}, mean_theta=0, rate_risk_price=1, mean_risk_price=0)


def test_published_hull_white_option():
    case = s.published("hull_white_zero_bond_call")
    option = js.BondOption(strike=case["points"][0]["strike"], expiry=1.0, maturity=5.0)
    value = js.price(js.HullWhite(curve=0.01, kappa=0.03, eta=0.02), option)
    assert_allclose(value, case["points"][0]["value"], rtol=0, atol=case["abs_tol"])


def test_published_g2_options():
    """G2++ with a correlation of zero or more is no StochasticMean, whose own is negative. But its bond option is
    Black's with variance V1 + V2 + 2 rho C, and Hull-White and StochasticMean prices give V1, V2 and C."""
    case, a, b, sigma, eta = s.published("g2_zero_bond_call"), 0.03, 0.06, 0.02, 0.01
    terms = {"forward": np.exp(-0.04), "discount": np.exp(-0.01), "strike": case["points"][0]["strike"], "expiry": 1.0}

    def variance(rates):
        return (
            js.implied_vol(js.price(rates, js.BondOption(strike=terms["strike"], expiry=1.0, maturity=5.0)), **terms)
            ** 2
        )

    apart = variance(js.HullWhite(curve=0.01, kappa=a, eta=sigma)) + variance(
        js.HullWhite(curve=0.01, kappa=b, eta=eta)
    )
    ours = s.STOCHASTIC_MEAN.replace(kappa=a, eta=np.sqrt(sigma**2 - eta**2), mean_kappa=b, mean_eta=eta * (b - a) / a)
    per_rho = (variance(js.Shifted(rates=ours, curve=0.01)) - apart) / (-eta / sigma)
    for point in case["points"]:
        value = terms["discount"] * s.black(terms["forward"], terms["strike"], apart + point["rho_xy"] * per_rho)
        assert_allclose(value, point["value"], rtol=0, atol=case["abs_tol"])
        assert_allclose(value, point["quantlib"], rtol=1e-10)


GAUSSIAN = [s.VASICEK, s.DRIFTING_MEAN, js.Shifted(rates=s.STOCHASTIC_MEAN, curve=s.CURVE), s.CURVE]


@pytest.mark.parametrize("rates", GAUSSIAN, ids=lambda rates: rates.label)
def test_the_three_options_coincide_when_expiry_is_delivery(rates):
    terms = {
        "strike": np.linspace(0.7, 1.0, 7)[:, None],
        "expiry": 2.0,
        "maturity": 6.0,
        "call": np.array([True, False]),
    }
    spot = js.price(rates, js.BondOption(**terms))
    for kind in (js.BondForwardOption, js.BondFuturesOption):
        assert_allclose(js.price(rates, kind(**terms, delivery=2.0)), spot, rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("rates", [*GAUSSIAN, s.CIR], ids=lambda rates: rates.label)
def test_futures_never_exceed_forwards(rates):
    delivery, life = np.random.default_rng(0).uniform(0, 20, (2, 200))
    terms = {"delivery": delivery, "maturity": delivery + life}
    futures, forwards = js.price(rates, js.BondFutures(**terms)), js.price(rates, js.BondForward(**terms))
    assert (futures < forwards).all() if rates.dynamics.is_random else (futures == forwards).all()


def cir_call(r0, kappa, theta, eta, strike, expiry, maturity):
    """Cox, Ingersoll and Ross (1985), with SciPy's noncentral chi-square law."""
    h = np.sqrt(kappa**2 + 2 * eta**2)

    def coefficients(t):
        below = 2 * h + (kappa + h) * np.expm1(h * t)
        return (2 * h * np.exp((kappa + h) * t / 2) / below) ** (2 * kappa * theta / eta**2), 2 * np.expm1(
            h * t
        ) / below

    def leg(t, weight):
        a, b = coefficients(t)
        return (
            a
            * np.exp(-b * r0)
            * ncx2.cdf(2 * edge * weight, 4 * kappa * theta / eta**2, 2 * phi**2 * r0 * np.exp(h * expiry) / weight)
        )

    a, b = coefficients(maturity - expiry)
    edge, phi, psi = np.log(a / strike) / b, 2 * h / (eta**2 * np.expm1(h * expiry)), (kappa + h) / eta**2
    return leg(maturity, phi + psi + b) - strike * leg(expiry, phi + psi)


def test_cir_options_with_and_without_the_feller_condition():
    random, n = np.random.default_rng(0), 3000
    ranges = [(1e-4, 0.15), (0.02, 5), (2e-3, 0.1), (0.01, 1.5), (0.01, 20), (0.05, 20)]
    r0, kappa, theta, eta, expiry, life = (np.exp(random.uniform(*np.log(ends), n)) for ends in ranges)
    rates = js.CIR(r0=r0, kappa=kappa, theta=theta, eta=eta)
    near, far = np.asarray(js.discount(rates, expiry)), np.asarray(js.discount(rates, expiry + life))
    strike = (far / near) ** np.exp(random.normal(0, 1, n) * random.choice([0.003, 0.1, 1], n))
    option = js.BondOption(strike=strike, expiry=expiry, maturity=expiry + life, call=np.array([[True], [False]]))
    call, put = js.price(rates, option)
    assert_allclose(call, cir_call(r0, kappa, theta, eta, strike, expiry, expiry + life), rtol=0, atol=2e-11)
    assert_allclose(call - put, far - strike * near, rtol=0, atol=1e-15)


@pytest.mark.slow
def test_cir_options_as_the_noise_vanishes():
    """The rate is then normal, with the variance that Vasicek's has at eta sqrt(r)."""
    eta = np.array([0.0, 1e-12, 1e-8, 1e-5])
    option = js.BondOption(strike=np.exp(-0.16), expiry=1.0, maturity=5.0)
    cir, vasicek = (kind(r0=0.04, kappa=0.5, theta=0.04, eta=x) for kind, x in [(js.CIR, eta), (js.Vasicek, 0.2 * eta)])
    assert_allclose(js.price(cir, option), js.price(vasicek, option), rtol=1e-4, atol=3e-16)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.grad(lambda m: js.price(m, option).sum())(cir)))


DATES = {"expiry": np.array([0.7, 1.3]), "maturity": 6.0, "strike": 0.85, "call": np.array([True, False])}


@pytest.mark.parametrize(
    ("rates", "contract"),
    [
        (js.HullWhite(curve=s.CURVE, kappa=0.1, eta=0.01), js.BondOption(**DATES)),
        (js.Shifted(rates=s.CIR, curve=s.CURVE), js.BondOption(**DATES)),
        (s.STOCHASTIC_MEAN, js.BondFuturesOption(**DATES, delivery=2.5)),
        (s.DRIFTING_MEAN, js.BondForwardOption(**DATES, delivery=2.5)),
        (s.CIR, js.BondFutures(delivery=1.0, maturity=6.0)),
    ],
    ids=lambda x: getattr(x, "label", type(x).__name__),
)
@pytest.mark.slow
def test_greeks(rates, contract):
    result = js.greeks(rates, contract)
    assert_sensitivities(rates, contract, result, step=1e-5, tolerance=1e-7)
    assert_allclose(result.theta, s.slope(lambda h: js.price(rates, contract.aged(h)), 1e-4), rtol=1e-6, atol=1e-10)
    if isinstance(rates, js.Shifted):
        assert_allclose(result.rho, result.sensitivities.curve.rates.sum(-1), rtol=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.BondFuturesOption(strike=1, expiry=3, delivery=2, maturity=5), "expiry is after the delivery"),
        (lambda: js.BondForward(delivery=6, maturity=5), "delivery is after the maturity"),
        (lambda: js.BondOption(strike=1, expiry=6, maturity=5), "expiry is after the maturity"),
        (lambda: js.price(s.CIR, js.BondForwardOption(**DATES, delivery=2.5), js.Analytic()), "needs Gaussian rates"),
        (lambda: js.price(s.CIR, js.BondForwardOption(**DATES, delivery=2.5)), "no default method.*MonteCarlo"),
    ],
)
def test_errors(build, message):
    with pytest.raises(ValueError, match=message):
        build()

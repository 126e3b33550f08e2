import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from benchmarks import peer_american
from jaxsir.methods.finite_difference.error_control import within_bounds
from tests import support as s
from tests.methods.test_reference import CASES, contract_of

slow = pytest.mark.slow
DEFAULT = js.FiniteDifference()
OPTIONS = js.European(strike=[80.0, 100.0, 130.0], expiry=2.0)


@pytest.mark.parametrize(
    "model", [s.black_scholes(rates=s.VASICEK, rho_sr=-0.6), pytest.param(s.heston(), marks=slow)], ids=["bs", "heston"]
)
@pytest.mark.slow
@pytest.mark.optimised
def test_the_order_is_two(model):
    grids = [js.FiniteDifference(stock_points=2 * n, factor_points=n, steps=n) for n in (40, 80, 160)]
    errors = [np.abs(js.price(model, OPTIONS, grid) - js.price(model, OPTIONS)).max() for grid in grids]
    assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.25)


@pytest.mark.parametrize(
    "case",
    [c for c in CASES if c["model"] in ("vasicek", "cir") and c["contract"].get("S", 0) <= 100],
    ids=lambda c: c["model"],
)
def test_exact_prices(case):
    tolerance = 1e-6 if case["product"] == "bond" else 1e-3
    assert_allclose(
        js.price(s.reference_model(case), contract_of(case), DEFAULT), case["value"], rtol=0, atol=tolerance
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", [s.black_scholes(rates=s.CIR.replace(eta=0.25)), s.heston()], ids=["bs", "heston"])
def test_the_estimate_covers_the_error_at_every_strike(model):
    options = js.European(strike=np.linspace(50, 200, 601), expiry=np.array([[0.1], [1.0], [3.0], [10.0]]))
    value, error = js.estimate(model, options, DEFAULT)
    actual = np.abs(value - js.price(model, options, js.Fourier()))
    assert (actual - error).max() < 1e-6
    assert np.median(error[actual > 1e-7] / actual[actual > 1e-7]) < 7


@pytest.mark.slow
def test_correlated_cir_in_tables_1_to_8():
    rows, model, contract = s.table_rows(*range(1, 9))
    assert_allclose(js.price(model, contract, DEFAULT), [row["true"] for row in rows], rtol=0, atol=1e-3)


def test_american_puts_of_ikonen_and_toivanen():
    points = s.published("ikonen_toivanen_american")["points"]
    model = s.heston(spot=[p["spot"] for p in points], v0=0.0625, kappa=5, theta=0.16, xi=0.9, rho=0.1, rates=0.1)
    value = js.price(model, js.American(strike=10.0, expiry=0.25, call=False))
    assert_allclose(value, [p["value"] for p in points], rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("rate", "dividend", "sigma", "days"), [(0.06, 0, 0.2, 365), (0.02, 0.06, 0.4, 730), (0.08, 0.01, 0.1, 1825)]
)
def test_american_options_against_quantlib(rate, dividend, sigma, days):
    strikes = [80.0, 100.0, 125.0]
    expected = [[peer_american.price(100.0, k, days, rate, dividend, sigma, c) for k in strikes] for c in (True, False)]
    options = js.American(strike=strikes, expiry=days / 365, call=np.array([[True], [False]]))
    assert_allclose(
        js.price(s.black_scholes(sigma=sigma, rates=rate, dividend=dividend), options, DEFAULT),
        expected,
        rtol=0,
        atol=1e-3,
    )


@pytest.mark.slow
def test_an_american_call_without_dividends_is_european_under_positive_rates():
    model = s.black_scholes(rates=js.Shifted(rates=s.CIR, curve=0.06), rho_sr=0.5)
    assert_allclose(
        js.price(model, js.American(strike=OPTIONS.strike, expiry=2.0)), js.price(model, OPTIONS), atol=1e-3
    )


@slow
def test_greeks():
    model = s.black_scholes(rates=s.VASICEK, rho_sr=-0.6, dividend=0.01)
    for ours, exact in zip(*(jax.tree.leaves(js.greeks(model, OPTIONS, m)) for m in (DEFAULT, None)), strict=True):
        assert_allclose(ours, exact, atol=1e-3 * np.abs(exact).max())


def test_the_surface_is_the_price_at_each_spot_and_rate():
    model, contract = (
        s.black_scholes(rates=s.VASICEK, rho_sr=0.3, dividend=0.01),
        js.Convertible(face=90.0, shares=0.8, expiry=2.0),
    )
    spot, rate, value = js.value_surface(model, contract)
    spot, rate, value = spot[32:-32:8], rate[20:-20:8], value[32:-32:8, 20:-20:8]
    assert_allclose(
        value, js.price(model.replace(spot=spot[:, None], rates=s.VASICEK.replace(r0=rate)), contract), atol=2e-3
    )


@pytest.mark.parametrize(
    "case", [c for c in s.reference("gaussian_and_affine") if c["product"] == "averaged_call"], ids=lambda c: c["model"]
)
def test_averaged_calls(case):
    terms = case["contract"]
    value = js.averaged_price(
        s.reference_model(case), js.European(strike=terms["K"], expiry=terms["T"]), terms.get("floor")
    )
    assert_allclose(value, case["value"], rtol=1e-11)


class Generic(js.DiffusionRates):
    """Vasicek, known to the engines by its drift and diffusion alone."""

    r0: float

    def drift_at(self, r):
        return 0.5 * (0.04 - r)

    def diffusion_at(self, r):
        return 0.02


@pytest.mark.slow
def test_a_model_given_by_its_drift_and_diffusion():
    times = np.array([0.0, 0.01, 1.0, 30.0])
    assert_allclose(js.zero_rate(Generic(r0=0.03), times), js.zero_rate(s.VASICEK, times), rtol=0, atol=1e-7)
    model, exact = (
        s.black_scholes(rates=Generic(r0=0.03), rho_sr=0.5),
        js.price(s.black_scholes(rates=s.VASICEK, rho_sr=0.5), OPTIONS),
    )
    assert_allclose(js.price(model, OPTIONS), exact, rtol=0, atol=1e-3)
    value, error = js.estimate(model, OPTIONS, js.MonteCarlo(paths=20_000, key=jax.random.key(0)))
    assert (np.abs(value - exact) < 4 * error).all()


def test_the_fields_of_such_a_model_are_checked():
    with pytest.raises(ValueError, match=r"Generic\.r0 is nan"):
        Generic(r0=np.nan)


def test_lognormal_rates_without_noise():
    assert_allclose(js.discount(js.Dothan(r0=0.03, drift=0.1, eta=0.0), 10.0), np.exp(-0.3 * np.expm1(1)), rtol=1e-6)
    still = js.ExponentialVasicek(r0=0.03, kappa=0.5, theta=0.5 * np.log(0.03), eta=0.0)
    assert_allclose(js.discount(still, 10.0), np.exp(-0.3), rtol=1e-7)


def test_expiry_today():
    for kind in (js.European, js.American):
        value = js.price(s.black_scholes(), kind(strike=[90.0, 100.0, 110.0], expiry=0.0), DEFAULT)
        assert_allclose(value, [10, 0, 0], atol=1e-12)


def test_bonds_of_several_maturities():
    times = np.array([0.5, 2.0, 10.0])
    assert_allclose(
        js.price(s.VASICEK, js.ZeroBond(maturity=times), js.FiniteDifference()),
        js.discount(s.VASICEK, times),
        rtol=1e-6,
    )


def heston(v0, kappa, theta, xi, rho, rates=0.05):
    return s.heston(v0=v0, kappa=kappa, theta=theta, xi=xi, rho=rho, rates=rates)


def five(strike, expiry, call=True):
    """Options in one shape, so that tests share a compiled program."""
    return js.European(strike=np.full(5, 1.0) * strike, expiry=expiry, call=np.full(5, call))


# A variance that sticks at zero, and a correlation near 1.
UNRESOLVED = heston(0.012, 0.226, 7.3, 3.72, 0.993, rates=0.025), five(112.0, 4.52)


@pytest.mark.parametrize(
    ("model", "expiry", "expected"),
    [(heston(0.04, 0.5, 0.04, 2.0, -0.9), 30.0, 79.3705), (heston(0.25, 0.1, 0.25, 3.0, -0.9), 10.0, 44.2048)],
)
def test_long_expiries_with_a_wild_variance(model, expiry, expected):
    """The values are those of QuantLib's analytic engine."""
    value, error = js.estimate(model, five(100.0, expiry), DEFAULT)
    assert_allclose(value, expected, rtol=0, atol=5e-3)
    assert (np.abs(value - expected) < error).all()
    assert_allclose(js.price(model, five(100.0, expiry), DEFAULT), value, rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "expiry"),
    [(heston(0.0138, 0.011, 1.84, 0.0055, -0.88), 25.0), (heston(0.165, 0.077, 5.7, 0.006, 0.83), 1.15)],
)
def test_a_variance_that_drifts_with_hardly_any_noise(model, expiry):
    options = five(js.forward(model, expiry) * np.linspace(0.6, 1.4, 5), expiry)
    value, error = js.estimate(model, options, DEFAULT)
    assert (np.abs(value - js.price(model, options, js.Fourier())) < error).all()
    assert error.max() < 0.02


def test_the_grid_follows_the_drift():
    """Without noise the call is best held to expiry, and the put exercised at once."""
    options = js.American(strike=np.array([72.5, 102.0, 110.0]), expiry=1.0, call=np.array([[True], [False]]))
    expected = np.maximum([100 - options.strike * np.exp(-0.05), options.strike - 100], 0)
    assert_allclose(expected[0, 0], 31.036, atol=5e-4)
    assert_allclose(js.price(s.black_scholes(sigma=0.0, rates=0.05), options, DEFAULT), expected, rtol=0, atol=1e-6)


def test_a_price_that_the_grid_cannot_resolve_is_flagged():
    for verb in (js.price, js.estimate):
        with pytest.warns(RuntimeWarning, match="FiniteDifference cannot vouch for 5 of 5 prices.*stock_points"):
            verb(*UNRESOLVED, DEFAULT)


@slow
def test_such_a_price_is_nan_under_jit():
    assert np.isnan(jax.jit(js.price)(*UNRESOLVED, DEFAULT)).all()


def test_a_value_beyond_its_bounds_is_reported_and_not_clipped():
    put, violation = within_bounds(np.array([0.5 - 1e-9, 0.4, 1.2, 0.7]), (0.5, 1.0), dip=1e-6, has_expired=False)
    assert_allclose(put, [0.5, 0.4, 1.2, 0.7], rtol=1e-15)
    assert_allclose(violation, [0.0, 0.1, 0.2, 0.0])


@slow
def test_a_surface_that_the_grid_cannot_resolve_is_flagged():
    call = js.European(strike=112.0, expiry=4.52)
    with pytest.warns(RuntimeWarning, match="cannot vouch"):
        js.value_surface(UNRESOLVED[0], call)
    spot, variance, value = js.value_surface(s.heston(), call)
    assert_allclose(value[80, 20], js.price(s.heston(spot=spot[80], v0=variance[20]), call), atol=2e-3)


@pytest.mark.parametrize("call", [True, False])
def test_the_surface_of_an_american_option(call):
    model, option = s.black_scholes(dividend=0.05), js.American(strike=90.0, expiry=1.0, call=call)
    spot, rate, value = js.value_surface(model, option)
    assert (np.diff(spot) > 0).all()
    assert_allclose(rate, [0.03])
    assert_allclose(value[::40, 0], js.price(model.replace(spot=spot[::40]), option, DEFAULT), atol=1e-8)


@slow
def test_greeks_without_time_or_noise_and_a_gamma_that_is_not_resolved():
    for model, expiry in [(s.heston(), 0.0), (s.heston(xi=0.0), 1.0), (s.heston(v0=0.0), 1.0)]:
        options = five(np.array([80.0, 90.0, 99.0, 110.0, 120.0]), expiry)
        ours, exact = (js.greeks(model, options, method) for method in (DEFAULT, None))
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(ours))
        for one, other in zip(ours[:6], exact[:6], strict=True):
            assert_allclose(one, other, atol=1e-3 * np.abs(other).max() + 1e-9)
    spiky, options = heston(0.00845, 0.0167, 0.0696, 5.05, 0.537, rates=0.0), five(100.0, 1.34)
    js.price(spiky, options, DEFAULT)
    with pytest.warns(RuntimeWarning, match="cannot vouch"):
        js.greeks(spiky, options, DEFAULT)


@slow
@pytest.mark.parametrize("kind", [js.European, js.American])
def test_greeks_of_a_stock_without_noise(kind):
    found = js.greeks(s.black_scholes(sigma=0.0), kind(strike=[80.0, 120.0], expiry=1.0), DEFAULT)
    cash = 80 * np.exp(-0.03)
    expected = np.outer([100 - cash, 1, 0, 0, -0.03 * cash, cash], [1, 0])
    assert_allclose(np.array(found[:6]), expected, atol=1e-3)


def test_a_bond_whose_solve_fails_is_nan():
    """The rate passes 100% after two years, so that the solve finds only noise about zero."""
    assert np.isnan(js.discount(js.Dothan(r0=0.03, drift=2.0, eta=0.1), 10.0))


@slow
def test_exercise_at_a_node_of_a_curve():
    """Dividends begin after a year, and this call is then exercised on all but a few paths."""
    model = s.black_scholes(sigma=0.1, rates=0.05, dividend=js.ZeroCurve(times=[1.0, 2.0], rates=[0.0, 0.06]))
    values = js.price(model, js.American(strike=50.0, expiry=[5.0, 30.0]))
    assert_allclose(values, 100 - 50 * np.exp(-0.05), rtol=0, atol=1e-3)


@slow
def test_a_boundary_of_exercise_beyond_the_grid_is_flagged():
    """A binomial tree gives 99.12516."""
    with pytest.warns(RuntimeWarning, match="cannot vouch"):
        value, error = js.estimate(
            s.black_scholes(sigma=0.03, rates=0.22, dividend=0.0012), js.American(strike=1.0, expiry=5.0), DEFAULT
        )
    assert abs(value - 99.12516) < error

"""A stock correlated with its rate: the approximations and the convergent method."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import gammaln, hyp1f1

import jaxsir as js
from jaxsir.methods.short_maturity import implied_variance
from jaxsir.models.square_root import SquareRootProcess
from tests import support as s
from tests.pricing.test_greeks import assert_sensitivities

slow = pytest.mark.slow
FINE = js.Spectral(points=24, steps=14, nodes=40)
PROXY = js.MomentMatching(sqrt_mean="proxy")
TABLES = range(1, 9)


def column(rows, group, name):
    return np.array([row[group][name] for row in rows])


@pytest.mark.parametrize(
    ("method", "name", "printed_tables"),
    [
        (js.KimKunitomo(), "kk", 8),
        (PROXY, "mm", 5),
        (js.MomentMatching(), "mm_exact_sqrt", 0),
        (js.GrzelakOosterlee(), "go_exact_sqrt", 0),
        pytest.param(js.GrzelakOosterlee(sqrt_mean="proxy"), "go", 0, marks=slow),
    ],
)
def test_the_approximations_in_tables_1_to_8(method, name, printed_tables):
    rows, model, contract = s.table_rows(*TABLES)
    values = np.asarray(js.price(model, contract, method))
    assert_allclose(values, column(rows, "recomputed", name), rtol=0, atol=2e-7)
    if printed_tables:
        count = 7 * printed_tables
        assert_allclose(values[:count], column(rows[:count], "printed", name), rtol=0, atol=6e-5)


def test_moment_matchings_delta_forward_start_and_debt():
    rows, model, contract = s.table_rows(*TABLES)
    delta = jax.jvp(lambda spot: js.price(model.replace(spot=spot), contract, PROXY), (100.0,), (1.0,))[1]
    assert_allclose(delta, column(rows, "recomputed", "mm_delta"), rtol=0, atol=2e-7)
    rows, model, contract = s.table_rows(9)
    assert_allclose(js.price(model, contract, PROXY), column(rows, "recomputed", "mm"), rtol=0, atol=2e-7)


def test_moment_matching_under_heston_in_table_10():
    rows, model, contract = s.table_rows(10)
    expected = column(rows, "recomputed", "mm_forward_moneyness")
    assert_allclose(js.price(model, contract, PROXY), expected, rtol=0, atol=2e-7)


def test_the_short_maturity_expansion_is_of_second_order():
    model, x = s.heston(rates=0.0, xi=0.4), np.array([-0.08, -0.002, 0.0, 0.003, 0.04, 0.06])
    errors = []
    for t in (0.04, 0.02):
        terms = {"strike": 100 * np.exp(x), "expiry": t}
        exact = js.implied_vol(js.price(model, js.European(**terms)), forward=100.0, discount=1.0, **terms)
        errors.append(np.sqrt(jax.jit(implied_variance)(model.variance, model.rho, x, t)) - exact)
    assert_allclose(errors[0] / errors[1], 4, rtol=0.1)


@pytest.mark.parametrize(("x0", "xi"), [(0.0, 0.1), (0.03, 0.05), (0.03, 0.8), (0.001, 2.0)])
def test_the_mean_of_the_root_against_the_hypergeometric_form(x0, xi):
    t, kappa, theta = np.array([0.3, 2.0, 30.0]), 0.6, 0.02
    scale, freedom = xi**2 * -np.expm1(-kappa * t) / (4 * kappa), 4 * kappa * theta / xi**2
    series = hyp1f1(-0.5, freedom / 2, -x0 * np.exp(-kappa * t) / scale / 2)
    expected = np.sqrt(2 * scale) * np.exp(gammaln((freedom + 1) / 2) - gammaln(freedom / 2)) * series
    with jax.numpy_rank_promotion("allow"):
        assert_allclose(SquareRootProcess(x0, kappa, theta, xi).sqrt_mean(t), expected, rtol=0, atol=3e-8)


def test_a_proxy_that_does_not_exist_is_announced():
    model = s.black_scholes(rates=js.CIR(r0=0.018, kappa=0.6, theta=0.02, eta=0.1), rho_sr=0.3)
    with pytest.warns(RuntimeWarning, match="sqrt_mean='exact'"):
        js.price(model, js.European(strike=100.0, expiry=1.0), PROXY)


def test_the_default_in_tables_1_to_8():
    rows, model, contract = s.table_rows(*TABLES)
    assert_allclose(js.price(model, contract), [row["true"] for row in rows], rtol=0, atol=1e-5)


def forward_start_by_matrix_exponentials(p, nodes_factor):
    """An independent solve. With nodes_factor 1 it follows the recipe behind `true` in Table 9.

    That recipe subtracts a Black transform whose bond is not the transform's value at z = 0. A pole is left, which the
    midpoint rule aliases by up to 1e-3 unless the nodes are much denser.
    """
    kappa, theta, eta, r0, sigma, rho, start = (p[k] for k in ("kappa", "theta", "eta", "r0", "sigma", "rho", "start"))
    n, tau, top = 24, 1 - start, np.sqrt(theta) + 4 * eta
    y, c = (
        top * np.sin(np.pi * np.arange(n + 1) / (2 * n)) ** 2,
        (-1.0) ** np.arange(n + 1) * np.r_[0.5, [1] * (n - 1), 0.5],
    )
    d = c[None] / c[:, None] / (y[:, None] - y + np.eye(n + 1))
    d -= np.diag(d.sum(1))
    extend = np.vstack([-d[0, 1:] / d[0, 0], np.eye(n)])
    d1, d2, row = (d @ extend)[1:], (d @ d @ extend)[1:], c / (np.sqrt(r0) - y)
    d2[-1], y = 0, y[1:]

    def generator(z):
        drift = (kappa * theta / 2 - eta**2 / 8) / y - kappa * y / 2 + z * rho * sigma * eta / 2
        return eta**2 / 8 * d2 + drift[:, None] * d1 + (z - 1) * np.diag(y**2)

    row = row / row.sum() @ extend @ expm(start * generator(1))
    mean = theta + (r0 - theta) * np.exp(-kappa * start)
    bond = ql.CoxIngersollRoss(mean, theta, kappa, eta).discountBond(0, tau, mean)
    variance, count = sigma**2 * tau, 35 * nodes_factor
    step = 9 / np.sqrt(variance) / count
    u = step * (np.arange(count) + 0.5)
    z = 0.5 + 1j * u
    f = np.array([row @ expm(tau * generator(one)).sum(1) for one in z])
    gap = np.exp(variance * z * (z - 1) / 2) * (f - bond ** (1 - z))
    return 100 * (s.black(1.0, bond, variance) - step / np.pi * np.sum(gap.real / (u**2 + 0.25)))


@pytest.mark.slow
def test_forward_starts_in_table_9():
    rows, model, contract = s.table_rows(9)
    rows, values = rows[::3], js.price(model, contract)[::3]
    converged = [forward_start_by_matrix_exponentials(row["params"], 8) for row in rows]
    assert_allclose(values, converged, rtol=0, atol=1e-6)
    aliased = [forward_start_by_matrix_exponentials(row["params"], 1) for row in rows]
    assert_allclose(aliased, [row["true"] for row in rows], rtol=0, atol=6e-5)


@slow
@pytest.mark.parametrize("harsh", [False, True])
def test_random_models_against_a_refined_solve(harsh):
    model, contract = s.random_cir_models(100, harsh)
    value, error = js.estimate(model, contract)
    actual = np.abs(value - js.price(model, contract, FINE))
    assert (actual <= error).all()
    assert (actual <= 1e-3)[error <= 1e-3].all() if harsh else actual.max() <= 1e-4


@slow
def test_the_estimate_shows_a_resolution_that_is_too_low():
    model, contract = s.hull_white_case(case := s.reference("heston_hull_white")[2])
    value, error = js.estimate(model, contract, js.Spectral(points=6, steps=2, nodes=6))
    actual = np.abs(value - np.array(case["calls"]))
    assert actual.max() > 1e-3
    assert (actual <= error).all()


def test_a_price_whose_series_have_not_converged_is_flagged():
    model = s.black_scholes(sigma=0.184, rates=js.CIR(r0=0.467, kappa=0.007, theta=0.013, eta=0.021), rho_sr=-0.874)
    with pytest.warns(RuntimeWarning, match="Spectral cannot vouch.*points="):
        js.price(model, js.European(strike=js.forward(model, 25.7), expiry=25.7))


@pytest.mark.parametrize("method", [None, pytest.param(FINE, marks=slow)])
def test_heston_hull_white(method):
    for case in s.reference("heston_hull_white"):
        tolerance = max(1e-6, case["refinement_change"] / 4)  # six decimals, and in one case the reference's own error
        assert_allclose(js.price(*s.hull_white_case(case), method), case["calls"], rtol=0, atol=tolerance)


def h1hw_model(xi, rho_sr):
    rates = js.HullWhite(curve=0.02, kappa=0.01, eta=0.01)
    return s.heston(v0=0.05, kappa=0.3, theta=0.05, xi=xi, rho=-0.3, rates=rates, rho_sr=rho_sr)


def test_h1hw_with_the_authors_proxy():
    case = s.published("grzelak_oosterlee_h1hw")
    xi, strike, expected = (np.array([point[name] for point in case["points"]]) for name in ("xi", "strike", "value"))
    value = js.price(
        h1hw_model(xi, 0.6), js.European(strike=strike, expiry=10.0), js.GrzelakOosterlee(sqrt_mean="proxy")
    )
    vols = js.implied_vol(value, forward=100 * np.exp(0.2), discount=np.exp(-0.2), strike=strike, expiry=10.0)
    assert_allclose(vols, expected, rtol=0, atol=case["abs_tol"])


@slow
@pytest.mark.parametrize("rates", [js.HullWhite(curve=0.02, kappa=0.05, eta=0.012), s.CIR], ids=["gaussian", "cir"])
def test_grzelak_oosterlee_stays_sound_at_negative_correlation(rates):
    xi, expiry = np.array([0.1, 0.6, 2.0])[:, None, None], np.array([0.02, 1.0, 10.0, 30.0])[:, None]
    model = s.heston(xi=xi, rho=-0.3, rates=rates, rho_sr=-0.9)
    calls = js.European(strike=100 * np.exp(np.sqrt(expiry) * np.linspace(-0.3, 0.3, 7)), expiry=expiry)
    value, independent = js.price(model, calls, js.GrzelakOosterlee()), js.price(model.replace(rho_sr=None), calls)
    assert (value >= 0).all()
    assert (value[..., 3] < independent[..., 3]).all()
    assert (value <= 100).all()


@slow
def test_grzelak_oosterlee_under_heston_with_cir_rates():
    rows, model, contract = s.table_rows(*TABLES)
    variance = {"v0": model.sigma**2, "theta": model.sigma**2, "xi": 0.0, "rho": 0.0}
    lifted = s.heston(**variance, rates=model.rates, rho_sr=model.rho_sr)
    assert_allclose(
        js.price(lifted, contract, js.GrzelakOosterlee()), column(rows, "recomputed", "go_exact_sqrt"), atol=2e-7
    )
    rows, model, contract = s.table_rows(10)
    value, error = js.estimate(model, contract, js.MomentMatching())
    assert (np.abs(value - np.array([row["true"] for row in rows])) <= error + 1e-3).all()
    with pytest.raises(
        ValueError, match=r"cannot price.*FiniteDifference\(\), GrzelakOosterlee\(\) \(an approximation\)"
    ):
        js.price(model, contract, js.Fourier())


CORRELATED = [
    s.black_scholes(rates=js.Shifted(rates=s.CIR, curve=0.02), rho_sr=0.0, dividend=0.01),
    s.heston(rates=s.VASICEK, rho_sr=0.0),
    s.heston(rates=js.Shifted(rates=s.STOCHASTIC_MEAN, curve=0.02), rho_sr=0.0),
]
OPTIONS = js.European(strike=[70.0, 100.0, 150.0], expiry=3.0, call=np.array([False, True, True]))


@slow
@pytest.mark.parametrize("model", CORRELATED, ids=lambda model: model.label)
def test_spectral_is_smooth_through_zero_correlation_and_exact_there(model):
    prices = np.array([js.price(model.replace(rho_sr=0.01 * i), OPTIONS) for i in range(-2, 3)])
    assert_allclose(prices[2], js.price(model.replace(rho_sr=None), OPTIONS), rtol=0, atol=1e-10)
    assert np.abs(np.diff(prices, 4, axis=0)).max() < 1e-7 < 1e-3 < np.abs(np.diff(prices, axis=0)).min()


@slow
@pytest.mark.parametrize("model", CORRELATED[:2], ids=lambda model: model.label)
def test_spectral_greeks_agree_with_differences(model):
    for rho_sr in (0.0, -0.5):
        model = model.replace(rho_sr=rho_sr)
        result = js.greeks(model, OPTIONS)
        assert_sensitivities(model, OPTIONS, result, tolerance=1e-4)
        gamma = s.slope(lambda h, m=model: js.greeks(m.replace(spot=100 + h), OPTIONS).delta, 0.1)
        assert_allclose(result.gamma, gamma, rtol=1e-5)
        theta = s.slope(lambda h, m=model: js.price(m, OPTIONS.replace(expiry=3 - h)), 1e-3)
        assert_allclose(result.theta, theta, rtol=1e-5)


@pytest.mark.parametrize(("method", "expected"), [(None, [22.863, 36.775]), (PROXY, [22.842, 37.043])])
@pytest.mark.slow
def test_credit_spreads(method, expected):
    """The expected spreads, in basis points, are from a solve independent of this package."""
    firm = s.black_scholes(sigma=0.1, rates=js.CIR(r0=0.03, kappa=0.58, theta=0.05, eta=0.06), rho_sr=[-0.5, 0.5])
    spreads = js.credit_spread(firm, js.MertonDebt(face=95.0, expiry=5.0), method)
    assert_allclose(1e4 * spreads, expected, rtol=0, atol=6e-4)


@pytest.mark.slow
def test_an_approximations_error_is_its_distance_from_the_true_price():
    rows, model, contract = s.table_rows(2)
    value, error = js.estimate(model, contract, js.KimKunitomo())
    assert_allclose(error, np.abs(value - np.array([row["true"] for row in rows])), rtol=0, atol=1e-4)

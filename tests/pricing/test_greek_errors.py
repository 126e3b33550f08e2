"""`estimate_greeks`, and the derivatives by simulation whose errors it reports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxsir as js
from tests import support as s
from tests.methods.test_gaussian_rates import G2

slow = pytest.mark.slow
KEY = jax.random.key(0)
TIMES = np.arange(1, 7) / 6
OPTIONS = js.European(strike=[80.0, 100.0, 125.0], expiry=2.0)


def assert_covered(estimate, expected, multiple=1.0):
    paths, values = zip(*jax.tree.leaves_with_path(estimate.value), strict=True)
    for path, value, error, exact in zip(paths, values, *map(jax.tree.leaves, (estimate.error, expected)), strict=True):
        assert (abs(value - exact) <= multiple * error + 1e-11).all(), (jax.tree_util.keystr(path), value, error, exact)


def test_a_closed_form_has_no_error():
    value, error = js.estimate_greeks(s.black_scholes(), OPTIONS)
    assert_allclose(value.vega, js.greeks(s.black_scholes(), OPTIONS).vega)
    assert jax.tree.structure(value) == jax.tree.structure(error)
    assert not any(x.any() for x in jax.tree.leaves(error))


@pytest.mark.parametrize(
    ("model", "method", "most"),
    [
        (s.black_scholes(), js.Fourier(tolerance=1e-4), 1e-2),
        pytest.param(s.black_scholes(), js.FiniteDifference(), 5e-3, marks=slow),
        pytest.param(s.black_scholes(rates=s.CIR.replace(eta=0.1)), js.KimKunitomo(), 0.2, marks=slow),
    ],
    ids=["fourier", "grid", "approximation"],
)
def test_a_deterministic_error_covers_the_true_one(model, method, most):
    found, exact = js.estimate_greeks(model, OPTIONS, method, False), js.greeks(model, OPTIONS, sensitivities=False)
    assert_covered(found, exact)
    assert all(
        0 < error.max() < most * abs(value).max() for value, error in zip(exact[1:6], found.error[1:6], strict=True)
    )


def geometric_asian(spot, sigma, rate):
    variance = sigma**2 * np.minimum.outer(TIMES, TIMES).mean()
    forward = spot * jnp.exp((rate - sigma**2 / 2) * TIMES.mean() + variance / 2)
    d = jnp.log(forward / 100) / jnp.sqrt(variance) + jnp.sqrt(variance) / 2
    return jnp.exp(-rate) * (forward * norm.cdf(d) - 100 * norm.cdf(d - jnp.sqrt(variance)))


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["digital", "barrier", "asian"])
def test_two_to_ten_percent_lie_beyond_two_errors(name):
    """The share is taken over all three volatilities, since that of 200 keys alone scatters by 1.5 points."""

    @jax.jit
    def on_keys(model, contract, keys):
        def one(key):
            found = js.estimate_greeks(model, contract, js.MonteCarlo(paths=8192, key=key, steps=6), False)
            return jnp.array([[each.delta, each.gamma, each.vega, each.rho] for each in found])

        return jax.lax.map(one, keys)

    beyond = []
    for sigma, key in zip((0.03, 0.2, 0.6), jax.random.split(KEY, 3), strict=True):
        model = s.black_scholes(spot=99.8, sigma=sigma)
        if name == "asian":
            contract, point = js.Asian(strike=100.0, times=TIMES, geometric=True), (99.8, sigma, 0.03)
            delta, vega, rho = jax.grad(geometric_asian, (0, 1, 2))(*point)
            exact = delta, jax.hessian(geometric_asian)(*point), vega, rho
        else:
            barrier = js.Barrier(strike=100.0, expiry=1.0, barrier=100 * np.exp(1.5 * sigma), up=True)
            contract = barrier if name == "barrier" else js.Digital(strike=100.0, expiry=30 / 365)
            greeks = js.greeks(model, contract, js.Analytic(), False)
            exact = greeks.delta, greeks.gamma, greeks.vega, greeks.rho
        value, error = np.asarray(on_keys(model, contract, jax.random.split(key, 200))).swapaxes(0, 1)
        beyond.append(abs(value - np.array(exact)) > 2 * error)
    shares = np.mean(beyond, axis=(0, 1))
    assert ((shares >= 0.02) & (shares <= 0.1)).all(), shares


@slow
@pytest.mark.optimised
def test_the_vega_of_a_short_digital_at_a_low_volatility():
    model, digital = s.black_scholes(spot=99.8, sigma=0.03), js.Digital(strike=100.0, expiry=30 / 365)
    value, error = js.estimate_greeks(model, digital, js.MonteCarlo(paths=8_000_000, key=KEY), False)
    assert abs(value.vega + 0.771) < 3 * error.vega < 0.05


@slow
@pytest.mark.optimised
def test_every_sensitivity_of_a_digital_under_a_clock_jumps_and_a_random_rate():
    clock = js.Clock(times=[0.1, 0.3, 0.7, 1.5], speeds=[0.5, 1.2, 0.8, 1.1])
    jumps = js.NormalJumps(intensity=0.5, mean=-0.1, std=0.1)
    model, digital = s.heston(clock=clock, jumps=jumps, rates=s.VASICEK), js.Digital(strike=110.0, expiry=1.0)
    found = js.estimate_greeks(model, digital, js.MonteCarlo(paths=100_000, key=KEY, steps=32))
    assert_covered(found, js.greeks(model, digital), multiple=4)
    assert found.error.delta < 0.02 * found.value.delta


@slow
@pytest.mark.optimised
def test_the_noise_in_the_correlation_of_g2_shows_in_its_error():
    swaption, method = js.Swaption(strike=0.04, expiry=2.0, tenor=5.0, period=1.0), js.MonteCarlo(paths=20_000, key=KEY)
    errors = []
    for rho in (-0.5, -0.9999):
        model = G2.replace(rates=G2.rates.replace(rho=rho))
        value, error = js.estimate_greeks(model, swaption, method)
        errors.append(error.sensitivities.rates.rho)
        exact = js.greeks(model, swaption).sensitivities.rates.rho
        assert abs(value.sensitivities.rates.rho - exact) < 3.5 * errors[-1]
    assert errors[1] > 10 * errors[0]


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "contract",
    [
        js.Digital(strike=125.0, expiry=1.0),
        js.Digital(strike=[125.0, 130.0], expiry=[[0.5], [1.0]]),
        js.Barrier(strike=100.0, expiry=1.0, barrier=85.0, up=False, call=False),
    ],
    ids=["digital", "a batch of digitals", "barrier"],
)
def test_the_hessian_of_a_simulated_price(contract):
    def hessian(method):
        total = jax.hessian(lambda x: js.price(s.black_scholes(spot=x[0], sigma=x[1]), contract, method).sum())
        return total(jnp.array([100.0, 0.15]))

    assert_allclose(hessian(js.MonteCarlo(paths=4_000_000, key=KEY, steps=2)), hessian(js.Analytic()), rtol=0.25)


def test_a_first_derivative_is_the_same_inside_a_second():
    digitals, method = js.Digital(strike=[95.0, 110.0], expiry=[[0.5], [1.0]]), js.MonteCarlo(paths=2048, key=KEY)
    vega = jax.jacfwd(lambda sigma: js.price(s.black_scholes(sigma=sigma), digitals, method))
    assert_allclose(jax.jvp(vega, (0.2,), (1.0,))[0], vega(0.2), rtol=1e-9)


@slow
@pytest.mark.optimised
def test_the_reverse_pass_keeps_the_times_of_a_contract_together():
    flat = js.LocalVol(spot=100.0, times=[1.0], levels=[50.0, 200.0], vols=[[0.2, 0.2]], rates=0.03)
    asian = js.Asian(strike=100.0, times=TIMES, geometric=True)
    found = js.greeks(flat, asian, js.MonteCarlo(paths=100_000, key=KEY, steps=12))
    exact = jax.grad(geometric_asian, (0, 1, 2))(100.0, 0.2, 0.03)
    assert_allclose([found.delta, found.sensitivities.vols.sum(), found.rho], exact, rtol=0.02)

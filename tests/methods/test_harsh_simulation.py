"""MonteCarlo where tails are heavy, payoffs jump and errors are tiny."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxsir as js
from tests import support as s

slow = pytest.mark.slow
pytestmark = pytest.mark.optimised
KEY = jax.random.key(0)
CALL = js.European(strike=100.0, expiry=1.0)
EXPLOSIVE = s.heston(v0=0.04, kappa=0.1, theta=0.04, xi=2.0, rho=0.7, rates=0.05)
CORRELATED = s.black_scholes(rates=s.VASICEK, rho_sr=0.5)


def test_a_stock_of_infinite_variance():
    """The put is QuantLib's, and the call follows by parity."""
    options = js.European(strike=100.0, expiry=10.0, call=[False, True])
    value, error = js.estimate(EXPLOSIVE, options, js.MonteCarlo(paths=20_000, key=KEY))
    assert (np.abs(value - 1.1749 - np.array([0, 100 - 100 * np.exp(-0.5)])) < 3 * error).all()
    assert (error < 0.06).all()


@slow
def test_a_payoff_that_grows_with_such_a_stock_is_flagged_and_a_bounded_one_is_not():
    def both(path):
        return jnp.maximum(jnp.array([1, -1]) * (path.stock[-1] - 100), 0)

    contract, method = js.PathPayoff(payoff=both, times=[10.0]), js.MonteCarlo(paths=8192, key=KEY)
    with pytest.warns(RuntimeWarning, match="MonteCarlo cannot vouch for 1 of 2 prices.*parity"):
        value, error = js.estimate(EXPLOSIVE, contract, method)
    assert abs(value[1] - 1.1749) < 3.5 * error[1]


@slow
def test_too_few_default_steps_are_flagged_by_every_verb():
    model, method = s.heston(kappa=[1.0, 1e4]), js.MonteCarlo(paths=64, key=KEY)
    for verb in (js.price, js.price_batch):
        with pytest.warns(RuntimeWarning, match="cannot vouch for 1 of 2 prices") as caught:
            assert np.isfinite(verb(model, CALL, method)).all()
        assert caught[0].filename == __file__
    assert np.isnan(jax.jit(js.price)(model, CALL, method)).tolist() == [False, True]


@slow
def test_simulate_says_how_many_steps_it_needs():
    model = s.heston(kappa=50.0, xi=3.0)
    with pytest.warns(RuntimeWarning, match="Pass steps=") as caught:
        js.simulate(model, [5.0], paths=4000, key=KEY)
    steps = int(str(caught[0].message).split("=")[1][:-1])
    logs = np.log(js.simulate(model, [5.0], paths=4000, key=KEY, steps=steps).stock)
    assert abs(logs.mean() - np.log(100) - 0.15 + (0.25 - 0.01 / 50) / 2) < 4 * logs.std() / np.sqrt(4000)


@slow
def test_vega_far_from_the_feller_condition_is_steady():
    model = s.heston(v0=0.04, kappa=0.5, theta=0.04, xi=1.0, rho=-0.7, rates=0.03)

    @jax.jit
    def vega(key):
        method = js.MonteCarlo(paths=30_000, key=key)
        return jax.grad(lambda root: js.price(model.replace(v0=root**2), CALL, method))(0.2)

    assert_allclose([vega(key) for key in jax.random.split(KEY, 8)], 23.80, atol=0.16)


def test_the_greeks_of_a_digital():
    def exact(spot=100.0, sigma=0.2, rate=0.03, t=1.0):
        return np.exp(-rate * t) * norm.cdf((np.log(spot / 110) + (rate - sigma**2 / 2) * t) / (sigma * np.sqrt(t)))

    digital = js.PathPayoff(payoff=lambda path: 1.0 * (path.stock[-1] > 110), times=[1.0])
    result = js.greeks(s.black_scholes(), digital, js.MonteCarlo(paths=400_000, key=KEY, sampling="sobol"))
    assert_allclose(result.delta, s.slope(lambda h: exact(spot=100 + h), 0.1), rtol=0.01)
    assert_allclose(result.gamma, exact(101) - 2 * exact(100) + exact(99), rtol=0.1)
    assert_allclose(result.vega, s.slope(lambda h: exact(sigma=0.2 + h), 1e-3), rtol=0.03)
    assert_allclose(result.rho, s.slope(lambda h: exact(rate=0.03 + h), 1e-3), rtol=0.01)
    assert_allclose(result.theta, s.slope(lambda h: exact(t=1 - h), 1e-3), rtol=0.03)


@slow
def test_the_greeks_of_a_digital_with_a_day_to_run():
    model = s.heston(theta=0.04, xi=0.5, dividend=0.01)
    digital = js.PathPayoff(payoff=lambda path: 1.0 * (path.stock[-1] > 100), times=[1 / 365])
    runs = [js.greeks(model, digital, js.MonteCarlo(paths=100_000, key=jax.random.key(k), steps=8)) for k in range(8)]
    spread = js.greeks(model, js.European(strike=[99.99, 100.01], expiry=1 / 365))
    delta, gamma, _, theta = ((x[0] - x[1]) / 0.02 for x in spread[1:5])
    assert_allclose([run.delta for run in runs], delta, rtol=0.03)
    assert_allclose([run.gamma for run in runs], gamma, atol=0.3)
    assert_allclose(np.mean([run.theta for run in runs]), theta, rtol=0.15)


@slow
def test_a_floor_struck_where_the_rate_sticks_is_flagged():
    rates = js.CIR(r0=0.001, kappa=0.1, theta=0.02, eta=0.5)
    floors = js.Floor(strike=[0.001, 0.005], start=0.5, maturity=5.0, period=0.5)
    with pytest.warns(RuntimeWarning, match="cannot vouch for 1 of 2"):
        value, error = js.estimate(rates, floors, js.MonteCarlo(paths=20_000, key=KEY))
    assert abs(value[1] - js.price(rates, floors)[1]) < 3.5 * error[1]


def by_quadrature(contract, spot=100.0, sigma=0.2, rate=0.03, level=0.0):
    """Backwards over four quarterly dates, on cells whose edges include every level of the two contracts."""
    edges = np.unique(np.r_[np.linspace(-1.6, 1.6, 1601), np.log([0.7, 1.0, 1.05 + level, 1.25 + level])])
    x = (edges[1:] + edges[:-1]) / 2

    def back(values, start):
        centre = start[:, None] + (rate - sigma**2 / 2) / 4
        return np.exp(-rate / 4) * np.diff(norm.cdf((edges[None] - centre) / (sigma / 2)), axis=1) @ values

    stock = 100 * np.exp(x)
    values = np.maximum(stock - 100, 0) if contract == "barrier" else np.where(stock < 70, stock, 100.0)
    for date in (4, 3, 2, 1):
        if contract == "barrier":
            values = np.where(stock > 125 + 100 * level, 0.0, values)
        else:
            values = np.where(stock > 105 + 100 * level, (100 + 3 * date) * np.exp(-rate * (1 - date / 4)), values)
        values = back(values, x if date > 1 else np.log([spot / 100]))
    return values[0]


def on_the_path(contract, level):
    def barrier(path):
        return jnp.maximum(path.stock[-1] - 100, 0) * (path.stock.max() <= 125 + 100 * level)

    def autocallable(path):
        called, last = path.stock > 105 + 100 * level, path.stock[-1]
        return jnp.where(called.any(), 103.0 + 3 * jnp.argmax(called), jnp.where(last < 70, last, 100.0))

    return js.PathPayoff(payoff=barrier if contract == "barrier" else autocallable, times=np.arange(1, 5) / 4)


@slow
@pytest.mark.parametrize("contract", ["barrier", "autocallable"])
def test_the_derivatives_of_payoffs_that_jump(contract):
    """Also in a level that the payoff closes over."""
    start = {"spot": 100.0, "sigma": 0.2, "rate": 0.03, "level": 0.0}

    def price(p, key):
        model = s.black_scholes(spot=p["spot"], sigma=p["sigma"], rates=p["rate"])
        return js.price(model, on_the_path(contract, p["level"]), js.MonteCarlo(paths=2**17, key=key))

    ours = jax.lax.map(lambda key: jax.grad(price)(start, key), jax.random.split(KEY, 16))
    for name, step in {"spot": 0.2, "sigma": 0.002, "rate": 0.002, "level": 0.002}.items():
        up, down = (by_quadrature(contract, **start | {name: start[name] + h}) for h in (step, -step))
        exact, error = (up - down) / (2 * step), ours[name].std(ddof=1) / 4
        assert abs(ours[name].mean() - exact) < 4 * error < 0.15 * abs(exact), name


@slow
@pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("sampling", ["plain", "antithetic", "sobol"])
def test_three_to_eight_percent_lie_beyond_two_standard_errors(sampling, double):
    strikes = np.array([80.0, 100.0, 125.0])
    options = js.European(strike=strikes, expiry=2.0)
    exact = np.asarray(js.price(CORRELATED, options, js.Analytic()))
    with jax.enable_x64(double):
        model = s.black_scholes(rates=js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.02), rho_sr=0.5)
        options = js.European(strike=strikes, expiry=2.0)
        value, error = jax.lax.map(
            lambda key: js.estimate(model, options, js.MonteCarlo(paths=16_384, key=key, sampling=sampling)),
            jax.random.split(jax.random.key(0), 500),
        )
    assert value.dtype == (np.float64 if double else np.float32)
    assert 0.03 <= np.mean(np.abs(np.asarray(value) - exact) > 2 * np.asarray(error)) <= 0.08

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxsir as js
from jaxsir.methods.monte_carlo import bits
from tests import support as s

slow = pytest.mark.slow
pytestmark = pytest.mark.optimised
KEY = jax.random.key(0)
CALL = js.European(strike=100.0, expiry=1.0)


def monte_carlo(paths=100_000, **options):
    return js.MonteCarlo(paths=paths, key=KEY, **options)


def assert_within_error(estimate, expected, deviations=3.5):
    assert (np.abs(estimate.value - np.asarray(expected)) <= deviations * estimate.error).all(), (estimate, expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            pytest.param(o, marks=slow)
            for o in [{"sampling": "antithetic"}, {"sampling": "sobol"}, {"conditional": False, "controls": False}]
        ),
    ],
    ids=str,
)
def test_the_95_percent_interval_covers_the_exact_price(options):
    model = s.heston(rates=s.VASICEK)
    keys = jax.random.split(KEY, 200)
    value, error = jax.lax.map(
        lambda key: js.estimate(model, CALL, js.MonteCarlo(paths=2048, key=key, **options)), keys
    )
    assert 0.90 <= np.mean(np.abs(value - js.price(model, CALL)) < 1.96 * error) <= 0.99


@slow
@pytest.mark.parametrize("name", ["andersen2008_case_I", "broadie_kaya_1", "kahl_jaeckel", "lewis_T1"])
def test_the_default_bias_is_below_the_standard_error_of_100_000_paths(name):
    case = s.published(name)
    p, point = case["params"], next(point for point in case["points"][::-1] if point["strike"] in (100, 200))
    model = js.Heston(**{k: p[k] for k in ("spot", "v0", "kappa", "theta", "xi", "rho")}, rates=p["r"], dividend=p["q"])
    option = js.European(strike=point["strike"], expiry=point["T"], call=point["type"] == "call")
    value, error = js.estimate(model, option, monte_carlo(900_000))
    assert abs(value - point["quantlib"]) < 3 * error  # that of a ninth of the paths


def test_a_cir_bond_in_monthly_steps_without_the_feller_condition():
    rates = js.CIR(r0=0.05, kappa=0.1, theta=0.1, eta=0.5)
    assert_allclose(
        js.price(rates, js.ZeroBond(maturity=10.0), monte_carlo(400_000, steps=120)), 0.723687625, atol=1e-3
    )


def test_truncated_euler_has_a_finite_and_right_gradient():
    rates, bond = s.CIR.replace(eta=0.5), js.ZeroBond(maturity=2.0)
    ours = jax.grad(js.price)(rates, bond, monte_carlo(20_000, steps=100, scheme="euler"))
    assert np.isfinite(jax.tree.leaves(ours)).all()
    assert_allclose(ours.theta, jax.grad(js.price)(rates, bond).theta, rtol=0.1)


@pytest.mark.parametrize("conditional", [True, False])
def test_gamma_is_not_zero(conditional):
    result = js.greeks(s.black_scholes(rates=0.0), CALL, monte_carlo(conditional=conditional))
    assert_allclose(
        [result.delta, result.gamma, result.vega], [norm.cdf(0.1), norm.pdf(0.1) / 20, 100 * norm.pdf(0.1)], rtol=0.04
    )


@slow
@pytest.mark.parametrize(
    "model", [s.heston(rates=s.VASICEK), s.heston(xi=0.0), s.black_scholes(rates=s.CIR.replace(eta=0.1))], ids=range(3)
)
def test_every_sensitivity(model):
    options = js.European(strike=[90.0, 110.0], expiry=2.0)
    runs = [js.greeks(model, options, js.MonteCarlo(paths=4096, key=key)) for key in jax.random.split(KEY, 16)]
    for exact, *samples in zip(*map(jax.tree.leaves, [js.greeks(model, options), *runs]), strict=True):
        error = np.std(samples, axis=0, ddof=1) / 4
        assert (np.abs(np.mean(samples, axis=0) - exact) <= 4.5 * error + 2e-3 * np.abs(exact)).all()
        assert (error <= 0.02 * np.abs(exact).max() + 0.25).all()


def test_the_generator_is_threefry():
    seed, counts = np.array([0x13198A2E, 0x03707344], np.uint32), np.r_[np.full(6, 7), np.arange(6)].astype(np.uint32)
    first, second = threefry_2x32(seed, counts).reshape(2, 2, 3)
    assert (bits.words(jnp.array(seed), 7, (2, 3)) == first ^ second).all()


def test_strikes_and_parameters_share_their_random_numbers():
    method, xis = monte_carlo(4096), jnp.array([0.5, 0.5001])
    chain = js.European(strike=[100.0, 90.0, 110.0], expiry=[1.0, 2.0, 1.0])
    both = jax.vmap(lambda xi: js.price(s.heston(xi=xi), chain, method))(xis)
    assert 0 < np.abs(both[0] - both[1]).max() < 1e-3
    assert_allclose(both[0, 0], js.price(s.heston(xi=0.5), CALL, method), rtol=1e-10)


def test_a_geometric_asian_option_and_its_greeks():
    times, strikes = np.arange(1, 13) / 12, np.array([95.0, 105.0])

    def exact(spot, sigma=0.2):
        variance = sigma**2 * np.minimum.outer(times, times).mean()
        forward = spot * np.exp((0.03 - sigma**2 / 2) * times.mean() + variance / 2)
        return np.exp(-0.03) * s.black(forward, strikes, variance)

    asian = js.PathPayoff(
        payoff=lambda path: jnp.maximum(jnp.exp(jnp.log(path.stock).mean()) - strikes, 0), times=times
    )
    assert_within_error(js.estimate(s.black_scholes(), asian, monte_carlo(sampling="sobol")), exact(100))
    result = js.greeks(s.black_scholes(), asian, monte_carlo())
    assert_allclose(result.delta, s.slope(lambda h: exact(100 + h), 0.1), rtol=0.01)
    assert_allclose(result.gamma, exact(101) - 2 * exact(100) + exact(99), rtol=0.05)
    assert_allclose(result.vega, s.slope(lambda h: exact(100, 0.2 + h), 1e-3), rtol=0.02)


def test_simulated_paths_have_the_right_moments():
    model, times = (
        s.heston(rates=js.Shifted(rates=s.VASICEK, curve=s.CURVE), dividend=0.01, rho_sr=0.4),
        np.array([0, 1, 5.0]),
    )
    paths = js.simulate(model, times, paths=20_001, key=KEY)
    assert paths.stock.shape == (20_001, 3)
    assert_allclose([paths.stock[0, 0], paths.rate[0, 0], paths.variance[0, 0]], [100, 0.02, 0.04], rtol=1e-12)
    for sample, mean in [
        (paths.discount, js.discount(model, times)),
        (paths.discount * paths.stock, 100 * np.exp(-0.01 * times)),
        (paths.variance, 0.05 - 0.01 * np.exp(-1.5 * times)),
        (paths.discount * paths.rate, -jax.vmap(jax.grad(lambda t: js.discount(model, t)))(times)),
    ]:
        assert (np.abs(sample.mean(0) - mean) <= 4 * sample.std(0) / np.sqrt(20_001) + 1e-10).all()


@pytest.mark.slow
def test_the_hedging_error_is_near_that_of_black_scholes():
    """Antonelli, Ramponi and Scarlatti (2021) report 0.36 to 0.39. Kamal and Derman's rule gives 0.37 for 90 hedges."""
    model = s.black_scholes(rates=js.CIR(r0=0.01, kappa=0.58, theta=0.0345, eta=0.06), rho_sr=0.3)
    errors = js.hedging_error(
        model, js.European(strike=100.0, expiry=0.25), js.MomentMatching(), rebalances=90, paths=2000, key=KEY
    )
    assert 0.35 < errors.std() < 0.40
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(2000)


def test_a_hedge_with_curves_and_dividends_gets_better_as_it_gets_finer():
    model = s.black_scholes(rates=s.CURVE, dividend=0.04)
    coarse, fine = (
        js.hedging_error(model, CALL.replace(call=False), rebalances=n, paths=2000, key=KEY) for n in (16, 256)
    )
    assert_allclose(coarse.std() / fine.std(), 4, rtol=0.15)
    assert abs(fine.mean()) < 4 * fine.std() / np.sqrt(2000)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.MonteCarlo(paths=1000, key=0), "jax.random.key"),
        (lambda: monte_carlo(1e5), "whole number"),
        (lambda: monte_carlo(sampling="halton"), "sobol"),
        (lambda: js.price(s.heston(), js.PathPayoff(payoff=lambda p: p.stock, times=[1.0])), r"MonteCarlo\(paths"),
        (lambda: js.simulate(s.heston(), [2.0, 1.0], paths=10, key=KEY), "must increase"),
        (lambda: js.simulate(s.heston(xi=[1, 2]), [1.0], paths=10, key=KEY), "jax.vmap"),
    ],
)
def test_errors(build, message):
    with pytest.raises(ValueError, match=message):
        build()

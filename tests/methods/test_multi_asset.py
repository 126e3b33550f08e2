"""Simulation of several assets, against closed forms and against each asset's own prices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.integrate import quad
from scipy.stats import multivariate_normal

import jaxsir as js
from tests.support import CIR, black, black_scholes, heston

pytestmark = pytest.mark.optimised
slow = pytest.mark.slow
SIMULATION = js.MonteCarlo(paths=100_000, key=jax.random.key(0))
HULL_WHITE = js.HullWhite(curve=0.03, kappa=0.05, eta=0.02)
EXCHANGE = js.PathPayoff(payoff=lambda path: (path.stock[0, -1] - path.stock[1, -1]).clip(0), times=[2.0])
NOTE = js.Autocallable(initial=[100.0, 90.0], times=[0.5, 1.0, 2.0], coupon=0.05, protection=0.7, memory=True)
NODES = {"times": [1.0, 3.0], "levels": [60.0, 100.0, 150.0]}
VOLS = np.array([[0.4, 0.22, 0.15], [0.33, 0.2, 0.17]])


def local_vol(**changes):
    return js.LocalVol(**{"spot": 100.0, "vols": VOLS, "rates": 0.03, **NODES} | changes)


def pair(correlation, **changes):
    first, second = black_scholes(dividend=0.01, **changes), black_scholes(spot=95.0, sigma=0.3, **changes)
    return js.MultiAsset(assets=[first, second], correlation=correlation)


def margrabe(spots, vols, correlation, life):
    """Margrabe (1978), for the dividend yields of `pair`. It holds under any short rate."""
    first, second = spots[0] * jnp.exp(-0.01 * life), spots[1]
    deviation = jnp.sqrt((vols[0] ** 2 + vols[1] ** 2 - 2 * correlation * vols[0] * vols[1]) * life)
    d = jnp.log(first / second) / deviation + deviation / 2
    return first * norm.cdf(d) - second * norm.cdf(d - deviation)


def stulz(spots, vols, correlation, life, rate, strike):
    """Stulz (1982): a call on the lower of two stocks that pay no dividends."""
    spread, root = np.sqrt(vols @ vols - 2 * correlation * vols.prod()), np.sqrt(life)
    d = (np.log(spots / strike) + (rate + vols**2 / 2) * life) / (vols * root)

    def both_below(a, b, rho):
        return multivariate_normal(cov=[[1, rho], [rho, 1]], abseps=1e-8).cdf([a, b])

    value = -strike * np.exp(-rate * life) * both_below(*(d - vols * root), correlation)
    for i, j in ((0, 1), (1, 0)):
        is_lower = (np.log(spots[j] / spots[i]) - spread**2 * life / 2) / (spread * root)
        value += spots[i] * both_below(d[i], is_lower, (correlation * vols[j] - vols[i]) / spread)
    return value


def assert_agrees(value, error, expected, largest_error):
    assert np.all(abs(value - expected) <= 3.5 * error + 1e-9), (value, error, expected)
    assert np.all(error < largest_error), error


def test_margrabe_and_stulz_over_a_batch_of_correlations():
    correlations, spots, vols = np.array([-1.0, -0.5, 0.0, 0.9, 1.0]), np.array([100.0, 95.0]), np.array([0.2, 0.3])
    model = pair([[[1, x], [x, 1]] for x in correlations])

    def payoff(path):
        first, second = path.stock[:, -1]
        return jnp.stack([first - second, jnp.minimum(first, second) - 90]).clip(0)

    value, error = js.estimate(model, js.PathPayoff(payoff=payoff, times=[2.0]), SIMULATION)
    assert_agrees(value[:, 0], error[:, 0], margrabe(spots, vols, correlations, 2.0), 0.06)
    expected = [stulz(spots * np.exp([-0.02, 0]), vols, x, 2.0, 0.03, 90.0) for x in correlations[1:-1]]
    assert_agrees(value[1:-1, 1], error[1:-1, 1], np.array(expected), 0.04)


@slow
def test_all_greeks_of_an_exchange_under_a_correlated_rate():
    value, error = js.estimate_greeks(pair(0.6, rates=HULL_WHITE, rho_sr=0.3), EXCHANGE, SIMULATION)
    inputs = jnp.array([100.0, 95.0]), jnp.array([0.2, 0.3]), 0.6, 2.0
    delta, vega, in_correlation, in_life = jax.grad(margrabe, (0, 1, 2, 3))(*inputs)
    expected = margrabe(*inputs), delta, jax.hessian(margrabe)(*inputs), vega, -in_life, 0.0
    for figure in zip(value, error, expected, (0.05, 0.003, 0.0005, 0.4, 0.03, 1e-6), strict=False):
        assert_agrees(*figure)
    exact = np.array([[0.0, in_correlation], [0.0, 0.0]])
    assert_agrees(value.sensitivities.correlation, error.sensitivities.correlation, exact, 0.2)
    assert value.sensitivities.assets[1].sigma == pytest.approx(value.vega[1])


@slow
def test_a_geometric_basket_with_clocks_and_a_correlated_rate_is_black_s():
    """The basket is lognormal, and its variance is an integral over time."""
    sigmas, rho_sr, life = np.array([0.2, 0.3, 0.25]), np.array([0.4, -0.1, 0.0]), 2.0
    clocks = [js.Clock(times=[0.5, 0.51], speeds=[0.5, 60.0]), js.Clock(times=[1.2], speeds=[2.0]), None]
    matrix = np.array([[1.0, 0.7, -0.3], [0.7, 1.0, 0.2], [-0.3, 0.2, 1.0]])
    assets = [
        black_scholes(sigma=sigma, rates=HULL_WHITE, rho_sr=rho or None, clock=clock)
        for sigma, rho, clock in zip(sigmas, rho_sr, clocks, strict=True)
    ]

    def variance(weights):
        def per_year(t):
            vols = weights * sigmas * np.sqrt([0.5 if t < 0.5 else 60.0 if t < 0.51 else 1.0, 1.0 + (t < 1.2), 1.0])
            of_bond = 0.02 * -np.expm1(-0.05 * (life - t)) / 0.05
            return vols @ matrix @ vols + 2 * of_bond * (vols @ rho_sr) + of_bond**2

        return quad(per_year, 0, life, points=[0.5, 0.51, 1.2])[0]

    total = variance(np.full(3, 1 / 3))
    forward = 100 * np.exp(0.03 * life + total / 2 - np.mean([variance(one) for one in np.eye(3)]) / 2)
    call = js.PathPayoff(payoff=lambda path: (jnp.exp(jnp.log(path.stock[:, -1]).mean()) - 100).clip(0), times=[life])
    few_steps = js.MonteCarlo(paths=400_000, key=jax.random.key(0), steps=16)
    found = js.estimate(js.MultiAsset(assets=assets, correlation=matrix), call, few_steps)
    assert_agrees(*found, np.exp(-0.03 * life) * black(forward, 100.0, total), 0.02)


def with_rate(rho_sr, rates=HULL_WHITE):
    return {"rates": rates, "rho_sr": rho_sr}


BASKETS = {
    "heston-and-local-vol": [heston(xi=0.9, dividend=0.01, **with_rate(0.4)), local_vol(**with_rate(0.3))],
    "cir": [heston(**with_rate(0.3, CIR)), local_vol(**with_rate(0.2, CIR))],
    "cash-dividends-and-leverage": [
        js.StochasticLocalVol(
            **{"spot": 100.0, "leverage": 5 * VOLS, "v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.5, "rho": -0.7},
            **{"dividend": js.CashDividends(times=[0.7, 2.0], amounts=[2.0, 3.0]), **NODES, **with_rate(0.2)},
        ),
        black_scholes(dividend=js.CashDividends(times=[0.7, 1.0, 5.0], amounts=[4.0, 1.0, 9.0]), **with_rate(0.3)),
    ],
    "jumps-clocks-and-two-factors": [
        heston(jumps=js.NormalJumps(intensity=0.1, mean=-0.4, std=0.2), clock=js.Clock(times=[1.5], speeds=[1.5])),
        js.DoubleHeston(
            spot=100.0,
            rates=0.03,
            slow=js.Variance(v0=0.02, kappa=0.3, theta=0.04, xi=0.5, rho=-0.9),
            fast=js.Variance(v0=0.02, kappa=8.0, theta=0.02, xi=1.5, rho=-0.4),
        ),
    ],
}


@slow
@pytest.mark.parametrize("name", BASKETS)
def test_each_asset_keeps_the_prices_of_its_own_options(name):
    assets, strikes = BASKETS[name], np.array([70.0, 100.0, 130.0])
    puts = js.PathPayoff(payoff=lambda path: (strikes[None] - path.stock[:, -1:]).clip(0), times=[1.0, 3.0])
    found = js.estimate(js.MultiAsset(assets=assets, correlation=0.9), puts, SIMULATION)
    alone = [js.price(asset, js.European(strike=strikes, expiry=3.0, call=False)) for asset in assets]
    assert_agrees(*found, np.array(alone), 0.06)


@slow
def test_paths_have_the_given_correlations_and_each_asset_s_own_forward():
    assets = [heston(xi=0.3, **with_rate(0.4)), local_vol(**with_rate(0.1, HULL_WHITE.replace(curve=0.5)))]
    model, times = js.MultiAsset(assets=assets, correlation=0.9), np.array([0.002, 0.5])
    paths = js.simulate(model, times, paths=50_000, key=jax.random.key(0), steps=32)
    assert paths.stock.shape == paths.variance.shape == (50_000, 2, 2)
    first_moves = np.corrcoef([*paths.stock[:, :, 0].T, paths.rate[:, 0], paths.variance[:, 0, 0]])
    expected = [0.9, 0.4, -0.7, 0.1, -0.7 * (0.9 - 0.4 * 0.1) / (1 - 0.4**2), 0.0]
    assert first_moves[np.triu_indices(4, 1)] == pytest.approx(expected, abs=0.015)
    forwards = (paths.stock[:, :, -1] * paths.discount[:, -1:]).mean(0) / js.discount(model, 0.5)
    assert forwards == pytest.approx(100 * np.exp([0.015, 0.25]), rel=0.003)


@slow
def test_a_worst_of_note_on_identical_stocks_is_the_note_on_one():
    """At a correlation of 1 the stock with the higher initial price is always the worse one."""
    one, note = local_vol(), NOTE.replace(coupon=np.array([[0.03], [0.08]]))
    value, error = js.estimate(js.MultiAsset(assets=[one, one], correlation=1.0), note, SIMULATION)
    alone = js.estimate(one, note.replace(initial=100.0), SIMULATION)
    assert value.shape == (2, 1)
    assert_agrees(value, np.hypot(error, alone.error), alone.value, 0.001)


@slow
def test_a_singular_matrix_has_no_derivative_in_the_correlation_and_says_so():
    with pytest.warns(RuntimeWarning, match="correlation matrix is singular"):
        found = js.greeks(pair(1.0), EXCHANGE, SIMULATION)
    assert np.isnan(found.sensitivities.correlation[0, 1])
    exact = jax.grad(margrabe)(jnp.array([100.0, 95.0]), jnp.array([0.2, 0.3]), 1.0, 2.0)
    assert np.asarray(found.delta) == pytest.approx(np.asarray(exact), abs=0.01)


@slow
def test_a_bermudan_call_on_the_better_of_two_is_near_andersen_and_broadie_s_value():
    """Andersen and Broadie (2004) give 13.902 from a lattice. A regression is biased low."""
    assets = [black_scholes(rates=0.05, dividend=0.1)] * 2
    call = js.Cashflows(
        flows=lambda path: 0.0, times=np.arange(1, 10) / 3, exercise=lambda path: (path.stock.max(0) - 100).clip(0)
    )
    value, error = js.estimate(js.MultiAsset(assets=assets, correlation=0.0), call, SIMULATION)
    assert 13.902 - 0.04 - 3 * error < value < 13.902 + 3 * error
    assert error < 0.05


@slow
@pytest.mark.parametrize("first", [local_vol(), heston()], ids=["local-vol", "heston"])
def test_the_greeks_of_a_worst_of_note_agree_with_pricing_again(first):
    method = js.MonteCarlo(paths=800_000, key=jax.random.key(0), steps=12)

    def model(spots=(0.0, 0.0), vol=0.0, correlation=0.0, rate=0.0):
        one = first.with_vol_shift(vol).replace(spot=100.0 + spots[0], rates=0.03 + rate)
        other = local_vol(spot=90.0 + spots[1], rates=0.03 + rate)
        return js.MultiAsset(assets=[one, other], correlation=0.6 + correlation)

    def value(note=NOTE, **moves):
        return float(js.price(model(**moves), note, method))

    def slope(name, step):
        return (value(**{name: step}) - value(**{name: -step})) / (2 * step)

    found = jax.device_get(js.greeks(model(), NOTE, method))
    delta = [(value(spots=move) - value(spots=-move)) / 4 for move in 2 * np.eye(2)]
    crossed = sum(a * b * value(spots=(3.0 * a, 3.0 * b)) for a in (1, -1) for b in (1, -1)) / 36
    theta = (value(NOTE.aged(0.05)) - value(NOTE.aged(-0.05))) / 0.1
    assert found.delta == pytest.approx(np.array(delta), rel=0.03)
    assert found.gamma[0, 1] == found.gamma[1, 0] == pytest.approx(crossed, rel=0.15)
    assert found.vega[0] == pytest.approx(slope("vol", 0.02), rel=0.06)
    assert found.rho == pytest.approx(slope("rate", 0.01), rel=0.04)
    assert found.theta == pytest.approx(theta, rel=0.08)
    assert found.sensitivities.correlation[0, 1] == pytest.approx(slope("correlation", 0.1), rel=0.08)

"""`LocalVol` against the models that it contains, and its engines against each other."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import ncx2

import jaxsir as js
from tests import support as s

slow = pytest.mark.slow
LEVELS = 100 * np.exp(np.linspace(-5, 3, 161))
CEV = js.LocalVol(spot=100.0, times=[1.0], levels=LEVELS, vols=2.5 / np.sqrt(LEVELS), rates=0.0)
SKEW = js.LocalVol(
    spot=100.0,
    times=[0.25, 1.0, 3.0],
    levels=[[85.0, 101.0, 110.0], [70.0, 103.0, 125.0], [50.0, 108.0, 160.0]],
    vols=[[0.35, 0.15, 0.12], [0.33, 0.2, 0.15], [0.35, 0.22, 0.17]],
    rates=s.CURVE,
    dividend=0.01,
)
HULL_WHITE = js.HullWhite(curve=s.CURVE, kappa=0.05, eta=0.012)
SIMULATION = js.MonteCarlo(paths=30_000, key=jax.random.key(0))
EXPIRY = np.array([2 / 365, 0.3, 1.0, 4.0, 12.0])[:, None]
OPTIONS = js.European(strike=100 * np.exp(0.2 * np.sqrt(EXPIRY) * np.linspace(-2, 2, 5)[None]), expiry=EXPIRY)


def cev_call(spot, strike, t):
    """dS = 2.5 sqrt(S) dW, by the formula of Schroder (1989)."""
    x, y = (4 * level / (2.5**2 * t) for level in (spot, strike))
    return spot * ncx2.sf(y, 4, x) - strike * ncx2.cdf(x, 2, y)


def test_the_volatility_between_and_beyond_the_nodes():
    t, stock = [0.0, 0.25, 0.26, 1.0, 9.0, 9.0], [85.0, np.sqrt(85.0 * 101.0), 1.0, 1e4, 108.0, 50.0]
    assert_allclose(js.local_vol(SKEW, t, stock), [0.35, 0.25, 0.33, 0.15, 0.22, 0.35])
    batch = SKEW.replace(vols=np.array([1.0, 2.0])[:, None, None, None] * SKEW.vols)
    assert_allclose(js.local_vol(batch, 0.1, [85.0, 101.0]), [[0.35, 0.15], [0.7, 0.3]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SKEW.replace(times=[1.0, 2.0]), "a row of vols for each time"),
        (lambda: SKEW.replace(levels=[90.0, 110.0]), "a row of vols for each time"),
        (lambda: SKEW.replace(levels=[90.0, 110.0, 100.0]), "levels in a row must increase"),
        (lambda: SKEW.replace(vols=-SKEW.vols), r"vols\[0, 0\] is -0.35"),
        (lambda: SKEW.replace(rates=s.LINKED), "needs a stochastic variance"),
        (lambda: js.local_vol(s.heston(), 1.0, 100.0), "has no local volatility"),
        (lambda: js.local_vol(SKEW, 1.0, -1.0), "spot is -1"),
        (lambda: js.value_surface(SKEW, js.European(strike=1.0, expiry=1.0)), "an array of spots"),
    ],
)
def test_errors(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_constant_elasticity_and_the_gamma_of_the_forward_solve():
    """The surface is flat below a level of 0.7, which twelve years can reach, so that expiry is left out."""
    exact = cev_call(100.0, OPTIONS.strike, EXPIRY)
    assert_allclose(js.price(CEV, OPTIONS)[:-1], exact[:-1], atol=2e-3)  # the nodes only approximate the power
    call = js.European(strike=110.0, expiry=1.0)
    delta = lambda spot: jax.jvp(lambda x: js.price(CEV.replace(spot=x), call), (spot,), (1.0,))[1]  # noqa: E731
    gamma = np.diff(cev_call(np.array([99.9, 100.0, 100.1]), 110.0, 1.0), 2) / 0.01
    assert_allclose(jax.jvp(delta, (100.0,), (1.0,))[1], gamma[0], rtol=1e-3)


@pytest.mark.parametrize("rho", [-0.6, 0.6])
def test_a_volatility_of_time_alone_under_hull_white_is_blacks(rho):
    model = SKEW.replace(vols=np.repeat([[0.3], [0.12], [0.2]], 3, 1), rates=HULL_WHITE, rho_sr=rho)

    def variance(t):
        def rate(u):
            sigma, b = 0.3 if u <= 0.25 else 0.12 if u <= 1 else 0.2, 0.012 * -np.expm1(-0.05 * (t - u)) / 0.05
            return sigma**2 + 2 * rho * sigma * b + b**2

        return quad(rate, 0, t, points=[p for p in (0.25, 1.0) if p < t] or None)[0]

    bond = np.exp(-EXPIRY * np.interp(EXPIRY, s.CURVE.times, s.CURVE.rates))
    exact = bond * s.black(100 * np.exp(-0.01 * EXPIRY) / bond, OPTIONS.strike, np.vectorize(variance)(EXPIRY))
    assert_allclose(js.price(model, OPTIONS), exact, atol=1e-3)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("rates", [HULL_WHITE, s.CIR.replace(eta=0.1)], ids=["hull-white", "cir"])
def test_simulation_agrees_with_the_forward_solve(rates):
    model = SKEW.replace(rates=rates, rho_sr=-0.5)
    value, error = js.estimate(model, OPTIONS, SIMULATION)
    assert (np.abs(value - js.price(model, OPTIONS)) <= 4 * error).all()


@slow
@pytest.mark.optimised
def test_a_down_barrier_with_a_correlated_rate_on_the_grid_and_by_simulation():
    model = SKEW.replace(rates=HULL_WHITE.replace(rates=HULL_WHITE.rates.replace(eta=0.03)), rho_sr=0.7)
    options = js.Barrier(strike=100.0, expiry=4.0, barrier=70.0, up=False, knock_in=[False, True], call=[True, False])
    value, error = js.estimate(model, options, SIMULATION)
    assert (np.abs(value - js.price(model, options)) <= 4 * error).all()


@slow
@pytest.mark.parametrize("vols", [[0.4, 0.4, 0.1, 0.1], [0.3, 0.01, 0.01, 0.3]], ids=["cliff", "dip"])
def test_simulation_flags_a_surface_that_jumps_in_the_stock(vols):
    cliff = js.LocalVol(spot=100.0, times=[1.0], levels=[104.0, 104.5, 105.5, 106.0], vols=vols, rates=0.0)
    with pytest.warns(RuntimeWarning, match="MonteCarlo cannot vouch"):
        js.price(cliff, js.European(strike=100.0, expiry=2.0), SIMULATION)


@slow
@pytest.mark.parametrize(("day", "vols"), [(182, [0.1, 3.0, 0.1]), (30, [0.25, 1.5, 0.25]), (364, [0.0, 0.0, 0.3])])
def test_a_row_that_holds_most_of_the_variance(day, vols):
    model = SKEW.replace(times=np.array([day, day + 1, 999]) / 365, vols=np.repeat(vols, 3).reshape(3, 3))
    model, t = model.replace(rates=s.CURVE.replace(rates=np.zeros(3)), dividend=0.0), np.array([1.01, 2.0])

    def exact(shift):
        return s.black(
            100.0, 100.0, (day * vols[0] ** 2 + vols[1] ** 2 + (365 * (t + shift) - day - 1) * vols[2] ** 2) / 365
        )

    options = js.European(strike=[100.0, 100.0], expiry=t, call=[True, True])
    # After a year without any noise, nothing damps the grid's gamma, which is then 1% off and says so.
    with contextlib.nullcontext() if vols[0] else pytest.warns(RuntimeWarning, match="cannot vouch"):
        found = js.greeks(model, options)
    assert_allclose([js.price(model, options), found.price], [exact(0.0)] * 2, atol=1e-3)
    assert_allclose(found.theta, -s.slope(exact, 1e-4), rtol=2e-3)


@slow
def test_the_backward_greeks_are_differences_of_forward_prices():
    options = js.European(strike=[90.0, 115.0], expiry=[1.0, 2.5], call=[False, True])
    found, price = js.greeks(SKEW, options), lambda model=SKEW, contract=options: js.price(model, contract)
    down, middle, up = (price(SKEW.replace(spot=100.0 + step)) for step in (-0.2, 0.0, 0.2))
    node = np.arange(9).reshape(3, 3) == 4
    expected = {
        "price": middle,
        "delta": (up - down) / 0.4,
        "gamma": (up - 2 * middle + down) / 0.04,
        "vega": s.slope(lambda h: price(SKEW.replace(vols=SKEW.vols + h)), 5e-3),
        "theta": s.slope(lambda h: price(contract=options.replace(expiry=options.expiry - h)), 0.02, one_sided=True),
        "rho": s.slope(lambda h: price(SKEW.replace(rates=s.CURVE.replace(rates=s.CURVE.rates + h))), 2e-3),
    }
    for name, value in expected.items():
        assert_allclose(getattr(found, name), value, rtol=3e-3, err_msg=name)
    by_node = s.slope(lambda h: price(SKEW.replace(vols=SKEW.vols + h * node)), 5e-3)
    assert_allclose(found.sensitivities.vols[:, 1, 1], by_node, rtol=3e-3)


@slow
def test_an_american_under_a_flat_surface():
    """4.4867 is the first put of Longstaff and Schwartz (2001), with exercise at any time. The call mirrors it."""
    model = js.LocalVol(
        spot=[36.0, 40.0], times=[1.0], levels=[40.0], vols=[0.2], rates=[0.06, 0.0], dividend=[0.0, 0.06]
    )
    assert_allclose(
        js.price(model, js.American(strike=[40.0, 36.0], expiry=1.0, call=[False, True])), 4.4867, atol=2e-4
    )


@slow
@pytest.mark.optimised
def test_the_simulated_greeks_of_a_digital_are_those_of_a_spread_on_the_grid():
    digital = js.PathPayoff(payoff=lambda path: jnp.where(path.stock[-1] < 80.0, 1.0, 0.0), times=[0.5, 2.5])
    found = js.greeks(SKEW, digital, js.MonteCarlo(paths=1_600_000, key=jax.random.key(0), steps=64))
    puts = js.greeks(SKEW, js.European(strike=[79.5, 80.5], expiry=2.5, call=[False, False]))
    spread = jax.tree.map(lambda x: x[1] - x[0], puts)
    for name, share in {"price": 0.02, "delta": 0.05, "vega": 0.05, "rho": 0.05, "theta": 0.1}.items():
        assert_allclose(getattr(found, name), getattr(spread, name), rtol=share, err_msg=name)
    assert_allclose(found.sensitivities.vols, spread.sensitivities.vols, atol=0.02)

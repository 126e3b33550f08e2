"""Early exercise by simulation, against the grid and against trees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsir as js
from tests import smiles
from tests import support as s
from tests.methods.test_gaussian_rates import G2
from tests.methods.test_local_vol import SKEW

slow = pytest.mark.slow
pytestmark = pytest.mark.optimised
METHOD = js.MonteCarlo(paths=50_000, key=jax.random.key(0))
HULL_WHITE = js.HullWhite(curve=0.03, kappa=0.05, eta=0.01)
PUTS = js.Bermudan(strike=[80.0, 100.0, 120.0], times=np.arange(1, 9) / 4, call=False)
SWAPTIONS = js.BermudanSwaption(strike=[0.02, 0.03, 0.04], expiry=1.0, tenor=7.0, period=1.0, payer=[False, True, True])
PAYING = s.black_scholes(dividend=js.CashDividends(times=[0.3, 0.8], amounts=[3.0, 4.0]))
CASES = {
    "black-scholes": (s.black_scholes(rates=0.06), PUTS),
    "heston": (s.heston(rates=0.06, xi=0.8), PUTS),
    "bates": (s.heston(rates=0.06, jumps=smiles.NORMAL), PUTS),
    "hull-white": (s.black_scholes(rates=HULL_WHITE, rho_sr=0.4), PUTS),
    "local volatility": (SKEW, PUTS),
    "swaptions": (HULL_WHITE, SWAPTIONS),
    "swaptions under g2": (G2, SWAPTIONS),
    "american puts": (s.black_scholes(rates=0.06), js.American(strike=[90.0, 110.0, 140.0], expiry=1.0, call=False)),
    "american calls with cash dividends": (PAYING, js.American(strike=[80.0, 100.0], expiry=1.0)),
}


def assert_agrees(estimate, expected):
    assert (abs(estimate.value - expected) <= 3 * estimate.error + 0.003 * expected).all(), (estimate, expected)
    assert (estimate.error < 0.015 * expected).all()


@pytest.mark.parametrize(
    "name", [name if name == "black-scholes" else pytest.param(name, marks=slow) for name in CASES]
)
def test_prices_agree_with_the_default_method(name):
    assert_agrees(js.estimate(*CASES[name], METHOD), js.price(*CASES[name]))


@slow
def test_three_factors_with_two_equal_variances_give_the_price_under_their_sum():
    half = smiles.double_heston().slow.replace(v0=0.02, kappa=1.5, theta=0.025, xi=0.5, rho=-0.7)
    rates = HULL_WHITE.replace(rates=HULL_WHITE.rates.replace(eta=1e-4))
    double = js.DoubleHeston(spot=100.0, slow=half, fast=half, rates=rates)
    single = js.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.05, xi=0.5, rho=-0.7, rates=0.03)
    assert_agrees(js.estimate(double, PUTS, METHOD), js.price(single, PUTS))


@slow
def test_a_callable_note_is_a_bond_less_a_bermudan_receiver_swaption():
    times = np.arange(1.0, 9.0)
    coupons = 3.5 + 100 * (times == 8)
    terms = {"flows": lambda _: coupons, "times": times, "exercise": lambda _: 100.0, "exercisable": times < 8}
    bond = (coupons * js.discount(HULL_WHITE, times)).sum()
    for issuer in (True, False):
        value, error = js.estimate(HULL_WHITE, js.Cashflows(**terms, issuer=issuer), METHOD)
        option = 100 * js.price(HULL_WHITE, SWAPTIONS.replace(strike=0.035, payer=not issuer))
        assert_agrees(js.Estimate(bond - value if issuer else value - bond, error), option)


@slow
def test_a_convertible_with_early_conversion_and_its_greeks_against_a_tree():
    times = np.arange(1, 7) / 2
    model = s.black_scholes(sigma=0.3, dividend=0.06)

    def by_tree(spot=100.0, sigma=0.3, steps=3000):
        h = 3 / steps
        up = np.exp(sigma * np.sqrt(h))
        chance = (np.exp(-0.03 * h) - 1 / up) / (up - 1 / up)
        values = np.maximum(spot * up ** np.arange(-steps, steps + 1, 2), 100) + 1
        for step in range(steps - 1, -1, -1):
            values = np.exp(-0.03 * h) * (chance * values[1:] + (1 - chance) * values[:-1])
            if step and step % (steps // 6) == 0:
                values = 1 + np.maximum(values, spot * up ** np.arange(-step, step + 1, 2))
        return values[0]

    def flows(path):
        return jnp.where(times == 3, 1 + jnp.maximum(path.stock, 100.0), 1.0)

    bond = js.Cashflows(flows=flows, times=times, exercise=lambda path: path.stock, exercisable=times < 3)
    value, error = js.estimate_greeks(model, bond, METHOD, sensitivities=False)
    assert abs(value.price - by_tree()) < 3.5 * error.price < 0.5
    assert abs(value.delta - s.slope(lambda h: by_tree(spot=100 + h), 2.0)) < 3.5 * error.delta < 0.04
    assert abs(value.vega - s.slope(lambda h: by_tree(sigma=0.3 + h), 0.01)) < 3.5 * error.vega < 2.5


@slow
def test_a_rule_from_few_paths_is_flagged_and_prices_low():
    model, put = s.black_scholes(rates=0.06), PUTS.replace(strike=100.0)
    with pytest.warns(RuntimeWarning, match="regression may be too poor"):
        values = [js.price(model, put, js.MonteCarlo(paths=64, key=jax.random.key(i))) for i in range(400)]
    assert np.mean(values) + 3 * np.std(values) / 20 < js.price(model, put)


@slow
def test_an_exercise_that_reads_the_future_is_flagged():
    cheat = js.Cashflows(flows=lambda _: 0.0, times=[1.0, 2.0], exercise=lambda path: path.stock.max() - path.stock)
    with pytest.warns(RuntimeWarning, match="after its own time"):
        js.price(s.black_scholes(), cheat, METHOD)


@slow
def test_the_rule_sees_a_strike_that_was_set_earlier():
    """The issuer may buy back a forward-start call at 18, half a year after its strike was set."""
    number = np.arange(1, 13)
    contract = js.Cashflows(
        flows=lambda path: (number == 12) * 100 * (path.stock[-1] / path.stock[3] - 1).clip(0),
        times=number / 4,
        exercise=lambda _: 18.0,
        exercisable=number == 6,
        issuer=True,
    )
    forwards = 100 * np.exp(0.1 - 0.0225 + 0.3 * np.sqrt(0.5) * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    expected = np.exp(-0.075) * np.minimum(18, np.exp(-0.075) * s.black(forwards, 100.0, 0.135)).mean()
    assert_agrees(js.estimate(s.black_scholes(sigma=0.3, rates=0.05), contract, METHOD), expected)


@slow
def test_gamma_is_the_only_second_derivative():
    def priced(x, method=METHOD):
        return js.price(s.black_scholes(spot=x[0], sigma=x[1], rates=0.06), PUTS.replace(strike=100.0), method)

    with pytest.warns(RuntimeWarning, match="second derivatives"):
        found = jax.hessian(priced)(jnp.array([100.0, 0.2]))
    assert np.isnan(found[1, 1])
    gamma = np.diff([priced([spot, 0.2], None) for spot in (99.0, 100.0, 101.0)], 2)[0]
    assert abs(found[0, 0] - gamma) < 0.5 * gamma

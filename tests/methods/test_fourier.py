"""How Fourier behaves under shapes, transformations and its own settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxsir as js
from tests.support import compilations, heston

DAYS = np.array([1, 30, 365, 3650])
EXPIRY = np.repeat(DAYS / 365, [3, 150, 1, 20])
STRIKE = 100 * np.exp(np.sqrt(EXPIRY) * np.random.default_rng(0).uniform(-0.6, 0.6, len(EXPIRY)))
ORDER = np.random.default_rng(1).permutation(len(EXPIRY))
CHAIN = js.European(strike=STRIKE[ORDER], expiry=EXPIRY[ORDER])


def quantlib(model, strikes, expiries):
    today = ql.Settings.instance().evaluationDate
    rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed())) for r in (0.03, 0.0))
    own = (float(getattr(model, name)) for name in ("v0", "kappa", "theta", "xi", "rho"))
    process = ql.HestonProcess(rate, none, ql.QuoteHandle(ql.SimpleQuote(100.0)), *own)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-13, 1_000_000)
    values = []
    for strike, expiry in zip(strikes, expiries, strict=True):
        exercise = ql.EuropeanExercise(today + round(365 * expiry))
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, float(strike)), exercise)
        option.setPricingEngine(engine)
        values.append(option.NPV())
    return np.array(values)


@pytest.mark.parametrize("changes", [{}, {"v0": 0.002, "xi": 1.5}, {"rho": 0.9, "kappa": 0.2}, {"rho": -0.99}])
def test_a_shuffled_ragged_chain_agrees_with_quantlib(changes):
    model = heston(**changes)
    assert_allclose(js.price(model, CHAIN), quantlib(model, CHAIN.strike, CHAIN.expiry), rtol=0, atol=1e-8)


def test_new_values_do_not_recompile():
    js.price(heston(), CHAIN)
    with compilations() as compiled:
        js.price(heston(spot=90, xi=2, rates=0), CHAIN.replace(expiry=CHAIN.expiry[::-1] + np.arange(len(EXPIRY))))
    assert not compiled


def test_vmap_and_broadcasting_agree_with_a_loop():
    xis = jnp.array([0.0, 0.5, 2.0])
    looped = np.stack([js.price(heston(xi=float(xi)), CHAIN) for xi in xis])
    models = jax.vmap(lambda xi: heston(xi=xi))(xis)
    assert_allclose(jax.vmap(js.price, in_axes=(0, None))(models, CHAIN), looped, rtol=0, atol=1e-10)
    column = js.European(strike=CHAIN.strike[:, None], expiry=CHAIN.expiry[:, None])
    assert_allclose(js.price(models, column), looped.T, rtol=0, atol=1e-10)


def test_each_contract_gets_its_own_gradient_in_expiry_and_strike():
    def total(strike, expiry):
        return js.price(heston(), js.European(strike=strike, expiry=expiry)).sum()

    by_strike, by_expiry = jax.jit(jax.grad(total, argnums=(0, 1)))(CHAIN.strike, CHAIN.expiry)
    for name, gradient, step in [("strike", by_strike, 1e-4), ("expiry", by_expiry, 1e-6)]:
        up, down = (js.price(heston(), CHAIN.replace(**{name: getattr(CHAIN, name) + h})) for h in (step, -step))
        assert_allclose(gradient, (up - down) / (2 * step), rtol=1e-5, atol=1e-5)


def test_the_error_bound_holds_at_a_loose_tolerance():
    value, error = js.estimate(heston(), CHAIN, js.Fourier(tolerance=1e-5))
    actual = np.abs(value - quantlib(heston(), CHAIN.strike, CHAIN.expiry))
    assert (actual <= error).all()
    assert 1e-8 < actual.max() < error.max() < 1e-2


def test_running_out_of_nodes_gives_nan_and_says_why():
    with pytest.warns(RuntimeWarning, match="max_nodes"):
        value = js.price(heston(v0=1e-3, xi=3.0), js.European(strike=100.0, expiry=1.0), js.Fourier(max_nodes=64))
    assert np.isnan(value)


def test_no_contracts_give_no_prices():
    assert js.price(heston(), js.European(strike=[], expiry=1.0)).shape == (0,)


@pytest.mark.slow
def test_a_vmap_over_models_gives_the_derivatives_of_each():
    options = js.European(strike=[70.0, 100.0, 130.0], expiry=[[0.02], [5.0]])
    jacobian = jax.jacfwd(lambda x: js.price(heston(v0=x[0], xi=x[1], spot=x[2]), options))
    points = np.array([[0.01, 2.0, 100.0], [0.2, 0.1, 90.0], [0.04, 0.5, 120.0]])
    assert_allclose(jax.vmap(jacobian)(points), [jacobian(x) for x in points], atol=1e-8)

"""What can be shown of accelerators without one: that everything lowers to CUDA, and what float32 costs."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from tests import smiles
from tests import support as s
from tests.methods.test_gaussian_rates import G2, STEPS
from tests.methods.test_local_vol import SKEW
from tests.models.test_user_models import NormalInverseGaussian

pytestmark = pytest.mark.slow
OPTIONS = js.European(strike=[60.0, 95.0, 100.0, 160.0], expiry=[3.0, 0.02, 1.0, 20.0])
CORRELATED = s.black_scholes(rates=s.CIR.replace(eta=0.1), rho_sr=-0.4)
MONTE_CARLO = js.MonteCarlo(paths=8192, key=jax.random.key(0))
SINGLE = {
    "two Gaussian factors": (s.black_scholes(rates=s.STOCHASTIC_MEAN, rho_sr=0.3), OPTIONS, js.Analytic()),
    "swaption": (s.STOCHASTIC_MEAN, js.Swaption(strike=0.04, expiry=2.0, tenor=5.0, period=1.0), js.Analytic()),
    "g2 swaption": (G2, js.Swaption(strike=0.04, expiry=2.0, tenor=5.0, period=1.0), js.Analytic()),
    "cir cap": (s.CIR, js.Cap(strike=0.04, start=0.5, maturity=3.0, period=0.5), js.Analytic()),
    "fourier": (s.heston(rates=s.CIR), OPTIONS, js.Fourier()),
    "jumps, two factors and a clock": (smiles.richest(), OPTIONS, js.Fourier()),
    "a user's transform": (NormalInverseGaussian(spot=100.0, rates=0.03, sigma=0.2, nu=0.3, theta=-0.1), OPTIONS, None),
    "moment matching": (CORRELATED, OPTIONS, js.MomentMatching()),
    "kim-kunitomo": (CORRELATED, OPTIONS, js.KimKunitomo()),
    "monte carlo": (s.heston(rates=s.VASICEK), OPTIONS, MONTE_CARLO),
}
DOUBLE = {
    "spectral": (CORRELATED, OPTIONS, js.Spectral()),
    "grzelak-oosterlee": (CORRELATED, OPTIONS, js.GrzelakOosterlee()),
    "spectral, heston": (s.heston(rates=s.VASICEK, rho_sr=0.3), OPTIONS, js.Spectral()),
    "finite differences": (CORRELATED, OPTIONS, js.FiniteDifference()),
    "bermudan": (G2, js.BermudanSwaption(strike=0.04, expiry=2.0, tenor=5.0, period=1.0), js.FiniteDifference()),
    "integral equation": (s.black_scholes(), js.American(strike=100.0, expiry=1.0, call=False), js.IntegralEquation()),
}
PUT = js.American(strike=100.0, expiry=1.0, call=False)
BARRIER = js.Barrier(strike=100.0, expiry=1.0, barrier=80.0, up=False)
PAYING = s.black_scholes(dividend=js.CashDividends(times=[0.3, 0.8], amounts=[1.0, 2.0]))
EVERY = SINGLE | DOUBLE
EVERY |= {
    "simulated jumps": (smiles.richest(), OPTIONS, MONTE_CARLO),
    "barrier": (s.black_scholes(), BARRIER, js.Analytic()),
    "barrier on a grid": (s.heston(), BARRIER, js.FiniteDifference()),
    "local volatility": (SKEW, OPTIONS, js.FiniteDifference()),
    "simulated local volatility and barrier": (SKEW.replace(rates=s.VASICEK, rho_sr=0.3), BARRIER, MONTE_CARLO),
    "american with cash dividends": (PAYING, PUT, js.FiniteDifference()),
    "simulated cash dividends": (PAYING, OPTIONS, MONTE_CARLO),
    "bermudan with steps": (js.HullWhite(curve=0.03, kappa=0.05, eta=STEPS), *DOUBLE["bermudan"][1:]),
}


def loose_products(text):
    """Those that a GPU may work out in TF32."""
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    return [line for line in products if line.count("HIGHEST") < 2]


def test_a_plain_product_is_seen_as_loose():
    both = jax.jit(lambda x: jax.numpy.matmul(x @ x, x, precision="highest"))
    assert len(loose_products(jax.export.export(both, platforms=["cuda"])(np.eye(2)).mlir_module())) == 1


@pytest.mark.parametrize("name", EVERY)
def test_prices_and_gradients_lower_to_cuda_in_full_precision_without_a_callback(name):
    model, contract, method = EVERY[name]
    leaves, structure = jax.tree.flatten(model)
    both = jax.jit(jax.value_and_grad(lambda x: js.price(structure.unflatten(x), contract, method).sum()))
    text = jax.export.export(both, platforms=["cuda"])(leaves).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo" in text
    assert not loose_products(text)
    assert not [call for call in calls if "callback" in call or "lapack" in call]


@pytest.mark.parametrize("name", SINGLE)
def test_float32(name):
    model, contract, method = SINGLE[name]
    double, error = map(
        np.asarray,
        js.estimate(model, contract, method) if method is MONTE_CARLO else (js.price(model, contract, method), 0),
    )
    with jax.enable_x64(False):
        single = js.price(
            *jax.tree.map(lambda x: x.astype(np.float32) if eqx.is_inexact_array(x) else x, (model, contract)), method
        )
    assert single.dtype == np.float32
    assert_allclose(single, double, rtol=0, atol=1e-5 * getattr(model, "spot", 1.0) + error.max())


@pytest.mark.parametrize("name", DOUBLE)
def test_methods_that_need_float64_say_so(name):
    with jax.enable_x64(False), pytest.raises(ValueError, match="JAX_ENABLE_X64"):
        js.price(*DOUBLE[name])


@pytest.mark.parametrize("platform", ["tpu", "cuda", "cpu"])
def test_only_a_cpu_takes_a_float64_apart_into_bits(platform):
    def vols(model):
        terms = {"strike": OPTIONS.strike, "expiry": OPTIONS.expiry}
        return js.implied_vol(js.price(model, OPTIONS), forward=100.0, discount=1.0, **terms)

    text = jax.jit(vols).trace(s.heston(rates=s.CIR)).lower(lowering_platforms=(platform,)).as_text()
    assert bool(re.search(r"bitcast_convert.*f64", text)) == (platform == "cpu")

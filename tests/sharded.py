"""Run by test_meshes.py in a process with four devices: verbs on sharded arrays against the same on plain ones.

Without arguments it runs every case, which takes several minutes.
"""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxsir as js
from tests import smiles
from tests import support as s

MESH = jax.make_mesh((2, 2), ("x", "y"))
TIMES = np.array([0.5, 2.0, 1.0, 0.5])
CORRELATED = s.black_scholes(rates=s.CIR.replace(eta=0.1), rho_sr=-0.4)
GRID = js.FiniteDifference()


def calls(t):
    return js.European(strike=105.0, expiry=t)


def caps(t):
    return js.Cap(strike=0.03, start=t, maturity=t + 1, period=0.5, max_periods=8)


def swaptions(t):
    return js.Swaption(strike=0.03, expiry=t, tenor=2.0, period=1.0, max_periods=8)


def simulated():
    return js.MonteCarlo(paths=256, key=jax.random.key(0), steps=8)


def single(t):
    return s.black_scholes(sigma=t.mean() / 5, rates=s.VASICEK)


VERBS = {
    "fourier": lambda t: js.price(s.heston(), calls(t)),
    "implied_vol": lambda t: js.implied_vol(4 * t, forward=100.0, discount=1.0, strike=105.0, expiry=t),
    "analytic": lambda t: js.estimate(s.black_scholes(rates=s.CURVE, sigma=t[:, None] / 5), calls(TIMES)).value,
    "greeks": lambda t: js.greeks(s.black_scholes(rates=s.CURVE), calls(t)).gamma,
    "smiles": lambda t: js.price(smiles.richest(), calls(t)),
    "spectral": lambda t: js.price(CORRELATED, calls(t)),
    "grzelak-oosterlee": lambda t: js.price(CORRELATED, calls(t), js.GrzelakOosterlee()),
    "moment matching": lambda t: js.price(CORRELATED, calls(t), js.MomentMatching()),
    "kim-kunitomo": lambda t: js.price(CORRELATED, calls(t), js.KimKunitomo()),
    "grid": lambda t: js.price(s.black_scholes(), js.American(strike=105.0, expiry=t, call=False), GRID),
    "monte carlo": lambda t: js.price(s.black_scholes(rates=s.VASICEK), calls(t), simulated()),
    "swaption": lambda t: js.price(s.VASICEK, swaptions(t)),
    "cir cap": lambda t: js.price(s.CIR, caps(t)),
    "black_vol": lambda t: js.black_vol(t / 50, s.CURVE, swaptions(t)),
    "normal_vol": lambda t: js.normal_vol(t / 50, s.CURVE, caps(t)),
    "discount": lambda t: js.discount(js.ZeroCurve(times=[1.0, 2.0, 3.0, 4.0], rates=t / 50), 2.5),
    "zero_rate": lambda t: js.zero_rate(s.CURVE, t),
    "two_verbs": lambda t: js.discount(0.03, t) * js.discount(0.05, t) / t,
    "forward": lambda t: js.forward(s.heston(rates=s.CURVE), t),
    "characteristic_function": lambda t: js.characteristic_function(s.heston(), t, 1.0).real,
    "credit_spread": lambda t: js.credit_spread(s.black_scholes(), js.MertonDebt(face=90.0, expiry=t)),
    "simulate": lambda t: js.simulate(s.heston(), t / 10 + np.arange(4), paths=4, key=jax.random.key(0), steps=8).stock,
    "hedging_error": lambda t: js.hedging_error(single(t), calls(1.0), rebalances=2, paths=4, key=jax.random.key(0)),
    "value_surface": lambda t: js.value_surface(single(t), calls(1.0), GRID).value,
    "averaged_price": lambda t: js.averaged_price(s.black_scholes(rates=s.VASICEK), calls(t)),
}


def fitted(t):
    quotes = js.read_quotes(s.chain(s.black_scholes(sigma=0.3))).select(side="otm")
    fit = js.calibrate(s.black_scholes(sigma=t.mean() / 5), quotes, key=jax.random.key(1))
    return np.r_[fit.model.sigma, fit.quote_risk(calls(t))]


ON_THE_HOST = {
    "price_batch": lambda t: js.price_batch(s.black_scholes(sigma=t / 5), calls(t)),
    "calibrate": fitted,
}


def check(name, derivatives):
    verb = (VERBS | ON_THE_HOST)[name]
    forms = {"eager": verb}
    if derivatives and name in VERBS:
        gradient = jax.grad(lambda t: jnp.sum(verb(t)))
        forms |= {"jit": jax.jit(verb), "grad": gradient, "jit of grad": jax.jit(gradient)}
        if name in ("fourier", "implied_vol"):
            forms["vmap"] = jax.vmap(verb) if name == "fourier" else jax.jit(jax.vmap(verb))
    sharded = jax.device_put(TIMES, NamedSharding(MESH, PartitionSpec("x")))
    for form, function in forms.items():
        expected = np.asarray(function(TIMES))
        assert np.isfinite(expected).all()
        for context, times in [(contextlib.nullcontext, sharded), (jax.set_mesh, sharded), (jax.set_mesh, TIMES)]:
            if form == "grad" and context is contextlib.nullcontext:
                continue  # JAX itself needs a mesh to be set for that
            with context(MESH):
                found = function(times)
            assert_allclose(found, expected, rtol=1e-7, atol=1e-9, err_msg=f"{name}, {form}")
            if name == "fourier" and times is sharded:
                assert found.sharding.is_equivalent_to(sharded.sharding, 1)


if __name__ == "__main__":
    for argument in sys.argv[1:] or [*VERBS, *ON_THE_HOST]:
        check(argument.removesuffix("+"), derivatives=argument.endswith("+"))

"""A user's functions are priced with the values that they read at the time of the call."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.compiled.traced import TracedFunction
from tests import support as s

ENGINE = js.MonteCarlo(paths=2**16, key=jax.random.key(0))
STRIKES = (90.0, 100.0, 110.0)
STRIKE = SIGMA = ETA = 0.0
SHARED = np.zeros(1, int)


def exact(strike, sigma=0.2):
    return np.exp(-0.03) * s.black(100 * np.exp(0.03), strike, sigma**2, True)


def from_a_global(path):
    return jnp.maximum(path.stock[-1] - STRIKE, 0.0)


def from_a_shared_array(path):
    return jnp.maximum(path.stock - SHARED, 0.0)[0]


class Desk:
    strike = 0.0

    def call(self, path):
        return jnp.maximum(path.stock[-1] - self.strike, 0.0)


DESK = Desk()


@pytest.mark.parametrize("payoff", [from_a_global, from_a_shared_array, DESK.call], ids=lambda f: f.__name__)
def test_one_contract_follows_what_its_payoff_reads(payoff, monkeypatch):
    contract = js.PathPayoff(payoff=payoff, times=[1.0])
    for strike in STRIKES:
        monkeypatch.setitem(globals(), "STRIKE", strike)
        DESK.strike = SHARED[0] = strike
        value, error = js.estimate(s.black_scholes(), contract, ENGINE)
        assert abs(value - exact(strike)) < 4 * error < 0.15


def call_on(stock):
    return jnp.maximum(stock - STRIKE, 0.0)


def call_in_a_step(carry, stock):
    return carry, call_on(stock)


JITTED_CALL = jax.jit(call_on)
# JAX caches the trace of a function that was defined once, by the function's identity.
THROUGH_A_CACHE = {
    "cond": lambda x: lax.cond(x[0] > 0, call_on, jnp.zeros_like, x[0]),
    "scan": lambda x: lax.scan(call_in_a_step, 0.0, x)[1][0],
    "piecewise": lambda x: jnp.piecewise(x, [x > 0], [call_on, 0.0])[0],
    "jit": lambda x: JITTED_CALL(x[0]),
    "checkpoint": lambda x: jax.checkpoint(call_on)(x[0]),
}


@pytest.mark.parametrize("name", THROUGH_A_CACHE)
def test_inner_functions_are_read_anew_too(name, monkeypatch):
    stock = np.array([120.0])
    for strike in STRIKES:
        monkeypatch.setitem(globals(), "STRIKE", strike)
        assert TracedFunction.of(lambda _, x: THROUGH_A_CACHE[name](x), None, stock)(stock) == 120 - strike


def test_a_loop_over_strikes_compiles_once():
    def estimate(strike):
        contract = js.PathPayoff(payoff=lambda path: jnp.maximum(path.stock[-1] - strike, 0.0), times=[1.0])
        return js.estimate(s.black_scholes(), contract, ENGINE)

    estimate(50.0)
    with s.compilations() as compiled:
        found = [estimate(strike) for strike in (90, 100.0, np.float64(110))]
    assert not compiled
    assert all(abs(value - exact(k)) < 4 * error for (value, error), k in zip(found, STRIKES, strict=True))


def test_greeks_follow_a_global_too(monkeypatch):
    contract = js.PathPayoff(payoff=from_a_global, times=[1.0])
    for strike in (90.0, 110.0):
        monkeypatch.setitem(globals(), "STRIKE", strike)
        delta = s.slope(lambda h, k=strike: (1 + h / 100) * exact(k / (1 + h / 100)), 1e-2)
        assert_allclose(js.greeks(s.black_scholes(), contract, ENGINE).delta, delta, atol=5e-3)


@jax.custom_jvp
def stepped(x):
    return jnp.round(x)


stepped.defjvps(lambda dx, value, x: dx * SIGMA)

# Each is a function of a number that changes, and of a vector.
FUNCTIONS = {
    "scan": lambda k, x: lax.scan(lambda total, y: (total * x[0] + jnp.maximum(y - k, 0), y * k), 1.0, x)[1].sum(),
    "reverse scan": lambda k, x: lax.scan(lambda c, y: (c * k + y, None), 0.0, x, reverse=True)[0],
    "cond": lambda k, x: lax.cond(x[0] > k, lambda: x[1] * k, lambda: x[2] - k),
    "while": lambda k, x: lax.while_loop(lambda c: c < 10 * k * x[1], lambda c: c + k * x[0], 0.0),
    "fori": lambda k, x: lax.fori_loop(0, 3, lambda i, c: c + x[i] ** k, 0.0),
    "jit": lambda k, x: jax.jit(lambda y: jnp.where(y > k, y, k).prod())(x),
    "relu": lambda k, x: jax.nn.relu(x - k).sum() + jax.nn.softplus(k * x[0]),
    "index": lambda k, x: x[jnp.argmax(x > k)] + jnp.clip(x, 0, k).mean(),
    "constant": lambda k, x: k,
}
X = np.array([2.0, 1.0, 4.0])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_traced_function_takes_its_numbers_from_its_leaves(name):
    function = FUNCTIONS[name]
    first, second = (TracedFunction.of(lambda _, x, k=k: function(k, x), None, X) for k in (1.5, 2.5))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    swapped = jax.tree.structure(first).unflatten(jax.tree.leaves(second))
    assert_allclose(jax.jit(lambda f: f(X))(swapped), function(2.5, jnp.asarray(X)), rtol=1e-14)


def test_functions_that_differ_otherwise_share_no_program(monkeypatch):
    def structure(function):
        return jax.tree.structure(TracedFunction.of(lambda _, x: function(x), None, X))

    def inside_a_checkpoint(k, x):
        return jax.checkpoint(lambda y: y * k + y * np.full(3, k))(x)

    functions = [lambda x: x[0], lambda x: x[1], lambda x: x**2, lambda x: x**3, jnp.sin, jnp.cos]
    functions += [lambda x: x[0] - x[1], lambda x: x[1] - x[0]]
    functions += [functools.partial(inside_a_checkpoint, k) for k in (1.0, 2.0)]
    structures = [*map(structure, functions)]
    for slope in (1.0, 2.0):
        monkeypatch.setitem(globals(), "SIGMA", slope)
        structures.append(structure(stepped))
    assert len(set(structures)) == len(structures)


@jax.jit
def total_variance(t):
    return SIGMA**2 * t


class Lognormal(js.TransformModel):
    def log_moment(self, z, t):
        return total_variance(t) * z * (z - 1) / 2


SETTINGS = types.SimpleNamespace(drift=0.0)


def constant_eta():
    return ETA


class Walk(js.DiffusionRates):
    r0: float

    def drift_at(self, r):
        return SETTINGS.drift

    def diffusion_at(self, r):
        return lax.cond(self.r0 > 0, constant_eta, constant_eta)


def test_a_transform_follows_the_globals_that_it_reads(monkeypatch):
    monkeypatch.setitem(globals(), "SIGMA", 0.2)
    model, call = Lognormal(spot=100.0, rates=0.03), js.European(strike=100.0, expiry=1.0)
    for sigma in (0.2, 0.3):
        monkeypatch.setitem(globals(), "SIGMA", sigma)
        assert_allclose(js.price(model, call), exact(100.0, sigma), rtol=1e-9)
        assert_allclose(js.price_batch(model, call), exact(100.0, sigma), rtol=1e-9)
    with s.compilations() as compiled:
        js.price(model, call.replace(strike=90.0))
    assert not compiled


def test_drift_and_diffusion_follow_what_they_read_inside_another_model(monkeypatch):
    model = s.black_scholes(rates=Walk(r0=0.03))
    for drift, eta in [(0.0, 0.01), (0.002, 0.01), (0.002, 0.02)]:
        monkeypatch.setattr(SETTINGS, "drift", drift)
        monkeypatch.setitem(globals(), "ETA", eta)
        merton = np.exp(-0.03 * 5 - drift * 5**2 / 2 + eta**2 * 5**3 / 6)
        assert_allclose(js.discount(model, 5.0), merton, rtol=1e-6)


@pytest.mark.parametrize("index", [2, -3, (slice(None), 3), (2, -1)])
def test_an_index_out_of_range_is_refused(index):
    stock = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.03)
    contract = js.PathPayoff(payoff=lambda path: path.stock[index].sum(), times=[1.0, 2.0, 3.0])
    method = js.MonteCarlo(paths=100, key=jax.random.key(0))
    with pytest.raises(IndexError, match="Indices count from 0"):
        js.price(js.MultiAsset(assets=[stock, stock], correlation=0.5), contract, method)

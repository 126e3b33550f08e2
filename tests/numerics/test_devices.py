"""Loops as an accelerator would run them, with its memory budget lent to the CPU."""

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.numerics import devices
from tests import support as s

KEY = jax.random.key(0)
CALLS = js.European(strike=[80.0, 100.0, 130.0], expiry=1.0)
GRID = js.European(strike=np.linspace(60, 150, 11), expiry=np.geomspace(0.05, 10, 8)[:, None])
MODELS = s.heston(xi=np.linspace(0.1, 1.5, 37)[:, None, None])


@pytest.fixture
def budget(monkeypatch):
    def lend(size):
        monkeypatch.setattr(devices, "memory_budget", lambda: size)
        jax.clear_caches()

    yield lend
    jax.clear_caches()


def depth(jaxpr):
    """The steps that must run one after another, in loops of known length."""
    inner = ((x.params.get("length", 0), sum(map(depth, jaxprs_in_params(x.params)))) for x in jaxpr.eqns)
    return sum(length * max(steps, 1) if length else steps for length, steps in inner)


def test_ten_million_paths_take_few_steps_and_fit_in_memory(budget):
    def traced():
        method = js.MonteCarlo(paths=10_000_000, key=KEY, steps=100)
        return jax.make_jaxpr(lambda model: js.price(model, CALLS, method))(s.heston()).jaxpr

    assert depth(traced()) > 480_000
    budget(2**31)  # an eighth of a card with 16 GB
    assert depth(traced()) < 5_000
    assert devices._largest_array(traced()) < 2**28


def test_steps_are_nearly_full(budget):
    budget(16 * 8 * 100 * 40)
    widths = [devices.at_once(count, lambda x: 2 * x, np.zeros(100)) for count in (1, 39, 40, 41, 1000)]
    assert widths == [1, 39, 40, 21, 40]


def simulated(kind):
    method = js.MonteCarlo(paths=7 * 2048 + 10, key=KEY, steps=8, sampling=kind)
    return lambda: js.estimate(s.heston(rates=s.VASICEK), CALLS, method)


WORK = {
    "pseudo-random": simulated("plain"),
    "fourier": lambda: js.price(MODELS, GRID),
    "blocks": lambda: js.implied_vol(np.linspace(1, 50, 150_001), forward=100.0, discount=1.0, strike=100.0, expiry=1),
}
SLOW_WORK = {
    "sobol": simulated("sobol"),
    "simulated greeks": lambda: js.greeks(s.black_scholes(), CALLS, js.MonteCarlo(paths=10_000, key=KEY)),
    "paths": lambda: js.simulate(s.heston(), [0.5, 1.0], paths=9000, key=KEY, steps=4).stock,
    "fourier's gradient": lambda: jax.grad(lambda model: js.price(model, GRID).sum())(MODELS),
    "grids": lambda: js.price(s.black_scholes(sigma=[[0.1], [0.2], [0.4]]), CALLS, js.FiniteDifference()),
}


@pytest.mark.parametrize("name", [*WORK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_WORK)])
def test_the_numbers_are_the_same(name, budget, monkeypatch):
    work, widths = (WORK | SLOW_WORK)[name], []
    expected = jax.tree.leaves(work())
    budget(2**27)
    sizing = devices._largest_array
    monkeypatch.setattr(devices, "_largest_array", lambda jaxpr: widths.append(size := sizing(jaxpr)) or size)
    for found, same in zip(jax.tree.leaves(work()), expected, strict=True):
        assert_allclose(found, same, rtol=1e-9, atol=1e-10)
    assert 0 < 32 * max(widths) <= 2**27, "no two pieces were taken together"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "transform"),
    [(CALLS, lambda f: f), (js.Asian(strike=100.0, times=[0.5, 1.0]), jax.grad)],
    ids=["prices", "gradient"],
)
def test_a_vmap_over_models_stays_within_the_budget(contract, transform, budget):
    def batch(paths):
        method = js.MonteCarlo(paths=paths, key=KEY, steps=8)
        return jax.jit(jax.vmap(transform(lambda xi: js.price(s.heston(xi=xi), contract, method))))

    xis = np.linspace(0.1, 1.0, 200)
    expected = batch(5000)(xis[:3])
    budget(1_500_000_000)
    assert batch(1_000_000).lower(xis).compile().memory_analysis().temp_size_in_bytes < 1.5e9
    assert_allclose(batch(5000)(xis[:3]), expected, rtol=1e-8)

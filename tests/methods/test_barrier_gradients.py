"""The gradient of a `Barrier` price in the model and the contract together, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js

MODEL = {"spot": 100.0, "sigma": 0.25, "rates": 0.05}
TERMS = {"strike": 100.0, "expiry": 0.5, "barrier": 90.0}


def problem(spot, sigma, rates, knock_in=False, **terms):
    return js.BlackScholes(spot=spot, sigma=sigma, rates=rates), js.Barrier(**terms, up=False, knock_in=knock_in)


def difference(name: str, **values) -> float:
    """Return a difference quotient of the closed form. The price is linear in the rebate, which cannot be negative."""
    low, high = (0.0, 1.0) if name == "rebate" else (values[name] * (1 - 1e-5), values[name] * (1 + 1e-5))
    below, above = (js.price(*problem(**values | {name: x}), js.Analytic()) for x in (low, high))
    return (above - below) / (high - low)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(js.Analytic(), 1e-6), (js.MonteCarlo(paths=200_000, steps=16, key=jax.random.key(0)), 0.04)],
    ids=["analytic", "simulated"],
)
def test_the_gradient_in_every_field(method, tolerance):
    gradient = jax.jit(jax.grad(lambda model, contract: js.price(model, contract, method), (0, 1), allow_int=True))
    for knock_in in (False, True):
        for rebate in (0.0, 2.0):
            values = MODEL | TERMS | {"rebate": rebate}
            model, contract = gradient(*problem(**values, knock_in=knock_in))
            found = [model.spot, model.sigma, model.rates.rate, *(getattr(contract, x) for x in [*TERMS, "rebate"])]
            expected = [difference(name, **values, knock_in=knock_in) for name in values]
            assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 4)


@pytest.mark.slow
def test_a_reverse_pass_over_deltas_that_are_mapped_over_rebates():
    rebates = jnp.array([0.0, 2.0])

    def deltas(sigma):
        def price(spot, rebate):
            return js.price(*problem(spot, sigma, 0.05, **TERMS, rebate=rebate), js.Analytic())

        return jax.vmap(jax.jacfwd(price), (None, 0))(100.0, rebates)

    def bumped_deltas(sigma):
        return np.array([difference("spot", **MODEL | TERMS | {"sigma": sigma, "rebate": x}) for x in rebates])

    expected = (bumped_deltas(0.2501) - bumped_deltas(0.2499)) / 2e-4
    assert_allclose(jax.jit(jax.jacrev(deltas))(0.25), expected, rtol=1e-4)

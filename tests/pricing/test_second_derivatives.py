"""Second derivatives through the loops over options, inside which JAX forgets custom rules after a reverse pass."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array, lax
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.methods.integral_equation.puts import BLOCK
from jaxsir.numerics.batches import in_blocks
from jaxsir.numerics.roots import implicit_root

slow = pytest.mark.slow
both_ways = pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.grad(jax.grad(f))], ids=["hessian", "grads"])
PUT = {"forward": 105.0, "discount": 0.95, "strike": 110.0, "expiry": 1.0, "call": False}
DIVIDENDS = js.CashDividends(times=[0.4], amounts=[3.0])


def curvature(function: Callable[[float], Array], x: float, step: float) -> Array:
    """Return the central second difference of the function."""
    return (function(x + step) - 2 * function(x) + function(x - step)) / step**2


def cube_root(a: Array, b: Array) -> Array:
    """Return the cube root of a b, whose derivatives come only from a custom rule."""
    product = a * b
    return implicit_root(lambda x, y: x**3 - y, jnp.cbrt(lax.stop_gradient(product)), product)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_blocks_keep_a_custom_rule(outer, inner):
    def total(function):
        return lambda x: (function(x[:-1], x[-1]) ** 2).sum()

    x, blocked = jnp.arange(1.0, 7.0), total(lambda a, b: in_blocks(cube_root, a, b, size=2))
    expected = jax.jit(jax.hessian(total(lambda a, b: jnp.cbrt(a * b))))(x)
    assert_allclose(jax.jit(outer(inner(blocked)))(x), expected, atol=1e-12)
    assert_allclose(jax.jit(jax.vmap(outer(inner(blocked))))(jnp.stack([x, x]))[1], expected, atol=1e-12)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("size", [2, 4])
def test_a_callers_loop_gives_the_right_second_derivative_or_nan(outer, size):
    """JAX 0.10 forgets the custom rule inside the loop, which must show as NaN. JAX 0.12 keeps the rule."""

    def total(x):
        return lax.map(lambda row: in_blocks(cube_root, row, jnp.ones(()), size=size), x.reshape(2, 4)).sum()

    x = np.arange(1.0, 9.0)
    second = np.diag(jax.jit(outer(jax.grad(total)))(x))
    assert np.isnan(second).all() or np.allclose(second, -2 / 9 * x ** (-5 / 3), rtol=1e-12, atol=0)


@slow
@both_ways
def test_american_volatilities_in_several_blocks(second):
    def vol(price, count=1):
        return js.implied_vol(jnp.full(count, price), **PUT, american=True, spot=100.0).mean()

    assert_allclose(second(lambda x: vol(x, 2 * BLOCK))(14.0), curvature(vol, 14.0, 0.01), rtol=1e-3)


@slow
@both_ways
def test_american_prices_in_several_blocks(second):
    def price(sigma, count=1):
        models = js.BlackScholes(spot=100.0, sigma=jnp.full(count, sigma), rates=0.05)
        return js.price(models, js.American(strike=110.0, expiry=1.0, call=False), js.IntegralEquation()).mean()

    assert_allclose(second(lambda x: price(x, 2 * BLOCK))(0.25), curvature(price, 0.25, 1e-4), rtol=1e-5)


@slow
@both_ways
def test_european_volatilities_in_several_blocks(second):
    def vol(price, count=1):
        return js.implied_vol(jnp.full(count, price), **PUT).mean()

    assert_allclose(second(lambda x: vol(x, 70_000))(14.0), curvature(vol, 14.0, 0.01), rtol=1e-4)


@slow
@both_ways
def test_european_volatilities_under_cash_dividends(second):
    def vol(price):
        return js.implied_vol(price, **PUT, dividends=DIVIDENDS)

    assert_allclose(second(vol)(9.0), curvature(vol, 9.0, 0.1), rtol=0.01)


@slow
def test_american_volatilities_under_cash_dividends_have_no_second_derivative():
    """The grid gives an American price no second derivative in the volatility."""
    with pytest.warns(RuntimeWarning, match="differences of first derivatives") as caught:
        assert np.isnan(jax.hessian(lambda x: js.implied_vol(x, **PUT, american=True, dividends=DIVIDENDS))(14.0))
    assert caught[0].filename == __file__

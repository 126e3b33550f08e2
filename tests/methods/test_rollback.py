"""The backward solver by itself, with several payoffs in one solve."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from benchmarks import peer_american
from jaxsir.methods.finite_difference.conditions import EarlyExercise
from jaxsir.methods.finite_difference.european import kink_correction
from jaxsir.methods.finite_difference.mesh import FactorAxis, Mesh, weights_at
from jaxsir.methods.finite_difference.operator import FactorTerms, Operator
from jaxsir.methods.finite_difference.rollback import Scheme, rollback, state_prices
from tests import support as s

STRIKES, X = np.array([0.9, 1.0, 1.2]), np.linspace(-1.5, 1.5, 301)
DATES, SPOT = 1 - np.linspace(1, 0, 101) ** 2, 150
BLACK_SCHOLES = Operator(variance=0.04, growth=0.05, discount_rate=0.05)


def puts():
    corrections = jax.vmap(kink_correction, (None, 0))(jnp.asarray(X), np.log(STRIKES))
    return (jnp.maximum(STRIKES[:, None] - np.exp(X), 0) + STRIKES[:, None] * corrections)[:, None, None]


def run(function):
    with jax.numpy_rank_promotion("allow"):
        return np.asarray(jax.jit(function)())


def test_american_puts_of_several_strikes_share_a_solve():
    def solve():
        cash = np.broadcast_to(STRIKES[:, None, None, None], (len(DATES), 3, 1, 1, 1))
        exercise = EarlyExercise.of(cash, np.ones(len(DATES)))
        mesh = Mesh(jnp.asarray(DATES), jnp.asarray(X), ())
        return rollback(BLACK_SCHOLES, mesh, puts(), [exercise], Scheme(theta=0.36, five_stock_points=False))

    expected = [peer_american.price(1.0, strike, 365, 0.05, 0.0, 0.2, False) for strike in STRIKES]
    assert_allclose(run(solve)[:, 0, 0, SPOT], expected, rtol=0, atol=3e-5)


def test_two_factor_axes_and_the_transpose():
    """The rate is 5% plus two correlated random walks, of which one is correlated with the stock."""
    first, second, between, with_stock = 0.03**2, 0.04**2, 0.0006, 0.003

    def problem():
        y, z = jnp.linspace(-0.15, 0.15, 21), jnp.linspace(-0.2, 0.2, 15)
        mesh = Mesh(jnp.asarray(DATES), jnp.asarray(X), tuple(FactorAxis(a, weights_at(a, 0.0)) for a in (y, z)))
        rate = 0.05 + y[:, None] + z[:, None, None]
        factors = FactorTerms(0.0, first, with_stock), FactorTerms(0.0, second, None)
        return Operator(0.04, rate, rate, None, factors, factor_covariance=between), mesh

    def backwards():
        operator, mesh = problem()
        return mesh.at_today(mesh.at_today(rollback(operator, mesh, puts(), (), Scheme()), 1), 0)[:, SPOT]

    def forwards():
        return puts()[:, 0, 0] @ state_prices(*problem(), jnp.eye(len(X))[SPOT], [1.0])[0][-1]

    of_integral = (first + second + 2 * between) / 3
    bond = np.exp(-0.05 + of_integral / 2)
    expected = bond * s.black(1 / bond, STRIKES, 0.04 + with_stock + of_integral, False)
    assert_allclose(run(backwards), expected, rtol=0, atol=2e-5)
    assert_allclose(run(forwards), expected, rtol=0, atol=2e-5)

"""Books on the grid: shared solves, their derivatives, and the work that an accelerator would do in sequence."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from benchmarks import peer_american
from jaxsir.methods.finite_difference import books
from jaxsir.numerics.tridiagonal import by_cyclic_reduction, by_elimination
from tests import smiles
from tests import support as s

slow = pytest.mark.slow
COARSE = js.FiniteDifference(stock_points=40, factor_points=20, steps=20)
MODEL = s.black_scholes(sigma=0.2, rates=0.05, dividend=0.04)
DAYS = np.array([365, 90, 365, 365, 90, 730, 365, 90])
BOOK = js.American(strike=np.linspace(85, 120, 8), expiry=DAYS / 365, call=np.arange(8) % 3 == 0)


def by_quantlib(days=DAYS, rate=0.05, sigma=0.2):
    terms = zip(BOOK.strike, days, BOOK.call, strict=True)
    return np.array([peer_american.price(100.0, strike, n, rate, 0.04, sigma, call) for strike, n, call in terms])


def test_a_flat_book_takes_one_solve_for_each_expiry_and_type(monkeypatch):
    solves, solve = [], books.solve_options

    def counted(resolution, model, options):
        jax.debug.callback(lambda t: solves.append(t), options.expiry)
        return solve(resolution, model, options)

    monkeypatch.setattr(books, "solve_options", counted)
    with jax.numpy_rank_promotion("allow"):
        prices = jax.jit(COARSE.price)(MODEL, BOOK)
    assert_allclose(prices, by_quantlib(), rtol=0, atol=2e-3)
    jax.effects_barrier()
    assert len(solves) == len(set(zip(DAYS, BOOK.call, strict=True))) < len(DAYS)


@slow
def test_options_that_share_a_solve_keep_their_own_derivatives():
    def total(expiry, model):
        return js.price(model, BOOK.replace(expiry=expiry), COARSE).sum()

    in_expiry, in_model = jax.grad(total, (0, 1))(BOOK.expiry, MODEL)
    expected = (by_quantlib(DAYS + 1) - by_quantlib(DAYS - 1)) * 365 / 2
    vega = (by_quantlib(sigma=0.201) - by_quantlib(sigma=0.199)) / 0.002
    rho = (by_quantlib(rate=0.051) - by_quantlib(rate=0.049)) / 0.002
    assert_allclose(in_expiry, expected, rtol=0, atol=0.02)
    assert_allclose([in_model.sigma, in_model.rates.rate], [vega.sum(), rho.sum()], rtol=2e-3)
    found = js.greeks(MODEL, BOOK, COARSE, sensitivities=False)
    assert_allclose([found.theta, found.vega, found.rho], [-expected, vega, rho], rtol=5e-3, atol=0.02)


@slow
def test_columns_of_a_solve_are_the_options_priced_one_by_one():
    model = MODEL.replace(dividend=js.CashDividends(times=[0.2, 0.7], amounts=[1.0, 3.0]))
    alone = [js.price(model, jax.tree.map(lambda x, i=i: x[i], BOOK), COARSE) for i in range(8)]
    assert_allclose(js.price(model, BOOK, COARSE), alone, rtol=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        s.heston(v0=np.array([0.0, 0.09])),
        pytest.param(smiles.double_heston(), marks=slow),
        pytest.param(s.black_scholes(rates=s.VASICEK, rho_sr=0.3), marks=slow),
    ],
)
def test_the_five_greeks_alone_are_the_same(model):
    options = js.European(strike=[90.0, 110.0], expiry=1.0)
    alone = js.greeks(model, options, sensitivities=False)
    assert alone.sensitivities is None
    assert_allclose(alone[:6], js.greeks(model, options)[:6], rtol=1e-9, atol=1e-12)


@slow
def test_sensitivities_to_a_long_curve_add_up_to_rho():
    times = np.linspace(0.1, 3.4, 34)
    model = MODEL.replace(rates=js.ZeroCurve(times=times, rates=np.full(34, 0.05)))
    found = js.greeks(model, BOOK, COARSE)
    rho = (by_quantlib(rate=0.051) - by_quantlib(rate=0.049)) / 0.002
    assert_allclose(found.sensitivities.rates.rates.sum(-1), rho, rtol=5e-3, atol=0.02)


@slow
@pytest.mark.parametrize("dividend", [0.0, js.CashDividends(times=[0.25, 0.75], amounts=[0.5, 0.5])])
def test_second_derivatives_of_an_american_price_are_nan_with_a_warning_each_time(dividend):
    def value(x):
        model = s.black_scholes(sigma=x[0], rates=x[1], dividend=dividend)
        return js.price(model, js.American(strike=110.0, expiry=1.0, call=False), COARSE)

    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="second derivatives of a price with early exercise"):
            assert np.isnan(jax.hessian(value)(np.array([0.2, 0.05]))).all()


@slow
def test_gamma_and_vanna_by_autodiff_are_right_and_silent():
    def value(spot, sigma):
        model = s.black_scholes(spot=spot, sigma=sigma, rates=0.05)
        return js.price(model, js.American(strike=110.0, expiry=1.0, call=False), js.FiniteDifference())

    def exact(spot, sigma):
        return peer_american.price(spot, 110.0, 365, 0.05, 0.0, sigma, False)

    gamma = (exact(100.1, 0.2) - 2 * exact(100.0, 0.2) + exact(99.9, 0.2)) / 0.01
    vanna = (exact(100.1, 0.201) - exact(99.9, 0.201) - exact(100.1, 0.199) + exact(99.9, 0.199)) / 4e-4
    assert_allclose(jax.jacfwd(jax.jacfwd(value))(100.0, 0.2), gamma, rtol=1e-3)
    assert_allclose(jax.jacfwd(jax.jacfwd(value), 1)(100.0, 0.2), vanna, rtol=5e-3)


@pytest.mark.parametrize("nodes", [2, 7, 64, 321])
def test_cyclic_reduction_solves_tridiagonal_systems(nodes):
    random = np.random.default_rng(nodes)
    (below, above), right = -100 * random.random((2, 3, nodes)), random.normal(size=(3, nodes, 5))
    centre = 1 - below - above
    dense = [np.diag(b) + np.diag(a[1:], -1) + np.diag(c[:-1], 1) for a, b, c in zip(below, centre, above, strict=True)]
    assert_allclose(by_cyclic_reduction(below, centre, above, right), np.linalg.solve(dense, right), atol=1e-13)


@pytest.mark.parametrize("systems", [3, 40])
def test_elimination_and_its_derivatives_give_lapack_no_batch(systems):
    """Two large batches at once would hang a machine with two cores."""

    def dense(below, centre, above, right):
        matrix = jax.vmap(lambda a, b, c: jnp.diag(b) + jnp.diag(a[1:], -1) + jnp.diag(c[:-1], 1))(below, centre, above)
        return jnp.linalg.solve(matrix, right)

    def derivatives(solve):
        return jax.jit(jax.vmap(jax.jacfwd(jax.grad(lambda x, y: jnp.sum(solve(*bands + x * moves, x * y) ** 2)))))

    random = np.random.default_rng(systems)
    (bands, moves), right = random.random((2, 3, systems, 9)), random.normal(size=(2, systems, 9, 5))
    bands[1] += 4
    inputs = np.array([[0.3], [0.7]]), right
    with jax.numpy_rank_promotion("allow"):
        assert_allclose(derivatives(by_elimination)(*inputs), derivatives(dense)(*inputs), rtol=1e-11)
        text = derivatives(by_elimination).lower(*inputs).as_text()
    assert set(re.findall(r'gtsv.*num_batch_dims = "(\d+)"', text)) == ({"0"} if systems == 3 else set())


@slow
def test_an_accelerators_sequential_work_does_not_grow_with_strikes_or_tangents(monkeypatch):
    """No library solver loops over systems on the host, and the loops in the program keep their lengths."""
    monkeypatch.setattr("jaxsir.numerics.devices.memory_budget", lambda: 2**34)

    def traced(strikes, tangents):
        def slopes(rates):
            puts = js.American(strike=np.linspace(90, 110, strikes), expiry=np.ones(strikes), call=False)
            model = s.heston(rates=js.ZeroCurve(times=np.arange(1.0, 1 + tangents), rates=rates), dividend=paid)
            return COARSE.price(model, puts)

        paid = js.CashDividends(times=[0.5], amounts=[1.0])
        with jax.numpy_rank_promotion("allow"):
            return jax.jit(jax.jacfwd(slopes)).trace(np.full(tangents, 0.03))

    def loop_lengths(strikes, tangents):
        """The program is lowered first, which leaves out the CPU's branch. Each loop then counts up to a constant."""
        text = traced(strikes, tangents).lower(lowering_platforms=("cuda",)).as_text()
        assert "cusparse" not in text
        lengths = re.findall(r"cond \{\s+%\S+ = stablehlo.constant dense<(\d+)>", text)
        assert len(lengths) == text.count("stablehlo.while")
        return sorted(set(lengths))

    assert loop_lengths(5, 2) == loop_lengths(40, 9) != []

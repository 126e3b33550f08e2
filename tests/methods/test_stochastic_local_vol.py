"""`StochasticLocalVol` on the grid and by simulation, against its two limits and against QuantLib."""

import functools

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxsir as js
from benchmarks.peer import DAY_COUNT, TODAY, flat

pytestmark = pytest.mark.optimised
slow = pytest.mark.slow
VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.6, "rho": -0.7}
NODES = {"times": [0.4, 2.0], "levels": [60.0, 100.0, 150.0]}
LEVERAGE = np.array([[1.5, 1.0, 1.2], [1.3, 0.9, 0.8]])
HULL_WHITE = {"rates": js.HullWhite(curve=0.03, kappa=0.05, eta=0.012), "rho_sr": 0.3}
OPTIONS = js.European(strike=np.array([80.0, 100.0, 120.0]), expiry=np.array([[0.2], [1.0], [3.0]]))
SIMULATION = js.MonteCarlo(paths=100_000, key=jax.random.key(0))
METHODS = [pytest.param(None, id="grid"), pytest.param(SIMULATION, id="simulation", marks=slow)]


def model(**changes):
    fields = {"spot": 100.0, "rates": 0.03, "dividend": 0.01, "leverage": LEVERAGE, **VARIANCE, **NODES}
    return js.StochasticLocalVol(**fields | changes)


def assert_within_error(estimate, expected, method):
    value, error = estimate
    assert (abs(value - expected) <= (3 if method else 1) * error + 1e-4).all()
    assert error.max() < 0.05


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rates", [{"rates": 0.03}, pytest.param(HULL_WHITE, marks=slow)], ids=["flat", "hull-white"])
def test_a_leverage_of_one_is_heston(rates, method):
    exact = js.price(js.Heston(spot=100.0, dividend=0.01, **VARIANCE, **rates), OPTIONS)
    assert_within_error(js.estimate(model(leverage=np.ones((2, 3)), **rates), OPTIONS, method), exact, method)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_variance_is_a_local_volatility(method):
    local = js.LocalVol(spot=100.0, rates=0.03, dividend=0.01, vols=0.2 * LEVERAGE, **NODES)
    assert_within_error(js.estimate(model(xi=0.0, theta=0.04), OPTIONS, method), js.price(local, OPTIONS), method)


@functools.cache
def quantlib_barrier(kind, level, call):
    """The price and its error, for a year under the first row. QuantLib converges at first order."""
    strikes = np.geomspace(60, 150, 200)
    row = np.interp(np.log(strikes), np.log(NODES["levels"]), LEVERAGE[0])
    table = ql.Matrix(np.column_stack([row, row]).tolist())
    leverage = ql.FixedLocalVolSurface(TODAY, [1e-6, 2.0], list(strikes), table, DAY_COUNT)
    process = ql.HestonProcess(flat(0.03), flat(0.01), ql.QuoteHandle(ql.SimpleQuote(100.0)), *VARIANCE.values())
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, 100.0)
    option, values = ql.BarrierOption(kind, level, 0.0, payoff, ql.EuropeanExercise(TODAY + 365)), []
    for size in (100, 200, 400):
        scheme = ql.FdmSchemeDesc.Hundsdorfer()
        option.setPricingEngine(
            ql.FdHestonBarrierEngine(ql.HestonModel(process), size // 2, 2 * size, size // 2, 2, scheme, leverage)
        )
        values.append(option.NPV())
    coarse, fine = 2 * np.array(values[1:]) - values[:-1]
    return fine, abs(fine - coarse)


@slow
@pytest.mark.parametrize("method", METHODS)
def test_barriers_agree_with_quantlib(method):
    barriers = js.Barrier(strike=100.0, expiry=1.0, barrier=[75.0, 130.0], up=[False, True], call=[False, True])
    peer = [quantlib_barrier(ql.Barrier.DownOut, 75.0, False), quantlib_barrier(ql.Barrier.UpOut, 130.0, True)]
    expected, its_error = np.transpose(peer)
    value, error = js.estimate(model(leverage=LEVERAGE[[0, 0]]), barriers, method)
    assert (abs(value - expected) < its_error + (3 * error if method else 0.0)).all()


@slow
def test_the_two_engines_agree_on_early_exercise():
    put = js.Bermudan(strike=105.0, times=[0.5, 1.0], call=False)
    european, bermudan, american = (
        js.price(model(), contract)
        for contract in (
            js.European(strike=105.0, expiry=1.0, call=False),
            put,
            js.American(strike=105.0, expiry=1.0, call=False),
        )
    )
    assert european < bermudan < american
    value, error = js.estimate(model(), put, SIMULATION)
    assert abs(value - bermudan) < 3 * error + 0.01


@slow
def test_simulated_greeks_agree_with_the_grid():
    call = js.PathPayoff(payoff=lambda path: jax.nn.relu(path.stock[-1] - 100.0), times=[1.0])
    exact = js.greeks(model(), js.European(strike=100.0, expiry=1.0))
    found, error = js.estimate_greeks(model(), call, SIMULATION)

    def figures(greeks):
        names = ("xi", "rho", "kappa", "theta", "leverage")
        return np.concatenate([greeks[:6], *(np.ravel(getattr(greeks.sensitivities, name)) for name in names)])

    assert (abs(figures(found) - figures(exact)) < 3.5 * figures(error)).all()
    assert (np.array(error[:6]) < 0.04 * np.abs(exact[:6])).all()


def test_it_saves_and_loads(tmp_path):
    js.save_model(model(**HULL_WHITE), tmp_path / "model.json")
    assert jax.tree.all(jax.tree.map(np.array_equal, js.load_model(tmp_path / "model.json"), model(**HULL_WHITE)))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: model(leverage=[[1.0, 1.0]]), "a row of leverage for each time"),
        (lambda: model(leverage=-LEVERAGE), "leverage"),
        (lambda: model(**HULL_WHITE | {"rho_sr": 0.8}), "must be at most 1"),
        (lambda: js.price(model(), OPTIONS, js.Fourier()), "FiniteDifference"),
        (lambda: js.local_vol(model(), 1.0, 100.0), "has no local volatility"),
    ],
)
def test_errors(action, message):
    with pytest.raises(ValueError, match=message):
        action()

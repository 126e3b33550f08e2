"""Every model with every method that applies: all agree within their reported errors, or fixed bounds."""

import itertools

import jax
import numpy as np
import pytest

import jaxsir as js
from tests import support as s

CIR = s.CIR.replace(eta=0.25)  # the Feller condition fails
RATES = {
    "curve": s.CURVE,
    "vasicek": s.VASICEK,
    "stochastic-mean": s.STOCHASTIC_MEAN,
    "drifting-mean": s.DRIFTING_MEAN,
    "cir": CIR,
    "shifted-cir": js.Shifted(rates=CIR, curve=s.CURVE),
    "exponential-vasicek": js.ExponentialVasicek(r0=0.03, kappa=0.4, theta=-1.2, eta=0.4),
    "shifted-dothan": js.Shifted(rates=js.Dothan(r0=0.03, drift=0.02, eta=0.25), curve=s.CURVE),
}
MODELS = {f"bs+{name}": s.black_scholes(rates=rates, rho_sr=-0.5, dividend=0.01) for name, rates in RATES.items()}
MODELS |= {f"heston+{name}": s.heston(rates=rates, dividend=0.01) for name, rates in RATES.items()}
MODELS |= {f"heston+{name}, correlated": s.heston(rates=RATES[name], rho_sr=0.5) for name in ("vasicek", "cir")}
MODELS |= {
    "heston+linked": s.heston(rates=js.Shifted(rates=s.LINKED, curve=s.CURVE)),
    "bs+cir, independent": s.black_scholes(rates=CIR),
}
QUICK = ("bs+vasicek", "heston+curve")

MONTE_CARLO = js.MonteCarlo(paths=20_000, key=jax.random.key(1))
DETERMINISTIC = [js.Analytic(), js.Fourier(), js.Spectral(), js.FiniteDifference()]
OPTIONS = js.European(strike=[70.0, 100.0, 150.0], expiry=3.0, call=np.array([False, True, True]))


def assert_agreement(model, contract, methods, slack=1e-9):
    results = {
        str(method): js.estimate(model, contract, method)
        for method in methods
        if not method.unsupported_reason(model, contract)
    }
    value, error = js.estimate(model, contract, MONTE_CARLO)
    results["MonteCarlo"] = value, 4 * error
    if len(results) == 1:  # nothing else applies, so another scheme and other numbers stand in
        other = js.MonteCarlo(paths=20_000, key=jax.random.key(2), steps=400, scheme="euler", conditional=False)
        value, error = js.estimate(model, contract, other)
        results["Euler"] = value, 4 * error
    for (one, (a, a_error)), (two, (b, b_error)) in itertools.combinations(results.items(), 2):
        assert (np.abs(a - b) <= a_error + b_error + slack).all(), f"{one}: {a} +/- {a_error}; {two}: {b} +/- {b_error}"


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in MODELS]
)
def test_options(name):
    assert_agreement(MODELS[name], OPTIONS, DETERMINISTIC)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "share"), [(js.GrzelakOosterlee(), 0.15), (js.MomentMatching(), 0.25), (js.KimKunitomo(), 0.65)]
)
def test_approximations_catch_most_of_the_effect_of_the_correlation(method, share):
    """That is what they are for. At an eta this large, an expansion to first order in it misses about half."""
    model, effect = MODELS["bs+shifted-cir"], np.array([0.52, 1.32, 1.00])
    assert (np.abs(js.price(model, OPTIONS, method) - js.price(model, OPTIONS)) <= share * effect).all()


@pytest.mark.slow
def test_grzelak_oosterlee_under_correlated_heston_cir():
    model, effect = MODELS["heston+cir, correlated"], np.array([0.25, 0.79, 1.30])
    value, error = js.estimate(model, OPTIONS, MONTE_CARLO)
    bound = 0.15 * effect + 4 * error
    assert (np.abs(js.price(model, OPTIONS, js.GrzelakOosterlee()) - value) <= bound).all()
    assert (bound < effect / 2).all()


@pytest.mark.slow
def test_moment_matching_under_heston_is_for_short_expiries():
    model, method = MODELS["heston+cir, correlated"], js.MomentMatching()
    options = js.European(strike=[95.0, 100.0, 105.0], expiry=0.1)
    value, error = js.estimate(model, options, MONTE_CARLO)
    assert (np.abs(js.price(model, options, method) - value) <= 0.0125 + 4 * error).all()  # 0.1 volatility points
    with pytest.warns(RuntimeWarning, match="short maturities only"):
        assert np.isnan(js.price(model, OPTIONS, method)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bs+stochastic-mean", "bs+shifted-cir", "heston+linked"])
def test_forward_starts(name):
    assert_agreement(MODELS[name], js.ForwardStart(moneyness=[0.9, 1.2], start=1.5, expiry=3.0), DETERMINISTIC[:3])


@pytest.mark.parametrize(
    "contract", [js.Convertible(face=90.0, shares=0.8, expiry=3.0), js.MertonDebt(face=80.0, expiry=3.0)]
)
@pytest.mark.slow
def test_replicated_contracts(contract):
    assert_agreement(MODELS["bs+vasicek"], contract, DETERMINISTIC[::3])


TERMS = {"strike": np.array([0.84, 0.9]), "expiry": 1.5, "maturity": 6.0}
ON_RATES = [
    js.ZeroBond(maturity=7.0),
    js.BondForward(delivery=2.0, maturity=6.0),
    js.BondFutures(delivery=2.0, maturity=6.0),
    js.BondOption(**TERMS),
    js.BondForwardOption(**TERMS, delivery=2.5, call=False),
    js.BondFuturesOption(**TERMS, delivery=2.5),
    js.Cap(strike=np.array([0.02, 0.04]), start=0.5, maturity=3.5, period=0.5),
    js.Swaption(strike=np.array([0.02, 0.04]), expiry=2.0, tenor=5.0, period=1.0, payer=np.array([False, True])),
]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stochastic-mean", "shifted-cir"])
@pytest.mark.parametrize("contract", ON_RATES, ids=lambda contract: type(contract).__name__)
def test_contracts_on_rates(name, contract):
    assert_agreement(RATES[name], contract, DETERMINISTIC[::3])


@pytest.mark.slow
@pytest.mark.parametrize("contract", [ON_RATES[0], ON_RATES[1]], ids=["bond", "forward"])
def test_bonds_without_a_formula(contract):
    assert_agreement(RATES["exponential-vasicek"], contract, DETERMINISTIC[::3])

"""A method that does not know a part of a model refuses it, and names the methods that do."""

import dataclasses

import jax
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.methods.choice import METHODS
from tests import smiles as m
from tests import support as s

CALL = js.European(strike=100.0, expiry=1.0)
KEY = jax.random.key(0)
ALL = (*METHODS, js.MonteCarlo(paths=64, key=KEY))


class WithJumps:
    def log_moment(self, z, t):
        return super().log_moment(z, t) + self.crashes * t * (0.8**z - 1 + 0.2 * z)


class Bates(WithJumps, js.Heston):
    crashes: float = js.parameter(bounds=(0.0, 5.0))


class Merton(WithJumps, js.BlackScholes):
    crashes: float = js.parameter(bounds=(0.0, 5.0))


class Unread(js.BlackScholes):
    crashes: float = js.parameter(bounds=(0.0, 5.0))


class Labelled(js.BlackScholes):
    def describe(self):
        return "mine"


class JumpyRate(js.CIR):
    def log_discount(self, t):
        return super().log_discount(t) - 0.01 * t**2


class SkewedJumps(js.NormalJumps):
    skew: float = js.parameter()


class Levered(js.Heston):
    @property
    def equity_dynamics(self):
        unit = js.LocalVol(spot=100.0, times=[1.0], levels=[100.0], vols=[1.0], rates=0.0)
        return dataclasses.replace(super().equity_dynamics, surface=unit.equity_dynamics.surface)


def subclassed(kind, model, **more):
    return kind(**dict(model.items()), **more)


PLAIN = s.black_scholes(rates=s.CIR)  # every method but Analytic prices it
CASES = {
    "jumps": (PLAIN.replace(jumps=m.NORMAL), "FiniteDifference Fourier Spectral GrzelakOosterlee MonteCarlo"),
    "jumps and flat rates": (s.black_scholes(jumps=m.NORMAL), "FiniteDifference Fourier MonteCarlo"),
    "a clock": (PLAIN.replace(clock=m.CLOCK), "FiniteDifference Fourier MonteCarlo"),
    "a clock and flat rates": (s.black_scholes(clock=m.CLOCK), "FiniteDifference Analytic Fourier MonteCarlo"),
    "a clock and a correlation": (
        s.black_scholes(rates=s.VASICEK, rho_sr=0.3, clock=m.CLOCK),
        "FiniteDifference MonteCarlo",
    ),
    "a local volatility": (
        js.LocalVol(spot=100.0, times=[1.0], levels=[100.0], vols=[0.2], rates=s.CIR),
        "FiniteDifference MonteCarlo",
    ),
    "cash dividends": (
        PLAIN.replace(dividend=js.CashDividends(times=[0.5], amounts=[1.0])),
        "FiniteDifference MonteCarlo",
    ),
    "a leverage with jumps": (subclassed(Levered, s.heston(jumps=m.NORMAL)), ""),
    "a second factor": (m.double_heston(rates=s.CIR), "Fourier MonteCarlo"),
    "a subclass of Heston": (subclassed(Bates, s.heston(rates=s.VASICEK), crashes=0.5), "Fourier"),
    "the same, correlated": (subclassed(Bates, s.heston(rates=s.VASICEK, rho_sr=0.3), crashes=0.5), ""),
    "a subclass of BlackScholes": (subclassed(Merton, s.black_scholes(), crashes=0.5), "Fourier"),
    "a parameter that no formula reads": (subclassed(Unread, PLAIN, crashes=0.5), ""),
    "a subclass of a rate model": (PLAIN.replace(rates=subclassed(JumpyRate, s.CIR)), ""),
    "a subclass of jumps": (PLAIN.replace(jumps=subclassed(SkewedJumps, m.NORMAL, skew=1.0)), ""),
}


@pytest.mark.parametrize("case", CASES)
def test_each_method_refuses_what_it_does_not_know(case):
    model, able = CASES[case][0], CASES[case][1].split()
    assert sorted(type(method).__name__ for method in ALL if not method.unsupported_reason(model, CALL)) == sorted(able)
    for method in (method for method in ALL if type(method).__name__ not in able):
        with pytest.raises(ValueError, match=f"{type(method).__name__} cannot price") as refusal:
            js.price(model, CALL, method)
        listed = str(refusal.value).partition("Methods that apply")[2]
        assert [name for name in able if name not in listed] == []


@pytest.mark.parametrize(
    "use",
    [
        lambda model: js.price(model, js.American(strike=100.0, expiry=1.0)),
        lambda model: js.price(model, js.ForwardStart(moneyness=1.0, start=0.5, expiry=1.0)),
        lambda model: js.price(model, js.PathPayoff(payoff=lambda path: path.stock[-1], times=[1.0]), ALL[-1]),
        lambda model: js.simulate(model, [1.0], paths=8, key=KEY),
        lambda model: js.hedging_error(model, CALL, rebalances=2, paths=8, key=KEY),
        lambda model: js.value_surface(model, CALL),
        lambda model: js.averaged_price(model.replace(rates=s.VASICEK), CALL),
    ],
)
def test_no_other_verb_forgets_the_law_of_a_subclass(use):
    with pytest.raises(ValueError, match="a user-defined characteristic function"):
        use(CASES["a subclass of BlackScholes"][0])


def test_a_subclass_is_priced_by_its_own_log_moment():
    jumps = js.NormalJumps(intensity=0.5, mean=jax.numpy.log(0.8), std=0.0)
    expected = m.merton_series(100.0, 100.0, 1.0, 0.2, jumps)
    assert_allclose(js.price(subclassed(Merton, s.black_scholes(rates=0.0), crashes=0.5), CALL), expected, atol=1e-9)


def test_a_subclass_that_changes_no_formula_keeps_every_ability():
    model = subclassed(Labelled, s.black_scholes(rates=0.0))
    assert_allclose(js.price(model, CALL, js.Analytic()), s.black(100.0, 100.0, 0.04))


@pytest.mark.optimised  # without the optimiser, two programs round the same formula differently
def test_contracts_on_rates_see_nothing_of_the_stock():
    option = js.BondOption(strike=0.9, expiry=1.0, maturity=3.0)
    assert js.price(m.richest(rates=s.VASICEK), option) == js.price(s.VASICEK, option)

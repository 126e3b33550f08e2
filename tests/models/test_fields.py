"""Bad values, concrete and traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsir as js
from tests.smiles import CLOCK, EXPONENTIAL, FAST, NORMAL, double_heston
from tests.support import CIR, LINKED, VASICEK, black_scholes, heston

CALL = js.European(strike=100.0, expiry=1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: black_scholes(sigma=-0.2), r"BlackScholes.sigma is -0.2: .*zero or more"),
        (lambda: black_scholes(sigma=jnp.array([0.2, np.nan])), r"sigma\[1\] is nan"),
        (lambda: black_scholes(sigma="high"), "sigma is 'high'"),
        (lambda: black_scholes(sigma=None), "sigma is None"),
        (lambda: black_scholes(spot=0), "spot is 0.0"),
        (lambda: black_scholes(rates=np.inf), "rates is inf"),
        (lambda: black_scholes(rates=heston()), "rates is of type Heston"),
        (lambda: black_scholes(rates=LINKED), "Use Heston"),
        (lambda: black_scholes(dividend=VASICEK), "number or a ZeroCurve"),
        (lambda: black_scholes(spot=[1, 2], sigma=[1, 2, 3]), r"spot \(2,\).*sigma \(3,\)"),
        (lambda: heston(rho=-1.1), "between -1 and 1"),
        (lambda: heston(rates=VASICEK, rho_sr=0.8), r"rho is -0.7 and Heston.rho_sr is 0.8.*at most 1"),
        (lambda: heston(rates=LINKED, rho_sr=0.1), "Leave rho_sr out"),
        (lambda: EXPONENTIAL.replace(up_mean=1.0), "ExponentialJumps.up_mean is 1.0: .*below 1"),
        (lambda: EXPONENTIAL.replace(down_mean=-0.1), "down_mean is -0.1: .*size of a fall"),
        (lambda: EXPONENTIAL.replace(up_probability=1.2), "up_probability is 1.2: .*between 0 and 1"),
        (lambda: NORMAL.replace(intensity=-1), "NormalJumps.intensity is -1.0: .*zero or more"),
        (lambda: js.Clock(times=[2, 1], speeds=[1, 1]), r"Clock.times\[1\] is 1.0: times must increase"),
        (lambda: js.Clock(times=[1, 2], speeds=[1]), "2 times and 1 speeds"),
        (lambda: js.Clock(times=[1], speeds=[-1]), r"Clock.speeds\[0\] is -1.0"),
        (lambda: js.Clock(times=1.0, speeds=1.0), "at least one node"),
        (lambda: heston(jumps=0.5), "Heston.jumps is of type float: it must be NormalJumps"),
        (lambda: heston(rates=LINKED, clock=CLOCK), "Leave the clock out"),
        (lambda: double_heston(fast=None), "DoubleHeston.fast is of type NoneType: it must be Variance"),
        (lambda: double_heston(spot=[1, 2], fast=FAST.replace(xi=[1, 2, 3])), r"spot \(2,\).*fast \(3,\)"),
        (lambda: CIR.replace(r0=-0.01), "CIR.r0"),
        (lambda: js.ZeroCurve(times=[2, 1], rates=[0, 0]), r"times\[1\] is 1.0: times must increase"),
        (lambda: js.ZeroCurve(times=[1, 2], rates=[0]), "2 times and 1 rates"),
        (lambda: js.ZeroCurve(times=[], rates=[]), "at least one node"),
        (lambda: js.Shifted(rates=CIR, curve=VASICEK), "Shifted.curve"),
        (lambda: js.European(strike=100, expiry=-1), "European.expiry is -1.0"),
        (lambda: js.European(strike=100, expiry=1, call="put"), "True, False"),
        (lambda: js.Convertible(face=100, shares=0, expiry=1), "shares"),
        (lambda: js.Fourier(tolerance=0), "tolerance"),
        (lambda: js.discount(VASICEK, -1.0), "t is -1.0"),
        (lambda: js.discount(LINKED, 1.0), "Use Heston"),
        (lambda: js.forward(VASICEK, 1.0), "needs a stock"),
        (lambda: js.price(VASICEK, CALL), "needs a stock"),
        (lambda: js.price(heston(), CALL, js.Analytic()), r"Analytic cannot price.*apply: MonteCarlo.*, Fourier\(\)"),
        (
            lambda: js.price(heston(v0=[0.1, 0.2]), js.European(strike=[1, 2, 3], expiry=1)),
            "do not broadcast",
        ),
    ],
)
def test_errors_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_constant_inside_jit_is_still_checked():
    with pytest.raises(ValueError, match="sigma"):
        jax.jit(lambda spot: js.price(black_scholes(spot=spot, sigma=-0.2), CALL))(100.0)


def test_arguments_are_keyword_only_and_fields_immutable():
    with pytest.raises(TypeError):
        js.Vasicek(0.03, 0.5, 0.04, 0.01)
    with pytest.raises(AttributeError):
        VASICEK.eta = 0.5
    strikes = np.array([90.0, 100.0])
    contract = js.European(strike=strikes, expiry=1.0)
    strikes[0] = -1
    assert contract.strike[0] == 90


@pytest.mark.parametrize(
    "build",
    [
        lambda x: black_scholes(sigma=x),
        lambda x: black_scholes(clock=js.Clock(times=[0.5, 0.5 + x], speeds=[1.0, 2.0])),
        lambda x: black_scholes(rates=VASICEK.replace(eta=x)),
        lambda x: black_scholes(rates=js.ZeroCurve(times=[0.1, 0.1 + x], rates=[0.01, 0.02])),
        lambda x: black_scholes(rates=VASICEK, rho_sr=x - 1),
    ],
)
def test_traced_bad_values_give_nan_in_price_and_gradient(build):
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda x: js.price(build(x), CALL))))(jnp.array([0.2, -0.2]))
    assert np.isnan(both).tolist() == [[False, True], [False, True]]


def test_a_nan_from_an_unchecked_batch_is_announced():
    models = jax.vmap(lambda sigma: black_scholes(sigma=sigma))(jnp.array([0.2, -0.2]))
    with pytest.warns(RuntimeWarning, match="1 of 2 prices.*outside their domain"):
        js.price(models, CALL)


def test_only_a_shifted_vasicek_is_called_hull_white():
    rates = js.HullWhite(curve=0.03, kappa=0.1, eta=0.01)
    stepped = js.HullWhite(curve=0.03, kappa=0.1, eta=js.Steps(times=[1.0], values=[0.01, 0.02]))
    assert rates.label == stepped.label == rates.bumped(0.01).label == "Hull-White"
    assert heston(rates=rates).label == "Heston with Hull-White rates"
    assert VASICEK.label == VASICEK.bumped(0.01).label == "Vasicek"
    assert js.Shifted(rates=CIR, curve=0.03).label == "CIR"

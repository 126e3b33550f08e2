import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.calibration.parametrisation.space import ParameterSpace
from tests import support as s


def quotes_of(model):
    return js.read_quotes(s.chain(model, expiries=(0.5, 2.0, 5.0, 10.0), strikes=7)).select(side="otm")


@pytest.mark.parametrize("bounds", [None, {"rho_sr": (0.3, 0.9)}, {"rho_sr": (-0.9, 0.1)}])
def test_every_corner_of_the_box_is_a_valid_model(bounds):
    space = ParameterSpace(
        s.heston(rates=s.VASICEK, rho_sr=0.05 if bounds is None else bounds["rho_sr"][1] / 2), None, bounds
    )
    assert_allclose(space.values(space.build(space.start)), space.values(space.model))
    low, high = (bounds or {}).get("rho_sr", (-1, 1))
    for corner in np.random.default_rng(0).random((12, len(space.start))) < 0.5:
        assert low <= space.build(np.where(corner, space.low, space.high)).rho_sr <= high


def test_a_closed_form_correlation_is_recovered():
    truth = s.black_scholes(rates=s.VASICEK, rho_sr=-0.4)
    fit = js.calibrate("bs+vasicek", quotes_of(truth), correlated=True, fixed={"rates.kappa": 0.5, "rates.eta": 0.02})
    assert_allclose([fit.model.sigma, fit.model.rho_sr], [0.2, -0.4], rtol=1e-7)


@pytest.mark.slow
def test_spectral_recovers_what_the_approximation_cannot():
    quotes = quotes_of(s.heston(rates=s.VASICEK, rho_sr=0.5))
    fit = js.calibrate("heston+vasicek", quotes, correlated=True, fixed={"rates.kappa": 0.5, "rates.eta": 0.02})
    assert fit.converged
    assert_allclose([fit.model.rho_sr, fit.model.rho, fit.model.xi], [0.5, -0.7, 0.6], rtol=1e-5)


@pytest.mark.slow
def test_the_correlation_of_bates_is_recovered():
    truth = s.heston(rates=s.VASICEK, rho_sr=0.5, jumps=js.NormalJumps(intensity=0.2, mean=-0.2, std=0.2))
    held = ["v0", "kappa", "theta", "jumps.mean", "jumps.std", "rates.kappa", "rates.eta"]
    start = truth.replace(rho_sr=0.0, xi=0.4, rho=-0.3, jumps=truth.jumps.replace(intensity=0.5))
    model = js.calibrate(start, quotes_of(truth), fixed=held).model
    assert_allclose([model.rho_sr, model.rho, model.xi, model.jumps.intensity], [0.5, -0.7, 0.6, 0.2], rtol=1e-4)


def test_fitting_the_correlation_through_moment_matching_warns():
    start, held = s.black_scholes(rates=s.CIR, rho_sr=0.2), ["rates.r0", "rates.kappa", "rates.theta", "rates.eta"]
    with pytest.warns(UserWarning, match="jump|converged") as caught:
        fit = js.calibrate(start, quotes_of(s.black_scholes()), method=js.MomentMatching(), fixed=held, starts=1)
    assert "jump at rho_sr = 0" in str(caught[0].message)
    assert "an approximation" in fit.warnings[-1]


@pytest.mark.slow
def test_a_method_that_jumps_at_zero_correlation_warns_the_caller():
    start = s.black_scholes(rates=s.CIR, rho_sr=0.3)
    quotes, held = quotes_of(s.black_scholes()), ["rates.r0", "rates.kappa", "rates.theta", "rates.eta"]
    with pytest.warns(UserWarning, match="jump at rho_sr = 0") as caught:
        js.calibrate(start, quotes, fixed=held, anchor=False, method=js.MomentMatching(), starts=1)
    assert caught[0].filename == __file__

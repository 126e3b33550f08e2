import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from tests import support as s


def test_a_zero_curve_is_linear_inside_and_constant_outside():
    t = np.array([0.0, 0.2, 0.5, 1.25, 2.0, 7.0, 30.0])
    assert_allclose(js.zero_rate(s.CURVE, t), np.interp(t, s.CURVE.times, s.CURVE.rates), rtol=1e-14)


def test_a_batch_of_curves():
    curves = js.ZeroCurve(times=[1.0, 3.0], rates=[[0.01, 0.03], [0.05, 0.01]])
    assert_allclose(js.zero_rate(curves, np.array([[1.0], [2.5]])), [[0.01, 0.05], [0.025, 0.02]])


@pytest.mark.parametrize("rates", [0.03, s.VASICEK, s.CIR, s.STOCHASTIC_MEAN, s.heston(rates=s.LINKED)], ids=str)
def test_the_yield_at_zero_is_the_short_rate(rates):
    assert_allclose(js.zero_rate(rates, [0.0, 1e-12]), 0.03, rtol=1e-10)


@pytest.mark.parametrize("rates", [s.CIR, s.DRIFTING_MEAN, s.LINKED], ids=lambda rates: rates.label)
def test_a_shifted_model_reprices_its_curve_and_keeps_the_forward_a_martingale(rates):
    model = s.heston(rates=js.Shifted(rates=rates, curve=s.CURVE), dividend=0.01, rho=0.9, kappa=0.1)
    forward = 100 * np.exp((0.035 - 0.01) * 7)
    assert_allclose(js.discount(model, 7.0), np.exp(-0.035 * 7), rtol=1e-14)
    assert_allclose(js.forward(model, 7.0), forward, rtol=1e-14)
    assert_allclose(js.characteristic_function(model, np.array([0, -1j]), 7.0), [1, forward], rtol=1e-13)


def test_the_characteristic_function_of_a_lognormal_stock():
    u = np.array([-2.0, 0.5, 3.0])
    expected = np.exp(1j * u * (np.log(100) + (0.03 - 0.02) * 2) - 0.04 * u**2)
    assert_allclose(js.characteristic_function(s.black_scholes(), u, 2.0), expected, rtol=1e-13)


def test_a_moment_that_explodes_is_nan():
    assert np.isnan(js.characteristic_function(s.heston(xi=2.0), np.array([1j, 5j]), 10.0)).tolist() == [
        True,
        True,
    ]
    assert np.isfinite(js.characteristic_function(s.heston(xi=2.0), np.array([1j, 5j]), 0.1)).all()

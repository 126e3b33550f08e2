import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from tests import support as s


def test_it_is_the_volatility_of_the_forward_far_into_both_wings():
    rates = js.Vasicek(r0=0.03, kappa=0.0, theta=0.0, eta=0.02)
    model, t = s.black_scholes(rates=rates, dividend=0.01), np.array([[0.1], [5.0]])
    vols = js.model_vol(model, np.array([20.0, 100.0, 500.0]), t)
    assert_allclose(vols, np.sqrt(0.2**2 + 0.02**2 * t**2 / 3) + np.zeros((1, 3)), rtol=1e-9)


def test_it_can_be_differentiated():
    assert_allclose(jax.grad(lambda sigma: js.model_vol(s.black_scholes(sigma=sigma), 90.0, 1.0))(0.2), 1.0)


def test_a_price_below_the_method_s_error_gives_no_volatility():
    with pytest.warns(RuntimeWarning, match="1 of 2 volatilities are NaN"):
        vols = js.model_vol(s.heston(), [100.0, 400.0], 0.02)
    assert np.isnan(vols).tolist() == [False, True]


def test_bad_input():
    with pytest.raises(ValueError, match="expiry is 0"):
        js.model_vol(s.heston(), 100.0, 0.0)
    with pytest.raises(ValueError, match="needs a stock"):
        js.model_vol(s.VASICEK, 100.0, 1.0)

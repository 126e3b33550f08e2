"""Books of similar lengths share a compiled program, and the padding never shows."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.pricing.padding import padded_length
from tests import support as s


def exact(strike, sigma=0.2, t=1.0):
    return np.exp(-0.03 * t) * s.black(100 * np.exp(0.03 * t), strike, sigma**2 * t, True)


def test_a_new_length_rarely_compiles():
    with s.compilations() as compiled:
        for length in range(81, 151):
            strikes = np.linspace(50, 150, length)
            prices = js.price(s.black_scholes(), js.European(strike=strikes, expiry=1.0))
            assert isinstance(prices, jax.Array)
            assert_allclose(prices, exact(strikes), rtol=1e-10)
    assert len(compiled) <= 2


@pytest.mark.parametrize("is_costly", [False, True])
def test_spare_contracts_are_few(is_costly):
    lengths = np.arange(70_000)
    spare = np.array([padded_length(int(length), is_costly) for length in lengths]) - lengths
    assert (spare >= 0).all()
    assert (spare <= (np.maximum(lengths / 20, 3) if is_costly else np.maximum(lengths / 10, 499))).all()
    assert (spare <= np.maximum(lengths / 2, 3)).all()


def test_every_axis_and_node_stays_in_its_place():
    strikes, expiries, sigmas = np.linspace(80, 120, 5), np.array([[0.5], [1.0], [2.0]]), np.linspace(0.1, 0.3, 5)
    curve = js.ZeroCurve(times=[1.0, 2.0, 3.0], rates=np.full((2, 1, 5, 3), 0.03))
    found = js.greeks(s.black_scholes(sigma=sigmas, rates=curve), js.European(strike=strikes, expiry=expiries))
    assert (found.price.shape, found.sensitivities.rates.rates.shape) == ((2, 3, 5), (2, 3, 5, 3))
    assert_allclose(found.price[1], exact(strikes, sigmas, expiries), rtol=1e-10)
    assert_allclose(found.vega[0], s.slope(lambda h: exact(strikes, sigmas + h, expiries), 1e-4), rtol=1e-7)


def test_a_warning_counts_only_the_callers_contracts():
    contracts = jax.tree.map(
        lambda x: np.where(x == 3, -1.0, x) if x.ndim else x, js.European(strike=[1, 2, 3], expiry=1)
    )
    with pytest.warns(RuntimeWarning, match="1 of 3 prices"):
        js.price(s.black_scholes(), contracts)


def test_an_error_names_the_callers_shapes():
    with pytest.raises(ValueError, match=r"BlackScholes \(7,\), European \(5,\)"):
        js.price(s.black_scholes(sigma=np.full(7, 0.2)), js.European(strike=np.ones(5), expiry=1.0))

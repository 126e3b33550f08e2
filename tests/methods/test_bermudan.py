"""Bermudan swaptions against QuantLib's grids, and against the Europeans that they contain."""

import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.special import exprel

import jaxsir as js
from benchmarks import peer_rates as peer
from tests import support as s
from tests.methods.test_gaussian_rates import G2, STEPPED
from tests.pricing.test_greeks import assert_sensitivities

HULL_WHITE = js.HullWhite(curve=s.CURVE, kappa=0.05, eta=0.01)
TERMS = [(0.035, 1, 8, 1.0, True), (0.02, 0.5, 4, 0.5, False), (0.05, 10, 5, 1.0, False)]
FIELDS = dict(
    zip(("strike", "expiry", "tenor", "period", "payer"), map(np.array, zip(*TERMS, strict=True)), strict=True)
)
BERMUDANS = js.BermudanSwaption(**FIELDS)


def theirs(their_curve, engine):
    return [peer.value(peer.swaption(their_curve, *terms, bermudan=True), engine) for terms in TERMS]


def test_hull_white(their_curve):
    engine = ql.FdHullWhiteSwaptionEngine(ql.HullWhite(their_curve, 0.05, 0.01), 800, 400)
    assert_allclose(js.price(HULL_WHITE, BERMUDANS), theirs(their_curve, engine), rtol=0, atol=1e-5)


@pytest.mark.slow
def test_steps(their_curve):
    engine = ql.Gaussian1dSwaptionEngine(peer.gsr(their_curve, -0.02, [1.0, 2.5], [0.02, 0.006, 0.012]), 256, 8.0)
    assert_allclose(js.price(STEPPED, BERMUDANS), theirs(their_curve, engine), rtol=0, atol=1e-5)


@pytest.mark.slow
def test_g2(their_curve):
    engine = ql.FdG2SwaptionEngine(ql.G2(their_curve, 0.6, 0.015, 0.05, 0.012, -0.7), 150, 200, 200)
    assert_allclose(js.price(G2, BERMUDANS), theirs(their_curve, engine), rtol=0, atol=1e-5)


@pytest.mark.slow
def test_two_dates_under_g2_by_quadrature():
    """At 3 years it is the better of a swap of two periods of 4 years, and a put on the second period's bond."""
    speeds, etas = np.array([0.6, 0.05]), np.array([0.015, 0.012])

    def covariance(t):
        return np.outer(etas, etas) * [[1, -0.7], [-0.7, 1]] * t * exprel(-(speeds + speeds[:, None]) * t)

    z, short, long = np.linspace(-8, 8, 1201), 4 * exprel(-4 * speeds), 8 * exprel(-8 * speeds)
    plane, (start, middle, end) = np.stack(np.meshgrid(z, z), -1), np.exp(-np.array([0.031 * 3, 0.035 * 7, 0.035 * 11]))
    moves = np.array([short, long]) @ np.linalg.cholesky(covariance(3.0))
    near, far = (np.array([middle, end]) / start * np.exp(-plane @ moves.T - (moves**2).sum(1) / 2)).T
    held = s.black(1.16 * far, near, short @ covariance(4.0) @ short, call=False)
    value = np.average(np.maximum(held, 1 - 0.16 * near - 1.16 * far), weights=np.exp(-(plane**2).sum(-1) / 2))
    ours = js.price(G2, js.BermudanSwaption(strike=0.04, expiry=3.0, tenor=8.0, period=4.0))
    assert_allclose(ours, start * value, rtol=0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("model", [HULL_WHITE, G2, js.Shifted(rates=s.CIR, curve=s.CURVE)], ids=["one", "two", "cir"])
def test_it_lies_between_its_dearest_european_and_their_sum(model):
    strike, payer = np.array([-0.01, 0.035, 0.07]), np.array([False, True, False])
    terms = {"strike": strike, "period": np.ones(3), "payer": payer}
    dates = np.arange(2.0, 9.0)[:, None]
    europeans = js.price(model, js.Swaption(**terms, expiry=dates, tenor=9 - dates))
    value = js.price(model, js.BermudanSwaption(**terms, expiry=np.full(3, 2.0), tenor=np.full(3, 7.0)))
    assert (value >= europeans.max(0) - 1e-14).all()
    assert (value <= europeans.sum(0) + 1e-6).all()
    assert value[1] > 1.1 * europeans[:, 1].max()
    last = js.price(model, js.BermudanSwaption(**terms, expiry=np.full(3, 8.0), tenor=np.ones(3)))
    assert_allclose(last, europeans[-1], rtol=0, atol=1e-5)


def test_quarterly_dates_need_no_finer_setting(their_curve):
    model, terms = js.HullWhite(curve=s.CURVE, kappa=0.03, eta=0.015), (0.03, 1, 9, 0.25)
    engine = ql.FdHullWhiteSwaptionEngine(ql.HullWhite(their_curve, 0.03, 0.015), 1600, 400)
    ours = js.price(model, js.BermudanSwaption(**dict(zip(FIELDS, terms, strict=False))))
    assert_allclose(ours, peer.value(peer.swaption(their_curve, *terms, bermudan=True), engine), rtol=0, atol=1e-5)


def test_without_noise_it_takes_the_best_date():
    model = js.HullWhite(curve=s.CURVE, kappa=0.05, eta=0.0)
    expected = []
    for strike, expiry, tenor, period, payer in TERMS:
        bonds = np.asarray(js.discount(s.CURVE, expiry + period * np.arange(tenor / period + 1)))
        swaps = [bonds[i] - bonds[-1] - strike * period * bonds[i + 1 :].sum() for i in range(len(bonds))]
        expected.append(max(swaps) if payer else -min(swaps))
    assert_allclose(js.price(model, BERMUDANS), expected, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_a_rate_without_formulas_takes_time_steps():
    class Written(js.DiffusionRates):
        r0: float

        def drift_at(self, r):
            return -0.05 * r

        def diffusion_at(self, r):
            return 0.01 + 0 * r

    model = js.Shifted(rates=Written(r0=0.0), curve=s.CURVE)
    assert_allclose(js.price(model, BERMUDANS), js.price(HULL_WHITE, BERMUDANS), rtol=0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("model", [STEPPED, G2], ids=["steps", "g2"])
def test_greeks_with_every_node_of_the_curve(model):
    contract = js.BermudanSwaption(strike=0.035, expiry=1.3, tenor=6.0, period=1.0)
    method = js.FiniteDifference(factor_points=160) if model is STEPPED else None  # a bump moves the grid too
    result = js.greeks(model, contract, method)
    assert_sensitivities(model, contract, result, method, step=1e-4, tolerance=1e-4)
    assert_allclose(result.theta, s.slope(lambda h: js.price(model, contract.aged(h), method), 1e-2), rtol=1e-3)


def test_other_methods_refuse_it():
    with pytest.raises(ValueError, match="FiniteDifference"):
        js.price(HULL_WHITE, BERMUDANS, js.Analytic())

"""G2 and Hull-White with steps: against QuantLib, direct integration and simulation."""

import functools

import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import exprel, ndtr

import jaxsir as js
from benchmarks import peer_rates as peer
from tests import support as s
from tests.methods.test_every_pair import MONTE_CARLO, ON_RATES, OPTIONS, assert_agreement
from tests.pricing.test_greeks import assert_sensitivities

NAMES = "kappa1", "eta1", "kappa2", "eta2", "rho"
G2 = js.G2(curve=s.CURVE, kappa1=0.6, eta1=0.015, kappa2=0.05, eta2=0.012, rho=-0.7)
STEPS = js.Steps(times=[1.0, 2.5, 6.0], values=[0.02, 0.006, 0.012])
STEPPED = js.HullWhite(curve=s.CURVE, kappa=-0.02, eta=STEPS)
TERMS = [(strike, *dates) for strike in (-0.005, 0.035, 0.06) for dates in [(0.25, 1), (2, 5), (10, 20)]]
STRIKE, EXPIRY, TENOR = map(np.array, zip(*TERMS, strict=True))
SWAPTIONS = js.Swaption(strike=STRIKE, expiry=EXPIRY, tenor=TENOR, period=1.0, payer=np.array([[True], [False]]))


def theirs(their_curve, engine):
    return [[peer.value(peer.swaption(their_curve, *terms, 1.0, payer), engine) for terms in TERMS] for payer in (1, 0)]


@pytest.mark.parametrize(
    "values", [(0.5, 0.01, 0.05, 0.012, -0.7), (0.1, 0.01, 0.1, 0.005, 0.4), (3.5, 0.09, 0.02, 0.008, -0.95)]
)
def test_g2_swaptions_and_caps(their_curve, values):
    ours, model = js.G2(curve=s.CURVE, **dict(zip(NAMES, values, strict=True))), ql.G2(their_curve, *values)
    assert_allclose(
        js.price(ours, SWAPTIONS), theirs(their_curve, ql.G2SwaptionEngine(model, 10, 400)), rtol=0, atol=1e-7
    )
    put = functools.partial(model.discountBondOption, ql.Option.Put)
    expected = [sum((1 + k) * put(1 / (1 + k), t + i, t + i + 1) for i in range(n)) for k, t, n in TERMS]
    caps = js.Cap(strike=STRIKE, start=EXPIRY, maturity=EXPIRY + TENOR, period=1.0)
    assert_allclose(js.price(ours, caps), expected, rtol=0, atol=1e-12)


def integrated(kappa1, eta1, kappa2, eta2, rho, strike, expiry, tenor):
    """A payer on a flat curve of 3%: every root along lines through the plane of the two factors."""

    def decayed(speed, t):
        return t * exprel(-speed * t)

    lives, speeds, etas = np.arange(1.0, tenor + 1), np.array([kappa1, kappa2]), np.array([eta1, eta2])
    flows = (strike + (lives == tenor)) * np.exp(-0.03 * lives)
    sizes, axes = np.linalg.eigh(
        np.outer(etas, etas) * [[1, rho], [rho, 1]] * decayed(speeds + speeds[:, None], expiry)
    )
    loadings = decayed(speeds, lives[:, None]) @ (axes * np.sqrt(np.maximum(sizes, 0)))
    x, y = (abs(flows) @ loadings) / np.linalg.norm(abs(flows) @ loadings)
    along, across, u = loadings @ [x, y], loadings @ [-y, x], np.linspace(-14, 14, 561)

    def line(z):
        values = flows * np.exp(-z * across - across**2 / 2)

        def swap(u):
            return 1 - np.exp(-np.multiply.outer(u, along) - along**2 / 2) @ values

        roots = [brentq(swap, u[i], u[i + 1], xtol=1e-14) for i in np.flatnonzero(np.diff(np.sign(swap(u))))]
        ends = np.array([-np.inf, *roots, np.inf])
        return np.diff(ndtr(ends) - ndtr(ends[:, None] + along) @ values)[int(swap(u[0]) < 0) :: 2].sum()

    z = np.linspace(-8, 8, 81)
    return np.exp(-0.03 * expiry) * np.average([*map(line, z)], weights=np.exp(-(z**2) / 2))


def test_g2_swaptions_where_quantlib_has_no_price():
    rows = [
        (0.0, 0.01, 0.0, 0.004, -1.0, 0.03, 5, 10),
        (0.3, 0.01, -0.06, 0.008, 1.0, 0.05, 10, 30),
        (3.1, 0.006, -0.03, 0.04, -1.0, 0.031, 10, 10),
        (0.07, 0.033, -0.001, 0.012, -1.0, 0.0305, 10, 30),  # two boundaries
        (0.05, 0.12, -0.06, 0.009, -1.0, -0.016, 0.1, 30),
        (0.32, 0.099, 0.31, 0.098, -1.0, 0.0305, 30, 2),  # the factors nearly cancel
    ]
    *values, strike, expiry, tenor = np.transpose(rows)
    model = js.G2(curve=0.03, **dict(zip(NAMES, values, strict=True)))
    ours = js.price(model, js.Swaption(strike=strike, expiry=expiry, tenor=tenor, period=1.0))
    assert_allclose(ours, [integrated(*row) for row in rows], rtol=0, atol=1e-7)


@pytest.mark.parametrize("kappa", [0.08, -0.02])
def test_stepped_swaptions(their_curve, kappa):
    engine = ql.Gaussian1dSwaptionEngine(peer.gsr(their_curve, kappa, [1.0, 2.5], [0.02, 0.006, 0.012]), 2048, 9.0)
    ours = js.price(js.HullWhite(curve=s.CURVE, kappa=kappa, eta=STEPS), SWAPTIONS)
    assert_allclose(ours, theirs(their_curve, engine), rtol=0, atol=1e-6)


def test_a_stock_under_steps_has_mertons_variance():
    def variance(u):
        bond = np.select([u <= 1, u <= 2.5], [0.02, 0.006], 0.012) * np.expm1(0.02 * (7 - u)) / 0.02
        return 0.2**2 - 2 * 0.4 * 0.2 * bond + bond**2

    discount, total = np.exp(-0.035 * 7), quad(variance, 0, 7, points=[1, 2.5])[0]
    ours = js.price(s.black_scholes(rates=STEPPED, rho_sr=-0.4), js.European(strike=120.0, expiry=7.0))
    assert_allclose(ours, discount * s.black(100 / discount, 120, total), rtol=1e-12)


def test_rho_sr_is_the_correlation_with_the_noise_of_the_short_rate():
    etas, speeds, correlations = np.array([0.015, 0.012]), np.array([0.6, 0.05]), np.array([[1, -0.7], [-0.7, 1]])
    with_stock = 0.5 * correlations @ etas / np.sqrt(etas @ correlations @ etas)

    def variance(life):
        bond = etas * life * exprel(-speeds * life)
        return 0.2**2 + 2 * 0.2 * with_stock @ bond + bond @ correlations @ bond

    discount = np.exp(-0.035 * 7)
    ours = js.price(s.black_scholes(rates=G2, rho_sr=0.5), js.European(strike=120.0, expiry=7.0))
    assert_allclose(ours, discount * s.black(100 / discount, 120, quad(variance, 0, 7)[0]), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("rates", [G2, STEPPED], ids=["g2", "steps"])
def test_the_methods_agree(rates):
    for contract in ON_RATES[2], ON_RATES[5], ON_RATES[7]:
        assert_agreement(rates, contract, [js.Analytic()])
    assert_agreement(s.black_scholes(rates=rates, rho_sr=-0.5), OPTIONS, [js.Analytic(), js.FiniteDifference()])
    assert_agreement(s.heston(rates=rates, rho_sr=0.5), OPTIONS, [js.Spectral()])
    later = js.ForwardStart(moneyness=[0.9, 1.2], start=1.5, expiry=3.0)
    value, error = js.estimate(model := s.black_scholes(rates=rates, rho_sr=0.5), later, MONTE_CARLO)
    assert (abs(js.price(model, later) - value) <= 4 * error + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", [G2, STEPPED], ids=["g2", "steps"])
def test_greeks_of_swaptions(model):
    swaptions = js.Swaption(strike=np.array([0.02, 0.04]), expiry=3.2, tenor=5.0, period=1.0)
    assert_sensitivities(model, swaptions, js.greeks(model, swaptions), step=1e-5, tolerance=1e-7)


@pytest.mark.slow
def test_second_derivatives_of_a_g2_swaption():
    @jax.jit
    def value(h):
        model = G2.replace(rates=G2.rates.replace(eta2=0.012 + h), curve=0.03 + h)
        return js.price(model, js.Swaption(strike=0.04, expiry=3.0, tenor=8.0, period=1.0))

    curvature = s.slope(lambda h: s.slope(lambda k: value(h + k), 1e-4), 1e-4)
    assert_allclose(jax.jit(jax.jacfwd(jax.grad(value)))(0.0), curvature, rtol=1e-6)


@pytest.mark.slow
def test_a_step_of_zero_on_the_grid():
    rates = js.HullWhite(curve=0.03, kappa=0.05, eta=js.Steps(times=[0.3, 4.1, 9.0], values=[0.02, 0.0, 0.01]))
    model, terms = s.black_scholes(rates=rates, rho_sr=-0.6), {"strike": 130.0, "expiry": 10.0}
    out_of_reach = js.price(model, js.Barrier(**terms, barrier=0.5, up=False))
    assert_allclose(out_of_reach, js.price(model, js.European(**terms)), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [([1, 2], [0.01], "one value for each"), ([2, 1], [0.01, 0.01], "times"), ([1], [-0.01], "values")],
)
def test_bad_steps(times, values, message):
    with pytest.raises(ValueError, match=message):
        js.Steps(times=times, values=values)

"""Jumps, two factors and a clock under `Fourier`, against independent formulas."""

import equinox as eqx
import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

import jaxsir as js
from benchmarks import peer
from tests import smiles as m
from tests import support as s

slow = pytest.mark.slow
DAYS = np.array([1, 9, 91, 365, 1825, 10950])
EXPIRY = DAYS[:, None] / 365
FORWARD, DISCOUNT = 100 * np.exp(0.03 * EXPIRY), np.exp(-0.03 * EXPIRY)
STRIKE = FORWARD * np.exp(np.sqrt(EXPIRY) * np.array([[-0.7, -0.25, 0.01, 0.2, 0.5]]))
GRID = js.European(strike=STRIKE, expiry=EXPIRY)
EXACT = {"rtol": 0, "atol": 1e-9 * 100}


def reference(model, top=6000.0):
    rows = zip(FORWARD[:, 0], STRIKE, EXPIRY[:, 0], strict=True)
    return DISCOUNT * [m.by_quadrature(lambda z, t=t: m.log_moment(model, z, t), f, k, top) for f, k, t in rows]


@pytest.mark.parametrize(
    ("changes", "jumps"),
    [({}, (0.6, -0.12, 0.15)), ({"xi": 1.5, "rho": -0.95}, (15.0, -0.02, 0.03)), ({"rho": 0.5}, (0.05, -0.9, 0.6))],
)
def test_bates_agrees_with_quantlib(changes, jumps):
    model = s.heston(**changes, jumps=js.NormalJumps(intensity=jumps[0], mean=jumps[1], std=jumps[2]))
    own = (float(getattr(model, name)) for name in ("v0", "kappa", "theta", "xi", "rho"))
    process = ql.BatesProcess(peer.flat(0.03), peer.flat(0.0), ql.QuoteHandle(ql.SimpleQuote(100.0)), *own, *jumps)
    engine = ql.BatesEngine(ql.BatesModel(process), 1e-13, 1_000_000)
    ql.Settings.instance().evaluationDate = peer.TODAY
    expected = peer.pricer(peer.calls(STRIKE.ravel(), np.repeat(DAYS, 5)), engine)()
    assert_allclose(js.price(model, GRID).ravel(), expected, **EXACT)


class Merton(js.TransformModel):
    """The same law with no envelope, so that Fourier must find out how its transform decays."""

    sigma: float
    intensity: float
    mean: float
    std: float

    def log_moment(self, z, t):
        def moment(z):
            return jax.numpy.exp(self.mean * z + self.std**2 * z**2 / 2)

        return t * (self.sigma**2 * z * (z - 1) / 2 + self.intensity * (moment(z) - 1 - z * (moment(1.0) - 1)))


MERTON = {
    "usual": (0.2, 0.6, -0.12, 0.15),
    "crashes": (0.05, 0.02, -1.5, 0.8),
    "a transform that dies and comes back": (0.004, 40.0, -0.05, 0.0005),
    "and does so many times": (0.001, 8.0, 0.2, 0.0),
    "no diffusion": (0.0, 1.5, -0.1, 0.1),
}


@pytest.mark.parametrize("own", [False, True], ids=["built in", "a user's"])
@pytest.mark.parametrize("case", MERTON)
def test_merton_agrees_with_its_series(case, own):
    sigma, intensity, mean, std = MERTON[case]
    jumps = js.NormalJumps(intensity=intensity, mean=mean, std=std)
    model = s.black_scholes(sigma=sigma, jumps=jumps)
    model = Merton(spot=100.0, rates=0.03, sigma=sigma, **dict(jumps.items())) if own else model
    rows = zip(FORWARD, STRIKE, EXPIRY[:, 0], strict=True)
    expected = DISCOUNT * [m.merton_series(f, k, t, sigma, jumps) for f, k, t in rows]
    value, error = js.estimate(model, GRID)
    assert_allclose(value, expected, **EXACT)
    assert (np.abs(value - expected) <= error + 1e-10).all()  # the series rounds too


def test_a_transform_that_comes_back_is_not_cut_off_at_its_first_trough():
    model = s.black_scholes(sigma=0.004, jumps=js.NormalJumps(intensity=40.0, mean=-0.05, std=0.0005))
    trough, peak = np.abs(js.characteristic_function(model, np.array([np.pi, 2 * np.pi]) / 0.05, 1.0))
    assert trough < 1e-30
    assert peak > 0.5


def random_richest(random):
    def between(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    def factor(**more):
        levels = {"v0": between(0.01, 0.3), "theta": between(0.005, 0.3), "kappa": between(0.01, 60)}
        return js.Variance(**levels, xi=between(0.1, 3), rho=random.uniform(-0.95, 0.9), **more)

    sizes = {"up_probability": random.uniform(), "up_mean": between(0.005, 0.7), "down_mean": between(0.005, 1)}
    normal = js.NormalJumps(intensity=between(0.01, 20), mean=random.uniform(-0.5, 0.2), std=between(0.005, 0.5))
    fast = factor(jumps=js.ExponentialJumps(intensity=between(0.1, 300), **sizes))
    clock = m.CLOCK.replace(speeds=[between(0.5, 4) for _ in range(4)])
    return m.double_heston(
        slow=factor(jumps=normal.replace(intensity=between(0.1, 300))), fast=fast, jumps=normal, clock=clock
    )


@pytest.mark.parametrize(
    "model",
    [
        s.black_scholes(jumps=m.EXPONENTIAL),
        s.black_scholes(jumps=m.EXPONENTIAL.replace(up_mean=0.9, down_mean=1.5, intensity=0.05)),
        pytest.param(s.heston(jumps=m.EXPONENTIAL, clock=m.CLOCK), marks=slow),
        pytest.param(m.double_heston(), marks=slow),
        m.richest(),
    ],
    ids=["kou", "kou with heavy tails", "heston, jumps and a clock", "two factors", "richest"],
)
def test_prices_agree_with_quadrature_from_a_day_to_thirty_years(model):
    assert_allclose(js.price(model, GRID), reference(model), **EXACT)


@slow
def test_random_models_with_every_part():
    random = np.random.default_rng(0)
    for model in (random_richest(random) for _ in range(25)):
        assert_allclose(js.price(model, GRID), reference(model, top=30_000.0), **EXACT, err_msg=repr(model))


@slow
def test_the_transform_solves_its_equations():
    """No logarithm has a branch here, so this shows that the closed form stays on the right one."""
    random, z = np.random.default_rng(1), 0.5 + 1j * np.geomspace(0.1, 30, 12)
    for model in (random_richest(random) for _ in range(15)):
        t = m.business_time(model.clock, 8.0)
        total = t * m.exponent(model.jumps, z)
        for f, jumps in m.factors(model):
            a, b = z * (z - 1) / 2 + m.exponent(jumps, z), f.kappa - f.rho * f.xi * z
            slope = lambda _, y, a=a, b=b, f=f: np.r_[a - b * y[:12] + f.xi**2 * y[:12] ** 2 / 2, y[:12]]  # noqa: E731
            y = solve_ivp(slope, (0, t), np.zeros(24, complex), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
            total += f.v0 * y[:12] + f.kappa * f.theta * y[12:]
        found = js.characteristic_function(model.replace(spot=1.0, rates=0.0), -1j * z, 8.0)
        assert_allclose(found, np.exp(total), rtol=1e-7, atol=1e-200)


def test_a_clock_is_a_change_of_time_that_leaves_the_rates_alone():
    model = s.black_scholes(rates=s.VASICEK, clock=m.CLOCK, dividend=0.01)
    rate_variance = [[quad(lambda u: (0.02 * -np.expm1(-0.5 * u) / 0.5) ** 2, 0, t)[0]] for t in EXPIRY[:, 0]]
    bond = np.asarray(js.discount(s.VASICEK, EXPIRY))
    variance = 0.04 * m.business_time(m.CLOCK, EXPIRY) + rate_variance
    assert_allclose(
        js.price(model, GRID), bond * s.black(100 * np.exp(-0.01 * EXPIRY) / bond, STRIKE, variance), **EXACT
    )


def test_merton_with_a_correlated_gaussian_rate():
    model = s.black_scholes(rates=s.VASICEK, rho_sr=-0.6, jumps=m.NORMAL)

    def variance(u):
        loading = 0.02 * -np.expm1(-0.5 * u) / 0.5
        return 0.04 - 2 * 0.6 * 0.2 * loading + loading**2

    for t, strikes, found in zip(EXPIRY[:, 0], STRIKE, js.price(model, GRID), strict=True):
        bond, sigma = float(js.discount(s.VASICEK, t)), np.sqrt(quad(variance, 0, t)[0] / t)
        assert_allclose(found, bond * m.merton_series(100 / bond, strikes, t, sigma, m.NORMAL), **EXACT)


def test_a_forward_start_without_a_variance_is_an_option_over_the_time_between():
    model, moneyness = s.black_scholes(jumps=m.NORMAL, clock=m.CLOCK), np.array([0.8, 1.0, 1.3])
    life = m.business_time(m.CLOCK, 2.0) - m.business_time(m.CLOCK, 0.5)
    expected = 100 * np.exp(-0.045) * m.merton_series(np.exp(0.045), moneyness, life, 0.2, m.NORMAL)
    assert_allclose(js.price(model, js.ForwardStart(moneyness=moneyness, start=0.5, expiry=2.0)), expected, **EXACT)


def test_a_batch_in_a_nested_part_gives_each_member_its_own_price():
    calls = js.European(strike=[80.0, 100.0, 125.0], expiry=1.0)
    jumps = m.NORMAL.replace(intensity=np.array([[0.0], [0.5], [3.0]]))
    speeds = np.array([[[1.0, 1.0]], [[0.5, 2.0]], [[3.0, 0.1]]])
    for changes, intensities, times in [
        ({"jumps": jumps}, [0.0, 0.5, 3.0], [1.0] * 3),
        ({"jumps": m.NORMAL, "clock": js.Clock(times=[0.4, 2.0], speeds=speeds)}, [0.6] * 3, [1.0, 1.4, 1.26]),
    ]:
        expected = [
            m.merton_series(100.0, calls.strike, t, 0.2, m.NORMAL.replace(intensity=intensity))
            for intensity, t in zip(intensities, times, strict=True)
        ]
        model = s.black_scholes(rates=0.0, **changes)
        assert_allclose(js.price(model, calls), expected, **EXACT)
    assert_allclose(js.price_batch(model, calls)[:, 0], expected, **EXACT)


OPTIONS = js.European(strike=[70.0, 100.0, 125.0], expiry=[1.0, 0.1, 3.0], call=np.array([False, True, True]))


def test_the_gradient_at_zero_intensity_is_that_of_the_first_jump():
    def put(intensity):
        model = s.black_scholes(sigma=0.05, rates=0.0, jumps=m.NORMAL.replace(intensity=intensity))
        return js.price(model, js.European(strike=70.0, expiry=0.1, call=False))

    # Without a jump this put is worthless, and it lies far outside the range that the diffusion needs.
    one_jump = s.black(100 * np.exp(-0.12 + 0.15**2 / 2), 70.0, 0.05**2 * 0.1 + 0.15**2, call=False)
    assert_allclose(jax.grad(put)(0.0), 0.1 * one_jump, rtol=1e-7)


@slow
@pytest.mark.parametrize("zeros", [False, True], ids=["inside", "zero intensity and a factor of zero"])
def test_greeks_agree_with_differences(zeros):
    model = m.richest(jumps=m.NORMAL)
    if zeros:
        fast = model.fast.replace(v0=0.0, theta=0.0)
        model = model.replace(fast=fast, jumps=m.NORMAL.replace(intensity=0.0))
    options = OPTIONS.replace(expiry=OPTIONS.expiry + 0.01)
    result = js.greeks(model, options)
    for place, (leaf, found) in enumerate(zip(*map(jax.tree.leaves, (model, result.sensitivities)), strict=True)):
        for node in range(len(leaf)) if leaf.ndim else [None]:
            moved = lambda h, place=place, node=node: js.price(s.nudged(model, place, h, node), options)  # noqa: E731
            expected = s.slope(moved, 2e-5, one_sided=True)
            assert_allclose(found if node is None else found[:, node], expected, rtol=1e-5, atol=1e-5)

    def at_volatility(change):
        factor = (1 + change / np.sqrt(model.slow.v0 + model.fast.v0)) ** 2
        scaled = [factor * model.slow.v0, factor * model.fast.v0]
        return js.price(eqx.tree_at(lambda x: [x.slow.v0, x.fast.v0], model, list(map(np.asarray, scaled))), options)

    assert_allclose(result.vega, s.slope(at_volatility, 1e-4), rtol=1e-6)
    assert_allclose(result.theta, s.slope(lambda h: js.price(model, options.aged(h)), 1e-4), rtol=1e-5)
    delta = lambda h: js.greeks(model.replace(spot=100 + h), options).delta  # noqa: E731
    assert_allclose(result.gamma, s.slope(delta, 1e-2), rtol=1e-6)


def test_theta_at_a_node_of_the_clock_runs_at_the_speed_before_it():
    call = js.European(strike=100.0, expiry=0.25)
    on_clock = js.greeks(s.black_scholes(rates=0.0, clock=m.CLOCK), call).theta
    deviation = 0.2 * np.sqrt(m.business_time(m.CLOCK, 0.25))
    assert_allclose(on_clock, -2.2 * 100 * 0.04 * np.exp(-(deviation**2) / 8) / np.sqrt(8 * np.pi) / deviation)

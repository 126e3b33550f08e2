"""`Digital`, `Asian`, `Autocallable`, `Cashflows` without exercise, and simulated barriers under jumps and a clock."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsir as js
from jaxsir.methods.choice import METHODS
from jaxsir.methods.monte_carlo import bits
from tests import smiles
from tests import support as s
from tests.methods.test_local_vol import SKEW

slow = pytest.mark.slow
pytestmark = pytest.mark.optimised
METHOD = js.MonteCarlo(paths=60_000, key=jax.random.key(0))
DIGITALS = js.Digital(strike=[85.0, 100.0, 115.0], expiry=1.5, call=[False, True, True])
CORRELATED = s.black_scholes(rates=s.CIR.replace(eta=0.1), rho_sr=-0.4)


def lognormal_digital(spot, sigma, rate, t, strike=DIGITALS.strike, call=DIGITALS.call):
    d = (np.log(spot / strike) + (rate - sigma**2 / 2) * t) / (sigma * np.sqrt(t))
    return np.exp(-rate * t) * stats.norm.cdf(np.where(call, d, -d))


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(js.Analytic(), 1e-7), (js.Fourier(), 1e-7), pytest.param(js.FiniteDifference(), 2e-3, marks=slow)],
    ids=["analytic", "fourier", "grid"],
)
def test_the_greeks_of_a_digital_are_those_of_its_formula(method, tolerance):
    found = js.greeks(s.black_scholes(), DIGITALS, method, sensitivities=False)
    expected = {
        "price": lognormal_digital(100.0, 0.2, 0.03, 1.5),
        "delta": s.slope(lambda h: lognormal_digital(100 + h, 0.2, 0.03, 1.5), 0.01),
        "vega": s.slope(lambda h: lognormal_digital(100.0, 0.2 + h, 0.03, 1.5), 1e-5),
        "theta": s.slope(lambda h: lognormal_digital(100.0, 0.2, 0.03, 1.5 - h), 1e-4),
        "rho": s.slope(lambda h: lognormal_digital(100.0, 0.2, 0.03 + h, 1.5), 1e-5),
    }
    for name, values in expected.items():
        assert_allclose(getattr(found, name), values, atol=tolerance * abs(values).max(), err_msg=name)
    gamma = np.diff([lognormal_digital(100 + h, 0.2, 0.03, 1.5) for h in (-0.01, 0, 0.01)], 2, axis=0)[0] / 1e-4
    assert_allclose(found.gamma, gamma, atol=20 * tolerance * abs(gamma).max())


def test_a_method_prices_a_digital_exactly_where_it_prices_a_european():
    european = js.European(strike=100.0, expiry=1.0)
    for model in (s.black_scholes(), CORRELATED, s.heston(rates=s.VASICEK, rho_sr=0.3), smiles.richest(), SKEW):
        for method in METHODS:
            assert (method.unsupported_reason(model, DIGITALS) is None) == (
                method.unsupported_reason(model, european) is None
            )


def test_a_digital_at_expiry_pays_only_beyond_its_strike():
    expired = js.Digital(strike=[99.0, 100.0, 101.0], expiry=0.0, call=[[True], [False]])
    assert js.price(s.heston(), expired).tolist() == [[1, 0, 0], [0, 0, 1]]


@slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (CORRELATED, js.Spectral()),
        (CORRELATED, js.KimKunitomo()),
        (CORRELATED, js.MomentMatching()),
        (SKEW, js.FiniteDifference()),
        (s.black_scholes(dividend=js.CashDividends(times=[0.4, 1.0], amounts=[2.0, 3.0])), js.FiniteDifference()),
    ],
    ids=["spectral", "kim-kunitomo", "moment matching", "local volatility", "cash dividends"],
)
def test_digitals_agree_with_a_simulation(model, method):
    (value, error), (simulated, noise) = js.estimate(model, DIGITALS, method), js.estimate(model, DIGITALS, METHOD)
    assert (abs(value - simulated) < error + 3.5 * noise).all()
    assert (error < 0.01).all()


def lognormal_paths(times, count=400_000, sigma=0.2, rate=0.03):
    steps = np.diff(times, prepend=0.0)
    noise = np.random.default_rng(0).normal(size=(count, len(times))) * sigma * np.sqrt(steps)
    return 100 * np.exp(np.cumsum((rate - sigma**2 / 2) * steps + noise, 1))


def assert_same_mean(estimate, samples):
    samples = np.asarray(samples)
    error = np.hypot(estimate.error, samples.std(-1) / np.sqrt(samples.shape[-1]))
    assert (abs(estimate.value - samples.mean(-1)) < 3.5 * error).all(), (estimate, samples.mean(-1))


def test_asian_options_against_numpy():
    times = np.array([0.0, 0.3, 0.5, 1.5])
    stock = lognormal_paths(times)
    arithmetic, geometric = stock.mean(1), stats.gmean(stock, 1)
    paid = np.exp(-0.045) * np.maximum([arithmetic - 100, 100 - arithmetic, geometric - 100, 100 - geometric], 0)
    asians = js.Asian(strike=100.0, times=times, call=[True, False] * 2, geometric=[False, False, True, True])
    assert_same_mean(js.estimate(s.black_scholes(), asians, METHOD), paid)


@slow
def test_an_asian_with_one_time_is_a_european_also_in_a_batch_of_times():
    value, error = js.estimate(s.black_scholes(), js.Asian(strike=105.0, times=[[0.5], [2.0]]), METHOD)
    assert (abs(value - js.price(s.black_scholes(), js.European(strike=105.0, expiry=[0.5, 2.0]))) < 3.5 * error).all()


def term_sheet(levels, discounts, barrier, memory):
    """An autocallable with a coupon of 5%, a trigger of 1.05 and a protection of 0.7, date by date."""
    value, owed, is_alive = np.zeros(len(levels)), np.zeros(len(levels)), np.ones(len(levels), bool)
    for level, discount in zip(levels.T, discounts.T, strict=True):
        owed = 0.05 + memory * owed
        value += is_alive * discount * (owed * (level >= barrier) + (level >= 1.05))
        owed, is_alive = owed * (level < barrier), is_alive & (level < 1.05)
    return value + is_alive * discount * np.where(level >= 0.7, 1.0, level)


def test_autocallables_against_numpy():
    times, terms = np.arange(1, 7) / 2, {"initial": 98.0, "coupon": 0.05, "protection": 0.7, "trigger": 1.05}
    levels, cases = lognormal_paths(times) / 98, [(0.85, True), (0.85, False), (1.05, True), (1.2, True)]
    barriers, memories = map(list, zip(*cases, strict=True))
    notes = js.Autocallable(times=times, coupon_barrier=barriers, memory=memories, **terms)
    paid = [term_sheet(levels, np.exp(-0.03 * times), *case) for case in cases]
    assert_same_mean(js.estimate(s.black_scholes(), notes, METHOD), paid)


@slow
def test_an_autocallable_under_bates_with_a_random_rate_against_numpy():
    """Euler steps of a week, with full truncation. The coupon barrier is the default one."""
    random, count, h = np.random.default_rng(1), 200_000, 1 / 52
    x, v, r, integral, seen = np.zeros(count), np.full(count, 0.04), np.full(count, 0.03), np.zeros(count), []
    for step in range(1, 157):
        z, jumps, root = random.normal(size=(4, count)), random.poisson(0.3 * h, count), np.sqrt(np.maximum(v, 0) * h)
        x += r * h - root**2 / 2 + root * (-0.6 * z[0] + 0.3 * z[1] + np.sqrt(0.55) * z[2])
        x += -0.1 * jumps + 0.2 * np.sqrt(jumps) * z[3] - 0.3 * h * np.expm1(-0.1 + 0.02)
        v, integral = v + 1.5 * (0.05 * h - root**2) + 0.3 * root * z[0], integral + r * h
        r = r + 0.5 * (0.04 - r) * h + 0.02 * np.sqrt(h) * z[1]
        if step % 52 == 0:
            seen.append(np.exp([x, -integral]))
    rates, jumps = (
        js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.02),
        js.NormalJumps(intensity=0.3, mean=-0.1, std=0.2),
    )
    model = js.Heston(
        spot=100.0, v0=0.04, kappa=1.5, theta=0.05, xi=0.3, rho=-0.6, rates=rates, rho_sr=0.3, jumps=jumps
    )
    note = js.Autocallable(initial=100.0, times=[1.0, 2.0, 3.0], coupon=0.05, protection=0.7, trigger=1.05, memory=True)
    assert_same_mean(js.estimate(model, note, METHOD), term_sheet(*np.transpose(seen, (1, 2, 0)), 1.05, True))


def test_cashflows_are_discounted_from_their_own_times():
    times = np.array([0.5, 1.0, 3.0])
    strip = js.Cashflows(flows=lambda path: 2 + jnp.maximum(path.stock - 100, 0), times=times)
    model = s.black_scholes(rates=s.VASICEK, rho_sr=0.5)
    expected = (2 * js.discount(model, times) + js.price(model, js.European(strike=100.0, expiry=times))).sum()
    value, error = js.estimate(model, strip, METHOD)
    assert abs(value - expected) < 3.5 * error < 0.01 * expected


@slow
@pytest.mark.parametrize(
    "model",
    [s.black_scholes(jumps=smiles.EXPONENTIAL, clock=smiles.CLOCK), s.heston(jumps=smiles.NORMAL)],
    ids=["kou on a clock", "bates"],
)
def test_barriers_under_jumps_agree_with_the_grid(model):
    options = js.Barrier(
        strike=100.0, expiry=1.0, barrier=[90.0, 120.0, 80.0, 90.0], up=[False, True, False, False],
        call=[True, True, False, False], knock_in=[False, False, True, False], rebate=[0.0, 0.0, 0.0, 2.0],
    )  # fmt: skip
    (value, error), (expected, slack) = js.estimate(model, options, METHOD), js.estimate(model, options)
    assert (abs(value - expected) < 3.5 * error + slack).all()


@pytest.mark.parametrize("mean", [0.0, 0.02, 3.0, 60.0, 5000.0])
def test_poisson_numbers_invert_their_distribution(mean):
    words = bits.words(jnp.array([1, 2], jnp.uint32), 0, (4096,))
    found = bits.poisson(words, jnp.full(4096, mean))
    assert (found != stats.poisson.ppf(bits.uniforms(words), mean)).sum() <= 1


@pytest.mark.parametrize("count", [1, 4, 300])
def test_sums_of_exponential_numbers_have_a_gamma_law(count):
    found = bits.gamma(jnp.array([1, 2], jnp.uint32), 1, jnp.full(50_000, 1.0 * count))
    assert stats.kstest(found, stats.gamma(count).cdf).pvalue > 0.001


def test_normal_numbers_invert_their_distribution():
    words = np.r_[np.arange(0, 2**32, 2**18), 2**32 - 1 - 2 ** np.arange(20)].astype(np.uint32)
    assert_allclose(bits.normals(jnp.array(words)), stats.norm.ppf(((words >> 9) + 0.5) / 2**23), atol=5e-6)


def constant(path):
    return 1.0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.Digital(strike=0.0, expiry=1.0), "Digital.strike"),
        (lambda: js.Asian(strike=1.0, times=[2.0, 1.0]), "must increase"),
        (lambda: js.price(s.VASICEK, js.Asian(strike=1.0, times=[1.0]), METHOD), "needs a stock"),
        (lambda: js.price(s.heston(), js.Asian(strike=1.0, times=[1.0])), r"MonteCarlo\(paths"),
        (lambda: js.Autocallable(initial=1.0, times=[1.0], coupon=0.1, protection=0.5, coupon_barrier=-1), "barrier"),
        (lambda: js.Cashflows(flows=[1.0], times=[1.0]), "function of one path"),
        (lambda: js.Cashflows(flows=constant, times=[1.0], exercisable=[True]), "no exercise"),
        (
            lambda: js.Cashflows(flows=constant, times=[1.0, 2.0], exercise=constant, exercisable=[True]),
            "each of the 2",
        ),
        (
            lambda: js.price(s.heston(), js.Cashflows(flows=lambda p: p.stock[1:], times=[1, 2, 3]), METHOD),
            "each of the 3",
        ),
        (lambda: js.price_batch(s.heston(), js.Cashflows(flows=constant, times=[1.0]), METHOD), "single contract"),
    ],
)
def test_errors(build, message):
    with pytest.raises(ValueError, match=message):
        build()

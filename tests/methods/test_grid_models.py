"""Early exercise and barriers under jumps, clocks and two factors, against QuantLib, identities and plain NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.stats import norm

import jaxsir as js
from benchmarks import peer_barriers
from benchmarks.peer_grids import Grid
from tests import smiles
from tests import support as s

slow, optimised = pytest.mark.slow, pytest.mark.optimised
HESTON = {"spot": 100.0, "v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.6, "rho": -0.7, "rates": 0.05}
MERTON = s.black_scholes(sigma=0.15, rates=0.05, dividend=0.04, jumps=smiles.NORMAL)
KOU = MERTON.replace(jumps=smiles.EXPONENTIAL)
STRIKES, CALLS = np.array([90.0, 110.0, 90.0, 110.0]), np.array([False, False, True, True])
OPTIONS = js.American(strike=STRIKES, expiry=1.0, call=CALLS)


def european(options):
    return js.European(strike=options.strike, expiry=options.expiry, call=options.call)


def by_convolution(model, strike, times, call):
    """A Bermudan option, with one exact step by the FFT for each period. Exercise pays at most 20 spots."""
    x, r, q = np.linspace(-12, 12, 2**15, endpoint=False), model.rates.rate, model.dividend
    z = 2j * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    payoff = np.clip((1 if call else -1) * (model.spot * np.exp(x) - strike), 0, 20 * model.spot)
    value = payoff
    for start, end in zip(np.r_[0.0, times][-2::-1], times[::-1], strict=True):
        law = smiles.log_moment(model.replace(clock=None), z, np.diff(smiles.business_time(model.clock, [start, end])))
        held = np.fft.ifft(np.fft.fft(value) * np.exp(law + (z * (r - q) - r) * (end - start))).real
        value = np.maximum(held, payoff)
    return held[len(x) // 2]


@pytest.mark.parametrize("model", [MERTON, pytest.param(KOU.replace(clock=smiles.CLOCK), marks=slow)])
def test_bermudan_options_against_a_convolution(model):
    times = np.array([0.1, 0.25, 0.6, 1.0, 1.5])
    expected = [by_convolution(model, *terms[:1], times, terms[1]) for terms in zip(STRIKES, CALLS, strict=True)]
    assert_allclose(js.price(model, js.Bermudan(strike=STRIKES, times=times, call=CALLS)), expected, rtol=0, atol=1e-3)


@pytest.mark.filterwarnings("ignore:FiniteDifference cannot vouch")
@pytest.mark.parametrize(
    ("sigma", "jumps", "most"),
    [
        (0.15, {"intensity": 3.0, "up_probability": 0.3, "up_mean": 0.05, "down_mean": 0.1}, 2e-3),
        (0.04, {"intensity": 180.0, "up_probability": 0.12, "up_mean": 0.12, "down_mean": 0.01}, 10.0),
        (0.03, {"intensity": 840.0, "up_probability": 0.06, "up_mean": 0.066, "down_mean": 0.003}, 10.0),
    ],
    ids=["a few jumps", "more jumps than steps", "far more"],
)
def test_the_error_covers_what_the_grid_loses_of_the_jumps(sigma, jumps, most):
    model = MERTON.replace(sigma=sigma, jumps=js.ExponentialJumps(**jumps))
    options = js.European(strike=[60.0, 100.0, 160.0], expiry=5.0, call=False)
    value, error = js.estimate(model, options, js.FiniteDifference())
    assert (abs(value - js.price(model, options, js.Fourier())) <= np.minimum(error, most)).all()


@slow
@optimised
@pytest.mark.parametrize(
    "model", [KOU, MERTON.replace(jumps=js.NormalJumps(intensity=0.03, mean=-0.88, std=0.58))], ids=["kou", "crash"]
)
def test_american_options_are_the_limit_of_bermudan_ones(model):
    def limit(strike, call):
        coarse, fine = (by_convolution(model, strike, np.arange(1, n + 1) / n, call) for n in (100, 200))
        return 2 * fine - coarse

    assert_allclose(js.price(model, OPTIONS), list(map(limit, STRIKES, CALLS)), rtol=0, atol=2e-3)


@slow
def test_bermudan_options_with_their_own_dates_and_exercise_today():
    model, times = (
        s.black_scholes(rates=0.05),
        np.array([[0.0, 0.5, 1.0], [0.0, 0.5, 1.0], [0.3, 0.4, 2.0], [0.3, 0.5, 1.0]]),
    )
    strikes = np.array([150.0, 100.0, 150.0, 100.0])
    expected = [by_convolution(model, k, row[row > 0], False) for k, row in zip(strikes, times, strict=True)]
    puts = js.Bermudan(strike=strikes, times=times, call=False)
    assert_allclose(js.price(model, puts), [50.0, *expected[1:]], rtol=0, atol=2e-4)

    def theta(dates):
        sooner, later = (by_convolution(model, 100.0, dates + h, False) for h in (-0.01, 0.01))
        return (sooner - later) / 0.02

    found = js.greeks(model, puts, sensitivities=False)
    assert_allclose(found.theta[1::2], [theta(times[1, 1:]), theta(times[3])], rtol=2e-3)
    assert_allclose(found.delta[0], -1.0)
    assert_allclose(found.theta[0], 0.0, atol=1e-9)


@slow
@optimised
@pytest.mark.parametrize(
    ("changes", "size", "steps"),
    [
        ({"jumps": smiles.NORMAL}, 2.0, 50),
        ({"v0": 0.019, "jumps": js.NormalJumps(intensity=0.022, mean=-0.94, std=0.76)}, 2.0, 50),
        ({"rates": js.HullWhite(curve=0.05, kappa=0.1, eta=0.02), "rho_sr": 0.5}, 1.0, 25),
    ],
    ids=["bates", "bates with crashes", "correlated hull-white"],
)
def test_american_puts_against_quantlibs_extrapolated_premium(changes, size, steps):
    model, puts = (
        js.Heston(**HESTON | changes, dividend=0.01),
        js.American(strike=[90.0, 105.0], expiry=1.0, call=False),
    )
    premiums = [Grid(model, 365).premium(strike, 365, False, size, steps) for strike in puts.strike]
    assert_allclose(js.price(model, puts) - js.price(model, european(puts)), premiums, rtol=0, atol=1e-2)


@slow
@optimised
def test_two_equal_factors_on_a_constant_clock_are_one_faster_factor():
    def factor(share):
        return js.Variance(v0=0.04 * share, kappa=1.5, theta=0.05 * (1 - share), xi=0.6, rho=-0.7)

    speed, market = 1.6, {"spot": 100.0, "rates": 0.05, "dividend": 0.04}
    clock = js.Clock(times=[0.3, 2.0], speeds=[speed, speed])
    double = js.DoubleHeston(**market, slow=factor(0.3), fast=factor(0.7), jumps=smiles.NORMAL, clock=clock)
    faster = {name: speed * HESTON[name] for name in ("v0", "kappa", "theta", "xi")}
    single = js.Heston(**HESTON | faster | market, jumps=smiles.NORMAL.replace(intensity=speed * 0.6))
    assert_allclose(js.price(double, OPTIONS), js.price(single, OPTIONS), rtol=0, atol=5e-3)


@slow
@optimised
def test_cash_dividends_under_jumps_and_a_clock_against_simulation():
    model = js.Heston(**HESTON, jumps=smiles.EXPONENTIAL, clock=smiles.CLOCK)
    model = model.replace(dividend=js.CashDividends(times=[0.3, 0.8], amounts=[2.0, 3.0]))
    value, error = js.estimate(model, european(OPTIONS), js.MonteCarlo(paths=2**17, key=jax.random.key(0)))
    found = js.price(model, european(OPTIONS))
    assert (abs(found - value) < 4 * error + 2e-3).all()
    assert (js.price(model, OPTIONS) > found + 0.01).all()


def simulated_barriers(model, barriers, paths=400_000, steps=50):
    """Exact between the steps but for the time of a jump, which is moved to the middle of its step."""
    random, r, h, sigma, jumps = np.random.default_rng(0), model.rates.rate, 0.5 / steps, model.sigma, model.jumps
    drift = r - model.dividend - sigma**2 / 2 + smiles.exponent(jumps, 1e-7) / 1e-7
    side, level = np.where(barriers.up, 1.0, -1.0)[:, None], np.log(barriers.barrier / model.spot)[:, None]
    x, alive, paid = np.zeros(paths), np.ones((len(side), paths)), 0.0
    p, up, down = jumps.up_probability, jumps.up_mean, jumps.down_mean
    drift -= jumps.intensity * (p * up - (1 - p) * down)
    for step in range(2 * steps):
        before, x = x, x + drift * h + sigma * h**0.5 * random.normal(size=paths)
        room = np.maximum(side * (level - before), 0) * np.maximum(side * (level - x), 0)
        survives = -np.expm1(-2 * room / (sigma**2 * h))
        if step % 2 == 0:
            ups, downs = (random.poisson(2 * h * jumps.intensity * share, paths) for share in (p, 1 - p))
            x = x + up * random.gamma(ups) - down * random.gamma(downs)
            survives *= side * (level - x) > 0
        paid, alive = paid + alive * (1 - survives) * np.exp(-r * h * (step + 0.5)), alive * survives
    payoff = np.maximum(
        np.where(barriers.call, 1, -1)[:, None] * (model.spot * np.exp(x) - barriers.strike[:, None]), 0
    )
    out = np.exp(-r) * alive * payoff + barriers.rebate * paid
    values = np.where(barriers.knock_in[:, None], np.exp(-r) * ((1 - alive) * payoff + alive * barriers.rebate), out)
    return values.mean(1), values.std(1) / paths**0.5


@slow
@optimised
def test_barriers_under_jumps_against_a_simulation():
    up, knock_in, call = np.array(np.meshgrid(*[[False, True]] * 3)).reshape(3, -1)
    terms = {"strike": np.full(8, 100.0), "barrier": np.where(up, 120.0, 85.0), "up": up, "knock_in": knock_in}
    barriers = js.Barrier(**terms, expiry=1.0, call=call, rebate=4.0)
    value, error = simulated_barriers(KOU, barriers, paths=200_000)
    assert (abs(js.price(KOU, barriers) - value) < 4 * error).all()


def with_rebates(count):
    random = np.random.default_rng(3)
    up, knock_in, call = random.random((3, count)) < 0.5
    barrier, expiry = (
        100 * np.exp(np.where(up, 1, -1) * random.uniform(0.02, 0.4, count)),
        random.integers(20, 900, count),
    )
    terms = {"strike": random.uniform(70, 130, count), "barrier": barrier, "rebate": random.uniform(0, 30, count)}
    return js.Barrier(**terms, expiry=expiry / 365, up=up, knock_in=knock_in, call=call)


@pytest.mark.parametrize(
    ("method", "tolerance"), [(None, 1e-10), pytest.param(js.FiniteDifference(), 1e-3, marks=slow)]
)
def test_rebates_against_quantlib(method, tolerance):
    model, barriers = s.black_scholes(sigma=0.25, rates=0.08, dividend=0.03), with_rebates(16)
    assert_allclose(js.price(model, barriers, method), peer_barriers.prices(model, barriers), rtol=0, atol=tolerance)
    touched = barriers.replace(barrier=100.0 + 0 * barriers.barrier, knock_in=np.zeros(16, bool))
    assert_allclose(js.price(model, touched, method), barriers.rebate, rtol=1e-12)


@slow
def test_simulated_rebates():
    model, barriers = s.black_scholes(sigma=0.25, rates=0.08, dividend=0.03), with_rebates(4)
    value, error = js.estimate(model, barriers, js.MonteCarlo(paths=2**14, key=jax.random.key(0), steps=64))
    assert (abs(value - peer_barriers.prices(model, barriers)) < 4 * error).all()


@pytest.mark.parametrize(("rate", "dividend"), [(-0.04, -0.06), (0.0, -0.02), (-0.1, -0.1), (0.05, 0.3)])
def test_a_rebate_where_its_closed_form_has_no_real_root(rate, dividend):
    distance, drift = np.log(1.3), rate - dividend - 0.02

    def paid_at(t):
        return np.exp(-rate * t) * distance / t * norm.pdf(distance, drift * t, 0.2 * t**0.5)

    touch = js.Barrier(strike=200.0, expiry=20.0, barrier=130.0, up=True, rebate=1.0)
    found = js.price(s.black_scholes(sigma=0.2, rates=rate, dividend=dividend), touch)
    assert_allclose(found, integrate.quad(paid_at, 0, 20, epsabs=1e-13, limit=200)[0], rtol=1e-9)


def test_three_factors_are_refused_with_the_method_that_applies():
    model = smiles.double_heston(rates=s.VASICEK)
    with pytest.raises(ValueError, match=r"more than two random factors.*Methods that apply: MonteCarlo"):
        js.price(model, js.Barrier(strike=100.0, expiry=1.0, barrier=80.0, up=False), js.FiniteDifference())
    with pytest.raises(ValueError, match=r"no default method.*Methods that apply: MonteCarlo"):
        js.price(model, OPTIONS)

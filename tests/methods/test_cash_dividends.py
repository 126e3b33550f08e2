import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxsir as js
from benchmarks import peer, peer_american
from tests import support as s

slow = pytest.mark.slow
MONTE_CARLO = js.MonteCarlo(paths=40_000, key=jax.random.key(0))
STRIKES, CALLS = np.array([80.0, 100.0, 120.0] * 2), np.arange(6) < 3
LARGE = js.CashDividends(times=[0.3, 1.0, 1.7], amounts=[10.0, 15.0, 20.0])


def paying(days, sigma=0.3):
    dividends = js.CashDividends(times=np.array(list(days)) / 365, amounts=list(days.values()))
    return s.black_scholes(sigma=sigma, rates=0.05, dividend=dividends)


def theirs(days, expiry, strike, call, american, spot=100.0, sigma=0.3, rate=0.05):
    stock = peer_american.process(spot, peer.flat(rate), peer.flat(0.0), sigma)
    return peer_american.on_a_grid(peer_american.vanilla(strike, expiry, call, american), stock, days)


@pytest.mark.parametrize("kind", [js.European, js.American])
@pytest.mark.parametrize(
    ("expiry", "days"),
    [(365, {91: 2.0, 273: 2.0, 500: 1.0}), (365, {1: 3.0, 180: 1.0, 365: 4.0}), (10, {3: 1.0, 9: 1.0, 50: 1.0})],
    ids=["usual", "tomorrow and at expiry", "short"],
)
def test_against_quantlibs_grid(kind, expiry, days):
    expected = [theirs(days, expiry, k, call, kind is js.American) for k, call in zip(STRIKES, CALLS, strict=True)]
    found = js.price(paying(days), kind(strike=STRIKES, expiry=expiry / 365, call=CALLS))
    assert_allclose(found, expected, rtol=0, atol=2e-3)


@pytest.mark.parametrize("amount", [40.0, 150.0])
def test_the_stock_stops_at_zero(amount):
    """With one dividend, an option is the mean of Black's formula on what is left."""

    def later(z, strike, call):
        left = max(100 * np.exp(0.05 - 0.18 + 0.6 * z) - amount, 1e-12)
        return stats.norm.pdf(z) * s.black(left * np.exp(0.05), strike, 0.36, call) * np.exp(-0.1)

    kink = (np.log(amount / 100) + 0.13) / 0.6
    expected = [integrate.quad(later, -9, 9, pair, points=[kink])[0] for pair in zip(STRIKES, CALLS, strict=True)]
    model = paying({365: amount, 900: 0.0, 1000: 5.0}, sigma=0.6)
    options = js.European(strike=STRIKES, expiry=2.0, call=CALLS)
    assert_allclose(js.price(model, options), expected, rtol=0, atol=2e-3)
    value, error = js.estimate(model, options, MONTE_CARLO)
    assert (abs(value - np.array(expected)) < 4 * error).all()
    with pytest.warns(RuntimeWarning, match="forwards are too low"):
        assert js.forward(model, 2.0) >= 0


def test_the_forward_and_paths_without_noise():
    model, times = s.black_scholes(sigma=0.0, rates=0.05, dividend=LARGE), np.array([0.1, 0.3, 1.5, 2.0])
    worth = np.cumsum([0.0, 10 * np.exp(-0.015), 15 * np.exp(-0.05), 20 * np.exp(-0.085)])
    expected = (100 - worth) * np.exp(0.05 * times)
    assert_allclose(js.forward(model, times), expected, rtol=1e-14)
    assert_allclose(js.simulate(model, times, paths=1, key=jax.random.key(0)).stock[0], expected, rtol=1e-13)
    both = js.forward(model.replace(rates=np.array([[0.05], [0.0]])), times)
    assert_allclose(both, [expected, [100, 90, 75, 55]], rtol=1e-14)


def test_a_payoff_on_the_path_sees_the_drops():
    model = paying({100: 3.0, 200: 3.0})
    mean = js.PathPayoff(payoff=lambda path: jnp.mean(path.stock), times=np.array([50, 100, 365]) / 365)
    worth = np.cumsum([0.0, 3 * np.exp(-5 / 365), 3 * np.exp(-10 / 365)])
    value, error = js.estimate(model, mean, MONTE_CARLO)
    assert abs(value - np.exp(-0.05) * np.mean((100 - worth) * np.exp(0.05 * mean.times))) < 4 * error < 0.3


BARRIERS = js.Barrier(
    strike=[60.0, 60.0, 80.0, 80.0],
    expiry=1.0,
    barrier=[130.0, 60.0, 60.0, 120.0],
    up=np.array([True, False, False, True]),
    call=np.array([True, True, False, False]),
    knock_in=np.array([False, False, True, False]),
)
SURFACE = js.LocalVol(spot=100.0, times=[2.0], levels=[30.0, 100.0, 200.0], vols=[0.6, 0.3, 0.2], rates=0.03)


@slow
@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (s.black_scholes(sigma=0.5), BARRIERS),
        (s.black_scholes(sigma=0.5), js.MertonDebt(face=50.0, expiry=2.0)),
        (SURFACE, js.European(strike=[0.0, 60.0], expiry=2.0)),
        (s.black_scholes(rates=s.VASICEK, rho_sr=0.5), js.European(strike=60.0, expiry=2.0)),
    ],
    ids=["barriers", "debt", "local volatility", "vasicek"],
)
def test_the_grid_and_the_simulation_agree(model, contract):
    method = js.MonteCarlo(paths=20_000, key=jax.random.key(1), steps=64)
    value, error = js.estimate(model.replace(dividend=LARGE), contract, method)
    assert (abs(value - js.price(model.replace(dividend=LARGE), contract)) < 4 * error).all()
    assert error.max() < 0.2


@slow
def test_a_barrier_on_a_stock_without_noise():
    """It rises to 100.5, drops to 95.5 and rises again."""
    model = s.black_scholes(sigma=0.0, rates=0.05, dividend=LARGE.replace(times=[0.1, 2, 3], amounts=[5.0, 0, 0]))
    found = js.price(model, js.Barrier(strike=50.0, expiry=1.0, barrier=[95.0, 96.0], up=False))
    assert_allclose(found, [100 - 5 * np.exp(-0.005) - 50 * np.exp(-0.05), 0], atol=1e-3)


@slow
def test_greeks_hold_the_ex_dates_in_the_calendar():
    days = {30: 3.0, 200: 3.0}

    def at(ds=0.0, dv=0.0, dr=0.0, dt=0):
        return theirs(
            {day - dt: x for day, x in days.items()}, 365 - dt, 90.0, True, True, 100 + ds, 0.3 + dv, 0.05 + dr
        )

    value, up, down = at(), at(ds=1.0), at(ds=-1.0)
    vega, rho = ((at(**{name: 5e-3}) - at(**{name: -5e-3})) / 1e-2 for name in ("dv", "dr"))
    expected = [value, (up - down) / 2, up - 2 * value + down, vega, (at(dt=5) - at(dt=-5)) * 36.5, rho]
    assert_allclose(js.greeks(paying(days), js.American(strike=90.0, expiry=1.0))[:6], expected, rtol=5e-3)


def test_what_cannot_represent_them_refuses(tmp_path):
    model, call = s.heston(dividend=LARGE), js.European(strike=100.0, expiry=1.0)
    js.save_model(model, tmp_path / "model.json")
    assert repr(js.load_model(tmp_path / "model.json")) == repr(model)
    for verb in (
        lambda: js.price(model, call, js.Fourier()),
        lambda: js.characteristic_function(model, 1.0, 1.0),
        lambda: js.value_surface(model, call),
        lambda: js.hedging_error(model, call, rebalances=2, paths=32, key=jax.random.key(0)),
    ):
        with pytest.raises(ValueError, match=r"(?i)cash ?dividends"):
            verb()


@pytest.mark.parametrize(
    ("times", "amounts", "message"),
    [([0.0], [1.0], "after today"), ([2, 1], [1, 1], "increase"), ([1], [-1], "zero or more"), ([1], [1, 1], "each")],
)
def test_bad_fields(times, amounts, message):
    with pytest.raises(ValueError, match=message):
        js.CashDividends(times=times, amounts=amounts)

"""The fit of a stochastic-local volatility."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from benchmarks.smile_fits import CHAINS
from tests import support as s
from tests.calibration.test_surface import inside, linked, moved, simulated
from tests.risk.test_exotics import moved as moved_market

pytestmark = pytest.mark.optimised
slow = pytest.mark.slow
NAME, TRUTH = "stochastic-local-vol", s.heston()
TWICE_AS_FINE = js.FiniteDifference(stock_points=320, factor_points=160, steps=160)


@pytest.fixture(scope="module")
def quotes():
    return simulated(TRUTH)


@slow
def test_heston_s_own_quotes_need_a_leverage_of_one_only_without_mixing(quotes, tmp_path):
    whole, mixed = (js.calibrate(NAME, quotes, mixing=mixing) for mixing in (1.0, None))
    assert_allclose([whole.model.xi, mixed.model.xi], [TRUTH.xi, 0.7 * TRUTH.xi], rtol=1e-4)
    near_the_money = abs(np.log(whole.model.levels / TRUTH.spot)) < 0.2 * np.sqrt(whole.model.times)[:, None]
    assert_allclose(whole.model.leverage[near_the_money], 1.0, atol=0.05)
    assert (mixed.inside_spread, mixed.warnings) == (1.0, ())
    assert "mixing 0.7 fixed" in " ".join(repr(mixed).split())

    mixed.save(tmp_path / "fit.json")
    js.write_report(js.load_fit(tmp_path / "fit.json"), tmp_path / "fit.html")
    assert "Forward smile" in (tmp_path / "fit.html").read_text()


@slow
def test_a_mixing_of_zero_gives_the_local_volatility_s_barrier(quotes):
    barrier = js.Barrier(strike=100.0, expiry=1.0, barrier=130.0, up=True)
    local, unmixed, mixed = (
        js.price(js.calibrate(name, quotes, **options).model, barrier)
        for name, options in (("local-vol", {}), (NAME, {"mixing": 0}), (NAME, {}))
    )
    assert_allclose(unmixed, local, rtol=0.003)
    assert mixed > 1.02 * local


@slow
def test_a_variance_that_no_leverage_can_fit_is_named(quotes):
    with pytest.warns(UserWarning, match="No leverage was found.*lower the mixing"):
        js.calibrate(NAME, quotes, fixed={"xi": 5.0, "kappa": 0.5}, mixing=1.0, max_steps=6)


@slow
def test_the_risk_to_a_quote_agrees_with_fitting_again(quotes):
    barrier = js.Barrier(strike=100.0, expiry=1.0, barrier=130.0, up=True)
    risk = js.calibrate(NAME, quotes).quote_risk(barrier)
    for change in (
        0.004 * np.sign(risk) * (abs(risk) > 0.5 * abs(risk).max()),
        0.002 * quotes.table["price"].to_numpy(),
    ):
        up, down = (js.price(js.calibrate(NAME, moved(quotes, x)).model, barrier) for x in (change, -change))
        assert_allclose(risk @ change, (up - down) / 2, rtol=0.02)


@slow
def test_market_greeks_agree_with_fitting_again(quotes):
    barrier = js.Barrier(strike=100.0, expiry=1.0, barrier=80.0, up=False, knock_in=True, call=False)
    found = js.risk(js.calibrate(NAME, quotes), barrier).totals

    def change(**move):
        up, down = (moved_market(quotes, **{name: sign * x for name, x in move.items()}) for sign in (1, -1))
        return (js.price(js.calibrate(NAME, up).model, barrier) - js.price(js.calibrate(NAME, down).model, barrier)) / 2

    expected = [change(spot=0.005) / 0.5, change(vol=0.002) / 0.002]
    assert_allclose(found["delta", "vega"].row(0), expected, rtol=0.02)


@slow
@pytest.mark.parametrize("rho", [None, -0.3, 0.3])
@pytest.mark.parametrize("path", CHAINS, ids=lambda path: path.stem)
def test_real_chains_are_inside_their_spreads_on_a_finer_grid(path, rho):
    quotes = js.read_quotes(s.market_file(path.relative_to(path.parents[1]))).select_default()
    fit = js.calibrate(NAME, quotes, mixing=0.7, **({} if rho is None else linked(rho)))
    assert fit.converged
    assert inside(fit.model, quotes, TWICE_AS_FINE) > 0.95


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("heston", {"mixing": 0.5}, "is for stochastic-local-vol"),
        (NAME, {"mixing": -0.1}, "mixing is -0.1"),
        (NAME, {"loss": "vol"}, "takes no loss"),
        (NAME + "+vasicek", {}, "cannot identify"),
    ],
)
def test_errors(quotes, name, options, message):
    with pytest.raises(ValueError, match=message):
        js.calibrate(name, quotes, **options)

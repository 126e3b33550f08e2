"""Fits of a local volatility to simulated chains of one shape, and to real ones where their files are present."""

import dataclasses
import json
import runpy

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from benchmarks.smile_fits import CHAINS, MARKET
from jaxsir.calibration.surface.arbitrage import culprits
from jaxsir.calibration.surface.chain import PutQuotes
from jaxsir.cli import main
from tests import support as s

pytestmark = pytest.mark.optimised
slow = pytest.mark.slow
HULL_WHITE = js.HullWhite(curve=0.03, kappa=0.05, eta=0.012)
FINE = js.FiniteDifference(stock_points=640, factor_points=320, steps=320)


def linked(rho):
    return {"rates": HULL_WHITE, "correlated": True, "fixed": {"rho_sr": rho}}


def simulated(model):
    quotes = js.read_quotes(s.chain(model, strikes=21)).select(side="otm")
    half = 0.005 + 0.005 * pl.col("price")
    return dataclasses.replace(
        quotes, table=quotes.table.with_columns(bid=pl.col("price") - half, ask=pl.col("price") + half)
    )


def moved(quotes, change):
    return dataclasses.replace(
        quotes, table=quotes.table.with_columns(pl.col(x) + change for x in ("price", "bid", "ask"))
    )


def inside(model, quotes, method=FINE):
    return (
        pl.Series(np.asarray(js.price(model, quotes.contracts, method)))
        .is_between(*quotes.table.select("bid", "ask"))
        .mean()
    )


@pytest.fixture(scope="module")
def quotes():
    return simulated(s.heston())


@pytest.fixture(scope="module")
def fit(quotes):
    return js.calibrate("local-vol", quotes)


def test_it_reprices_hestons_smiles_also_between_the_expiries(fit):
    assert (fit.converged, fit.inside_spread, fit.warnings) == (True, 1.0, ())
    t = fit.residuals["expiry"].to_numpy().clip(max=2.0) * 1.5
    between = js.European(
        strike=100 * np.exp(np.tile(np.linspace(-0.2, 0.1, 21), 5) * np.sqrt(t)), expiry=t, call=t > 0
    )
    assert (np.abs(js.price(fit.model, between) - js.price(s.heston(), between)) <= 0.4 * np.sqrt(t)).all()  # a point


def test_the_fit_is_saved_and_shown_without_its_nodes(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = js.load_fit(tmp_path / "fit.json")
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded.model, fit.model))
    assert loaded.residuals.equals(fit.residuals)
    assert len(repr(loaded).splitlines()) == 2
    with pytest.raises(ValueError, match="Use quote_risk"):
        fit.quote_sensitivities()


def test_quotes_that_hold_an_arbitrage_are_listed_and_leave_no_spike(quotes, fit):
    change = np.zeros(len(quotes))
    change[[30, 52, 90]] = 0.6, -0.8, 3.0
    spoiled = js.calibrate("local-vol", moved(quotes, change))
    assert np.flatnonzero(spoiled.residuals["arbitrage"]).tolist() == [30, 52, 90]
    assert f"the {quotes.table['strike'][30]:g} put of 0.5 years" in spoiled.warnings[0]
    assert_allclose(spoiled.model.vols, fit.model.vols, rtol=0.02)


def test_an_arbitrage_between_two_expiries():
    """Each smile is flat, but the later one has the smaller total variance at its one strike."""
    expiry, strike = np.array([1.0, 1.0, 1.0, 2.0]), np.array([1.0, 1.1, 1.2, 1.1])
    for late, expected in [(0.03, [3]), (0.05, [])]:
        prices = s.black(1.0, strike, np.array([0.04, 0.04, 0.04, late]))
        chain = PutQuotes(expiry, strike, prices, np.full(4, 1e-4), None, None, None)
        assert np.flatnonzero(culprits(chain, expiry > 0, expiry)).tolist() == expected


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("local-vol+vasicek", {}, r"cannot identify.*rates="),
        ("local-vol", {"rates": HULL_WHITE, "correlated": True}, r'cannot identify.*fixed=\{"rho_sr": 0.3\}'),
        ("local-vol", {"correlated": True}, "no random rate"),
        ("local-vol", {"clock": True}, "has no clock"),
        ("local-vol", {"loss": "price", "starts": 2}, "takes no loss or starts"),
        ("local-vol", {"method": js.Fourier()}, "through FiniteDifference"),
        ("local-vol", {"max_steps": 0}, "max_steps is 0"),
    ],
)
def test_errors(quotes, name, options, message):
    with pytest.raises(ValueError, match=message):
        js.calibrate(name, quotes, **options)


@slow
@pytest.mark.parametrize("rho", [-0.3, 0.3])
def test_quotes_of_black_scholes_with_hull_white_give_back_a_flat_volatility(rho):
    fit = js.calibrate("local-vol", simulated(s.black_scholes(rates=HULL_WHITE, rho_sr=rho)), **linked(rho))
    assert_allclose(fit.model.vols, 0.2, atol=5e-4)


@slow
@pytest.mark.parametrize("options", [{}, linked(0.6)], ids=["deterministic", "correlated"])
def test_the_risk_to_a_quote_agrees_with_fitting_again(quotes, options):
    book = js.European(strike=[90.0, 120.0], expiry=[1.5, 4.0], call=[False, True])
    risk = js.calibrate("local-vol", quotes, **options).quote_risk(book, [2.0, -1.0])
    for row in np.argsort(risk)[[0, -1]]:
        change = 0.005 * (np.arange(len(quotes)) == row)
        up, down = (
            js.price(js.calibrate("local-vol", moved(quotes, x), **options).model, book) for x in (change, -change)
        )
        assert_allclose(risk[row], (up - down) @ np.array([2.0, -1.0]) / 0.01, rtol=0.01)


@slow
def test_a_chain_of_three_quotes_gives_a_mild_surface(quotes):
    fit = js.calibrate("local-vol", dataclasses.replace(quotes, table=quotes.table[[47, 52, 57]]))
    assert fit.inside_spread == 1.0
    assert 0.05 < fit.model.vols.min() < fit.model.vols.max() < 0.5


@slow
def test_the_command_fits_saves_and_reports(tmp_path, capsys):
    js.save_model(HULL_WHITE, tmp_path / "rates.json")
    files = [f"--{flag}={tmp_path / name}" for flag, name in [("rates", "rates.json"), ("report", "fit.html")]]
    flags = ["--model", "local-vol", "--correlated", "--fix", "rho_sr=0.3", "--json", *files]
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["calibrate", str(s.ROOT / "data" / "simulated_chain.csv"), *flags])
    (result,) = json.loads(capsys.readouterr().out)["fits"]
    assert (result["model"]["type"], result["model"]["rho_sr"]) == ("LocalVol", 0.3)
    assert result["inside_spread"] > 0.98
    page = (tmp_path / "fit.html").read_text()
    assert "<h2>Surfaces</h2>" in page
    assert "vols[" not in page


@slow
def test_the_vega_of_the_scripts_autocallable_agrees_with_fitting_again(quotes, fit):
    script = runpy.run_path(str(s.ROOT / "calibration" / "autocallable.py"))
    note, method = script["autocallable"](100.0), js.MonteCarlo(paths=60_000, key=jax.random.key(0), steps=64)
    terms = quotes.table.select("forward", "strike", "implied_vol", "expiry", "call", "discount", "price")
    forward, strike, vol, t, call, discount, price = (column.to_numpy() for column in terms)
    shifted = (
        moved(quotes, discount * s.black(forward, strike, (vol + x) ** 2 * t, call) - price) for x in (0.01, -0.01)
    )
    up, down = (js.price(js.calibrate("local-vol", each).model, note, method) for each in shifted)
    assert_allclose(script["vega_by_expiry"](fit, quotes, note, method)["vega"].sum(), 100 * (up - down) / 2, rtol=0.08)


def real(path):
    return js.read_quotes(s.market_file(path.relative_to(MARKET))).select_default()


@slow
@pytest.mark.parametrize("path", CHAINS, ids=lambda path: path.stem)
def test_real_chains_are_inside_their_spreads_also_where_quotes_are_left_out(path):
    quotes = real(path)
    assert inside(js.calibrate("local-vol", quotes).model, quotes) >= 0.99
    out = quotes.table.select(pl.int_range(pl.len()).over("expiry") % 3 == 1).to_series()
    fit = js.calibrate("local-vol", quotes, weights=1.0 - out.to_numpy())
    assert fit.residuals.filter(out).select(pl.col("model_price").is_between("bid", "ask").mean()).item() >= 0.97


@slow
def test_simulation_reprices_the_long_expiries_of_a_real_chain_under_correlated_rates():
    quotes = real(CHAINS[0])
    fit = js.calibrate("local-vol", quotes, **linked(0.3))
    assert fit.inside_spread >= 0.98
    long = quotes.select(days=(700, None))
    value, error = js.estimate(fit.model, long.contracts, js.MonteCarlo(paths=50_000, key=jax.random.key(0)))
    assert (np.abs(value - fit.residuals["model_price"].to_numpy()[-len(long) :]) <= 4 * error).all()

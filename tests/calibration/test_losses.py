"""Losses, weights and sensitivities, mostly under Black-Scholes, where a one-dimensional search gives the answer."""

import dataclasses

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxsir as js
from tests import support as s


@pytest.fixture(scope="module")
def quotes():
    half = 0.01 + 0.01 * pl.col("price").sqrt()
    frame = s.chain(s.heston(), width=0.2).with_columns(bid=pl.col("price") - half, ask=pl.col("price") + half)
    return js.read_quotes(frame).select(side="otm")


def black_prices(table, sigma):
    forward, strike, expiry, call, discount = (
        table[n].to_numpy() for n in ("forward", "strike", "expiry", "call", "discount")
    )
    return discount * s.black(forward, strike, sigma**2 * expiry, call)


def best_sigma(table, weights, extra=lambda sigma: 0):
    def loss(sigma):
        return np.mean(weights * (black_prices(table, sigma) - table["price"].to_numpy()) ** 2) + extra(sigma)

    return minimize_scalar(loss, bounds=(0.05, 0.5), options={"xatol": 1e-11}).x


def with_prices(quotes, prices):
    return dataclasses.replace(quotes, table=quotes.table.with_columns(price=prices))


def test_each_loss_minimises_what_it_says(quotes):
    table = quotes.table
    expected = {
        "price": best_sigma(table, 1),
        "relative": best_sigma(table, 1 / table["price"].to_numpy() ** 2),
        "spread": best_sigma(table, 1 / (table["ask"] - table["bid"]).to_numpy() ** 2),
        "vol": table["implied_vol"].mean(),
    }
    assert {loss: float(js.calibrate("bs", quotes, loss=loss).model.sigma) for loss in expected} == pytest.approx(
        expected, rel=1e-5
    )


def test_weights_and_a_pull(quotes):
    table = quotes.table
    assert_allclose(
        js.calibrate("bs", quotes, weights="expiry").model.sigma,
        best_sigma(table, table["expiry"].to_numpy()),
        rtol=1e-5,
    )
    fit = js.calibrate("bs", quotes, previous=s.black_scholes(sigma=0.3), pull=50.0)
    assert_allclose(fit.model.sigma, best_sigma(table, 1, lambda sigma: 50 * (sigma / 0.3 - 1) ** 2), rtol=1e-5)


def test_a_robust_fit_shrugs_off_a_tenth_of_bad_quotes(quotes):
    noise = np.random.default_rng(0).normal(0, 0.002, len(quotes)) + 3.0 * (np.arange(len(quotes)) % 10 == 5)
    spoilt = with_prices(quotes, black_prices(quotes.table, 0.2) + noise)
    assert abs(js.calibrate("bs", spoilt).model.sigma - 0.2) > 3e-3
    assert abs(js.calibrate("bs", spoilt, robust=True).model.sigma - 0.2) < 1e-4


def test_diagnostics(quotes):
    fit = js.calibrate("bs", quotes)
    prices, table = black_prices(quotes.table, float(fit.model.sigma)), quotes.table
    assert fit.inside_spread == np.mean((prices >= table["bid"].to_numpy()) & (prices <= table["ask"].to_numpy()))
    for group in ("expiry", "moneyness"):
        errors = fit.errors_by(group)
        assert_allclose((errors["quotes"] * errors["price_rmse"] ** 2).sum() / len(quotes), fit.mse)
    assert fit.errors_by("moneyness")["vol_points_bias"][0] > 0 > fit.errors_by("moneyness")["vol_points_bias"][-1]
    assert "cannot make a smile" in fit.warnings[0]
    far = js.calibrate("bs", quotes, anchor=False, fixed={"rates.rate": 0.08})
    assert "5.0 percentage points above" in " ".join(far.warnings)


@pytest.mark.parametrize(("name", "loss"), [("bs", "relative"), pytest.param("heston", "vol", marks=pytest.mark.slow)])
def test_sensitivities_to_quotes_agree_with_fitting_again(quotes, name, loss):
    quotes = with_prices(
        quotes, quotes.table["price"].to_numpy() * np.random.default_rng(0).normal(1, 0.01, len(quotes))
    )
    fit, book, quantity = (
        js.calibrate(name, quotes, loss=loss),
        js.European(strike=[90.0, 120.0], expiry=3.0),
        np.array([2, -1]),
    )
    slopes, risk = fit.quote_sensitivities(), fit.quote_risk(book, quantity)
    for row in (5, 30, 50):
        step = 0.01 * quotes.table["price"][row] * (np.arange(len(quotes)) == row)
        up, down = (
            js.calibrate(fit.model, with_prices(quotes, quotes.table["price"].to_numpy() + h), loss=loss, starts=1)
            for h in (step, -step)
        )
        assert_allclose(
            slopes.row(row), (up.parameters["value"] - down.parameters["value"]) / (2 * step[row]), rtol=0.01
        )
        assert_allclose(
            risk[row], quantity @ (js.price(up.model, book) - js.price(down.model, book)) / (2 * step[row]), rtol=0.01
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1.0, 2.0]}, "one for each of the 55"),
        ({"weights": "size"}, "no column"),
        ({"previous": s.black_scholes()}, "go together"),
        ({"previous": s.heston(), "pull": 1.0}, "of this kind"),
    ],
)
def test_errors(quotes, options, message):
    with pytest.raises(ValueError, match=message):
        js.calibrate("bs", quotes, **options)

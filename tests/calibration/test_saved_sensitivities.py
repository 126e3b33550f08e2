"""A saved fit answers for its quotes as a fresh one does, and so do the files of earlier releases."""

import dataclasses
import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from tests import support as s

SAVED = s.ROOT / "tests" / "saved" / "format-1"
CALL = js.European(strike=105.0, expiry=1.5)
EARLIER = s.black_scholes(sigma=0.3)


@pytest.fixture(scope="module")
def quotes():
    clean = js.read_quotes(s.chain(s.black_scholes())).select(side="otm")
    noise = np.random.default_rng(0).normal(1, 0.02, len(clean)) * np.where(np.arange(len(clean)) == 40, 1.3, 1)
    return dataclasses.replace(clean, table=clean.table.with_columns(pl.col("price") * noise))


def reopened(fit, folder, without=None):
    fit.save(folder / "fit.json")
    document = json.loads((folder / "fit.json").read_text())
    document["fit"].pop(without, None)
    (folder / "fit.json").write_text(json.dumps(document))
    return js.load_fit(folder / "fit.json")


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "strike", "bounds": {"sigma": (None, np.inf)}, "method": js.Analytic()},
        {"previous": EARLIER, "pull": 50.0},
    ],
    ids=["weights", "pull"],
)
def test_the_risk_of_a_loaded_fit_agrees_with_fitting_again(quotes, options, tmp_path):
    risk = reopened(js.calibrate("bs", quotes, **options), tmp_path).quote_risk(CALL)
    step = 1e-3 * (np.arange(len(quotes)) == 30)
    moved = (dataclasses.replace(quotes, table=quotes.table.with_columns(pl.col("price") + x)) for x in (step, -step))
    up, down = (js.price(js.calibrate("bs", each, **options).model, CALL) for each in moved)
    assert_allclose(risk[30], (up - down) / 2e-3, rtol=1e-3)


def test_a_robust_fit_keeps_its_outlier_down_after_loading(quotes, tmp_path):
    fit = js.calibrate("bs", quotes, robust=True)
    risk = reopened(fit, tmp_path).quote_risk(CALL)
    assert_allclose(risk, fit.quote_risk(CALL), rtol=1e-12)
    assert risk[40] < 0.05 * js.calibrate("bs", quotes).quote_risk(CALL)[40]


def test_a_file_without_its_settings_is_refused_only_where_they_matter(quotes, tmp_path):
    plain = js.calibrate("bs", quotes)
    assert_allclose(reopened(plain, tmp_path, "settings").quote_risk(CALL), plain.quote_risk(CALL), rtol=1e-12)
    pulled = reopened(js.calibrate("bs", quotes, previous=EARLIER, pull=50.0), tmp_path, "settings")
    with pytest.raises(ValueError, match="Fit and save it again"):
        pulled.quote_risk(CALL)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit_clock", "fit_local_vol"])
def test_in_a_released_file_the_risk_of_a_quoted_option_has_that_option_s_vega(name):
    fit = js.load_fit(SAVED / f"{name}.json")
    rows = fit.residuals
    middle = rows.filter(pl.col("expiry") > 0.4).sort((pl.col("strike") / pl.col("forward")).log().abs()).head(1)

    def vegas(table):
        forward, discount, strike, t, vol = table.select("forward", "discount", "strike", "expiry", "implied_vol")
        up, down = (s.black(forward, strike, (vol + h) ** 2 * t) for h in (1e-5, -1e-5))
        return np.asarray(discount * (up - down) / 2e-5)

    option = js.European(strike=middle["strike"][0], expiry=middle["expiry"][0])
    assert_allclose(fit.quote_risk(option) @ vegas(rows), vegas(middle)[0], rtol=0.05)

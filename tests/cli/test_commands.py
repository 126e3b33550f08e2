import io
import json
import shlex
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from benchmarks import peer, peer_american
from jaxsir.market import sample
from tests.smiles import double_heston
from tests.support import CASES, ROOT, VASICEK, black, black_scholes, chain

DATA = ROOT / "data"
CHAIN = DATA / "simulated_chain.csv"


def test_the_default_fit_finds_the_simulating_model(run):
    status, out, err = run("calibrate", CHAIN, "--json")
    assert (status, err) == (0, "")
    (fit,) = json.loads(out)["fits"]
    truth = sample.MODEL
    expected = [
        truth.v0,
        truth.kappa,
        truth.theta,
        truth.xi,
        truth.rho,
        truth.rates.rates.kappa,
        truth.rates.rates.eta,
    ]
    for row, value in zip(fit["parameters"], expected, strict=True):
        assert abs(row["value"] - value) < 3 * row["stderr"]


def test_a_saved_fit_reprices_a_book(run, tmp_path):
    status, out, _ = run("calibrate", CHAIN, "--model", "bs", "--model", "bs+vasicek", "--out", "fit.json")
    assert status == 0
    for expected in (
        "872 options",
        "no bid",
        "put-call parity",
        "0.6 sqrt(T)",
        "sigma",
        "vol points RMSE",
        "Saved",
    ):
        assert expected in out
    quote = js.load_fit("fit.json").residuals.row(200, named=True)
    row = f"{quote['strike']},{quote['expiry_date']},{'C' if quote['call'] else 'P'},-3"
    (tmp_path / "book.csv").write_text(f"strike,expiry,type,quantity\n{row}\n")
    status, out, _ = run("price", "fit.json", "book.csv", "--greeks")
    book = pl.read_csv(io.StringIO(out))
    assert_allclose(book.select("price", "value").row(0), np.array([1, -3]) * quote["model_price"], rtol=1e-12)
    assert book["gamma"][0] > 0


def test_a_poor_fit_ends_with_a_command_that_reads_the_same_quotes(run, tmp_path):
    (tmp_path / "my chain.csv").write_bytes(CHAIN.read_bytes())
    status, out, _ = run("calibrate", "my chain.csv", "--model", "bs", "--min-days", "20", "--out", "fit.json")
    words = shlex.split(out.splitlines()[-1].partition("Try next: ")[2])
    assert (status, words[0]) == (0, "jaxsir")
    assert words[1:] == ["calibrate", "my chain.csv", "--model", "double-heston-jumps", "--clock", "--min-days", "20.0"]
    assert out.splitlines()[-2].endswith("jaxsir calibrate 'my chain.csv' --model local-vol --min-days 20.0")


@pytest.mark.slow
def test_a_clock_is_summed_up_and_the_loss_is_named(run):
    status, out, _ = run("calibrate", CHAIN, "--model", "bs", "--model", "bates", "--clock", "--out", "fit.json")
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line.strip()}
    assert (status, rows["loss"], rows["Saved"][0]) == (0, ["price", "smile"], "bates")
    assert "values)" in rows["clock.speeds"]
    assert "speeds[" not in out
    assert "Try next" not in out


def test_a_book_in_years_written_to_a_file(run, tmp_path):
    js.save_model(black_scholes(rates=0.0), "model.json")
    (tmp_path / "book.csv").write_text("strike,expiry,type\n90,0.5,put\n110,18m,call\n")
    assert run("price", "model.json", "book.csv", "--out", "out.csv")[:2] == (0, "")
    expected = black(100, np.array([90, 110]), np.array([0.02, 0.06]), [False, True])
    assert_allclose(pl.read_csv("out.csv")["price"], expected, rtol=1e-13)


def test_a_book_of_both_styles(run, tmp_path):
    """Longstaff and Schwartz (2001) give 3.844 for the European put."""
    js.save_model(black_scholes(spot=36.0, rates=0.06), "model.json")
    (book := tmp_path / "book.csv").write_text("strike,expiry,type,style\n40,1,put,American\n40,1,put,E\n")
    table = pl.read_csv(io.StringIO(run("price", "model.json", "book.csv")[1]))
    assert table["style"].to_list() == ["american", "european"]
    assert_allclose(table["price"], [peer_american.price(36.0, 40.0, 365, 0.06, 0.0, 0.2, False), 3.844], atol=5e-4)
    book.write_text("strike,expiry,type,style\n40,1,put,Bermudan\n")
    status, _, err = run("price", "model.json", "book.csv")
    assert (status, "on line 2 the style is 'Bermudan'" in err) == (1, True)


@pytest.mark.slow
def test_a_book_of_american_calls_and_the_models_dividends(run, tmp_path):
    (tmp_path / "book.csv").write_text("strike,expiry,type,style\n90,1,call,A\n")
    js.save_model(double_heston(rates=VASICEK), "model.json")
    assert "at most two random factors" in run("price", "model.json", "book.csv")[2]
    js.save_model(black_scholes(dividend=js.ZeroCurve(times=[1.0], rates=[0.04])), "model.json")
    assert "undervalues American calls" in run("price", "model.json", "book.csv")[2]
    (tmp_path / "d.csv").write_text("days,amount\n300,4\n")
    _, out, err = run("price", "model.json", "book.csv", "--dividend", "d.csv")
    stock = peer_american.process(100.0, peer.flat(0.03), peer.flat(0.0), 0.2)
    expected = peer_american.on_a_grid(peer_american.vanilla(90.0, 365, True), stock, {300: 4.0})
    assert_allclose(pl.read_csv(io.StringIO(out))["price"], expected, atol=2e-3)
    assert "Warning" not in err
    smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": 0.2})
    js.calibrate("bs", js.read_quotes(smile, spot=100.0, curve=0.03, dividend=0.04)).save("fit.json")
    assert "fitted under a yield" in run("price", "fit.json", "book.csv", "--dividend", "d.csv")[2]


def test_dividends_from_a_file_and_a_style_by_flag(run, tmp_path):
    (tmp_path / "d.csv").write_text("years,amount\n" + "".join(f"{(i + 0.5) / 4},18\n" for i in range(40)))
    status, out, _ = run("quotes", CHAIN, "--dividend", "d.csv", "--exercise", "european")
    assert (status, "given cash dividends" in out) == (0, True)
    assert "would replace an input" in run("quotes", CHAIN, "--dividend", "d.csv", "--out", "d.csv")[2]
    assert "'american' or 'european'" in run("quotes", CHAIN, "--exercise", "asian")[2]


@pytest.mark.parametrize("kind", ["chain", "curve", "caps", "book", "swaptions", "second-chain"])
def test_the_files_in_data_are_what_sample_writes(run, kind):
    status, out, _ = run("sample", "--kind", kind)
    assert (status, out) == (0, (DATA / f"simulated_{kind.replace('-', '_')}.csv").read_text())
    assert out.startswith("# Simulated")


@pytest.mark.slow
def test_rates_fitted_to_caps_are_held_in_an_equity_fit(run):
    caps, curve = DATA / "simulated_caps.csv", DATA / "simulated_curve.csv"
    status, out, _ = run("calibrate-rates", caps, "--curve", curve, "--out", "rates.json")
    assert (status, "normal vol (bp) RMSE" in out) == (0, True)
    rates = js.load_model("rates.json").rates
    assert_allclose([rates.kappa, rates.eta], [0.1, 0.015], rtol=0.03)
    assert run("calibrate", CHAIN, "--model", "bs", "--rates", "rates.json", "--out", "fit.json")[0] == 0
    assert js.load_model("fit.json").rates.rates == rates
    status, out, _ = run("calibrate-rates", curve, "--json")
    assert json.loads(out)["fits"][0]["zero_rate_bp_max"] < 5


@pytest.mark.slow
def test_the_two_step_script(tmp_path):
    subprocess.run([sys.executable, ROOT / "calibration" / "two_step.py", "--out", tmp_path / "fit.json"], check=True)
    model = js.load_model(tmp_path / "fit.json")
    assert_allclose([model.xi, model.kappa, model.rates.rates.eta], [0.7, 1.8, 0.015], rtol=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["calibrate", "nowhere.csv"], "no file nowhere.csv"),
        (["calibrate", CHAIN, "--model", "sabr"], "no model 'sabr'"),
        (["calibrate", CHAIN, "--out", "no/folder/fit.json"], "no folder"),
        (["calibrate", "book.csv", "--out", "book.csv"], "replace an input"),
        (["calibrate", CHAIN, "--min-days", "9999"], "--min-days"),
        (["calibrate", CHAIN, "--column", "strike"], "needs a name and a value"),
        (["calibrate", CHAIN, "--curve", "five"], "0.053 or 5.3%"),
        (["price", "book.csv", "book.csv"], "not valid JSON"),
        (["price", "model.json", "book.csv"], "line 3 the type is 'swap'"),
    ],
)
def test_a_mistake_gets_one_line(run, tmp_path, arguments, message):
    js.save_model(black_scholes(), "model.json")
    (tmp_path / "book.csv").write_text("strike,expiry,type\n90,0.5,put\n90,0.5,swap\n")
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


@pytest.mark.slow
def test_from_a_swaption_matrix_to_the_rates_of_an_equity_model(run, tmp_path):
    quotes = CASES / "swaption_matrix.csv", "--curve", CASES / "par_swaps.csv", "--model", "stepped-hull-white"
    status, _, err = run("calibrate-rates", *quotes)
    assert (status, "--unit normal" in err) == (1, True)
    status, out, _ = run(
        "calibrate-rates", *quotes, "--unit", "normal", "--out", "rates.json", "--report", "rates.html"
    )
    rows = js.load_fit("rates.json").residuals.filter(start=0.25)
    errors = [f"{1e4 * error:.2f}" for error in rows["model_normal_vol"] - rows["normal_vol"]]
    assert (status, ["3M", *errors] in map(str.split, out.splitlines())) == (0, True)
    assert all(error in (tmp_path / "rates.html").read_text() for error in errors)
    chain(black_scholes(rates=js.load_model("rates.json"), sigma=0.23)).write_csv("chain.csv")
    assert run("calibrate", "chain.csv", "--model", "bs", "--rates", "rates.json", "--out", "fit.json")[0] == 0
    assert_allclose(js.load_model("fit.json").sigma, 0.23, rtol=1e-7)

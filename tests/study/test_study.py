import concurrent.futures
import datetime as dt
import importlib
import json
import pickle
import subprocess
import sys
import time

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.calibration.starts.keys import Seed
from jaxsir.cli import main
from jaxsir.study import protocols
from tests import support as s

slow = pytest.mark.slow
MODELS = ["bs", "bs+vasicek"]
DAYS = [dt.date(2024, 3, day) for day in (5, 6, 7, 13, 14, 20, 21)]  # a Tuesday, then Wednesdays and Thursdays
SIGMAS = [0.2, 0.21, 0.19, 0.25, 0.22, 0.18, 0.185]


def chain(day, sigma, strikes=11):
    model = s.black_scholes(spot=100.0 + day.day, sigma=sigma, rates=s.VASICEK)
    return s.chain(model, expiries=(0.05, 0.2, 3.0), strikes=strikes, width=0.2).with_columns(date=day)


@pytest.fixture(scope="module")
def panel():
    return pl.concat(map(chain, DAYS, SIGMAS))


@pytest.fixture(scope="module")
def serial(panel):
    return js.study(panel, MODELS)


def test_the_tables(serial, tmp_path):
    daily = serial.daily.filter(model="bs+vasicek")
    assert daily["date"].to_list() == [DAYS[i] for i in (0, 1, 3, 5)]
    assert_allclose(serial.parameters.filter(model="bs+vasicek")["sigma"], np.mean([0.2, 0.21, 0.25, 0.18]), rtol=1e-5)
    later = js.read_quotes(chain(DAYS[4], SIGMAS[4])).select_default()
    stale = js.price(s.black_scholes(spot=114.0, sigma=0.25, rates=s.VASICEK), later.contracts)
    assert_allclose(daily["mse_out"][2], np.mean((stale - later.table["price"].to_numpy()) ** 2), rtol=1e-4)
    gaps = daily["mse_out"] - serial.daily.filter(model="bs")["mse_out"]
    assert_allclose(serial.t_tests["difference_out"], gaps.mean())
    serial.save(tmp_path / "study.json")
    assert repr(js.load_study(tmp_path / "study.json")) == repr(serial)


def test_the_protocol_of_he_and_lin(panel, tmp_path, capsys):
    panel.write_csv(tmp_path / "panel.csv")
    arguments = [
        "--model",
        "bs",
        "--protocol",
        "he-lin",
        "--curve",
        "3%",
        "--folder",
        tmp_path,
        "--out",
        tmp_path / "s.json",
    ]
    with pytest.raises(SystemExit, match="0"):
        main(["study", str(tmp_path / "panel.csv"), "--json", *map(str, arguments)])
    assert json.loads(capsys.readouterr().out)["parameters"][0]["rates.rate"] == pytest.approx(0.03)
    daily = js.load_study(tmp_path / "s.json").daily
    assert daily["date"].to_list() == DAYS[1::2]
    kept = panel.filter(pl.col("years") < 0.25, pl.col("price") >= 0.125, type="call", date=DAYS[1])
    assert daily["quotes_in"][0] == len(kept)
    with pytest.raises(ValueError, match="--curve"):
        js.study(panel, protocol="he-lin")


def test_he_and_lin_keep_calls_with_the_spot_within_a_tenth_of_the_strike():
    strikes = np.array([89.0, 90.5, 91.0, 100.0, 110.5, 111.0, 112.0])
    prices = np.asarray(js.price(s.black_scholes(rates=0.03), js.European(strike=strikes, expiry=0.2)))
    table = pl.DataFrame({"strike": strikes, "price": prices}).with_columns(years=0.2, type=pl.lit("call"))
    quotes = js.read_quotes(table, spot=100.0, curve=0.03, dividend=0.0)
    kept = protocols.prepare("he-lin", quotes, 0.03, None).quotes.table["strike"]
    assert kept.to_list() == [91.0, 100.0, 110.5, 111.0]


@slow
def test_he_and_lin_fit_the_correlation():
    rates = js.Vasicek(r0=0.03, kappa=7.8, theta=0.14, eta=1.4)
    model = js.BlackScholes(spot=100.0, sigma=0.19, rates=rates, rho_sr=-0.5)
    table = s.chain(model, expiries=(0.03, 0.06, 0.1, 0.14, 0.19, 0.24), strikes=9, width=0.2)
    days = pl.concat(table.with_columns(date=day) for day in DAYS[1:3])
    result = js.study(days, "bs+vasicek", protocol="he-lin", curve=0.03).daily
    assert_allclose(result.select("sigma", "rho_sr", "rates.eta").row(0), [0.19, -0.5, 1.4], rtol=1e-3)


def test_saved_fits_are_reused_only_for_the_same_inputs(panel, serial, tmp_path, monkeypatch):
    module, calls = importlib.import_module("jaxsir.study.run"), []
    original = module.fit_and_test
    monkeypatch.setattr(module, "fit_and_test", lambda *task: calls.append(task) or original(*task))
    js.study(panel, MODELS, folder=tmp_path)
    next(tmp_path.iterdir()).write_text('{"date": "2024')
    assert js.study(panel, MODELS, folder=tmp_path).daily.equals(serial.daily)
    assert len(calls) == 8 + 1
    js.study(pl.concat(map(chain, DAYS, [*SIGMAS[:-1], 0.3])), MODELS, folder=tmp_path)
    assert len(calls) == 9 + 2


def test_keys_of_any_implementation_reach_the_workers_and_the_digest(panel, tmp_path, monkeypatch):
    module, seen = importlib.import_module("jaxsir.study.run"), []
    monkeypatch.setattr(module, "calibrate", lambda *a, **k: seen.append(k["key"]) or js.calibrate(*a, **k))
    days = panel.filter(pl.col("date") <= DAYS[1])
    keys = [jax.random.key(1, impl=name) for name in ("rbg", "unsafe_rbg", "threefry2x32")]
    raw = jax.random.key_data(keys[2])
    # The worker's thread keeps JAX's own default implementation. The last two keys are ones that it has had before.
    with jax.default_prng_impl("rbg"), concurrent.futures.ThreadPoolExecutor(1) as worker:
        for key in [*keys, None, raw, jax.random.PRNGKey(1)]:
            assert not js.study(days, "bs", key=key, folder=tmp_path, executor=worker).failures
    assert list(map(repr, seen)) == list(map(repr, [*keys, jax.random.key(0)]))
    assert pickle.loads(pickle.dumps(Seed.of(keys[1]))).key() == keys[1]


def test_a_bad_date_is_reported_and_the_rest_go_on(panel, serial):
    spoilt = panel.with_columns(price=pl.when(date=DAYS[3]).then(0.0).otherwise("price"))
    with pytest.warns(UserWarning, match="2024-03-13"), concurrent.futures.ThreadPoolExecutor(2) as threads:
        result = js.study(spoilt, MODELS, executor=threads)
    assert result.daily.equals(serial.daily.filter(pl.col("date") != DAYS[3]))


@pytest.mark.slow
def test_chains_of_many_sizes_share_their_programs():
    days = [dt.date(2024, 1, 1) + dt.timedelta(days=i) for i in range(40)]
    jax.clear_caches()
    with s.compilations() as compiled:
        js.study(pl.concat(chain(day, 0.2, 11 + i) for i, day in enumerate(days)), ["bs"])
    assert 1 <= sum("_linearise" in name for name in compiled) <= 4


@slow
@pytest.mark.optimised  # as the other process is, whose results must be the same to the bit
def test_a_killed_study_resumes(panel, serial, tmp_path):
    panel.write_parquet(tmp_path / "panel.parquet")
    command = [sys.executable, "-c", "from jaxsir.cli import main; main()", "study", tmp_path / "panel.parquet"]
    command += [
        "--model",
        "bs",
        "--model",
        "bs+vasicek",
        "--folder",
        tmp_path / "work",
        "--out",
        tmp_path / "study.json",
    ]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not list(tmp_path.glob("work/*.json")):
            time.sleep(0.01)
        process.kill()
    assert 0 < len(list(tmp_path.glob("work/*.json"))) < 8
    subprocess.run(command, check=True)
    assert js.load_study(tmp_path / "study.json").daily.equals(serial.daily)


@slow
@pytest.mark.optimised  # as the other process is, whose results must be the same to the bit
def test_a_study_on_dask(panel, serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    panel.write_parquet(tmp_path / "panel.parquet")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        arguments = [
            "--scheduler",
            cluster.scheduler_address,
            "--folder",
            tmp_path / "work",
            "--out",
            tmp_path / "study.json",
        ]
        with pytest.raises(SystemExit, match="0"):
            main(
                [
                    "study",
                    str(tmp_path / "panel.parquet"),
                    "--model",
                    "bs",
                    "--model",
                    "bs+vasicek",
                    *map(str, arguments),
                ]
            )
    assert js.load_study(tmp_path / "study.json").daily.equals(serial.daily)


@slow
def test_the_script():
    command = [sys.executable, s.ROOT / "calibration" / "he_lin_study.py", "--weeks", "2", "--model", "bs"]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert all(word in output for word in ("simulated", "sigma", "mse_out_itm"))

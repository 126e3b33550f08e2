"""Executables on disk. A `program` of a copy of a function stands for a later process, except in the slow tests."""

import functools
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.compiled import folders, keys, programs
from jaxsir.compiled.folders import cache_folder, prune
from jaxsir.pricing.prices import checked_price
from tests import support as s

CALLS = js.European(strike=[90.0, 110.0], expiry=2.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_folder", tmp_path)
    monkeypatch.setattr(keys, "IMPORTED_AT", time.time())
    return tmp_path


def later(model, contract=CALLS, method=None):
    copy = functools.wraps(checked_price)(functools.partial(checked_price))
    return programs.program(copy)(model, contract, method or js.Analytic())[0]


def exact(sigma, call=True):
    return np.exp(-0.06) * s.black(100 * np.exp(0.06), CALLS.strike, 2 * sigma**2, call)


def test_one_executable_serves_all_values_and_no_other_outline(folder):
    assert_allclose(later(s.black_scholes()), exact(0.2))
    (file,) = folder.iterdir()
    written = file.stat().st_ino
    assert_allclose(later(s.black_scholes(sigma=0.5), CALLS.replace(call=False)), exact(0.5, False))
    assert [x.stat().st_ino for x in folder.iterdir()] == [written]
    assert_allclose(later(s.black_scholes(sigma=[[0.1], [0.3]])), [exact(0.1), exact(0.3)])
    with jax.enable_x64(False):
        assert later(s.black_scholes()).dtype == np.float32
    assert len(list(folder.iterdir())) == 3


def test_every_setting_of_a_method_is_in_the_key(folder):
    methods = [js.Fourier(), js.Fourier(tolerance=1e-6), js.Fourier(max_nodes=64), js.Spectral(), js.Fourier()]
    found = [keys.key_of(checked_price, (s.heston(), CALLS, method), ()) for method in methods]
    assert (len(set(found) - {None}), found[0]) == (4, found[-1])


def test_a_users_code_is_never_kept(folder):
    class Own(js.BlackScholes):
        pass

    assert_allclose(later(Own(spot=100.0, sigma=0.2, rates=0.03)), exact(0.2))
    assert not list(folder.iterdir())
    for payoff in (lambda path: path.stock[-1], np.sum, s.heston().replace):
        assert keys.key_of(checked_price, js.PathPayoff(payoff=payoff, times=[1.0]), ()) is None


def test_nothing_is_kept_once_the_source_has_changed_under_a_running_process(folder, monkeypatch):
    monkeypatch.setattr(keys, "IMPORTED_AT", Path(js.__file__).stat().st_ctime - 1)
    assert_allclose(later(s.black_scholes()), exact(0.2))
    assert not list(folder.iterdir())


def test_transformations_see_the_function_itself(folder):
    vega = jax.grad(lambda sigma: later(s.black_scholes(sigma=sigma)).sum())(0.2)
    assert_allclose(vega, s.slope(lambda h: exact(0.2 + h).sum(), 1e-3))
    assert_allclose(jax.jit(lambda: later(s.black_scholes()))(), exact(0.2))
    assert not list(folder.iterdir())


@pytest.mark.parametrize("damage", ["cut short", "one bit", "another program"])
def test_a_damaged_file_is_replaced(folder, damage):
    later(s.black_scholes(rates=s.CURVE))
    (other,) = folder.iterdir()
    later(s.black_scholes())
    (file,) = set(folder.iterdir()) - {other}
    whole = file.read_bytes()
    flipped = whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]
    file.write_bytes(bad := {"cut short": whole[:999], "one bit": flipped}.get(damage, other.read_bytes()))
    assert_allclose(later(s.black_scholes()), exact(0.2))
    assert file.read_bytes() != bad


def aged_files(folder, ages):
    for name, days in ages.items():
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, 2 * (time.time() - 86_400 * days,))


def test_only_entries_unused_for_a_month_are_removed(tmp_path):
    old = {f"{'a' * 64}.executable": 31, f"jit_f-{'a' * 64}-cache": 31, f".{'a' * 32}.tmp": 31}
    kept = {f"{'b' * 64}.executable": 29, f"jit_f-{'b' * 64}-cache": 29, "notes.executable": 400, "my-cache": 400}
    aged_files(tmp_path, old | kept)
    prune(tmp_path)
    assert {file.name for file in tmp_path.iterdir()} == set(kept)


def test_a_full_folder_loses_the_entries_that_were_used_least_recently(tmp_path, monkeypatch):
    kept = {f"{'a' * 64}.executable": 1, f"jit_f-{'b' * 64}-cache": 2, "notes": 9}
    aged_files(tmp_path, kept | {f"{'c' * 64}.executable": 4, f"jit_f-{'d' * 64}-cache": 3})
    monkeypatch.setattr(folders, "MOST_BYTES", 250)
    prune(tmp_path)
    assert {file.name for file in tmp_path.iterdir()} == set(kept)


def test_the_memory_of_the_device_is_in_the_key(monkeypatch):
    def installation(limit):
        device = mock.Mock(device_kind="GPU", memory_stats=lambda: {"bytes_limit": limit})
        device.client.platform_version = "1"
        monkeypatch.setattr(jax, "devices", lambda: [device])
        return keys._installation.__wrapped__()

    assert installation(2**33) == installation(2**33) != installation(2**34)


def test_an_edit_is_seen_where_st_ctime_is_the_time_of_creation(monkeypatch):
    def is_as_imported(modified):
        source = mock.Mock(stat=lambda: mock.Mock(st_ctime=keys.IMPORTED_AT - 100, st_mtime=modified))
        monkeypatch.setattr(keys, "_sources", lambda: [source])
        return keys._sources_are_as_imported()

    assert [is_as_imported(keys.IMPORTED_AT + delay) for delay in (-50, 0.001)] == [True, False]


@pytest.mark.parametrize(("place", "mode"), [("up", 0o777), ("up/cache", 0o1777), ("up/cache/compiled", 0o770)])
def test_a_folder_that_others_can_write_is_not_used(tmp_path, place, mode):
    assert cache_folder("compiled", tmp_path / "up" / "cache") == tmp_path / "up" / "cache" / "compiled"
    (tmp_path / place).chmod(mode)
    with pytest.warns(UserWarning, match=f"others can write to {tmp_path / place},"):
        assert js.enable_cache(tmp_path / "up" / "cache") is None


SESSION = """
import json, sys, jax, numpy as np, jaxsir as js
traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, fun_name="", **__: traced.append(event.endswith("trace_duration") and fun_name != "cholesky")
)
js.enable_cache(sys.argv[1])
rates = js.CIR(r0=0.03, kappa=0.4, theta=0.05, eta=0.1)
calls = js.European(strike=[90.0, 110.0], expiry=2.0)
delta = js.greeks(js.BlackScholes(spot=100.0, sigma=0.2, rates=0.03), calls).delta
by_lapack = js.price(js.BlackScholes(spot=100.0, sigma=0.2, rates=rates, rho_sr=0.3), calls, js.Spectral())
print(json.dumps([np.r_[delta, by_lapack].tolist(), any(traced)]))
"""


@pytest.mark.slow
def test_a_later_process_traces_nothing_until_the_source_is_edited(tmp_path):
    shutil.copytree(Path(js.__file__).parent, tmp_path / "jaxsir")

    def session():
        command = [sys.executable, "-c", SESSION, tmp_path / "cache"]
        return json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)

    numbers, traced = session()
    assert traced
    assert not list(tmp_path.glob("cache/compiled/jit_checked_price*"))
    assert session() == [numbers, False]
    with (tmp_path / "jaxsir" / "numerics" / "roots.py").open("a") as file:
        file.write("# edited\n")
    assert session() == [numbers, True]
    assert session() == [numbers, False]


def test_programs_with_the_spectral_method_take_turns():
    """Two of them at once can hold all of XLA's threads, each waiting for the others."""
    running, most = [], []

    def visit():
        running.append(1)
        most.append(len(running))
        time.sleep(0.1)
        running.pop()
        return np.zeros(())

    @programs.program
    def wait(method, x):
        return x + jax.pure_callback(visit, jax.ShapeDtypeStruct((), float))

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda x: float(wait(js.Spectral(), x)), np.arange(4.0)))
    assert (results, max(most)) == ([0.0, 1.0, 2.0, 3.0], 1)

"""The command in a process of its own: it stops when asked, and a failed write is never a success."""

import os
import select
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxsir as js
from tests import support as s

COMMAND = [sys.executable, "-m", "jaxsir"]

# The main thread is inside one call that lasts, as in a long solve, while another thread is halfway through a file.
STUCK = """
import hashlib, os, sys, threading, time
from jaxsir.core.files import write_whole
from jaxsir.cli.interrupts import stopping_promptly
os.fsync = lambda _: (print("writing", flush=True), time.sleep(600))
with stopping_promptly():
    threading.Timer(0.3, write_whole, ["out.csv", "new"]).start()
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)
"""


def after(setup, arguments):
    """A command that runs a line of Python first. `preexec_fn` would fork this process, which JAX forbids."""
    code = f"import os, resource, signal, sys; {setup}; os.execv(sys.argv[1], sys.argv[1:])"
    return [sys.executable, "-c", code, *arguments]


def start(arguments, **options):
    """A test runner may ignore Ctrl-C, which its children would inherit."""
    return subprocess.Popen(after("signal.signal(signal.SIGINT, signal.SIG_DFL)", arguments), **options)


def status_after(process, number):
    """The work would last for many minutes, so a command that did not stop cannot pass."""
    process.send_signal(number)
    try:
        return process.wait(20)
    finally:
        process.kill()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_long_call_and_leaves_files_as_they_were(tmp_path, number):
    (tmp_path / "out.csv").write_text("old")
    with start([sys.executable, "-c", STUCK], cwd=tmp_path, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"writing\n"
        assert len(list(tmp_path.iterdir())) == 2
        assert status_after(process, number) == 128 + number
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]


@pytest.mark.slow
def test_a_long_american_book_shows_its_progress_and_stops(tmp_path):
    js.save_model(s.heston(), tmp_path / "model.json")
    rows = (f"{80 + i / 50},{0.1 + i / 1000},put,american" for i in range(2000))
    (tmp_path / "book.csv").write_text("\n".join(["strike,years,type,style", *rows]))
    screen, terminal = os.openpty()
    arguments, environment = [*COMMAND, "price", "model.json", "book.csv", "--out", "out.csv"], {"TERM": "xterm"}
    with start(arguments, cwd=tmp_path, stderr=terminal, env=os.environ | environment) as process:
        shown, deadline = b"", time.monotonic() + 300
        while b" 1%" not in shown and time.monotonic() < deadline and process.poll() is None:
            shown += os.read(screen, 2**16) if select.select([screen], [], [], 1)[0] else b""
        status = status_after(process, signal.SIGINT)
    assert b"Pricing 2,000 American options" in shown
    assert b" 1%" in shown
    assert status == 130
    assert b"\x1b[?25h" in os.read(screen, 2**16)  # the cursor is shown again
    assert {file.name for file in tmp_path.iterdir()} == {"model.json", "book.csv"}
    os.close(screen), os.close(terminal)


@pytest.mark.parametrize("unbuffered", ["1", ""])
def test_a_partial_write_is_an_error(tmp_path, unbuffered):
    js.save_model(s.black_scholes(), tmp_path / "model.json")
    (tmp_path / "book.csv").write_text("\n".join(["strike,years,type", *(f"{k},1,put" for k in np.arange(80, 120))]))
    with (tmp_path / "prices.csv").open("w") as out:
        result = subprocess.run(
            after(
                "resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))", [*COMMAND, "price", "model.json", "book.csv"]
            ),
            cwd=tmp_path,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered, "PYTHONDONTWRITEBYTECODE": "1"},
            stdout=out,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert (result.returncode, (tmp_path / "prices.csv").stat().st_size) == (1, 500)
    assert result.stderr.startswith("Error: The output could not be written in full")
    assert result.stderr.count("\n") == 1


def test_an_output_that_is_closed_is_an_error():
    reader, writer = os.pipe()
    os.close(reader)
    unread = subprocess.run([*COMMAND, "--version"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (unread.returncode, unread.stderr) == (1, b"")
    closed = subprocess.run(after("os.close(1)", [*COMMAND, "--version"]), stderr=subprocess.PIPE)
    assert (closed.returncode, b"closed" in closed.stderr) == (1, True)

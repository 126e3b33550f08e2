"""Whole processes, from a cold start. The fit needs the S&P 500 chain of 2024-04-23."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jaxsir as js
from benchmarks.heston_fit import CHAIN, fitted_engine, one_start, whole_days
from benchmarks.heston_prices import MODEL
from benchmarks.timing import Row, Timing, line, median

ROUNDS = 3  # each runs all the processes in turn, so that a slow minute slows them all
BARE = "import jax.numpy as jnp; jnp.zeros(3)"


def whole_process(*arguments: object, cache: object = "off") -> Timing:
    """With Python's bytecode kept, as in any installed package."""
    environment = os.environ | {"JAXSIR_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
    start = time.perf_counter()
    output = subprocess.run([sys.executable, *map(str, arguments)], env=environment, capture_output=True, check=True)
    seconds = time.perf_counter() - start
    return Timing(seconds, seconds, output.stdout, None)


def book(folder: Path) -> Row:
    js.save_model(MODEL, folder / "model.json")
    (folder / "book.csv").write_text("strike,years,type\n90,0.5,put\n100,1,call\n120,2,call\n")
    command = "-m", "jaxsir", "price", folder / "model.json", folder / "book.csv", "--greeks"
    whole_process(*command, cache=folder / "book")
    rounds = [(whole_process(*command, cache=folder / "book"), whole_process("-c", BARE)) for _ in range(3 * ROUNDS)]
    ours, bare = map(median, zip(*rounds, strict=True))
    return Row("`jaxsir price --greeks`, second run", ours, "A script that makes one JAX array", bare.seconds, "")


def fits(folder: Path) -> Iterator[Row]:
    quotes = whole_days()
    peer = "-m", "benchmarks.peer_script", CHAIN, fitted_engine(quotes, one_start(quotes))
    command = "-m", "jaxsir", "calibrate", CHAIN, "--model", "heston", "--json"
    whole_process(*command)  # writes the bytecode
    rounds = [
        [whole_process(*arguments, cache=folder / str(number)) for arguments in (peer, command, command)]
        for number in range(ROUNDS)
    ]
    script, *runs = map(median, zip(*rounds, strict=True))
    for name, run in zip(("first", "second"), runs, strict=True):
        accuracy = f"MSE {json.loads(run.result)['fits'][0]['mse']:.1f}; peer {float(script.result):.1f}"
        yield Row(f"`jaxsir calibrate --model heston`, {name} run", run, "A whole script", script.seconds, accuracy)


def rows() -> Iterator[Row | str]:
    with tempfile.TemporaryDirectory() as folder:
        yield book(Path(folder))
        yield from fits(Path(folder)) if CHAIN.exists() else [line(f"`jaxsir calibrate` needs {CHAIN.name}")]

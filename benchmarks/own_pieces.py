"""The package's random generator and its store of executables, each against what JAX offers in its place."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp

import jaxsir as js
from benchmarks.commands import ROUNDS, whole_process
from benchmarks.heston_prices import MODEL
from benchmarks.timing import Row, Timing, check, measure, median
from jaxsir.methods.monte_carlo import bits

COMMAND = "import sys; from jaxsir.cli import main; main(sys.argv[1:])"
WITHOUT_STORE = "import jaxsir.compiled.programs as p; p._settings = lambda leaves: None; "
"""Every call then goes through `jit`, which finds its program in JAX's own cache after tracing it."""


def words_of_jax(seed: jax.Array, draw: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.bits(jax.random.fold_in(jax.random.wrap_key_data(seed), draw), shape, jnp.uint32)


def simulation() -> Timing:
    jax.clear_caches()  # or a patched generator would not be traced
    method = js.MonteCarlo(paths=100_000, steps=50, key=jax.random.key(0))
    return measure(lambda: js.estimate(MODEL, js.European(strike=100.0, expiry=1.0), method))


def generator() -> Row:
    ours = simulation()
    with mock.patch.object(bits, "words", words_of_jax):
        theirs = simulation()
    errors = abs(ours.result.value - theirs.result.value) / jnp.hypot(ours.result.error, theirs.result.error)
    check(float(errors), 4.0, "The price with JAX's generator")
    work = "`MonteCarlo`, Heston, 100,000 paths of 50 steps"
    return Row(work, ours, "Ours with `jax.random.bits`", theirs.seconds, f"{errors:.1f} standard errors apart")


def store(folder: Path) -> Row:
    chain = Path(__file__).parents[1] / "data" / "simulated_chain.csv"

    def run(prefix: str) -> Timing:
        cache = folder / ("without" if prefix else "with")
        return whole_process("-c", prefix + COMMAND, "calibrate", chain, "--model", "heston", cache=cache)

    _, *rounds = [(run(""), run(WITHOUT_STORE)) for _ in range(1 + ROUNDS)]  # the first round fills both caches
    ours, theirs = map(median, zip(*rounds, strict=True))
    return Row("`jaxsir calibrate --model heston`, second run", ours, "Ours with JAX's cache alone", theirs.seconds, "")


def rows() -> Iterator[Row]:
    yield generator()
    with tempfile.TemporaryDirectory() as folder:
        yield store(Path(folder))

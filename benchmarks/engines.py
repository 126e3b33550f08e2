"""Monte Carlo and finite differences under Heston, each as the time to a given accuracy."""

import functools
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax
import QuantLib as ql

import jaxsir as js
from benchmarks import peer
from benchmarks.heston_prices import MODEL, PARAMETERS
from benchmarks.timing import Row, Timing, check, duration, line, measure

CALL, STEPS = js.European(strike=100.0, expiry=1.0), 50
PEAK = """
import time, jax, jaxsir as js
from benchmarks.engines import CALL, MODEL
from benchmarks.timing import peak_memory
start = time.perf_counter()
js.price(MODEL, CALL, js.MonteCarlo(paths=10**7, key=jax.random.key(0), steps=100))
print(time.perf_counter() - start, peak_memory())
"""


def process() -> Any:
    return peer.heston_process(100.0, peer.flat(0.03), peer.flat(0.01), list(PARAMETERS.values()))


def monte_carlo() -> Row:
    exact = float(js.price(MODEL, CALL))
    method = js.MonteCarlo(paths=100_000, key=jax.random.key(0), steps=STEPS)
    ours = measure(functools.partial(js.estimate, MODEL, CALL, method))
    check(abs(ours.result.value - exact), 4 * ours.result.error, "Monte Carlo")
    needed = []
    for antithetic in (False, True):
        (option,) = peer.calls([100.0], [365])
        settings = {"timeSteps": STEPS, "requiredSamples": 20_000, "antitheticVariate": antithetic, "seed": 1}
        seconds = measure(
            peer.pricer([option], ql.MCEuropeanHestonEngine(process(), "pseudorandom", **settings))
        ).seconds
        needed.append(seconds * float(option.errorEstimate() / ours.result.error) ** 2)
    name = "MCEuropeanHestonEngine, scaled to the same standard error"
    return Row(
        f"`MonteCarlo`, Heston, 100,000 paths of {STEPS} steps", ours, name, min(needed), f"{ours.result.error:.0e}"
    )


def first_to_stay_within(runs: dict[str, Any], exact: float) -> tuple[str, Timing]:
    """The coarsest grid that is within 1e-3, as is the next one, so that luck does not count."""
    previous = None
    for name, run in runs.items():
        timing = measure(run, budget=0.0)
        if abs(timing.result - exact) > 1e-3:
            previous = None
        elif previous is not None:
            return previous[0], measure(runs[previous[0]])._replace(first=previous[1].first)
        else:
            previous = name, timing
    raise SystemExit("No grid reaches 1e-3.")


def finite_difference() -> Row:
    exact, model, sizes = (
        float(js.price(MODEL, CALL)),
        ql.HestonModel(process()),
        (16, 24, 32, 40, 48, 64, 96, 128, 192),
    )
    grids = [js.FiniteDifference(stock_points=2 * n, factor_points=n, steps=n) for n in sizes]
    name, ours = first_to_stay_within({str(g): functools.partial(js.price, MODEL, CALL, g) for g in grids}, exact)
    theirs = []
    for stock, steps in ((2, 1), (4, 0.5), (4, 1), (8, 0.5)):
        settings = [(int(steps * n), stock * n, n) for n in sizes]
        runs = {
            f"FdHestonVanillaEngine{g}": peer.pricer(peer.calls([100.0], [365]), ql.FdHestonVanillaEngine(model, *g))
            for g in settings
        }
        theirs.append(first_to_stay_within(runs, exact))
    peer_name, timing = min(theirs, key=lambda pair: pair[1].seconds)
    return Row(
        f"`{' '.join(name.split())}`, Heston, to 1e-3",
        ours,
        peer_name,
        timing.seconds,
        f"{abs(ours.result - exact):.0e}",
    )


def rows() -> Iterator[Row | str]:
    yield monte_carlo()
    yield finite_difference()
    output = subprocess.run([sys.executable, "-c", PEAK], capture_output=True, check=True).stdout
    seconds, peak = map(float, output.split())
    yield line("`MonteCarlo`, ten million paths of 100 steps, with compiling", duration(seconds), "", f"{peak:.2f} GB")

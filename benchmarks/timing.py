"""How everything is timed and reported."""

import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import psutil


class Timing(NamedTuple):
    seconds: float
    """The median of the warm runs."""
    first: float
    """The first run, with any compilation."""
    result: Any
    memory: float | None
    """The most that the process has held so far, in GB."""


def peak_memory() -> float:
    """In GB. Where the system keeps no peak, as on macOS, it is what the process holds now."""
    status = Path("/proc/self/status")
    if status.exists() and (peak := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return int(peak[1]) / 2**20
    held = psutil.Process().memory_info()
    return getattr(held, "peak_wset", held.rss) / 2**30


def measure(work: Callable[[], Any], budget: float = 1.0) -> Timing:
    """Run once cold, then warm at least three times and for about `budget` seconds."""
    times: list[float] = []
    while len(times) < 4 or sum(times[1:]) < budget:
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return Timing(statistics.median(times[1:]), times[0], result, peak_memory())


def median(runs: tuple[Timing, ...]) -> Timing:
    seconds = statistics.median(run.seconds for run in runs)
    return runs[-1]._replace(seconds=seconds, first=seconds)


class Row(NamedTuple):
    work: str
    ours: Timing
    peer_name: str
    peer_seconds: float
    accuracy: str

    def __str__(self) -> str:
        ours, compiling = self.ours.seconds, max(self.ours.first - self.ours.seconds, 0.0)
        memory = "" if self.ours.memory is None else f"{self.ours.memory:.2f} GB"
        cells = [self.work, duration(ours), f"{compiling:.1f} s" if compiling else "", memory]
        return line(
            *cells, self.peer_name, duration(self.peer_seconds), f"{self.peer_seconds / ours:.3g}", self.accuracy
        )


COLUMNS = ("Work", "jaxsir", "Compiling", "Peak memory", "Peer", "Peer's time", "Peer/jaxsir", "Error")


def line(*cells: str) -> str:
    return f"| {' | '.join([*cells, *[''] * (len(COLUMNS) - len(cells))])} |"


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def check(error: float, allowed: float, what: str) -> None:
    if not error <= allowed:
        raise SystemExit(f"{what}: the error is {error:.2g}, above the {allowed:.2g} at which it is timed.")

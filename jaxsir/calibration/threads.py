"""Independent calls of a compiled program, side by side. One call is too small to keep two cores busy."""

import concurrent.futures
import os
import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # beyond this they wait for the interpreter
_inside = threading.local()


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The results in order. The program should be compiled already, or each thread compiles it."""
    items = list(items)
    threads = min(os.cpu_count() or 1, _MOST_THREADS, len(items))
    if threads < 2 or getattr(_inside, "worker", False):
        return [function(item) for item in items]
    float64 = jax.config.read("jax_enable_x64")  # the caller may have set it for its own thread only

    def call(item: Item) -> Result:
        _inside.worker = True
        with jax.enable_x64(float64):
            return function(item)

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        return list(pool.map(call, items))

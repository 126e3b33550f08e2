"""Independent calls of a compiled program, side by side. One call is too small to keep two cores busy."""

import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # beyond this they wait for the interpreter
_inside = threading.local()
_limiting = threading.Lock()


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The results in order."""
    items = list(items)
    threads = min(thread_count(), len(items))
    if threads < 2 or getattr(_inside, "worker", False):
        return [function(item) for item in items]
    float64 = jax.config.read("jax_enable_x64")  # the caller may have set it for its own thread only

    def call(item: Item) -> Result:
        _inside.worker = True
        with jax.enable_x64(float64):
            return function(item)

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        return list(pool.map(call, items))


def in_background(function: Callable[[], object]) -> None:
    """Start a call that is made only to compile a program. The real call will raise any error."""

    def call() -> None:
        with contextlib.suppress(Exception):
            function()

    threading.Thread(target=call).start()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """After each small product, the other threads of NumPy's BLAS spin on the cores that the next program needs."""
    if not _limiting.acquire(blocking=False):  # the limit is the process's, so only one caller may restore it
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()

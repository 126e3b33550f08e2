"""Independent calls of a compiled program run side by side, since one call is too small to keep two cores busy."""

import concurrent.futures
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, TypeVar

import jax

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # beyond this they wait for the interpreter
_inside = threading.local()
_limiting = threading.Lock()


def thread_count() -> int:
    """Return the number of worker threads: one for each core that the process may use, up to four."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return `function(item)` for each item, in order, computed on several threads. A nested call uses only one."""
    items = list(items)
    if min(thread_count(), len(items)) < 2 or getattr(_inside, "worker", False):
        return [function(item) for item in items]
    # The caller may have set these for its own thread only.
    float64, device = jax.config.read("jax_enable_x64"), jax.config.values["jax_default_device"]
    context = contextvars.copy_context()

    def call(item: Item) -> Result:
        _inside.worker = True
        with jax.enable_x64(float64), jax.default_device(device):
            return context.copy().run(function, item)

    return list(_pool(os.getpid()).map(call, items))


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """Return the thread pool of the process with this id. A forked process has none of its parent's threads."""
    return concurrent.futures.ThreadPoolExecutor(thread_count(), "jaxsir")


def in_background(function: Callable[[], object]) -> None:
    """Start a call that is made only to compile a program. The real call will raise any error."""

    def call() -> None:
        with contextlib.suppress(Exception):
            function()

    threading.Thread(target=call).start()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit NumPy's BLAS to one thread inside this block.

    Otherwise, after each small product, its other threads spin on the cores that the next program needs.
    """
    if not _limiting.acquire(blocking=False):  # the limit is the process's, so only one caller may restore it
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


@functools.cache
def _libraries() -> "ThreadpoolController":
    """Return the controller of the loaded libraries' thread pools, which is made only once."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()

"""The process keeps programs in memory, and releases those that were least recently used.

On a CPU each program holds hundreds of memory maps. Linux allows a process 65,530 by default, and at that limit the
compiler aborts the process. So both the number of programs and the number of maps are bounded.
"""

import collections
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Generic, TypeVar

import jax
from jax.extend.backend import register_backend_cache

Program = TypeVar("Program")

MOST_PROGRAMS = 128
MOST_MAPS = 18_000
_LEAST_PROGRAMS = 24  # enough for any one fit, however many maps the rest of the process holds
_LAST_RESORT = 0.4  # the share of the system's limit on maps at which JAX's own caches are cleared too
_WORTH_CLEARING = 5_000  # new maps since the last clearing; older ones are not JAX's to release
_SECONDS_BETWEEN_CHECKS = 0.25  # So much compiling adds a few hundred maps at most.


class KeptPrograms(Generic[Program]):
    """A least-recently-used cache of programs. `jax.clear_caches()` empties it."""

    def __init__(self) -> None:
        self._programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
        self._lock = threading.RLock()
        self._unchecked_seconds = 0.0
        self._maps_after_clearing = 0
        register_backend_cache(self, "jaxsir's programs")
        # A caller's `grad` or `vmap` compiles further programs from a kept one, so every compilation is counted.
        jax.monitoring.register_event_duration_secs_listener(self._count_compiling)

    def get(self, key: Hashable, create: Callable[[], Program]) -> Program:
        """Return the program kept under `key`, or the one that `create` makes for it."""
        with self._lock:
            program = self._programs.get(key)
            if program is None or self._unchecked_seconds > _SECONDS_BETWEEN_CHECKS:
                self._make_room()
                program = self._programs[key] = create() if program is None else program
            self._programs.move_to_end(key)
            return program

    def cache_clear(self) -> None:
        """Release every program. JAX calls this from `jax.clear_caches()`."""
        with self._lock:
            self._programs.clear()

    def cache_keys(self) -> list[Hashable]:
        return list(self._programs)

    def cache_info(self) -> str:
        return f"{len(self._programs)} programs"

    def _count_compiling(self, event: str, duration_secs: float, **_: object) -> None:
        """Add the duration of one of JAX's compilations to the time since the memory maps were last counted."""
        if event.endswith("backend_compile_duration"):
            self._unchecked_seconds += duration_secs

    def _make_room(self) -> None:
        """Release the least recently used programs until their number and the memory maps are within bounds.

        They go a quarter at a time, because each release needs a slow pass of the garbage collector.
        """
        self._unchecked_seconds = 0.0
        maps = memory_maps()
        while (count := len(self._programs)) >= MOST_PROGRAMS or (maps > MOST_MAPS and count > _LEAST_PROGRAMS):
            for _ in range(count // 4):
                self._programs.popitem(last=False)
            gc.collect()
            maps = memory_maps()
        if maps > self._maps_after_clearing + _WORTH_CLEARING and maps > _LAST_RESORT * _limit_on_maps():
            jax.clear_caches()
            gc.collect()
            self._maps_after_clearing = memory_maps()


def memory_maps() -> int:
    """Return the number of memory maps that the process holds, or 0 on a system that does not list them."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _limit_on_maps() -> int:
    """Return the most memory maps that the system allows a process, or Linux's default if it does not say."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 65_530

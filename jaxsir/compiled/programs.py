"""`program` is a `jax.jit` that bounds the programs in memory, and keeps executables from one process to the next.

JAX's cache on disk is keyed on the lowered program, so every run still traces and lowers. Here the key is the source
of the package and the structure and shapes of the arguments, and a later run does neither.
"""

import contextlib
import functools
import itertools
import math
import threading
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path

import jax
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxsir.compiled.executables import Executable, file_for
from jaxsir.compiled.folders import cache_folder, prune
from jaxsir.compiled.gpu import warn_of_unusable_gpu
from jaxsir.compiled.keys import Call, key_of
from jaxsir.compiled.memory import KeptPrograms
from jaxsir.compiled.user_formulas import formulas_in
from jaxsir.core.files import PathLike

_NOT_IN_KEY = ("cache", "_log_", "_logging")  # JAX's settings with these in their names change no program
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")
_PROGRAMS_BETWEEN_PRUNINGS = 50
_folder: Path | None = None
_all_threads = threading.Lock()
_kept: "KeptPrograms[_Program]" = KeptPrograms()
_new_programs = itertools.count(1)

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def enable_cache(folder: PathLike | None = None) -> Path | None:
    """Keep compiled programs on disk, as the command does, so that a later process need not compile them again.

    Call it before any pricing. With built-in models and contracts a later process does not trace either. Your own
    classes and your own `jit` go through JAX's cache, which this also turns on, unless you have set it up yourself.
    The folder holds at most about 1 GB: the entries that were used least recently are removed.

    Args:
        folder: the default is JAXSIR_CACHE, or else your cache folder. Compiled programs are code, so a folder that
            others can write is refused with a warning.

    Returns:
        Where the programs are kept, or None if they are not.

    Examples:
        >>> import jaxsir as js
        >>> js.enable_cache()  # doctest: +SKIP
    """
    global _folder
    if (found := cache_folder("compiled", folder)) is not None:
        prune(found)
        if jax.config.values["jax_compilation_cache_dir"] is None:
            jax.config.update("jax_compilation_cache_dir", str(found))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _folder = found
    return found


def program(function: Callable[..., PyTree], fixed: int = 0) -> Callable[..., PyTree]:
    """Return the function, compiled. It takes its arguments by position, and the first `fixed` of them are static."""

    @functools.wraps(function)
    def run(*arguments: PyTree) -> PyTree:
        static, traced = arguments[:fixed], arguments[fixed:]
        leaves, structure = jax.tree.flatten(traced)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        key = function, static, structure, shapes, formulas_in(traced, structure)
        return _kept.get(key, lambda: _Program(function, static, structure))(leaves)

    return run


def is_tracing() -> bool:
    """Return whether the caller is inside a transformation such as `jit`, `grad` or `vmap`."""
    return get_opaque_trace_state() != _UNTRACED


class _Program:
    """A function for one structure and one set of shapes of its arguments.

    Each program has a `jit` of its own, so releasing it releases all that it compiled.
    """

    def __init__(self, function: Callable[..., PyTree], static: tuple[Hashable, ...], structure: PyTreeDef) -> None:
        def of_leaves(*leaves: ArrayLike) -> PyTree:
            return function(*static, *structure.unflatten(leaves))

        of_leaves.__name__ = function.__name__
        self._function, self._static, self._structure = function, static, structure
        self._jitted = jax.jit(of_leaves)
        self._executables: dict[Hashable, Executable | None] = {}
        self._lock = threading.Lock()
        self._runs_alone = _needs_all_threads(structure) or _needs_all_threads(jax.tree.structure(static))
        warn_of_unusable_gpu()
        if _folder is not None and next(_new_programs) % _PROGRAMS_BETWEEN_PRUNINGS == 0:
            prune(_folder)

    def __call__(self, leaves: list[ArrayLike]) -> PyTree:
        """Return the function's result. A program that needs all of XLA's threads waits for any other such to end."""
        if not self._runs_alone or is_tracing():
            return self._run(leaves)
        with _all_threads:
            return jax.block_until_ready(self._run(leaves))

    def _run(self, leaves: list[ArrayLike]) -> PyTree:
        """Return the function's result, through a stored executable if the cache is on and the call allows it."""
        folder = _folder
        settings = None if folder is None or is_tracing() else _settings(leaves)
        if folder is None or settings is None:
            return self._jitted(*leaves)
        signature = settings, *map(jax.typeof, leaves)
        with self._lock:  # a second thread waits for the executable instead of compiling it too
            if signature not in self._executables:
                call = Call(self._static, self._structure.unflatten(leaves))
                self._executables[signature] = _load_or_compile(self._function, call, settings, folder)
        if (executable := self._executables[signature]) is None:
            return self._jitted(*leaves)
        return executable.structure.unflatten(executable.compiled(*leaves))


def _needs_all_threads(structure: PyTreeDef) -> bool:
    """Return whether the class of any node of a pytree structure sets `needs_all_threads`.

    On a CPU, a large batch of LAPACK calls is shared among XLA's threads, and holds one of them while it waits. As many
    such programs at once as there are threads would wait for ever.
    """
    kind, _ = structure.node_data() or (None, None)
    return getattr(kind, "needs_all_threads", False) or any(map(_needs_all_threads, structure.children()))


def _settings(leaves: list[ArrayLike]) -> tuple[str, ...] | None:
    """Return JAX's settings in this thread as "name=value", or None if the call cannot use a stored executable.

    Only an untraced call on the only device, without a mesh or a debugging option, can use one.
    """
    values = jax.config.values
    device, *others = jax.devices()
    if others or any(values[name] for name in _DEBUGGING) or not jax.sharding.get_abstract_mesh().empty:
        return None
    here = _whole_on(device)
    if any(isinstance(x, jax.core.Tracer) or getattr(x, "sharding", here) != here for x in leaves):
        return None
    return tuple(f"{name}={values[name]}" for name in _keyed(tuple(values)))


@functools.cache
def _whole_on(device: jax.Device) -> jax.sharding.Sharding:
    """Return the sharding of an array that lies whole on the device."""
    return jax.device_put(0, device).sharding


@functools.cache
def _keyed(names: tuple[str, ...]) -> list[str]:
    """Return, sorted, the names of those JAX settings that can change a program."""
    return sorted(name for name in names if not any(part in name for part in _NOT_IN_KEY))


def _load_or_compile(
    function: Callable[..., PyTree], call: Call, settings: tuple[str, ...], folder: Path
) -> Executable | None:
    """Return the call's executable from the folder, or compile and save it. Return None if the call has no key."""
    if (key := key_of(function, call, settings)) is None:
        return None
    if (stored := Executable.load(file_for(folder, key))) is not None:
        return stored
    leaves, structure = jax.tree.flatten(call.traced)
    results = []

    def flat(*leaves: ArrayLike) -> list[ArrayLike]:
        results.append(function(*call.fixed, *jax.tree.unflatten(structure, leaves)))
        return jax.tree.leaves(results[-1])

    # An executable that comes from JAX's cache cannot be serialised whole. Under a new name it never comes from there.
    flat.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    with _without_jaxs_cache():
        executable = Executable(jax.jit(flat).lower(*leaves).compile(), jax.tree.structure(results.pop()))
    if key_of(function, call, settings) == key:  # tracing may have imported more, from files edited meanwhile
        executable.save(file_for(folder, key))
    return executable


def _without_jaxs_cache() -> contextlib.AbstractContextManager[object]:
    """Return a context in which JAX's own disk cache stores nothing, since nothing would read the entry.

    JAX has no public way to set this for one thread.
    """
    setting = getattr(jax.config, "_value_holders", {}).get("jax_persistent_cache_min_compile_time_secs")
    return setting(math.inf) if callable(setting) else contextlib.nullcontext()

"""`jax.jit` for the package's own programs, whose executables can outlive the process.

JAX's cache is keyed on the lowered program, so every run still traces and lowers. Here the key is the source of the
package and the outline of the arguments, and a later run does neither.
"""

import contextlib
import functools
import math
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxsir._files import PathLike
from jaxsir.compiled.executables import Executable, file_for, remove_unused
from jaxsir.compiled.folders import cache_folder
from jaxsir.compiled.keys import Call, key_of

_NOT_IN_KEY = ("cache", "_log_", "_logging")  # JAX's settings with these in their names change no program
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")
_folder: Path | None = None

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def enable_cache(folder: PathLike | None = None) -> Path | None:
    """Keep compiled programs on disk, as the command does, so that a later process need not compile them again.

    Call it before any pricing. With built-in models and contracts a later process does not trace either. Your own
    classes and your own `jit` go through JAX's cache, which this also turns on, unless you have set it up yourself.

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
        remove_unused(found)
        if jax.config.values["jax_compilation_cache_dir"] is None:
            jax.config.update("jax_compilation_cache_dir", str(found))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _folder = found
    return found


def program(function: Callable[..., Any], fixed: int = 0) -> Callable[..., Any]:
    """The function, compiled. It takes its arguments by position, and the first `fixed` of them are static."""
    jitted = jax.jit(function, static_argnums=tuple(range(fixed)))

    @functools.lru_cache(maxsize=64)
    def slot(*signature: Any) -> tuple[threading.Lock, list[Executable | None]]:
        return threading.Lock(), []

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if (folder := _folder) is None or get_opaque_trace_state() != _UNTRACED:
            return jitted(*arguments)
        leaves, structure = jax.tree.flatten(arguments[fixed:])
        if (settings := _settings(leaves)) is None:
            return jitted(*arguments)
        lock, found = slot(arguments[:fixed], structure, settings, *map(jax.typeof, leaves))
        with lock:  # a second thread waits for the program instead of compiling it too
            if not found:
                found.append(_obtain(function, Call(arguments[:fixed], arguments[fixed:]), settings, folder))
        if found[0] is None:
            return jitted(*arguments)
        return found[0].structure.unflatten(found[0].compiled(*leaves))

    run.jitted = jitted  # type: ignore[attr-defined]
    return run


def _settings(leaves: list[Any]) -> tuple[str, ...] | None:
    """JAX's settings in this thread, or None if the call is no plain one on the only device."""
    values, (device, *others) = jax.config.values, jax.devices()
    if others or any(values[name] for name in _DEBUGGING) or not jax.sharding.get_abstract_mesh().empty:
        return None
    here = _whole_on(device)
    if any(isinstance(x, jax.core.Tracer) or getattr(x, "sharding", here) != here for x in leaves):
        return None
    return tuple(f"{name}={values[name]}" for name in _keyed(tuple(values)))


@functools.cache
def _whole_on(device: Any) -> jax.sharding.Sharding:
    return jax.device_put(0, device).sharding


@functools.cache
def _keyed(names: tuple[str, ...]) -> list[str]:
    return sorted(name for name in names if not any(part in name for part in _NOT_IN_KEY))


def _obtain(function: Callable[..., Any], call: Call, settings: Any, folder: Path) -> Executable | None:
    if (key := key_of(function, call, settings)) is None:
        return None
    if (stored := Executable.load(file_for(folder, key))) is not None:
        return stored
    leaves, structure = jax.tree.flatten(call.traced)
    results = []

    def flat(*leaves: Any) -> list[Any]:
        results.append(function(*call.fixed, *jax.tree.unflatten(structure, leaves)))
        return jax.tree.leaves(results[-1])

    # An executable that comes from JAX's cache cannot be serialised whole. Under a new name it never comes from there.
    flat.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    with _without_jaxs_cache():
        executable = Executable(jax.jit(flat).lower(*leaves).compile(), jax.tree.structure(results.pop()))
    if key_of(function, call, settings) == key:  # tracing may have imported more, from files edited meanwhile
        executable.save(file_for(folder, key))
    return executable


def _without_jaxs_cache() -> contextlib.AbstractContextManager[Any]:
    """Spares it an entry that nothing would read. JAX has no public way to set this for one thread."""
    setting = getattr(jax.config, "_value_holders", {}).get("jax_persistent_cache_min_compile_time_secs")
    return setting(math.inf) if callable(setting) else contextlib.nullcontext()

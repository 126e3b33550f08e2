"""An executable is kept under a key that covers all that could change what tracing and compiling give."""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
import time
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jaxtyping import PyTree

from jaxsir.core.startup import IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]
_PLAIN = (type(None), bool, int, float, str)


class ForeignError(Exception):
    """The arguments hold a class or a function of the user's, whose code may change from one run to the next."""


def key_of(function: Callable[..., PyTree], arguments: "Call", settings: tuple[str, ...]) -> str | None:
    """Return the hash under which the function's executable is kept for such arguments and JAX settings.

    Return None if no key is safe: the call holds the user's own code, or the package's files changed after import.
    """
    try:
        text = repr(
            [_installation(), os.environ.get("XLA_FLAGS"), settings, _qualified_name(function), _outline(arguments)]
        )
        return hashlib.sha256(text.encode()).hexdigest() if _sources_are_as_imported() else None
    except (ForeignError, OSError):
        return None


def _qualified_name(code: object) -> str:
    """Return the full name of one of jaxsir's own classes or functions. Raise `ForeignError` for any other."""
    name = f"{getattr(code, '__module__', '')}.{getattr(code, '__qualname__', '<unnamed>')}"
    if not name.startswith("jaxsir.") or "<" in name:  # a local function may close over anything
        raise ForeignError
    return name


def _outline(value: object) -> object:
    """Return a description of an argument that holds everything but the values of its traced leaves."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        kind = jax.typeof(value)
        return kind.shape, str(kind.dtype), kind.weak_type
    if isinstance(value, eqx.Module):
        fields = []
        name = _qualified_name(type(value))
        for field in dataclasses.fields(value):
            describe = _static_value if field.metadata.get("static") else _outline
            fields.append(describe(getattr(value, field.name)))
        return name, fields
    if type(value) is dict:
        return {_static_value(name): _outline(x) for name, x in sorted(value.items())}
    if isinstance(value, tuple | list):
        return _sequence(value, _outline)
    if type(value) not in _PLAIN:
        raise ForeignError
    return type(value).__name__


def _static_value(value: object) -> object:
    """Return a description of a static value in full. Raise `ForeignError` if its name does not identify it."""
    if type(value) in _PLAIN or isinstance(value, np.generic):
        return repr(value)
    if isinstance(value, tuple):
        return _sequence(value, _static_value)
    module, _, name = _qualified_name(value).rpartition(".")
    if getattr(sys.modules.get(module), name, None) is not value:  # a wrapper or a bound method borrows its name
        raise ForeignError
    return module, name


def _sequence(items: Sequence[object], each: Callable[[object], object]) -> tuple[object, ...]:
    """Return the name of a tuple's or a list's type, followed by the description of each item."""
    kind = type(items)
    return (kind.__name__ if kind in (tuple, list) else _qualified_name(kind), *map(each, items))


class Call(eqx.Module):
    """The arguments of a program: the static ones, and then the traced ones."""

    fixed: tuple[Hashable, ...] = eqx.field(static=True)
    traced: tuple[PyTree, ...]


@functools.cache
def _sources() -> list[Path]:
    """Return the package's source files, in order."""
    return sorted(_PACKAGE.rglob("*.py"))


def _sources_are_as_imported() -> bool:
    """Return whether no source file has changed since the import.

    After an edit or an upgrade, a running process holds code that the files no longer show.
    """
    return bool(_sources()) and max(map(_last_change, _sources())) < IMPORTED_AT


def _last_change(path: Path) -> float:
    """Return when a file last changed. `st_mtime` can be set at will, and on Windows `st_ctime` is its creation."""
    status = path.stat()
    return max(status.st_ctime, status.st_mtime if status.st_mtime <= time.time() + 2 else 0.0)


@functools.cache
def source_digest() -> str:
    """Return a hash of the package's source files. Whatever is kept between runs is keyed on it."""
    digest = hashlib.sha256()
    for path in _sources():
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _installation() -> list[object]:
    """Return what an executable depends on outside its call: the sources, the versions and the hardware."""
    device = jax.devices()[0]
    versions = [module.__version__ for module in (jax, jaxlib, eqx, np)]
    memory_limit = (device.memory_stats() or {}).get("bytes_limit")  # it sets how much work a loop takes at a time
    hardware = [device.device_kind, device.client.platform_version, memory_limit, _processor()]
    return [source_digest(), sys.version, versions, hardware]


def _processor() -> list[str]:
    """Return the processor's model and instruction sets, or where they are not listed the machine's type and name.

    Machines may share a home folder, and an executable uses every instruction of the one that compiled it.
    """
    if not (info := Path("/proc/cpuinfo")).exists():
        return [platform.machine(), platform.node()]
    with info.open() as lines:
        return sorted({line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))})

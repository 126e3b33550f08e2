"""The name under which an executable is kept. It covers all that could change what tracing and compiling give."""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np

from jaxsir.core.startup import IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]
_PLAIN = (type(None), bool, int, float, str)


class ForeignError(Exception):
    """The arguments hold a class or a function of the user's, whose code may change from one run to the next."""


def key_of(function: Callable[..., Any], arguments: Any, settings: Any) -> str | None:
    """None if the program cannot be told apart from every other."""
    try:
        text = repr([_installation(), os.environ.get("XLA_FLAGS"), settings, _name(function), _outline(arguments)])
        return hashlib.sha256(text.encode()).hexdigest() if _sources_are_as_imported() else None
    except (ForeignError, OSError):
        return None


def _name(code: Any) -> str:
    name = f"{getattr(code, '__module__', '')}.{getattr(code, '__qualname__', '<unnamed>')}"
    if not name.startswith("jaxsir.") or "<" in name:  # a local function may close over anything
        raise ForeignError
    return name


def _outline(value: object) -> Any:
    """Everything about the arguments but the numbers in their arrays."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        kind = jax.typeof(value)
        return kind.shape, str(kind.dtype), kind.weak_type
    if isinstance(value, eqx.Module):
        fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return _name(type(value)), [(_fixed if field.metadata.get("static") else _outline)(x) for field, x in fields]
    if type(value) is dict:
        return {_fixed(name): _outline(x) for name, x in sorted(value.items())}
    if isinstance(value, tuple | list):
        return _sequence(value, _outline)
    if type(value) not in _PLAIN:
        raise ForeignError
    return type(value).__name__


def _fixed(value: object) -> Any:
    """A static value, all of which counts."""
    if type(value) in _PLAIN or isinstance(value, np.generic):
        return repr(value)
    if isinstance(value, tuple):
        return _sequence(value, _fixed)
    module, _, name = _name(value).rpartition(".")
    if getattr(sys.modules.get(module), name, None) is not value:  # a wrapper or a bound method borrows its name
        raise ForeignError
    return module, name


def _sequence(items: Any, each: Callable[[Any], Any]) -> tuple[Any, ...]:
    kind = type(items)
    return (kind.__name__ if kind in (tuple, list) else _name(kind), *map(each, items))


class Call(eqx.Module):
    """The arguments of a program."""

    fixed: tuple[Any, ...] = eqx.field(static=True)
    traced: tuple[Any, ...]


@functools.cache
def _sources() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))


def _sources_are_as_imported() -> bool:
    """After an edit or an upgrade, a running process holds code that the files no longer show."""
    return bool(_sources()) and max(map(_last_change, _sources())) < IMPORTED_AT


def _last_change(path: Path) -> float:
    """Return when a file last changed. `st_mtime` can be set at will, and on Windows `st_ctime` is its creation."""
    status = path.stat()
    return max(status.st_ctime, status.st_mtime if status.st_mtime <= time.time() + 2 else 0.0)


@functools.cache
def source_digest() -> str:
    """Of the package's source files. Whatever is kept between runs is keyed on it."""
    digest = hashlib.sha256()
    for path in _sources():
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _installation() -> list[Any]:
    device = jax.devices()[0]
    versions = [module.__version__ for module in (jax, jaxlib, eqx, np)]
    memory_limit = (device.memory_stats() or {}).get("bytes_limit")  # it sets how much work a loop takes at a time
    hardware = [device.device_kind, device.client.platform_version, memory_limit, _processor()]
    return [source_digest(), sys.version, versions, hardware]


def _processor() -> list[str]:
    """Machines may share a home folder, and an executable uses every instruction of the one that compiled it."""
    if not (info := Path("/proc/cpuinfo")).exists():
        return [platform.machine(), platform.node()]
    with info.open() as lines:
        return sorted({line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))})

"""Reading and writing whole files, with errors that say what to do."""

import contextlib
import glob
import os
import re
import threading
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol, TypeAlias

PathLike = str | os.PathLike[str]
JsonValue: TypeAlias = Any
"""Parsed JSON: None, a bool, a number, a string, or a list or a dictionary of those. The file's format says which."""

DRAFT = re.compile(r"\.[0-9a-f]{32}\.tmp")
"""The pattern of the temporary name under which a file is written, before it replaces its target."""

_drafts: set[Path] = set()
_creating = threading.RLock()


class Frame(Protocol):
    """A pandas or polars frame."""

    @property
    def columns(self) -> Iterable[object]: ...


Source = PathLike | Frame | tuple[object, ...]
"""A table to read. The tuple is what a vendor's library may return."""


def read_bytes(path: PathLike) -> bytes:
    """Return the contents of a file, or raise an error that says what to do if it is missing or a folder."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file inside it.")
    if not file.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the current folder.")
    return file.read_bytes()


def files_at(place: PathLike) -> list[Path]:
    """Return the sorted files that `place` names: one file, the files in a folder, or the matches of a pattern.

    Hidden files and Markdown files are left out of a folder and of a pattern's matches.
    """
    path = Path(os.path.expanduser(place))
    if path.exists() and not path.is_dir():
        return [path]
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))
    return sorted(file for file in found if file.is_file() and file.name[0] != "." and file.suffix != ".md")


def check_writable(path: PathLike) -> Path:
    """Return the resolved path, or raise an error if no file can be written there. Call it before long work."""
    file = Path(path).expanduser().resolve()
    if file.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file.")
    if not file.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {file.parent}. Create it first.")
    if not os.access(file if file.exists() else file.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: permission denied. Choose another place.")
    return file


def write_whole(path: PathLike, content: str | bytes) -> None:
    """Write a file atomically, so that it holds either all of `content` or what it held before. Text becomes UTF-8."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    if Path(path).is_char_device() or Path(path).is_fifo():  # a stream cannot be replaced
        Path(path).write_bytes(data)
        return
    file = check_writable(path)
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with _creating:
            _drafts.add(draft)
            stream = draft.open("wb")
        with stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if file.exists():
            draft.chmod(file.stat().st_mode)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
        _drafts.discard(draft)


def abandon_writes() -> None:
    """Remove the temporary files that any thread is writing, and block new ones. The process must then exit."""
    _creating.acquire()
    for draft in list(_drafts):
        with contextlib.suppress(OSError):
            draft.unlink()

"""The user's cache folder keeps compiled programs and the finished parts of studies."""

import contextlib
import os
import re
import stat
import sys
import time
from pathlib import Path

from jaxsir.core.caller import warn_caller
from jaxsir.core.files import DRAFT, PathLike

JAX_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")
"""This pattern matches the names that JAX gives to the files of its own cache."""
MOST_BYTES = 2**30

_EXECUTABLE = re.compile(r"[0-9a-f]{64}\.executable")
_UNUSED_DAYS = 30


def cache_folder(name: str, place: PathLike | None = None) -> Path | None:
    """Return the cache's subfolder `name`, created if need be, or None if the cache is off, unwritable or unsafe.

    The cache is at `place`, or else at JAXSIR_CACHE, or else in the system's usual place. Either may be "off". A folder
    that others can write is refused with a warning.
    """
    chosen = os.environ.get("JAXSIR_CACHE", "") if place is None else os.fspath(place)
    if chosen.lower() in ("off", "0"):
        return None
    by_platform = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}
    usual = os.environ.get("XDG_CACHE_HOME") or by_platform.get(sys.platform) or "~/.cache"
    with contextlib.suppress(OSError, RuntimeError):
        root = Path(chosen or Path(usual, "jaxsir")).expanduser()
        for folder in (root, root / name):
            if unsafe := _open_to_others(folder.resolve()):
                warn_caller(
                    f"The cache is not used, because others can write to {unsafe}, and compiled programs are code. "
                    "Run chmod go-w on it, or set JAXSIR_CACHE to a folder of your own, or to off.",
                    UserWarning,
                )
                return None
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder.resolve()
    return None


def prune(folder: Path) -> None:
    """Remove compiled programs that have not been used for a month, and then the least recently used beyond 1 GB."""
    entries = []
    with contextlib.suppress(OSError):
        for file in folder.iterdir():
            if any(pattern.fullmatch(file.name) for pattern in (_EXECUTABLE, JAX_ENTRY, DRAFT)):
                with contextlib.suppress(OSError):  # another process may have removed it
                    status = file.stat()
                    entries.append((max(status.st_atime, status.st_mtime), status.st_size, file))
    total = 0
    for last_used, size, file in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES or last_used < time.time() - 86_400 * _UNUSED_DAYS:
            with contextlib.suppress(OSError):
                file.unlink()


def _open_to_others(folder: Path) -> Path | None:
    """Return the folder if others can write it, or a parent in which they could replace it, or else None.

    A shared /tmp is safe, since its sticky bit keeps others from replacing the folder.
    """
    if sys.platform == "win32":  # its permissions are not in the mode, and a profile's folders are private
        return None
    for place in (folder, *folder.parents):
        if place.exists():
            status = place.stat()
            if place == folder:
                unsafe_bits = stat.S_IWGRP | stat.S_IWOTH
            else:
                unsafe_bits = 0 if status.st_mode & stat.S_ISVTX else stat.S_IWOTH
            if status.st_mode & unsafe_bits:
                return place
            if place == folder and status.st_uid not in (0, os.geteuid()):
                return place
    return None

"""The user's cache folder, which keeps compiled programs and the finished parts of studies."""

import contextlib
import os
import re
import stat
import sys
from pathlib import Path

from jaxsir.cli.output import warn

_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")  # as JAX names them


def cache_folder(name: str) -> Path | None:
    """A folder that the user alone can write, or None. JAXSIR_CACHE may name its place, or be "off"."""
    chosen = os.environ.get("JAXSIR_CACHE", "")
    if chosen.lower() in ("off", "0"):
        return None
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}.get(sys.platform) or "~/.cache"
    with contextlib.suppress(OSError, RuntimeError):
        root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or usual, "jaxsir")).expanduser()
        for folder in (root, root / name):
            if place := _open_to_others(folder.resolve()):
                warn(
                    f"The cache is not used, because others can write to {place}, and compiled programs are code. "
                    "Run chmod go-w on it, or set JAXSIR_CACHE to a folder of your own, or to off."
                )
                return None
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder.resolve()
    return None


def _open_to_others(folder: Path) -> Path | None:
    """The folder, or one above it in which others could replace it. A shared /tmp does not let them."""
    if sys.platform == "win32":  # its permissions are not in the mode, and a profile's folders are private
        return None
    for place in (folder, *folder.parents):
        if place.exists():
            status = place.stat()
            above = 0 if status.st_mode & stat.S_ISVTX else stat.S_IWOTH
            if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH if place == folder else above):
                return place
            if place == folder and status.st_uid not in (0, os.geteuid()):
                return place
    return None


def keep_compiled_programs() -> None:
    """Call it before any pricing. A cache that the user has set up for JAX is left as it is."""
    import jax

    if jax.config.jax_compilation_cache_dir is None and (folder := cache_folder("compiled")):  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def handles(warning: str) -> bool:
    """Whether this is JAX's complaint about the cache. JAX then compiles afresh, but would keep a damaged entry."""
    if "persistent compilation cache" not in warning:
        return False
    if "reading" in warning and (folder := cache_folder("compiled")):
        program = re.search(r"entry for '([^']+)'", warning)
        for entry in folder.iterdir():
            if _ENTRY.fullmatch(entry.name) and entry.name.startswith(f"{program[1]}-" if program else ""):
                with contextlib.suppress(OSError):
                    entry.unlink()
    return True

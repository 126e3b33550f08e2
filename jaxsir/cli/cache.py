"""The user's cache folder, which keeps compiled programs and the finished parts of studies."""

import contextlib
import os
import shutil
import sys
from pathlib import Path


def cache_folder(name: str) -> Path | None:
    """A writable folder, or None if there is none or JAXSIR_CACHE is "off". That variable may also name the place."""
    chosen = os.environ.get("JAXSIR_CACHE", "")
    if chosen.lower() in ("off", "0"):
        return None
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}.get(sys.platform) or "~/.cache"
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or usual, "jaxsir"), name).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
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
        shutil.rmtree(folder, ignore_errors=True)
        cache_folder("compiled")
    return True

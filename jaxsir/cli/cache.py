"""The command's use of the cache of compiled programs."""

import contextlib
import re

from jaxsir.compiled.folders import JAX_ENTRY, cache_folder


def start_compiling() -> None:
    """Turn the cache on, and compile what every chain needs while the reader is imported and the file is parsed."""
    import jaxsir as js
    from jaxsir.compiled.threads import in_background
    from jaxsir.pricing.implied_vol import prepare_table_vols

    js.enable_cache()
    in_background(prepare_table_vols)


def handles(warning: str) -> bool:
    """Return whether this warning is JAX's complaint about the cache, and delete any entry that JAX could not read.

    JAX compiles afresh after such a warning, but would keep the damaged entry.
    """
    if "persistent compilation cache" not in warning:
        return False
    if "reading" in warning and (folder := cache_folder("compiled")):
        program = re.search(r"entry for '([^']+)'", warning)
        for entry in folder.iterdir():
            if JAX_ENTRY.fullmatch(entry.name) and entry.name.startswith(f"{program[1]}-" if program else ""):
                with contextlib.suppress(OSError):
                    entry.unlink()
    return True

"""Switch JAX to float64 without importing it, so that `jaxsir --help` starts at once."""

import importlib.util
import os
import sys
from typing import Any


def use_float64() -> None:
    """Now if JAX is loaded, or else as soon as it is. The environment variable JAX_ENABLE_X64 overrides this."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _Finder())


class _Finder:
    """Setting that variable would be simpler, but child processes would inherit it."""

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None:
            run = spec.loader.exec_module

            def run_and_switch(module: Any) -> None:
                run(module)
                sys.meta_path.remove(self)
                use_float64()

            spec.loader.exec_module = run_and_switch
        return spec

"""The set-up that `import jaxsir` runs. JAX is not imported here, so that `jaxsir --help` starts at once."""

import os
import sys
import time

IMPORTED_AT = time.time()
"""The time of the import. A source file that changed later may differ from the code that runs."""

_VARIABLE = "JAX_ENABLE_X64"
_is_set_by_us = False


def use_float64() -> None:
    """Switch JAX to float64, unless the user has set JAX_ENABLE_X64.

    If JAX is not loaded yet, this sets that environment variable, which JAX reads on import.
    """
    global _is_set_by_us
    if _VARIABLE in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ[_VARIABLE], _is_set_by_us = "1", True
        os.unsetenv(_VARIABLE)  # it stays in os.environ, where JAX looks, but child processes do not inherit it


def withdraw_variable() -> None:
    """Remove the JAX_ENABLE_X64 that `use_float64` set from `os.environ`, once JAX has read it.

    Otherwise a program that builds a child's environment from `os.environ` would pass the variable on.
    """
    global _is_set_by_us
    if _is_set_by_us and "jax" in sys.modules:
        os.environ.pop(_VARIABLE, None)
        _is_set_by_us = False

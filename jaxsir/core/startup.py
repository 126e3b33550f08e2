"""What `import jaxsir` does. It does not import JAX, so that `jaxsir --help` starts at once."""

import os
import sys
import time

IMPORTED_AT = time.time()
"""A source file that changed later may differ from the code that runs."""

_VARIABLE = "JAX_ENABLE_X64"
_lent = False


def use_float64() -> None:
    """Now if JAX is loaded, or else through the variable that it reads on import. A user's own value is kept."""
    global _lent
    if _VARIABLE in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ[_VARIABLE], _lent = "1", True
        os.unsetenv(_VARIABLE)  # it stays in os.environ, where JAX looks, but child processes do not inherit it


def withdraw_variable() -> None:
    """Once JAX has read it, take it out of os.environ too, from which a program may build a child's environment."""
    global _lent
    if _lent and "jax" in sys.modules:
        os.environ.pop(_VARIABLE, None)
        _lent = False

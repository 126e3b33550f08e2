"""Equity and bond options under stochastic interest rates, in JAX.

A model, a contract and a method are three immutable pytrees, and `price` joins them. Importing the package
switches JAX to float64, unless the environment variable JAX_ENABLE_X64 is set.
"""

import ast
import importlib
import pkgutil
import sys
import types

from jaxsir.core.startup import use_float64, withdraw_variable

__version__ = "0.3.0"

# Each name loads on first use, so that nothing imports JAX, polars, matplotlib or the optimisers before it needs them.
_HOMES = {
    alias.name: statement.module
    for statement in ast.parse(pkgutil.get_data(__name__, "__init__.pyi")).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = sorted(_HOMES)


class _Package(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxsir' has no attribute {name!r}")
        globals()[name] = value = getattr(importlib.import_module(_HOMES[name]), name)
        withdraw_variable()
        return value

    def __setattr__(self, name: str, value: object) -> None:
        """Importing a subpackage binds it here, where the package `study` would replace the function."""
        if not (name in _HOMES and isinstance(value, types.ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return __all__


sys.modules[__name__].__class__ = _Package
use_float64()

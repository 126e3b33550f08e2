"""Which method prices what."""

from typing import Any

from jaxsir.contracts.base import Contract
from jaxsir.contracts.stock import TerminalClaim
from jaxsir.methods.analytic import Analytic
from jaxsir.methods.base import Method
from jaxsir.methods.fourier import Fourier
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel

_METHODS: tuple[Method, ...] = (Analytic(), Fourier())  # fastest first


def choose(model: Model, contract: Any, method: Any) -> Method:
    """`method` if it applies, or for None the fastest one that converges. Otherwise say what would work."""
    if not isinstance(contract, Contract):
        raise TypeError(f"contract is of type {type(contract).__name__}: pass one such as European(...).")
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method is {method!r}: pass an instance such as Fourier(), or None for the default.")
    if isinstance(contract, TerminalClaim) and not isinstance(model, EquityModel):
        raise ValueError(
            f"A {type(contract).__name__} needs a stock, and {model.label} is a rate model. "
            "Put it in an equity model: BlackScholes(spot=..., sigma=..., rates=...)."
        )
    for candidate in [method] if method is not None else [m for m in _METHODS if m.converges]:
        if candidate.obstacle(model, contract) is None:
            return candidate

    task = f"a {type(contract).__name__} under {model.label}"
    usable = [f"{type(m).__name__}()" for m in _METHODS if m.obstacle(model, contract) is None]
    if usable:
        remedy = f"Methods that apply: {', '.join(usable)}."
    else:
        reasons = (f"{type(m).__name__}: {m.obstacle(model, contract)}" for m in _METHODS if m.converges)
        remedy = f"No method applies. {'. '.join(reasons)}."
    if method is None:
        raise ValueError(f"There is no default method for {task}. {remedy}")
    raise ValueError(f"{type(method).__name__} cannot price {task}: {method.obstacle(model, contract)}. {remedy}")

"""This module chooses the method for a model and a contract, or explains why none applies."""

import jax

from jaxsir.contracts.base import Contract
from jaxsir.contracts.stock import StockContract
from jaxsir.methods.analytic import Analytic
from jaxsir.methods.base import CheckedResult, Estimate, Method
from jaxsir.methods.finite_difference.method import FiniteDifference
from jaxsir.methods.fourier import Fourier
from jaxsir.methods.grzelak_oosterlee import GrzelakOosterlee
from jaxsir.methods.integral_equation.method import IntegralEquation
from jaxsir.methods.kim_kunitomo import KimKunitomo
from jaxsir.methods.moment_matching import MomentMatching
from jaxsir.methods.monte_carlo.method import MonteCarlo
from jaxsir.methods.spectral import Spectral
from jaxsir.models.base import Model
from jaxsir.models.component import Part

METHODS: tuple[Method, ...] = (  # fastest first
    Analytic(),
    Fourier(),
    Spectral(),
    IntegralEquation(),
    FiniteDifference(),
    GrzelakOosterlee(),
    MomentMatching(),
    KimKunitomo(),
)


def default_method(model: Model, contract: Contract) -> Method | None:
    """Return the fastest method that converges and supports the contract under the model, or None."""
    return next((m for m in METHODS if m.converges and m.unsupported_reason(model, contract) is None), None)


def estimate_with(method: Method, model: Model, contract: Contract) -> CheckedResult:
    """Return `method.checked_estimate`, but an approximation's error is its distance from the converged price."""
    if method.converges:
        return method.checked_estimate(model, contract)
    approximate = method.price(model, contract)
    if (exact := default_method(model, contract)) is not None:
        value, error = exact.estimate(model, contract)
    else:  # nothing converges, so the whole effect of the correlation stands in for what is not known
        value = GrzelakOosterlee().price(model, contract)
        error = abs(value - Fourier().price(model.replace(rho_sr=None), contract))
    return CheckedResult(Estimate(approximate, abs(approximate - value) + error))


def check_types(contract: Contract, method: Method | None) -> None:
    """Raise a TypeError unless the contract is a `Contract`, and the method a `Method` or None."""
    if not isinstance(contract, Contract):
        raise TypeError(f"contract is of type {type(contract).__name__}: pass one such as European(...).")
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method is {method!r}: pass an instance such as Fourier(), or None for the default.")


def choose(model: Model, contract: Contract, method: Method | None) -> Method:
    """Return `method` if it applies, or for None the default method. Otherwise raise, and say what would work."""
    check_types(contract, method)
    if Part.SEVERAL_ASSETS in model.parts and isinstance(contract, StockContract) and not contract.takes_several_assets:
        raise ValueError(
            f"{contract.label[0].upper()}{contract.label[1:]} is on one stock, and a MultiAsset has several. Price it "
            "under one of its .assets, or write it as a PathPayoff or as Cashflows."
        )
    if isinstance(contract, StockContract) and not model.stocks:
        raise ValueError(
            f"A {type(contract).__name__} needs a stock, and {model.label} is a rate model. "
            "Put it in an equity model: BlackScholes(spot=..., sigma=..., rates=...)."
        )
    chosen = default_method(model, contract) if method is None else method
    if chosen is not None and chosen.unsupported_reason(model, contract) is None:
        if chosen.needs_float64 and not jax.config.read("jax_enable_x64"):
            raise ValueError(f"{type(chosen).__name__} needs float64. Unset JAX_ENABLE_X64, or use MonteCarlo.")
        return chosen

    task = f"{contract.label} under {model.label}"
    usable = [
        f"{type(m).__name__}(){'' if m.converges else ' (an approximation)'}"
        for m in METHODS
        if m.unsupported_reason(model, contract) is None
    ]
    if MonteCarlo(paths=32, key=jax.random.key(0)).unsupported_reason(model, contract) is None:
        usable.insert(0, "MonteCarlo(paths=..., key=...)")
    if usable:
        remedy = f"Methods that apply: {', '.join(usable)}."
    else:
        reasons = (f"{type(m).__name__}: {m.unsupported_reason(model, contract)}" for m in METHODS if m.converges)
        remedy = f"No method applies. {'. '.join(reasons)}."
    if method is None:
        raise ValueError(f"There is no default method for {task}. {remedy}")
    raise ValueError(
        f"{type(method).__name__} cannot price {task}: {method.unsupported_reason(model, contract)}. {remedy}"
    )

"""Prices as functions of today's rate: the whole surface, and the average of Li, Clemons, Young and Zhu (2007)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.contracts.stock import American, TerminalClaim
from jaxsir.core.checks import FINITE, as_real, is_traced, nan_unless, require
from jaxsir.core.meshes import on_any_mesh
from jaxsir.core.types import Real, RealLike
from jaxsir.methods.base import CheckedResult, Claims, unrepresented
from jaxsir.methods.choice import choose
from jaxsir.methods.finite_difference.method import FiniteDifference
from jaxsir.methods.finite_difference.surface import ValueSurface
from jaxsir.methods.fourier import Fourier
from jaxsir.methods.system import FactorSystem
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.equity.black_scholes import BlackScholes
from jaxsir.models.factors import LineFactor
from jaxsir.models.rates.cir import CIR
from jaxsir.models.rates.vasicek import Vasicek
from jaxsir.numerics.quadrature import gauss_legendre, weighted_sum
from jaxsir.numerics.special import normal_pdf, safe_sqrt
from jaxsir.pricing.prices import guard, guarded_price, warn_of_unreliable

_REACH = 9.0  # the average covers this many standard deviations of the rate on each side


def value_surface(
    model: EquityModel, contract: TerminalClaim | American, method: FiniteDifference | None = None
) -> ValueSurface:
    """Today's value on the whole finite-difference grid, which reaches far beyond what a plot needs.

    Values that the method cannot vouch for come with a warning, or are NaN under `jit` or `vmap`.

    Args:
        model: one equity model with at most one random factor.
        contract: one `European`, `Convertible`, `MertonDebt` or `American`.
        method: the method whose settings give the grid.

    Returns:
        A named tuple, with `.value[i, j]` at the stock price `.spot[i]` and at `.factor[j]`, which is the short rate or
        Heston's variance.

    Examples:
        >>> import jaxsir as js
        >>> model = js.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7, rates=0.05)
        >>> surface = js.value_surface(model, js.European(strike=100.0, expiry=1.0))
        >>> surface.value.shape == (len(surface.spot), len(surface.factor))
        True
    """
    method = FiniteDifference() if method is None else method
    if not isinstance(method, FiniteDifference) or not isinstance(contract, TerminalClaim | American):
        raise TypeError("value_surface needs a contract on the stock, and FiniteDifference(...) or no method.")
    choose(model, contract, method)
    has_two_factors = len(FactorSystem.of(model).factors) > 1 or not isinstance(
        model.rates.dynamics.factor, LineFactor | None
    )
    if reason := unrepresented(model, frozenset()) or ("it has two random factors" if has_two_factors else None):
        raise ValueError(f"There is no value_surface for {model.label}: {reason}. Use price with an array of spots.")
    if model.shape or contract.shape:
        raise ValueError("value_surface needs a single model and a single contract. Use jax.vmap for a batch.")
    surface, unreliable = _surface(model, contract, method)
    if isinstance(unreliable, jax.core.Tracer):
        return surface._replace(value=nan_unless(~unreliable, surface.value))
    if count := int(unreliable.sum()):
        warn_of_unreliable(count, unreliable.size, method)
    return surface


@program
@on_any_mesh
def _surface(model: EquityModel, contract: Contract, method: FiniteDifference) -> CheckedResult:
    """Return the `ValueSurface`, which is NaN for invalid inputs, with flags on its unreliable values."""
    with jax.numpy_rank_promotion("allow"):
        surface, unreliable = method.checked_surface(model, contract)
        return CheckedResult(jax.tree.map(lambda x: guard(model, contract) * x, surface), unreliable)


def averaged_price(model: BlackScholes, contract: TerminalClaim, floor: RealLike | None = None) -> Array:
    """The price averaged over today's rate, as in Li, Clemons, Young and Zhu (2007).

    The weight is the distribution of the rate at expiry when it starts from `theta`, so `r0` plays no part. The average
    only describes the model. Do not trade at it: today's rate can be observed, and `price` gives the value there.

    Args:
        model: `BlackScholes` with `Vasicek` or independent `CIR` rates.
        contract: a `European`, a `Convertible` or a `MertonDebt`.
        floor: leave out the rates below it, without renormalising. With 0 this is what the paper does, and the lost
            weight is the mispricing under Vasicek that it reports.

    Returns:
        In the currency of the spot.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=rates)
        >>> print(f"{js.averaged_price(model, js.European(strike=100.0, expiry=1.0)):.4f}")
        9.9294
    """
    if not isinstance(model, BlackScholes) or not isinstance(model.rates, Vasicek | CIR):
        raise ValueError("averaged_price needs BlackScholes with Vasicek or CIR rates, without a shift.")
    if reason := unrepresented(model, frozenset()):
        raise ValueError(f"averaged_price needs a plain BlackScholes: {reason}.")
    if not isinstance(contract, TerminalClaim):
        raise ValueError(
            f"averaged_price needs a European, Convertible or MertonDebt, not a {type(contract).__name__}."
        )
    if floor is not None:
        floor = as_real(floor, "floor")
        require(FINITE, floor=floor)
    if isinstance(model.rates, CIR):
        if model.is_correlated:
            raise ValueError("averaged_price needs CIR rates that are independent of the stock. Leave rho_sr out.")
        if floor is not None and not is_traced(floor) and (floor > 0).any():
            raise ValueError("Under CIR the floor must be 0 or less, where it has no effect.")
    return _averaged(model, contract, floor)


@program
@on_any_mesh
def _averaged(model: Any, contract: TerminalClaim, floor: Real | None) -> Array:
    """Return the price averaged over today's rate: by a transform under CIR, and by quadrature under Vasicek."""
    rates, t = model.rates, contract.expiry
    with jax.numpy_rank_promotion("allow"):
        if isinstance(rates, CIR):
            # The rate has run from theta for as long as the contract lives, as it has for a forward start.
            centred = eqx.tree_at(lambda m: m.rates.r0, model, rates.theta)
            bond, asset = jnp.exp(centred.rates.square_root.log_laplace(1.0, t, start=t)), model.prepaid_forward(t)
            strike, call, options, bonds, shares = contract.replica()
            option = Fourier().option(centred, Claims(asset, strike * bond, call, t, t), check=False).value
            return nan_unless(
                floor is None or floor <= 0, guard(model, contract) * (options * option + bonds * bond + shares * asset)
            )

        deviation = safe_sqrt(rates.gaussian.state_moments(t)[0])
        low: Real = -_REACH
        if floor is not None:
            low = jnp.clip((floor - rates.theta) / jnp.maximum(deviation, 1e-30), -_REACH, _REACH)

        def weighted(share: Array) -> Array:
            z = low + share * (_REACH - low)
            moved = eqx.tree_at(lambda m: m.rates.r0, model, rates.theta + deviation * z)
            return (_REACH - low) * normal_pdf(z) * guarded_price(moved, contract, choose(model, contract, None))

        return weighted_sum(weighted, *gauss_legendre(128))

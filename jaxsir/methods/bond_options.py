"""These closed forms price bond forwards, bond futures and options on them.

The errata of Mellios (2001) are corrected. Throughout, the model and the contract's terms broadcast.
"""

import jax.numpy as jnp
from jax import Array

from jaxsir.contracts.bonds import BondForward, BondForwardOption, BondFutures, BondFuturesOption, BondOption
from jaxsir.core.types import Flag, Real
from jaxsir.methods.black import black, log_ratio
from jaxsir.models.base import Model
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.models.square_root import SquareRootProcess


def bond(model: Model, t: Real) -> Array:
    """Return today's price of the zero-coupon bond that pays 1 at t."""
    return jnp.exp(model.log_discount(t))


def gaussian_form(model: Model) -> GaussianFactors | None:
    """Return the model's rate as Gaussian factors, or None. A deterministic rate counts as one without volatility."""
    rates = model.short_rate.dynamics
    return rates.gaussian if rates.is_random else GaussianFactors(r0=0.0, a=0.0, eta=0.0, b0=0.0)


def forward_price(model: Model, contract: BondForward | BondFutures | BondFuturesOption) -> Array:
    """Return the forward price, for the contract's `delivery`, of the bond of its `maturity`."""
    return jnp.exp(model.log_discount(contract.maturity) - model.log_discount(contract.delivery))


def futures_price(model: Model, contract: BondFutures | BondFuturesOption) -> Array:
    """Return the bond's futures price, which is its forward price times a convexity adjustment."""
    rates = model.short_rate.dynamics
    convexity: Real = 0.0
    if rates.is_random:
        convexity, _ = rates.forward_distribution(contract.delivery, contract.maturity - contract.delivery)
    return forward_price(model, contract) * jnp.exp(convexity)


def spot_option(model: Model, contract: BondOption) -> Array:
    """Return the price of a `BondOption` under Gaussian or CIR rates."""
    return bond_option(model, contract.strike, contract.expiry, contract.maturity, contract.call)


def bond_option(model: Model, strike: Real, expiry: Real, maturity: Real, call: Flag) -> Array:
    """Return the price of an option on a zero-coupon bond under Gaussian or CIR rates. The arguments broadcast."""
    asset, cash, life = bond(model, maturity), strike * bond(model, expiry), maturity - expiry
    if (factors := gaussian_form(model)) is not None:
        return black(asset, cash, factors.state_variance(expiry, *factors.loadings(life)), call)
    process = model.short_rate.dynamics.square_root
    assert process is not None
    return square_root_option(process, asset, cash, expiry, life, call)


def square_root_option(
    process: SquareRootProcess, asset: Real, cash: Real, expiry: Real, life: Real, call: Flag
) -> Array:
    """Return the price of a bond option under a CIR rate plus any shift. The arguments broadcast.

    The bond is worth `asset` today and has `life` years left at the expiry. The strike is worth `cash` today.
    """
    distribution, loading = process.forward_state(expiry), process.bond_loading(life)
    is_random = (distribution.variance * loading**2 > 1e-28) & (cash > 0)
    distribution, loading = distribution.where(is_random), jnp.where(is_random, loading, 1.0)
    # At expiry the bond is its forward times exp(-loading (r - mean) - centred). It meets the strike at r = mean + gap.
    gap = (jnp.where(is_random, log_ratio(asset, cash), 0.0) - distribution.centred(loading)) / loading
    exercised = jnp.where(
        is_random, (gap >= 0) == call, jnp.heaviside(jnp.where(call, asset - cash, cash - asset), 0.5)
    )
    return jnp.where(is_random, cash * distribution.wing(loading, gap), 0.0) + exercised * jnp.where(
        call, asset - cash, cash - asset
    )


def forward_option(model: Model, contract: BondForwardOption) -> Array:
    """Return the price of an option on a bond forward under Gaussian rates."""
    factors, loadings = _factors_and_loadings(model, contract)
    asset, cash = bond(model, contract.maturity), contract.strike * bond(model, contract.delivery)
    return black(asset, cash, factors.state_variance(contract.expiry, *loadings), contract.call)


def futures_option(model: Model, contract: BondFuturesOption) -> Array:
    """Return the price of an option on a bond futures under Gaussian rates."""
    factors, loadings = _factors_and_loadings(model, contract)
    # The futures price is a martingale without discounting, and so drifts under the forward measure of the expiry.
    expected = futures_price(model, contract) * jnp.exp(factors.state_covariance(contract.expiry, *loadings))
    variance = factors.state_variance(contract.expiry, *loadings)
    return bond(model, contract.expiry) * black(expected, contract.strike, variance, contract.call)


def _factors_and_loadings(
    model: Model, contract: BondForwardOption | BondFuturesOption
) -> tuple[GaussianFactors, tuple[Array, Array]]:
    """Return the Gaussian factors, and the loadings on both of minus the log forward price at the option's expiry."""
    factors = gaussian_form(model)
    assert factors is not None
    return factors, factors.forward_loadings(contract.delivery - contract.expiry, contract.maturity - contract.delivery)

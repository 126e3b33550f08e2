"""Closed forms for bond forwards, bond futures and options on them. The errata of Mellios (2001) are corrected."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsir.contracts.bonds import BondForward, BondForwardOption, BondFutures, BondFuturesOption, BondOption
from jaxsir.core.types import Flag, Real
from jaxsir.methods.black import black, log_ratio
from jaxsir.models.base import Model
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.models.square_root import SquareRootProcess


def bond(model: Model, t: Real) -> Array:
    return jnp.exp(model.log_discount(t))


def gaussian_form(model: Model) -> GaussianFactors | None:
    """Deterministic rates count as Gaussian ones without noise."""
    rates = model.short_rate.dynamics
    return rates.gaussian if rates.is_random else GaussianFactors(r0=0.0, a=0.0, eta=0.0, b0=0.0)


def forward_price(model: Model, contract: BondForward | Any) -> Array:
    return jnp.exp(model.log_discount(contract.maturity) - model.log_discount(contract.delivery))


def futures_price(model: Model, contract: BondFutures | Any) -> Array:
    rates = model.short_rate.dynamics
    convexity = (
        rates.forward_distribution(contract.delivery, contract.maturity - contract.delivery)[0]
        if rates.is_random
        else 0.0
    )
    return forward_price(model, contract) * jnp.exp(convexity)


def spot_option(model: Model, contract: BondOption) -> Array:
    return bond_option(model, contract.strike, contract.expiry, contract.maturity, contract.call)


def bond_option(model: Model, strike: Real, expiry: Real, maturity: Real, call: Flag) -> Array:
    asset, cash, life = bond(model, maturity), strike * bond(model, expiry), maturity - expiry
    if (factors := gaussian_form(model)) is not None:
        return black(asset, cash, factors.state_variance(expiry, *factors.loadings(life)), call)
    process = model.short_rate.dynamics.square_root
    assert process is not None
    return square_root_option(process, asset, cash, expiry, life, call)


def square_root_option(
    process: SquareRootProcess, asset: Real, cash: Real, expiry: Real, life: Real, call: Flag
) -> Array:
    """The option on a bond worth `asset` today, at a strike worth `cash` today, under a CIR rate plus any shift."""
    law, loading = process.forward_state(expiry), process.bond_loading(life)
    live = (law.variance * loading**2 > 1e-28) & (cash > 0)
    law, loading = law.where(live), jnp.where(live, loading, 1.0)
    # At expiry the bond is its forward times exp(-loading (r - mean) - centred), and the strike where r - mean = gap.
    gap = (jnp.where(live, log_ratio(asset, cash), 0.0) - law.centred(loading)) / loading
    exercised = jnp.where(live, (gap >= 0) == call, jnp.heaviside(jnp.where(call, asset - cash, cash - asset), 0.5))
    return jnp.where(live, cash * law.wing(loading, gap), 0.0) + exercised * jnp.where(call, asset - cash, cash - asset)


def forward_option(model: Model, contract: BondForwardOption) -> Array:
    factors, loadings = _exposure(model, contract)
    asset, cash = bond(model, contract.maturity), contract.strike * bond(model, contract.delivery)
    return black(asset, cash, factors.state_variance(contract.expiry, *loadings), contract.call)


def futures_option(model: Model, contract: BondFuturesOption) -> Array:
    factors, loadings = _exposure(model, contract)
    # The futures price is a martingale without discounting, and so drifts under the forward measure of the expiry.
    expected = futures_price(model, contract) * jnp.exp(factors.state_covariance(contract.expiry, *loadings))
    variance = factors.state_variance(contract.expiry, *loadings)
    return bond(model, contract.expiry) * black(expected, contract.strike, variance, contract.call)


def _exposure(model: Model, contract: Any) -> tuple[GaussianFactors, tuple[Array, Array]]:
    factors = gaussian_form(model)
    assert factors is not None
    return factors, factors.forward_loadings(contract.delivery - contract.expiry, contract.maturity - contract.delivery)

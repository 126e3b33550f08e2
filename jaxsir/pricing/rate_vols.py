"""Black and normal volatilities of caps, floors and swaptions. A cap's is the flat one, shared by all its caplets."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsir.compiled.programs import program
from jaxsir.contracts.rates import CapOrFloor, Periodic, Swaption
from jaxsir.core.checks import Domain, as_real, common_shape, nan_unless, require
from jaxsir.core.meshes import on_any_mesh
from jaxsir.core.types import Flag, Real, RealLike
from jaxsir.methods.black import black
from jaxsir.methods.bond_options import bond
from jaxsir.methods.rate_options import schedule_of
from jaxsir.models import as_model
from jaxsir.models.base import Model
from jaxsir.numerics.roots import increasing_root
from jaxsir.numerics.special import normal_cdf, normal_pdf
from jaxsir.pricing.implied_vol import is_single
from jaxsir.pricing.prices import guard

SHIFT = Domain(lambda shift: abs(shift) <= 1, "a shift must be a decimal, such as 0.03")
_ROUNDINGS = 16  # a price carries one or two rounding errors of each bond, so this many are known to about a tenth


def black_vol(price: RealLike, model: Model | RealLike, contract: Periodic, shift: RealLike = 0.0) -> Array:
    """The lognormal volatility at which Black's formula gives `price`.

    Args:
        price: the contract's price, per unit of notional.
        model: a rate model, of which only today's curve is used.
        contract: a `Swaption`, or a `Cap` or `Floor`, which gets its flat volatility.
        shift: a number that is added to the strike and to the forward rates, which gives the shifted lognormal
            volatility.

    Returns:
        Volatilities as decimals. They are 0 where the time value is lost in the rounding of the bonds. They are NaN
        outside the no-arbitrage bounds, and where the strike or a forward rate is not positive after the shift.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.HullWhite(curve=0.03, kappa=0.1, eta=0.01)
        >>> swaption = js.Swaption(strike=0.03, expiry=2.0, tenor=5.0, period=1.0)
        >>> print(f"{js.black_vol(js.price(rates, swaption), rates, swaption):.4f}")
        0.2461
    """
    return _checked_vol(price, model, contract, shift, normal=False)


def normal_vol(price: RealLike, model: Model | RealLike, contract: Periodic) -> Array:
    """The volatility at which Bachelier's formula gives `price`.

    Args:
        price: the contract's price, per unit of notional.
        model: a rate model, of which only today's curve is used.
        contract: a `Swaption`, or a `Cap` or `Floor`, which gets its flat volatility.

    Returns:
        Volatilities as decimals: 0.01 is 100 basis points a year. They are 0 where the time value is lost in the
        rounding of the bonds, and NaN below that.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.HullWhite(curve=0.03, kappa=0.0, eta=0.01)
        >>> swaption = js.Swaption(strike=0.03, expiry=2.0, tenor=5.0, period=1.0)
        >>> print(f"{1e4 * js.normal_vol(js.price(rates, swaption), rates, swaption):.0f} bp")
        103 bp
    """
    return _checked_vol(price, model, contract, 0.0, normal=True)


def _checked_vol(price: RealLike, model: Model | RealLike, contract: Periodic, shift: RealLike, normal: bool) -> Array:
    """Check the arguments, and return the normal or the shifted lognormal volatility that gives the price."""
    if not isinstance(contract, CapOrFloor | Swaption):
        raise TypeError(f"contract is a {type(contract).__name__}: pass a Cap, Floor or Swaption, or use implied_vol.")
    single, price, model = is_single(price), as_real(price, "price"), as_model(model)
    shift = as_real(shift, "shift")
    require(SHIFT, shift=shift)
    common_shape(price=price.shape, model=model.shape, contract=contract.shape, shift=shift.shape)
    return _implied_rate_vol(normal, single, price, model, contract, shift)


class Strip(NamedTuple):
    """Options on rates, along the first axis: a cap's caplets, or a swaption's one option on the swap rate."""

    annuity: Float[Array, " options *batch"]
    forward: Float[Array, " options *batch"]
    expiry: Float[Array, " options *batch"]
    strike: Array
    call: Flag
    bonds: Float[Array, " options *batch"]
    """The size of the bonds whose difference is each option's payoff."""

    @classmethod
    def of(cls, model: Model, contract: Any, ndim: int = 0) -> "Strip":
        """Return the options of a cap, floor or swaption on the model's curve, with at least `ndim` batch axes."""
        start, end, live, _ = contract.schedule(max(ndim, schedule_of(model, contract).start.ndim - 1))
        annuity, floating = contract.accrual * bond(model, end), bond(model, start) - bond(model, end)
        bonds = bond(model, start) + bond(model, end)
        if not isinstance(contract, Swaption):
            return cls(live * annuity, floating / annuity, start, contract.strike, contract.pays_above, live * bonds)
        annuity, floating = (live * annuity).sum(0, keepdims=True), (live * floating).sum(0, keepdims=True)
        return cls(annuity, floating / annuity, start[:1], contract.strike, contract.payer, bonds.max(0, keepdims=True))

    def shifted(self, shift: Real) -> "Strip":
        """Return the strip with `shift` added to its forward rates and its strike."""
        return self._replace(forward=self.forward + shift, strike=self.strike + shift)

    def par_rate(self) -> Array:
        """Return the at-the-money strike, which is the mean of the forward rates weighted by their annuities."""
        return (self.annuity * self.forward).sum(0) / self.annuity.sum(0)

    def intrinsic(self) -> Array:
        """Return the value of all the options together at a volatility of zero."""
        gain = jnp.where(self.call == (self.forward >= self.strike), jnp.where(self.call, 1.0, -1.0), 0.0)
        return (self.annuity * gain * (self.forward - self.strike)).sum(0)

    def time_value(self, vol: Real, normal: bool) -> Array:
        """Return the time value of all the options together, by Bachelier's formula if `normal` and else by Black's."""
        above, live = self.forward >= self.strike, self.expiry > 0
        deviation = vol * jnp.sqrt(jnp.where(live, self.expiry, 1.0))
        if normal:
            d = jnp.where(above, -1.0, 1.0) * (self.forward - self.strike) / deviation
            each = deviation * (d * normal_cdf(d) + normal_pdf(d))
        else:
            each = black(self.forward, self.strike, deviation**2, ~above)
            each = nan_unless((self.forward > 0) & (self.strike > 0), each)
        return (self.annuity * jnp.where(live, each, 0.0)).sum(0)

    def exposure(self, vol: Real, normal: bool) -> Array:
        """Return the size of the terms that cancel in a model's price, whose rounding the price therefore carries.

        Out of the money the bonds are weighted by the chance N(-d) of exercise, which magnifies the rounding of d.
        """
        distance = self.forward - self.strike if normal else jnp.log(self.forward / self.strike)
        d = jnp.fmin(jnp.abs(distance) / (vol * jnp.sqrt(self.expiry)), 40.0)
        weight = jnp.where(self.call == (self.forward >= self.strike), 1.0, normal_cdf(-d) * (1 + d**2 / 2))
        return (self.bonds * weight).sum(0)


@functools.partial(program, fixed=2)
@on_any_mesh
def _implied_rate_vol(
    normal: bool, single: bool, price: Array, model: Model, contract: Periodic, shift: Array
) -> Array:
    """Return the flat volatility that gives the price: 0 if the time value is lost in rounding, NaN if there is none.

    It is Bachelier's if `normal`, and otherwise Black's. `single` says that the price was rounded to float32. The
    arguments broadcast.
    """
    with jax.numpy_rank_promotion("allow"):
        strip = Strip.of(model, contract, max(price.ndim, shift.ndim)).shifted(shift)
        target = nan_unless(SHIFT.holds(shift), guard(model, contract) * (price - strip.intrinsic()))
        low, high = jnp.full_like(target, -25.0), jnp.full_like(target, 4.0)  # the bracket of ln(vol)
        most = strip.time_value(jnp.exp(high), normal)
        solvable = (target > strip.time_value(jnp.exp(low), normal)) & (target < most)

        def excess(log_vol: Array) -> Array:
            value = jnp.maximum(strip.time_value(jnp.exp(log_vol), normal), jnp.finfo(target.dtype).tiny)
            # The slope of the logarithm of their ratio would be compiled to one with their product, which underflows.
            return jnp.where(solvable, jnp.log(value) - jnp.log(jnp.where(solvable, target, 1.0)), log_vol)

        vol = jnp.exp(increasing_root(excess, jnp.full_like(target, -4.0 if normal else -1.0), low, high))
        limits = jnp.finfo(jnp.float32 if single else target.dtype)
        rounding = _ROUNDINGS * limits.eps * (strip.bonds.sum(0) + jnp.abs(price))
        price_error = _ROUNDINGS * (limits.eps * (strip.exposure(vol, normal) + jnp.abs(price)) + limits.tiny)
        resolved = solvable & (target > price_error)
        valid = (target >= -rounding) & (target < most - jnp.where(resolved, price_error, 0.0)) & (most > 0)
        return nan_unless(valid, jnp.where(resolved, vol, 0.0))


@functools.partial(program, fixed=1)
@on_any_mesh
def price_at_vol(normal: bool, vol: Array, model: Model, contract: Periodic, shift: Array) -> Array:
    """Return the price of a cap, floor or swaption at a flat volatility: Bachelier's if `normal`, else Black's."""
    with jax.numpy_rank_promotion("allow"):
        strip = Strip.of(model, contract, vol.ndim).shifted(shift)
        return strip.intrinsic() + strip.time_value(vol, normal)


@program
@on_any_mesh
def par_rate(model: Model, contract: Periodic) -> Array:
    """Return the at-the-money strike of a cap, floor or swaption on the model's curve."""
    with jax.numpy_rank_promotion("allow"):
        return Strip.of(model, contract).par_rate()

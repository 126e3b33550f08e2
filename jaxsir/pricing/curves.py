"""What a model says about each date: discount factors, zero rates, forwards and the distribution of the stock."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsir.compiled.programs import program
from jaxsir.core.caller import warn_caller
from jaxsir.core.checks import POSITIVE, TIME, as_real, common_shape, is_traced, nan_unless, require
from jaxsir.core.meshes import on_any_mesh
from jaxsir.core.types import RealLike
from jaxsir.methods.base import unrepresented
from jaxsir.methods.black import black
from jaxsir.methods.fourier import Fourier
from jaxsir.methods.rows import for_each_model
from jaxsir.models import as_model
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.multi_asset import MultiAsset


def discount(model: Model | RealLike, t: RealLike) -> Array:
    """The price of a zero-coupon bond that pays 1 at `t`.

    Args:
        model: an equity model, a rate model, or a number for a constant rate.
        t: the time, in years from today.

    Returns:
        The discount factors, in the shape to which the model and `t` broadcast.

    Examples:
        >>> import jaxsir as js
        >>> print(js.discount(0.05, [1.0, 2.0]).round(6))
        [0.951229 0.904837]
    """
    return _at_times(_discount, model, t)


def zero_rate(model: Model | RealLike, t: RealLike) -> Array:
    """The yield of a zero-coupon bond that pays at `t`. At t = 0 it is the short rate.

    Args:
        model: an equity model, a rate model, or a number for a constant rate.
        t: the time, in years from today.

    Returns:
        Continuously compounded decimals, in the shape to which the model and `t` broadcast.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
        >>> print(js.zero_rate(rates, [0.0, 10.0]).round(5))
        [0.03    0.03787]
    """
    return _at_times(_zero_rate, model, t)


def forward(model: EquityModel, t: RealLike) -> Array:
    """The forward price of the stock for delivery at `t`.

    Under `CashDividends` it is the spot less their value, over the discount factor, and not below zero. A stock that
    may run out pays less than that and has a higher forward. If by more than about 1e-4 of the spot, the result comes
    with a warning, or is NaN under `jit` or `vmap`.

    Args:
        model: an equity model.
        t: the time, in years from today.

    Returns:
        In the currency of the spot, and in the shape to which the model and `t` broadcast.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(f"{js.forward(model.replace(dividend=0.02), 1.0):.4f}")
        103.0455
    """
    value = _at_times(_forward, with_stock(model, "forward"), t)
    if model.cash_dividends is None:
        return value
    unreliable = _at_times(_shortfall, model, t) > 1e-4
    if is_traced(unreliable):
        return nan_unless(~unreliable, value)
    if unreliable.any():
        warn_caller(
            f"{unreliable.sum()} of {unreliable.size} forwards are too low, since the stock may fall below its "
            "dividends. The right one is the price of a European of strike 0, over the discount factor.",
            RuntimeWarning,
        )
    return value


def characteristic_function(model: EquityModel, u: RealLike, t: RealLike) -> Array:
    """E[exp(i u ln S_t)] under the t-forward measure.

    Args:
        model: an equity model.
        u: the frequency, per unit of ln S. It may be complex.
        t: the time, in years from today.

    Returns:
        Complex values. They are NaN where the moment of order -Im u is infinite.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(f"{js.characteristic_function(model, -1j, 1.0).real:.4f}")  # the forward
        105.1271
    """
    if not with_stock(model, "characteristic_function").has_transform:
        hint = " With rho_sr=None, which declares independence, it has." if model.is_correlated else ""
        raise ValueError(f"{model.label} has no characteristic function in closed form.{hint}")
    if reason := unrepresented(model, Fourier.represents):
        raise ValueError(f"The characteristic function of {model.label} is not known: {reason}.")
    return _at_times(_characteristic_function, model, t, u=jnp.asarray(u))


def local_vol(model: EquityModel, t: RealLike, spot: RealLike) -> Array:
    """The volatility of a `LocalVol` at the time `t`, if the stock is then at `spot`.

    Args:
        model: a `LocalVol`.
        t: the time, in years from today.
        spot: a price of the stock.

    Returns:
        Volatilities as decimals, in the shape to which the arguments broadcast.

    Examples:
        >>> import jaxsir as js
        >>> model = js.LocalVol(spot=100.0, times=[1.0], levels=[80.0, 125.0], vols=[[0.3, 0.2]], rates=0.05)
        >>> print(js.local_vol(model, 0.5, [50.0, 100.0]).round(4))
        [0.3  0.25]
    """
    if with_stock(model, "local_vol").equity_dynamics.surface is None or model.equity_dynamics.factors:
        raise ValueError(
            f"{model.label} has no local volatility. Pass a LocalVol, as from calibrate('local-vol', ...)."
        )
    spot = as_real(spot, "spot")
    require(POSITIVE, spot=spot)
    return _at_times(_local_vol, model, t, spot=spot)


def with_stock(model: Model, verb: str) -> EquityModel:
    """Return the model, or raise an error that names the verb if it has no stock."""
    if isinstance(model, MultiAsset):
        raise ValueError(f"{verb} needs one stock, and a MultiAsset has several. Pass one of its .assets.")
    if not isinstance(model, EquityModel):
        raise ValueError(f"{verb} needs a stock: pass BlackScholes(...) or Heston(...), not a rate model.")
    return model


def _at_times(formula: Callable[..., Array], model: Model | RealLike, t: RealLike, **others: RealLike) -> Array:
    """Check the times t, and return `formula(model, t, **others)` from a compiled program."""
    t = as_real(t, "t")
    require(TIME, t=t)
    return _guarded(formula, as_model(model), t, others)


@functools.partial(program, fixed=1)
@on_any_mesh
def _guarded(formula: Callable[..., Array], model: Model, t: Array, others: dict[str, Array]) -> Array:
    """Return `formula(model, t, **others)` in the broadcast shape, with NaN where the model or t is invalid."""
    shape = common_shape(model=model.shape, t=t.shape, **{name: x.shape for name, x in others.items()})
    with jax.numpy_rank_promotion("allow"):
        value = nan_unless(model.is_valid() & TIME.holds(t), formula(model, t, **others))
    return jnp.broadcast_to(value, shape)


def _discount(model: Model, t: Array) -> Array:
    """Return the discount factor to t."""
    return jnp.exp(model.log_discount(t))


def _zero_rate(model: Model, t: Array) -> Array:
    """Return the continuously compounded yield to t, which is the short rate at t = 0."""
    today = t == 0
    # The forward rate at t/2 has the value and the slope of the yield at 0.
    _, slope = jax.jvp(model.log_discount, (jnp.where(today, t / 2, 0.0),), (jnp.ones_like(t),))
    return -jnp.where(today, slope, model.log_discount(t) / jnp.where(today, 1.0, t))


def _forward(model: EquityModel, t: Array) -> Array:
    """Return the forward price from the spot less the value of its cash dividends, which is floored at zero."""
    net_spot = model.spot - model.dividends_worth(t)
    return jnp.where(net_spot < 0, 0.0, net_spot) * jnp.exp(model.log_carry(t) - model.log_discount(t))


def _shortfall(model: EquityModel, t: Array) -> Array:
    """Return how far `_forward` is too low because the stock may fall below its dividends, as a share of the spot.

    The shortfall is approximated by an option on the stock whose strike is the value of the dividends.
    """

    def one(model: Any, _: object, t: Float[Array, " times"]) -> Float[Array, " times"]:
        """Return one model's shortfall at each time, as a put on the stock struck at the dividends' value."""
        dates, equity, worth = model.dividend.times, model.equity_dynamics, model.dividends_worth(t)
        if equity.surface is not None:
            variances = equity.typical_surface.variance_at(dates, model.spot / 2)
        else:
            variances = (model if model.has_custom_transform else equity).cumulant(dates).spread()
        shares = jnp.diff(model.dividends_worth(dates), prepend=0.0) / jnp.where(worth > 0, worth, 1.0)[:, None]
        shares *= model.dividend.due_by(t)
        variance = jnp.einsum("ti,ij,tj->t", shares, jnp.minimum(variances, variances[:, None]), shares)
        return black(model.spot, worth, variance, worth > model.spot) / model.spot

    return for_each_model(one, jax.lax.stop_gradient(model), (), jax.lax.stop_gradient(t))


def _local_vol(model: EquityModel, t: Array, spot: Array) -> Array:
    """Return the local volatility at the times t and the stock prices `spot`, which broadcast against the model."""

    def one(model: Any, _: object, points: tuple[Array, Array]) -> Array:
        return model.equity_dynamics.surface.at(points[0], jnp.log(points[1])[:, None])[:, 0]

    return nan_unless(POSITIVE.holds(spot), for_each_model(one, model, (), (t, spot)))


def _characteristic_function(model: EquityModel, t: Array, u: Array) -> Array:
    """Return E[exp(i u ln S_t)] under the t-forward measure, or NaN where the moment of order -Im u is infinite."""
    z, cumulant = 1j * u, model.cumulant(t)
    return nan_unless(
        cumulant.bound(jax.lax.stop_gradient(z.real)) < jnp.inf,
        jnp.exp(z * model.log_forward(t) + cumulant(z)),
    )

"""Black's implied volatility."""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxsir.compiled.programs import program
from jaxsir.core.caller import warn_caller
from jaxsir.core.checks import (
    NONNEGATIVE,
    POSITIVE,
    TIME,
    as_flag,
    as_real,
    common_shape,
    is_traced,
    nan_unless,
    require,
)
from jaxsir.core.meshes import on_any_mesh
from jaxsir.core.types import FlagLike, RealLike
from jaxsir.methods.integral_equation.puts import BLOCK
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.numerics.batches import in_blocks, in_chunks
from jaxsir.numerics.derivatives import on_derivative
from jaxsir.numerics.elementary import log, once, polynomial
from jaxsir.numerics.special import mills_ratio, normal_cdf
from jaxsir.pricing.american_vol import DividendOption, american_vol, dividend_vol

if TYPE_CHECKING:
    import polars as pl

TABLE_CHUNK = 2048  # the rows of a table that are inverted at a time
_ROOT_2PI = math.sqrt(2 * math.pi)
_SINGLE = jnp.dtype("float32")
_ROUNDINGS = 32  # a price carries a few rounding errors, so a time value of this many is known to about a tenth
_QUOTED_ROUNDING = 1e-4  # how far a rounded forward may be off, as a share of the spot
_CURVE_RANGE = 0.03  # how far the zero rate to an ex-date may be from the one to the expiry
_DOMAINS = {"forward": POSITIVE, "discount": POSITIVE, "strike": NONNEGATIVE, "expiry": TIME, "spot": POSITIVE}


def implied_vol(
    price: RealLike,
    *,
    forward: RealLike,
    discount: RealLike,
    strike: RealLike,
    expiry: RealLike,
    call: FlagLike = True,
    american: bool = False,
    spot: RealLike | None = None,
    dividends: CashDividends | None = None,
) -> Array:
    """The volatility at which Black's formula, on `forward` and `discount`, gives `price`.

    All arguments but `american` broadcast. The result is 0 within rounding of the intrinsic value. It is NaN below
    that, within rounding of the upper bound or above it, and at expiry 0. Elsewhere it is as accurate as the price
    determines it, and is differentiated implicitly.

    Args:
        price: today's price of the option.
        forward: the stock's forward price, for delivery at the expiry.
        discount: today's value of 1 paid at the expiry.
        strike: the strike, in the currency of the price.
        expiry: the time to expiry, in years from today.
        call: true for a call and false for a put.
        american: the price is that of an `American`, under the constant rate and dividend yield that `spot`, `forward`
            and `discount` imply. The intrinsic value is then the price at a volatility of zero. An option that is worth
            only its exercise today has that price over a range of volatilities, of which 0 is the least.
        spot: today's price of the stock. It is needed with `american`, unless there are `dividends`.
        dividends: `CashDividends`. The result is then the constant volatility of `BlackScholes` with those dividends
            and the constant rate of `discount`, as accurate as `FiniteDifference()`. `forward` is net of the dividends,
            and implies the spot if that is left out. Beside `spot` it may also be spot / discount. Any other forward
            contradicts them, and is an error. A price that the grid cannot resolve gives NaN and a warning.

    Returns:
        Volatilities as decimals: 0.2 is 20% a year.

    Examples:
        >>> import jaxsir as js
        >>> print(f"{js.implied_vol(7.965567455, forward=100.0, discount=1.0, strike=100.0, expiry=1.0):.8f}")
        0.20000000
        >>> dividends = js.CashDividends(times=[80 / 365], amounts=[3.0])
        >>> model, t = js.BlackScholes(spot=100.0, sigma=0.3, rates=0.03, dividend=dividends), 90 / 365
        >>> terms = {"forward": js.forward(model, t), "discount": js.discount(model, t), "strike": 90.0, "expiry": t}
        >>> price = js.price(model, js.American(strike=90.0, expiry=t))
        >>> print(f"{js.implied_vol(price, **terms, american=True, spot=100.0, dividends=dividends):.4f}")
        0.3000
    """
    if not isinstance(american, bool | np.bool_):
        raise ValueError(f"american is {american!r}: it must be True or False. Invert each style in a call of its own.")
    if dividends is not None and not isinstance(dividends, CashDividends):
        raise TypeError(
            f"dividends is of type {type(dividends).__name__}: pass CashDividends(times=..., amounts=...). "
            "A dividend yield needs no argument, since the forward holds it."
        )
    if american and spot is None and dividends is None:
        raise ValueError("american=True needs spot=, since the value of exercising today depends on it.")
    given = {"price": price, "forward": forward, "discount": discount, "strike": strike, "expiry": expiry}
    arrays = {name: as_real(value, name) for name, value in given.items()}
    arrays["call"] = as_flag(call, "call")
    if spot is not None and (american or dividends is not None):
        arrays["spot"] = as_real(spot, "spot")
    for name in (name for name in _DOMAINS if name in arrays):
        require(_DOMAINS[name], **{name: arrays[name]})
    shapes = {name: value.shape for name, value in arrays.items()}
    common_shape(**shapes, **({} if dividends is None else {"dividends": dividends.shape}))
    if (american or dividends is not None) and not jax.config.read("jax_enable_x64"):
        raise ValueError(f"{'american=True' if american else 'dividends='} needs float64. Unset JAX_ENABLE_X64.")
    single = any(map(is_single, (price, forward, discount)))
    if dividends is None:
        return _implied_vol(single, bool(american), *arrays.values())
    if american and is_traced((dividends, arrays)):
        on_derivative(2, _warn_of_second_derivatives, (dividends, arrays))
    vols, *checks = _vol_under_dividends(single, bool(american), dividends, *arrays.values())
    _report_dividend_checks(arrays["forward"], *checks)
    return vols


def _warn_of_second_derivatives() -> None:
    """Warn that American volatilities under cash dividends have second derivatives of NaN."""
    warn_caller(
        "The second derivatives of an American option's implied volatility under cash dividends are NaN, because the "
        "grid gives none for its price. Take differences of first derivatives instead.",
        RuntimeWarning,
    )


def _report_dividend_checks(forward: Array, expected: Array, contradictory: Array, unresolved: Array) -> None:
    """Raise for a forward that contradicts the dividends, and warn of unresolved prices. Traced ones stay NaN.

    `expected` is the forward that the dividends imply. The last two arguments are flags in the shape of the prices.
    """
    if not isinstance(contradictory, jax.core.Tracer) and (flags := np.asarray(contradictory)).any():
        at, values = np.flatnonzero(flags)[0], ""
        if not is_traced((forward, expected)):
            given, implied = (np.broadcast_to(x, flags.shape).flat[at] for x in (forward, expected))
            values = f" It is {given:.6g}, and they give {implied:.6g}."
        raise ValueError(
            f"forward contradicts spot, discount and dividends.{values} Pass that forward, or leave out spot so that "
            "the forward implies it."
        )
    if not isinstance(unresolved, jax.core.Tracer) and (flags := np.asarray(unresolved)).any():
        warn_caller(
            f"{flags.sum()} of {flags.size} implied volatilities are NaN: under cash dividends their prices are too "
            "near a no-arbitrage bound for the grid to determine them. Use options nearer the money.",
            RuntimeWarning,
        )


def table_vols(
    prices: Float[np.ndarray, " rows"], table: "pl.DataFrame | Mapping[str, ArrayLike]"
) -> Float[np.ndarray, " rows"]:
    """Return `implied_vol` for each row of a table with the columns forward, discount, strike, expiry and call."""
    terms = {name: np.asarray(table[name]) for name in ("forward", "discount", "strike", "expiry", "call")}
    return in_chunks(lambda price, terms: implied_vol(price, **terms), TABLE_CHUNK, prices, terms)


def prepare_table_vols() -> None:
    """Compile the one program that `table_vols` uses for tables of every length."""
    ones = np.ones(1)
    table_vols(ones / 2, {"forward": ones, "discount": ones, "strike": ones, "expiry": ones, "call": ones > 0})


def is_single(value: object) -> bool:
    """Return whether a value is in float32, whose rounding it keeps when it is converted to float64."""
    return getattr(value, "dtype", None) is _SINGLE


@functools.partial(program, fixed=2)
@on_any_mesh
def _implied_vol(single: bool, american: bool, *arrays: Array) -> Array:
    """Return the implied volatilities of options without cash dividends, a block at a time.

    The arrays broadcast. They are the price, forward, discount factor, strike, expiry and call flag, and then the spot
    if `american`. `single` says that the inputs were rounded to float32.
    """
    resolution = _ROUNDINGS * float(jnp.finfo(_SINGLE if single else arrays[0].dtype).eps)
    if american:
        return in_blocks(functools.partial(_american_vol, resolution), *arrays, size=BLOCK)
    return in_blocks(functools.partial(_european_vol, resolution), *arrays)


@functools.partial(program, fixed=2)
@on_any_mesh
@jax.numpy_rank_promotion("allow")
def _vol_under_dividends(single: bool, american: bool, dividends: CashDividends, *arrays: Array) -> tuple[Array, ...]:
    """Return the implied volatilities under cash dividends, followed by three arrays that check them.

    Those are the forwards that the dividends imply, flags on the given forwards that contradict them, and flags on the
    prices that the grid cannot resolve. All results have the broadcast shape.

    The arrays are the price, forward, discount factor, strike, expiry and call flag, and then the spot if it is given.
    `single` says that the inputs were rounded to float32.
    """
    resolution = _ROUNDINGS * float(jnp.finfo(_SINGLE if single else arrays[0].dtype).eps)
    shape = jnp.broadcast_shapes(dividends.shape, *(x.shape for x in arrays))
    price, forward, discount, strike, expiry, call, *spots = (jnp.broadcast_to(x, shape) for x in arrays)
    terms = forward, discount, strike, expiry, *spots
    valid = jnp.stack([POSITIVE.holds(x) for x in terms]).all(0) & dividends.is_valid()
    forward, discount, strike, expiry, *spots = (jnp.where(valid, x, 1.0) for x in terms)
    rate, times = -jnp.log(discount) / expiry, jnp.broadcast_to(dividends.times, (*shape, dividends.times.shape[-1]))
    amounts = jnp.where(dividends.due_by(expiry), dividends.amounts, 0.0)
    each_worth = amounts * jnp.exp(-rate[..., None] * times)
    worth = each_worth.sum(-1)
    spot = spots[0] if spots else discount * forward + worth

    # A curve values the dividends slightly differently from the constant rate, so they are scaled to keep its forward.
    stated = spot - discount * forward  # the dividends' present value, according to the given forward
    rounding, has_dividends = _QUOTED_ROUNDING * spot, worth > 0
    gross = abs(stated) <= jnp.where(has_dividends, jnp.minimum(rounding, worth / 2), rounding)
    net = abs(stated - worth) <= rounding + _CURVE_RANGE * (each_worth * times).sum(-1)
    scale = jnp.where(
        net & ~gross & has_dividends, jnp.maximum(stated, 0.0) / jnp.where(has_dividends, worth, 1.0), 1.0
    )
    contradictory, valid = valid & ~(gross | net), valid & (gross | net)

    # Black's volatility on the net forward starts the search, and is the answer if no dividend is due.
    net_forward = jnp.where(has_dividends, (spot - scale * worth) / discount, forward)
    black_terms = price, net_forward, discount, strike, expiry, call
    plain = black = _european_vol(resolution, *black_terms)
    if american:
        plain = _american_vol(resolution, *black_terms, spot)
    options = DividendOption(spot, strike, expiry, rate, call, times, scale[..., None] * amounts)
    vols, unresolved = dividend_vol(resolution, american, options, price, black, valid & has_dividends)
    vols = nan_unless(valid, jnp.where(has_dividends, vols, plain))
    return vols, (spot - worth) / discount, contradictory, unresolved


@jax.numpy_rank_promotion("allow")
def _american_vol(resolution: float, *arrays: Array) -> Array:
    """Return the implied volatilities of American options, starting each search from Black's volatility.

    The arrays broadcast. They are the price, forward, discount factor, strike, expiry, call flag and spot.
    """
    european = _european_vol(resolution, *lax.stop_gradient(arrays[:-1]))
    return american_vol(resolution, european, *jnp.broadcast_arrays(*arrays))


def _european_vol(resolution: float, *arrays: Array) -> Array:
    """Return Black's implied volatilities: 0 for a price without time value, and NaN for one outside its bounds.

    The arrays broadcast. They are the price, forward, discount factor, strike, expiry and call flag. `resolution` is
    the relative rounding error of the prices.
    """
    price, forward, discount, strike, expiry, call = jnp.broadcast_arrays(*arrays)
    # At the money two kinks cancel, so both must take the same side for the derivatives to be right.
    above = forward >= strike
    intrinsic = jnp.where(call == above, jnp.where(above, forward - strike, strike - forward), 0.0)
    time_value = price / discount - intrinsic
    # In the money a price has the rounding of forward and strike. Otherwise it is exact until it underflows.
    larger, smaller = jnp.maximum(forward, strike), jnp.minimum(forward, strike)
    rounding = larger * jnp.where(intrinsic > 0, resolution, 2 * jnp.finfo(price.dtype).tiny)
    valid = POSITIVE.holds(forward) & POSITIVE.holds(discount) & POSITIVE.holds(strike) & POSITIVE.holds(expiry)
    valid &= (time_value >= -rounding) & (price < discount * jnp.where(call, forward, strike))
    valid &= time_value < smaller - jnp.maximum(rounding, resolution * smaller)
    solvable = valid & (time_value > rounding)
    forward, strike = jnp.where(solvable, forward, 1.0), jnp.where(solvable, strike, 1.0)
    x = jnp.where(above, -1.0, 1.0) * log(forward / strike)
    beta = jnp.where(solvable, time_value, 0.1) / jnp.sqrt(forward * strike)
    deviation = _deviation(x, beta)
    volatility = jnp.where(solvable, deviation / jnp.sqrt(jnp.where(solvable, expiry, 1.0)), 0.0)
    return nan_unless(valid, volatility)


def _vega(x: Array, s: Array) -> Array:
    """Return the derivative of the normalised Black price in s = sigma sqrt(t), at the log-moneyness x."""
    return jnp.exp(-((x / s) ** 2) / 2 - s**2 / 8) / _ROOT_2PI


def _guess(x: Array, beta: Array, depth: Array) -> Array:
    """Return a first guess of s = sigma sqrt(t) for the normalised price beta at the log-moneyness x <= 0.

    The guess is the s of Bachelier's model, which is the limit for small s, with its first correction. There (x/s)^2
    depends on ln(1 + |x|/beta) alone. The rational function is a least-squares fit, good to 0.1%. `depth` is -ln(beta).
    """
    size = once(jnp.maximum(log(beta - x) + depth, 0.0))
    numerator = polynomial([2 * math.pi, 0.927144, 0.143094, 0.00750858], size)
    spread = numerator / polynomial([1, 0.148152, 0.0149308], size)
    s = jnp.sqrt(spread) * jnp.where(size > 1e-3, -x, beta) / jnp.where(size > 1e-3, size, 1.0)
    return s + s**3 * spread / (8 * size**2 + 24 * spread)


@jax.custom_jvp
def _deviation(x: Array, beta: Array) -> Array:
    """Return the s = sigma sqrt(t) at which the normalised price b(s) is beta, for a log-moneyness x <= 0.

    As in Jaeckel (2015), b = exp(x/2) N(x/s + s/2) - exp(-x/2) N(x/s - s/2). Its slope is log-concave in s, so both b
    and its distance to the upper bound are log-concave. Householder's third-order method works on the logarithm of b,
    or of that distance when it is small. Two steps are enough for usual prices. x and beta have one shape.
    """
    bound = jnp.exp(x / 2)
    low = beta < 0.8 * bound
    target = jnp.where(low, beta, jnp.maximum(bound - beta, bound * jnp.finfo(x.dtype).eps))
    # Both quantities are below exp(-(x/s)^2/2 - s^2/8), which equals the target at two values of s.
    depth = once(-log(target))
    large = 2 * jnp.sqrt(depth + jnp.sqrt(jnp.maximum(depth**2 - x**2 / 4, 0.0)))
    start = jnp.where(low, jnp.maximum(-2 * x / large, _guess(x, beta, depth)), large)
    precision = 4 * jnp.finfo(x.dtype).eps ** (1 / 4)  # each step raises the error to the fourth power

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Return the count, s after one Householder step, and whether any element still moves."""
        count, s, _ = carry
        inverse = 1 / s
        h, side = x * inverse, jnp.where(low, 1.0, -1.0)
        near = -side * (h + s / 2)
        # `ratio` is b, or its distance to the bound, over the slope of b. It cannot underflow however small b is.
        mirrored = _ROOT_2PI * jnp.exp(jnp.minimum(near, 0.0) ** 2 / 2)
        first = jnp.where(near < 0, mirrored, 0.0) + jnp.where(near < 0, -1.0, 1.0) * mills_ratio(jnp.abs(near))
        ratio = once(first - side * mills_ratio(s / 2 - h))
        excess = once(depth + log(ratio / _ROOT_2PI) - h**2 / 2 - s**2 / 8)
        newton = -side * ratio * excess
        # These are the second and third derivatives over the first, times powers of Newton's step.
        second = newton * (h**2 * inverse - s / 4) + excess
        third = second * (second + excess) - newton**2 * (3 * (h * inverse) ** 2 + 0.25)
        factor = (1 + second / 2) / jnp.maximum(1 + second + third / 6, 0.1)
        change = jnp.where(ratio > 0, newton * jnp.clip(factor, 0.5, 2.0), 0.0)  # else s is below the rounding error
        return count + 1, s + change, (jnp.abs(change) > precision * s + jnp.finfo(x.dtype).eps).any()

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        count, _, is_moving = carry
        return is_moving & (count < 40)

    return lax.while_loop(unfinished, step, (jnp.array(0), start, jnp.array(True)))[1]


@_deviation.defjvp
def _deviation_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return s and its tangent, by implicit differentiation of b(s) = beta."""
    # `implicit_root` would differentiate b term by term. The densities then cancel only to rounding, which costs digits
    # at a small s, so the slopes are written in closed form.
    (x, beta), (dx, dbeta) = primals, tangents
    s = _deviation(x, beta)
    slope_in_x = (jnp.exp(x / 2) * normal_cdf(x / s + s / 2) + jnp.exp(-x / 2) * normal_cdf(x / s - s / 2)) / 2
    return s, (dbeta - slope_in_x * dx) / _vega(x, s)

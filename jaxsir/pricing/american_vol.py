"""The constant volatility that gives a price where Black's formula fails: under early exercise or cash dividends."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.contracts.stock import American, European
from jaxsir.core.checks import POSITIVE, nan_unless
from jaxsir.methods.finite_difference.method import FiniteDifference
from jaxsir.methods.integral_equation.puts import Put
from jaxsir.models.equity.black_scholes import BlackScholes
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.numerics.batches import map_elementwise
from jaxsir.numerics.devices import map_pieces
from jaxsir.numerics.roots import implicit_root
from jaxsir.numerics.secants import SecantSearch, TimeValueTarget

_MOST_DEVIATION = 40.0  # sigma sqrt(t), at which a European price is its bound
_MOST_ON_THE_GRID = 6.0  # the largest sigma sqrt(t) that is sought under cash dividends
_VOL_POINT = 0.01


def american_vol(resolution: float, european: Array, *arrays: Array) -> Array:
    """Return the implied volatilities of American options under a constant rate and dividend yield.

    The result is 0 where a price has no time value, and NaN where it is outside its bounds or the search fails.

    Args:
        resolution: the relative rounding error of the prices.
        european: each price's volatility by Black's formula. It is an upper bound, and starts the search.
        arrays: the price, forward, discount factor, strike, expiry, call flag and spot, in the shape of `european`.
    """
    price, forward, discount, strike, expiry, call, spot = arrays
    terms = forward, discount, strike, expiry, spot
    valid = jnp.stack([POSITIVE.holds(x) for x in terms]).all(0)
    forward, discount, strike, expiry, spot = (jnp.where(valid, x, 1.0) for x in terms)
    rate, dividend_yield = -jnp.log(discount) / expiry, jnp.log(spot / (discount * forward)) / expiry
    put = Put.of(spot, strike, expiry, rate, dividend_yield, call)

    least, most = put.at_zero_volatility(), put.strike * jnp.maximum(jnp.exp(-put.r * expiry), 1.0)
    size, tiny = jnp.maximum(jnp.maximum(spot, strike), least), 2 * jnp.finfo(price.dtype).tiny
    rounding = size * jnp.where(least > 0, resolution, tiny)
    valid &= (price >= least - rounding) & (price < most * (1 - resolution)) & ~put.is_unreliable
    solvable = valid & (price > least + rounding)
    starts_flat = put.can_gain & (least > 0) & (least <= put.strike - put.spot)
    target = lax.stop_gradient(
        TimeValueTarget(price - least, jnp.maximum(rounding, resolution * price) / 8, starts_flat)
    )
    # An ordinary put stands in for one without a solution, so that its derivatives are finite.
    ordinary = 1.0, 1.0, 1.0, 0.05, 0.0
    put = Put(*(jnp.where(solvable, x, stand_in) for x, stand_in in zip(put, ordinary, strict=True)))
    unit = lax.stop_gradient(lax.rsqrt(put.t))

    def solve(put: Put, least: Array, start: Array) -> Array:
        """Return the volatilities at which the puts reach their target time values above `least`, or NaN."""

        def step(carry: tuple[Array, SecantSearch]) -> tuple[Array, SecantSearch]:
            count, search = carry
            time_value = put.price(search.x) - least
            return count + 1, search.after(time_value, target, _MOST_DEVIATION * unit, 1e-9)

        first = jnp.array(0), SecantSearch.start(start, ~solvable)
        found = lax.while_loop(lambda carry: (carry[0] < 100) & ~carry[1].done.all(), step, first)[1]
        return jnp.where(found.done, found.x, jnp.nan)

    start = jnp.where(solvable & (european > 0), european, unit)
    sigma = implicit_root(_put_residual, solve(*lax.stop_gradient((put, least, start))), (put, price))
    return nan_unless(valid, jnp.where(solvable, sigma, 0.0))


def _put_residual(sigma: Array, quote: tuple[Put, Array]) -> Array:
    """Return the price of each put at the volatility `sigma`, less its quoted price."""
    put, price = quote
    return put.price(sigma) - price


class DividendOption(NamedTuple):
    """Options on a stock with cash dividends, under a constant rate.

    The amounts of dividends after the expiry are zero.
    """

    spot: Float[Array, "*options"]
    strike: Float[Array, "*options"]
    expiry: Float[Array, "*options"]
    rate: Float[Array, "*options"]
    call: Bool[Array, "*options"]
    times: Float[Array, "*options dividends"]
    amounts: Float[Array, "*options dividends"]

    def problem(self, american: bool, sigma: Array) -> tuple[BlackScholes, American | European]:
        """Return the model at the volatility `sigma` and the contract, for the grid to price."""
        dividends = CashDividends(times=self.times, amounts=self.amounts)
        model = BlackScholes(spot=self.spot, sigma=sigma, rates=self.rate, dividend=dividends)
        return model, (American if american else European)(strike=self.strike, expiry=self.expiry, call=self.call)

    def price(self, american: bool, sigma: Array) -> Array:
        """Return the price at the volatility `sigma` on the default finite-difference grid."""
        return FiniteDifference().price(*self.problem(american, sigma))

    def at_zero_volatility(self, american: bool) -> Float[Array, ""]:
        """Return the price of one option if the stock's path is certain.

        Between ex-dates the discounted payoff is monotonic, so the best exercise is today, at the expiry, or on either
        side of an ex-date.
        """
        times = jnp.minimum(self.times, self.expiry)
        worth = self.amounts * jnp.exp(-self.rate * times)
        paid = jnp.cumsum(worth)
        dates = jnp.concatenate([jnp.zeros(1), times, times, self.expiry[None]])
        stock = jnp.maximum(self.spot - jnp.concatenate([jnp.zeros(1), paid - worth, paid, paid[-1:]]), 0.0)
        gains = jnp.where(self.call, 1.0, -1.0) * (stock - self.strike * jnp.exp(-self.rate * dates))
        return jnp.maximum(gains.max() if american else gains[-1], 0.0)


def dividend_vol(
    resolution: float,
    american: bool,
    options: DividendOption,
    price: Float[Array, "*options"],
    start: Float[Array, "*options"],
    wanted: Bool[Array, "*options"],
) -> tuple[Float[Array, "*options"], Bool[Array, "*options"]]:
    """Return the implied volatilities under cash dividends, and flags on those that the grid cannot determine.

    The flagged ones are NaN. The search begins at `start`, and only the `wanted` options are solved. `resolution` is
    the relative rounding error of the prices.
    """
    rows = jax.tree.map(lambda x: x.reshape(price.size, *x.shape[price.ndim :]), (options, price, start, wanted))
    found, valid, solvable = map_pieces(lambda row: _search(resolution, american, *row), lax.stop_gradient(rows))
    solved = jnp.isfinite(found)
    quotes = jax.vmap(_or_ordinary)(solved, rows[0]), rows[1]
    # The roots get their derivatives outside the loop, where JAX does not forget the rule.
    sigma = implicit_root(functools.partial(_grid_residuals, american), jnp.where(solved, found, 0.3), quotes)
    sigma = nan_unless(valid & (solved | ~solvable), jnp.where(solved, sigma, 0.0))
    return sigma.reshape(price.shape), (solvable & ~solved).reshape(price.shape)


def _search(
    resolution: float,
    american: bool,
    option: DividendOption,
    price: Float[Array, ""],
    start: Float[Array, ""],
    wanted: Bool[Array, ""],
) -> tuple[Float[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    """Return one option's implied volatility under cash dividends, or NaN if none is found, followed by two flags.

    The first says that the price is wanted and within its bounds, and the second that it also has time value.
    """
    least, discount = option.at_zero_volatility(american), jnp.exp(-option.rate * option.expiry)
    most = jnp.where(option.call, option.spot, option.strike * (jnp.maximum(discount, 1.0) if american else discount))
    rounding = jnp.maximum(option.spot, option.strike) * jnp.where(
        least > 0, resolution, 2 * jnp.finfo(price.dtype).tiny
    )
    valid = wanted & (price >= least - rounding) & (price < most * (1 - resolution))
    solvable = valid & (price > least + rounding)
    exercised_today = american & (least > 0) & (least <= abs(option.spot - option.strike))
    target, unit = TimeValueTarget(price - least, resolution * price, exercised_today), lax.rsqrt(option.expiry)

    def step(carry: tuple[Array, SecantSearch]) -> tuple[Array, SecantSearch]:
        count, search = carry
        time_value = option.price(american, search.x) - least
        return count + 1, search.after(time_value, target, _MOST_ON_THE_GRID * unit, 1e-7)

    def solve() -> Array:
        """Return the volatility from a secant search, or NaN if the search fails or the grid cannot resolve it."""
        first = jnp.array(0), SecantSearch.start(jnp.where(start > 0, start, 0.3), ~solvable)
        found = lax.while_loop(lambda carry: (carry[0] < 60) & ~carry[1].done, step, first)[1]
        # The grid's error must be worth less than a point of volatility, or it would be read as time value.
        (value, error), unreliable = FiniteDifference().checked_estimate(*option.problem(american, found.x))
        resolved = (
            found.done & ~jnp.asarray(unreliable) & (option.price(american, found.x + _VOL_POINT) - value > error)
        )
        return jnp.where(resolved, found.x, jnp.nan)

    return lax.cond(solvable, solve, lambda: jnp.full_like(price, jnp.nan)), valid, solvable


def _or_ordinary(solved: Bool[Array, ""], option: DividendOption) -> DividendOption:
    """Return one option if it is solved, and otherwise an ordinary one, so that its derivatives are finite."""
    one, zero = jnp.ones(()), jnp.zeros(())
    ordinary = option._replace(spot=one, strike=one, expiry=one, rate=zero, amounts=zero)
    return jax.tree.map(functools.partial(jnp.where, solved), option, ordinary)


def _grid_residuals(
    american: bool, sigma: Float[Array, " options"], quotes: tuple[DividendOption, Float[Array, " options"]]
) -> Float[Array, " options"]:
    """Return the grid's price of each option at its volatility `sigma`, less its quoted price."""

    def grid_price(row: tuple[Array, DividendOption], _: None) -> Array:
        sigma, option = row
        return option.price(american, sigma)

    options, prices = quotes
    return map_elementwise(grid_price, (sigma, options), None) - prices

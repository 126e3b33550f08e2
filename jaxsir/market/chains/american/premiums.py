"""Find what early exercise adds to quoted options, each at the constant volatility that gives its price."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array
from jaxtyping import Bool, Float

from jaxsir.compiled.programs import program
from jaxsir.methods.black import black
from jaxsir.methods.finite_difference import options as grid
from jaxsir.methods.finite_difference.mesh import Resolution
from jaxsir.methods.integral_equation.puts import Put
from jaxsir.models.equity.black_scholes import BlackScholes
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.models.rates.flat import FlatRate
from jaxsir.numerics.batches import in_chunks
from jaxsir.numerics.devices import map_pieces
from jaxsir.numerics.secants import SecantSearch, TimeValueTarget
from jaxsir.pricing.implied_vol import table_vols

_CHUNK_UNDER_A_YIELD, _CHUNK_ON_THE_GRID = 512, 32  # options that are valued at a time
_LEAST_VOL, _MOST_VOL = 1e-3, 10.0


class OptionTerms(NamedTuple):
    """The terms and the carry of some options. Each is valued with its expiry's zero rate as a constant rate."""

    strike: Float[np.ndarray, " options"]
    expiry: Float[np.ndarray, " options"]
    call: Bool[np.ndarray, " options"]
    american: Bool[np.ndarray, " options"]
    discount: Float[np.ndarray, " options"]
    forward: Float[np.ndarray, " options"]

    @classmethod
    def of(cls, rows: pl.DataFrame) -> "OptionTerms":
        """Return the options of a frame that has a column for each field."""
        return cls(*(rows[name].to_numpy() for name in cls._fields))

    def at(self, index: np.ndarray) -> "OptionTerms":
        """Return the options that a vector of indices or flags selects."""
        return OptionTerms(*(x[index] for x in self))

    def black_vol(self, price: Float[np.ndarray, " options"]) -> Float[np.ndarray, " options"]:
        """Return Black's implied volatilities of the prices, taken as European. They are NaN where none exists."""
        return table_vols(price, self._asdict())


class Stock(NamedTuple):
    """The spot and the dividends under which early exercise is valued."""

    spot: float
    dividends: CashDividends | None = None
    """Without cash dividends, each option is valued under the constant yield that gives its forward."""

    def exercise_value(self, options: OptionTerms) -> Float[np.ndarray, " options"]:
        """Return what each option pays if it is exercised now, which is zero for a European one."""
        return options.american * np.maximum(np.where(options.call, 1, -1) * (self.spot - options.strike), 0.0)

    def european_and_premium(
        self, options: OptionTerms, sigma: Float[np.ndarray, " options"]
    ) -> Float[np.ndarray, "2 options"]:
        """Return the European prices and the premiums for early exercise, as two rows, at these volatilities."""
        found = in_chunks(functools.partial(_under_a_yield, self.spot), _CHUNK_UNDER_A_YIELD, options, sigma)
        if self.dividends is not None:
            needs_grid = options.american & (options.expiry >= self.dividends.times[0] - 1e-12)
            model = BlackScholes(spot=self.spot, sigma=0.0, rates=FlatRate(rate=0.0), dividend=self.dividends)
            on_grid = functools.partial(_under_cash_dividends, model)
            found[:, needs_grid] = in_chunks(on_grid, _CHUNK_ON_THE_GRID, options.at(needs_grid), sigma[needs_grid])
        return found

    def premiums(
        self, options: OptionTerms, price: Float[np.ndarray, " options"], tolerance: Float[np.ndarray, " options"]
    ) -> Float[np.ndarray, " options"]:
        """Return each option's premium for early exercise, at the volatility that gives its price.

        The premium is NaN where no volatility gives the price to within the tolerance.
        """
        exercise_value = self.exercise_value(options)
        target = TimeValueTarget(price - exercise_value, tolerance, exercise_value > 0)
        # A call is never exercised early if the rate is not negative, and the stock pays neither a yield nor cash.
        is_held_to_expiry = options.call & (options.discount <= 1) & (options.discount * options.forward >= self.spot)
        has_no_premium = ~options.american | (is_held_to_expiry & (self.dividends is None))
        first_vol = np.maximum(np.nan_to_num(options.black_vol(price), nan=1.0), _LEAST_VOL)

        search = SecantSearch.start(first_vol, has_no_premium)
        premium = np.zeros(len(price))
        for iteration in range(30):
            active = np.flatnonzero(~search.done)
            if not len(active):
                break
            european, premium[active] = self.european_and_premium(options.at(active), search.x[active])
            time_value = premium - exercise_value
            time_value[active] += european
            search = search.after(time_value, target, _MOST_VOL, 1e-4)
            search.done[search.high <= _LEAST_VOL] = True
            if iteration == 0:  # Black's formula makes a long first step, which a secant cannot
                quoted_vol = options.black_vol(price - premium)
                model_vol = options.black_vol(time_value + exercise_value - premium)
                usable = (quoted_vol > 0) & (model_vol > 0) & (time_value > 0) & ~search.done
                rescaled = search.last * quoted_vol / np.where(usable, model_vol, 1)
                search = search._replace(x=np.where(usable, rescaled, search.x))
        is_solved = search.done & (search.x > 0) & (search.high > _LEAST_VOL)
        return np.where(is_solved, premium, np.nan)


@program
@jax.numpy_rank_promotion("allow")
def _under_a_yield(spot: float, options: Any, sigma: Float[Array, " options"]) -> Float[Array, "2 options"]:
    """Return the European prices and the premiums as two rows, under a constant yield, by the integral equation.

    `options` is an `OptionTerms` of JAX arrays.
    """
    strike, t, call, american, discount, forward = options
    rate = -jnp.log(discount) / t
    dividend_yield = jnp.log(spot / (discount * forward)) / t
    put = Put.of(spot, strike, t, rate, dividend_yield, call)
    european = discount * black(forward, strike, sigma**2 * t, call)
    premium = (american & put.can_gain) * jnp.maximum(put.price(sigma) - european, 0.0)
    return jnp.stack([european, premium])


@program
@jax.numpy_rank_promotion("allow")
def _under_cash_dividends(
    model: BlackScholes, options: Any, sigma: Float[Array, " options"]
) -> Float[Array, "2 options"]:
    """Return the European prices and the premiums as two rows, from a coarse grid that is not checked.

    `options` is an `OptionTerms` of JAX arrays. `model` gives only the spot and the cash dividends.
    """

    def one(row: tuple[Any, Float[Array, ""]]) -> Float[Array, " 2"]:
        """Return one option's European price and its premium, from its terms and its volatility."""
        terms, sigma = row
        strike, t, call, _, discount, _ = terms
        rate = -jnp.log(discount) / t
        own_model = eqx.tree_at(lambda m: (m.sigma, m.rates.rate), model, (sigma, rate))
        both = grid.GridOptions(strike[None], t, call, call, focus=strike, is_american=True, with_european=True)
        solution = grid.solve_options(Resolution(20, 5, 6), own_model, both)
        european = solution.european_column(0).at(model.spot)
        american = solution.column(0).at(model.spot)
        return jnp.stack([european, jnp.maximum(american - european, 0.0)])

    return map_pieces(one, (options, sigma)).T

"""What early exercise adds to quoted options, each at the constant volatility that gives its price."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array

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

_UNDER_A_YIELD, _ON_THE_GRID = 512, 32  # options at a time
_LEAST_VOL, _MOST_VOL = 1e-3, 10.0


class OptionTerms(NamedTuple):
    """Vectors of one length. Each option sees its expiry's zero rate as a constant one."""

    strike: np.ndarray
    expiry: np.ndarray
    call: np.ndarray
    american: np.ndarray
    discount: np.ndarray
    forward: np.ndarray

    @classmethod
    def of(cls, rows: pl.DataFrame) -> "OptionTerms":
        return cls(*(rows[name].to_numpy() for name in cls._fields))

    def at(self, index: np.ndarray) -> "OptionTerms":
        return OptionTerms(*(x[index] for x in self))

    def black_vol(self, price: np.ndarray) -> np.ndarray:
        return table_vols(price, self._asdict())


class Stock(NamedTuple):
    spot: float
    dividends: CashDividends | None = None
    """Without them, each option sees the constant yield that gives its forward."""

    def exercise_value(self, options: OptionTerms) -> np.ndarray:
        return options.american * np.maximum(np.where(options.call, 1, -1) * (self.spot - options.strike), 0.0)

    def values(self, options: OptionTerms, sigma: np.ndarray) -> np.ndarray:
        """The European prices and the premiums, as two rows."""
        found = in_chunks(functools.partial(_under_a_yield, self.spot), _UNDER_A_YIELD, options, sigma)
        if self.dividends is not None:
            paying = options.american & (options.expiry >= self.dividends.times[0] - 1e-12)
            model = BlackScholes(spot=self.spot, sigma=0.0, rates=FlatRate(rate=0.0), dividend=self.dividends)
            on_grid = functools.partial(_under_cash, model)
            found[:, paying] = in_chunks(on_grid, _ON_THE_GRID, options.at(paying), sigma[paying])
        return found

    def premiums(self, options: OptionTerms, price: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        """NaN where no volatility gives the price to within the tolerance."""
        floor, premium = self.exercise_value(options), np.zeros(len(price))
        waits = options.call & (options.discount <= 1) & (options.discount * options.forward >= self.spot)
        idle = ~options.american | waits & (self.dividends is None)
        search = SecantSearch.start(np.maximum(np.nan_to_num(options.black_vol(price), nan=1.0), _LEAST_VOL), idle)
        for turn in range(30):
            if not len(active := np.flatnonzero(~search.done)):
                break
            european, premium[active] = self.values(options.at(active), search.x[active])
            time_value = premium - floor
            time_value[active] += european
            search = search.after(time_value, TimeValueTarget(price - floor, tolerance, floor > 0), _MOST_VOL, 1e-4)
            search.done[search.high <= _LEAST_VOL] = True
            if turn == 0:  # Black's formula makes a long first step, which a secant cannot
                wanted, found = (options.black_vol(x - premium) for x in (price, time_value + floor))
                usable = (wanted > 0) & (found > 0) & (time_value > 0) & ~search.done
                search = search._replace(
                    x=np.where(usable, search.last * wanted / np.where(usable, found, 1), search.x)
                )
        return np.where(search.done & (search.x > 0) & (search.high > _LEAST_VOL), premium, np.nan)


@program
@jax.numpy_rank_promotion("allow")
def _under_a_yield(spot: float, options: Any, sigma: Array) -> Array:
    strike, t, call, american, discount, forward = options
    put = Put.of(spot, strike, t, -jnp.log(discount) / t, jnp.log(spot / (discount * forward)) / t, call)
    european = discount * black(forward, strike, sigma**2 * t, call)
    return jnp.stack([european, (american & put.can_gain) * jnp.maximum(put.price(sigma) - european, 0.0)])


@program
@jax.numpy_rank_promotion("allow")
def _under_cash(model: BlackScholes, options: Any, sigma: Array) -> Array:
    """Return the European prices and the premiums as two rows, from a coarse grid that is not checked."""

    def one(row: tuple[Any, Array]) -> Array:
        (strike, t, call, _, discount, _), sigma = row
        stock = eqx.tree_at(lambda m: (m.sigma, m.rates.rate), model, (sigma, -jnp.log(discount) / t))
        both = grid.GridOptions(strike[None], t, call, call, focus=strike, is_american=True, with_european=True)
        solution = grid.solve_options(Resolution(20, 5, 6), stock, both)
        price = solution.european_column(0).at(model.spot)
        return jnp.stack([price, jnp.maximum(solution.column(0).at(model.spot) - price, 0.0)])

    return map_pieces(one, (options, sigma)).T

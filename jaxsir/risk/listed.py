"""Value listed options on one stock, each at a constant volatility, rate and dividend yield of its own.

This is how a broker's screen values them: by Black's formula, or with early exercise where they are American.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxsir.compiled.programs import program
from jaxsir.compiled.threads import side_by_side
from jaxsir.contracts.stock import American, European
from jaxsir.core.progress import progress
from jaxsir.methods.base import CheckedResult
from jaxsir.models.equity.black_scholes import BlackScholes
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.pricing.greeks import standard_greeks_program
from jaxsir.pricing.prices import checked_price, price_program, warn_of_failures

GREEKS = ("delta", "gamma", "vega", "theta", "rho")

# Options are valued in blocks of a fixed size, so that one compiled program serves every book, in bounded memory.
_BLOCK, _GRID_BLOCK = 256, 4


class ListedOptions(NamedTuple):
    """The terms of some options on one stock, with all that their values depend on."""

    spot: float
    cash_dividends: CashDividends | None
    strike: Float[np.ndarray, " options"]
    expiry: Float[np.ndarray, " options"]
    call: Bool[np.ndarray, " options"]
    american: Bool[np.ndarray, " options"]
    vol: Float[np.ndarray, " options"]
    rate: Float[np.ndarray, " options"]
    dividend_yield: Float[np.ndarray, " options"]
    """The yield is not used for an option that lives to a cash dividend."""
    offset: Float[np.ndarray, " options"]
    """The part of the price that no constant volatility gives. It is held fixed until the option expires."""

    def at(self, rows: np.ndarray) -> "ListedOptions":
        """Return the options that some indices or flags select."""
        return ListedOptions(self.spot, self.cash_dividends, *(vector[rows] for vector in self[2:]))

    def later(self, elapsed: float, expiry: Float[np.ndarray, " options"] | None = None) -> "ListedOptions":
        """Return the options after some years in which nothing else has moved. Those that expire have the expiry 0.

        Args:
            expiry: the new times to expiry, if they are known more exactly than by subtraction.
        """
        expiry = np.maximum(self.expiry - elapsed, 0.0) if expiry is None else expiry
        dividends = self.cash_dividends
        if dividends is not None:
            times, amounts = np.asarray(dividends.times) - elapsed, np.asarray(dividends.amounts)
            ahead = times > 1e-9
            dividends = CashDividends(times=times[ahead], amounts=amounts[ahead]) if ahead.any() else None
        # The yield of an option that lives to cash dividends stood for those dividends, and must not outlive them.
        dividend_yield, offset = self.dividend_yield * ~self.pays_cash, self.offset * (expiry > 0)
        return self._replace(expiry=expiry, cash_dividends=dividends, dividend_yield=dividend_yield, offset=offset)

    @property
    def pays_cash(self) -> Bool[np.ndarray, " options"]:
        """Return flags on the options that live to the ex-date of a cash dividend."""
        if self.cash_dividends is None:
            return np.zeros(len(self.expiry), bool)
        return self.expiry >= float(self.cash_dividends.times[0]) - 1e-12

    @property
    def exercise_value(self) -> Float[np.ndarray, " options"]:
        """Return each option's payoff at today's spot, whether or not it can be exercised now."""
        return np.maximum(np.where(self.call, 1.0, -1.0) * (self.spot - self.strike), 0.0)

    def prices(self, warn: bool = True) -> Float[np.ndarray, " options"]:
        """Return the prices per share."""
        return self.offset + self._in_blocks(price_program, (), "Pricing", warn)

    def greeks(self) -> dict[str, Float[np.ndarray, " options"]]:
        """Return the five `GREEKS` per share, in the units of `jaxsir.greeks`."""

        def of_block(model: BlackScholes, options: American | European, method: None) -> CheckedResult:
            found, unreliable = standard_greeks_program(model, options, method)
            return CheckedResult(np.stack([getattr(found, name) for name in GREEKS]), unreliable)

        found = dict(zip(GREEKS, self._in_blocks(of_block, (len(GREEKS),), "Differentiating"), strict=True))
        return found | {"theta": np.where(self.expiry > 0, found["theta"], 0.0)}

    def ladder(
        self,
        sizes: Float[np.ndarray, " options"],
        spot_moves: Float[np.ndarray, " spots"],
        vol_moves: Float[np.ndarray, " vols"],
    ) -> Float[np.ndarray, "vols spots"]:
        """Return the value of a book with `sizes` of the options, after relative and absolute moves of spot and vol."""
        ladder = functools.partial(_ladder, spot_moves, vol_moves)
        return (
            self._in_blocks(ladder, (len(vol_moves), len(spot_moves)), "Revaluing", sizes=sizes) + sizes @ self.offset
        )

    def _in_blocks(
        self,
        compute: Callable[..., CheckedResult],
        shape: tuple[int, ...],
        description: str,
        warn: bool = True,
        sizes: Float[np.ndarray, " options"] | None = None,
    ) -> np.ndarray:
        """Apply `compute(model, options, None)` to the options in blocks, and return an array (*shape, options).

        With `sizes`, the last axis is summed with those weights, block by block.
        """
        count, pays_cash = len(self.strike), self.pays_cash
        found = np.zeros((*shape, count) if sizes is None else shape)
        kinds = 2 * pays_cash + self.american  # each combination of dividends and style has its own program

        def one(size: int, rows: np.ndarray) -> np.ndarray:
            """Return the result for the options at `rows`, which are padded to `size` for the compiled program."""
            model, options = self._model_and_contracts(
                np.pad(rows, (0, size - len(rows)), mode="edge"), pays_cash[rows[0]]
            )
            result, unreliable = jax.tree.map(lambda x: np.asarray(x)[..., : len(rows)], compute(model, options, None))
            if warn:
                warn_of_failures(CheckedResult(result, unreliable), model, options, None)
            advance()
            return result if sizes is None else result @ sizes[rows]

        for kind in np.unique(kinds):
            chosen = np.flatnonzero(kinds == kind)
            size = _GRID_BLOCK if kind >= 2 else _BLOCK
            blocks = np.split(chosen, range(size, len(chosen), size))
            with progress(f"{description} {len(chosen):,} options", len(blocks)) as advance:
                results = side_by_side(functools.partial(one, size), blocks)
            if sizes is None:
                found[..., chosen] = np.concatenate(results, axis=-1)
            else:
                found += sum(results)
        return found

    def _model_and_contracts(
        self, rows: Int[np.ndarray, " block"], pays_cash: bool
    ) -> tuple[BlackScholes, American | European]:
        """Return the batch of models and the contracts of some options of one style."""
        dividend = self.cash_dividends if pays_cash else self.dividend_yield[rows]
        assert dividend is not None
        model = BlackScholes(spot=self.spot, sigma=self.vol[rows], rates=self.rate[rows], dividend=dividend)
        style = American if self.american[rows[0]] else European
        return model, style(strike=self.strike[rows], expiry=self.expiry[rows], call=self.call[rows])


@program
def _ladder(
    spot_moves: Float[Array, " spots"],
    vol_moves: Float[Array, " vols"],
    model: BlackScholes,
    options: American | European,
    method: None,
) -> CheckedResult:
    """Return prices of shape (vols, spots, options). The spots of one volatility share the boundary of exercise."""

    def moved(vol_move: Array, spot_move: Array) -> CheckedResult:
        values = model.spot * (1 + spot_move), (model.sigma + vol_move).clip(0.0)
        return checked_price(eqx.tree_at(lambda m: (m.spot, m.sigma), model, values), options, method)

    return lax.map(lambda vol_move: jax.vmap(functools.partial(moved, vol_move))(spot_moves), vol_moves)

"""Find the constant volatility, rate and dividend yield that a fit implies for each listed option."""

import weakref
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float
from scipy.optimize import elementwise

from jaxsir.calibration.parametrisation.mapping import padded_nodes
from jaxsir.calibration.result.fit import Fit
from jaxsir.contracts.stock import European
from jaxsir.core.progress import progress
from jaxsir.methods.base import Method
from jaxsir.methods.finite_difference.premiums import exercise_premiums
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.batches import in_chunks
from jaxsir.pricing.curves import discount, forward
from jaxsir.pricing.model_vol import model_vol_program
from jaxsir.risk.listed import ListedOptions

_BLOCK = 512  # one call finds the volatilities of this many options
_STRIKES = 12  # one grid finds the premiums of this many strikes of one expiry and type
_GRIDS = 64  # this many grids are solved between two steps of the progress bar
# A strike without a volatility moves to this share of its log distance from the forward, at most so many times.
_INWARDS, _MOST_MOVES = 0.75, 24
_VOL_RANGE = 1.5  # an option's own volatility is sought within this factor of the European one
_SAME_PRICE = 1e-6  # prices count as equal within this share of the spot
_SHORTEST = 1e-4  # the years at which an expiring option takes its rates

_last_found: "weakref.WeakKeyDictionary[Fit, tuple[pl.DataFrame, ListedOptions]]" = weakref.WeakKeyDictionary()
"""A book's Greeks, its ladder and its profit all start from the same options, so each fit remembers the last ones."""


def listed_options(fit: Fit, terms: pl.DataFrame, method: Method | None) -> ListedOptions:
    """Return the options of a table with the columns strike, expiry, call and american, as the fit values them.

    An American option has the premium for early exercise that the fit assumed for its own quotes: the model's if it was
    refined, and otherwise that of a constant volatility. Either way the quotes are repriced.
    """
    if method is None and fit in _last_found and _last_found[fit][0].equals(terms):
        return _last_found[fit][1]
    model = fit.model
    strike, expiry, call, american = (terms[name].to_numpy() for name in ("strike", "expiry", "call", "american"))
    times, places = np.unique(np.maximum(expiry, _SHORTEST), return_inverse=True)
    discounts = in_chunks(lambda t: discount(model, t), _BLOCK, times)[places]
    forwards = in_chunks(lambda t: forward(model, t), _BLOCK, times)[places]
    life = times[places]
    rate = -np.log(discounts) / life
    dividend_yield = np.log(float(model.spot) / (discounts * forwards)) / life
    vol, is_alive = np.zeros(len(strike)), expiry > 0
    vol[is_alive] = _european_vols(model, strike[is_alive], life[is_alive], forwards[is_alive], method)
    fields = strike, expiry, call, american, vol, rate, dividend_yield, np.zeros(len(strike))
    options = ListedOptions(float(model.spot), model.cash_dividends, *fields)

    has_own_premium = american & ("american_price" in fit.residuals.columns) & (expiry > 0) & (strike > 0)
    if len(rows := np.flatnonzero(has_own_premium | options.pays_cash)):
        some = options.at(rows)
        prices = some._replace(american=np.zeros(len(rows), bool), cash_dividends=None).prices()
        prices[some.american] = _american_prices(model, some.at(some.american), prices[some.american])
        options.vol[rows], options.offset[rows] = _matching_vols(some, prices)
    if method is None:
        _last_found[fit] = terms, options
    return options


def _european_vols(
    model: EquityModel,
    strike: Float[np.ndarray, " options"],
    expiry: Float[np.ndarray, " options"],
    forwards: Float[np.ndarray, " options"],
    method: Method | None,
) -> Float[np.ndarray, " options"]:
    """Return the model's implied volatilities. Where a far strike has none, that of a nearer strike stands in."""
    padded = padded_nodes(model)

    def of_block(strike: Float[np.ndarray, " block"], expiry: Float[np.ndarray, " block"]) -> Any:
        found = np.asarray(model_vol_program(padded, European(strike=strike, expiry=expiry), method).result)
        advance()
        return found

    vols, distance = np.full(len(strike), np.nan), np.log(np.maximum(strike / forwards, 1e-3))
    rows, powers = np.argsort(expiry, kind="stable"), np.zeros(1)
    while len(rows) and powers[0] < _MOST_MOVES:
        strikes = forwards[rows, None] * np.exp(distance[rows, None] * _INWARDS**powers)
        with progress(f"Finding {len(rows):,} implied volatilities", -(-strikes.size // _BLOCK)) as advance:
            found = in_chunks(of_block, _BLOCK, strikes.ravel(), expiry[rows].repeat(len(powers)))
        found = found.reshape(strikes.shape)
        vols[rows] = found[np.arange(len(rows)), np.isfinite(found).argmax(1)]
        rows = rows[np.isnan(vols[rows])]
        # The few that are left try as many strikes as one block holds.
        powers = powers[-1] + 1 + np.arange(np.clip(_BLOCK // max(len(rows), 1), 1, _MOST_MOVES))
    if len(rows):
        raise ValueError(
            f"{model.label} gives no reliable implied volatility at {expiry[rows[0]]:.4g} years, even at the money. "
            "Check the fit, or pass a finer `method`."
        )
    return vols


def _american_prices(
    model: EquityModel, options: ListedOptions, europeans: Float[np.ndarray, " options"]
) -> Float[np.ndarray, " options"]:
    """Return the model's American prices, as its European ones plus the premiums of a coarse grid."""
    table = pl.DataFrame({"expiry": options.expiry, "call": options.call, "strike": options.strike}).with_row_index()
    grids = table.sort("strike").with_columns(grid=pl.int_range(pl.len()).over("expiry", "call") // _STRIKES)
    groups = grids.group_by("expiry", "call", "grid", maintain_order=True).agg("index")["index"].to_list()
    rows = np.array([np.pad(group, (0, _STRIKES - len(group)), mode="edge") for group in groups], dtype=int)
    premiums, on_grid = np.zeros((2, len(europeans)))
    with progress(f"Valuing the early exercise of {len(europeans):,} options", -(-len(rows) // _GRIDS)) as advance:
        for start in range(0, len(rows), _GRIDS):
            part = rows[start : start + _GRIDS]
            terms = options.expiry[part[:, 0]], options.call[part[:, 0]], options.strike[part]
            premiums[part], on_grid[part] = exercise_premiums(model, *terms)
            advance()
    if not np.isfinite(premiums).all():
        raise ValueError(
            f"The fitted {model.label} cannot price these American options. "
            "Fit it with refine_exercise=False (--no-refine-exercise)."
        )
    floor = options.exercise_value
    is_exercised = (floor > 0) & (premiums + on_grid <= floor + _SAME_PRICE * options.spot)
    return np.where(is_exercised, floor, np.maximum(europeans + premiums, floor))


def _matching_vols(
    options: ListedOptions, prices: Float[np.ndarray, " options"]
) -> tuple[Float[np.ndarray, " options"], Float[np.ndarray, " options"]]:
    """Return the constant volatilities that give the prices, and what is left of each price at its volatility.

    Deep in the money a price hardly depends on the volatility, and the European volatility stays if none near it fits.
    An option that is worth only its exercise takes the highest volatility at which that holds.
    """
    tolerance = _SAME_PRICE * options.spot
    targets = np.maximum(prices, options.american * (options.exercise_value > 0) * (options.exercise_value + tolerance))

    def excess(vol: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return by how much the prices of the options at `rows` exceed their targets, at these volatilities."""
        rows = rows.astype(int)
        return options.at(rows)._replace(vol=vol).prices(warn=False) - targets[rows]

    vols = options.vol.copy()
    gaps = options.prices(warn=False) - prices
    if len(rows := np.flatnonzero(abs(gaps) > tolerance)):
        ends = np.sort([vols[rows], vols[rows] * _VOL_RANGE ** -np.sign(gaps[rows])], axis=0)
        found = elementwise.find_root(
            excess, tuple(ends), args=(rows,), tolerances={"xatol": 1e-5, "fatol": tolerance / 4}
        )
        solved = rows[found.success]
        vols[solved], gaps[solved] = found.x[found.success], found.f_x[found.success] + (targets - prices)[solved]
    return vols, -gaps

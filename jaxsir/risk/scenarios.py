"""`scenarios` gives the profit of a book under moves of the spot and the volatility."""

import numpy as np
import polars as pl

from jaxsir.contracts.stock import American, European
from jaxsir.core.caller import warn_caller
from jaxsir.core.checks import NONNEGATIVE, Domain, as_real, require
from jaxsir.core.meshes import off_the_mesh
from jaxsir.core.types import RealLike
from jaxsir.market.books.book import Book
from jaxsir.market.tables.dates import DAYS_PER_YEAR
from jaxsir.risk.holdings import Holdings, holdings_of
from jaxsir.risk.markets import Market

SPOT_MOVES = (-0.1, -0.08, -0.06, -0.04, -0.02, 0.0, 0.02, 0.04, 0.06, 0.08, 0.1)
VOL_MOVES = (-0.05, -0.025, 0.0, 0.025, 0.05)

_RELATIVE = Domain(
    lambda x: (x > -1) & (x < np.inf), "a move is a share of the spot above -1, as -0.1 for a fall of 10%"
)
_ABSOLUTE = Domain(lambda x: abs(x) < 2, "a move is a decimal between -2 and 2, as 0.05 for five volatility points")


@off_the_mesh
def scenarios(
    market: Market,
    book: Book | European | American,
    spot: RealLike = SPOT_MOVES,
    vol: RealLike = VOL_MOVES,
    days: float = 0,
) -> pl.DataFrame:
    """Return the profit of a book under each combination of a move of the spot and a move of the volatility.

    Every option is valued again in full, as `risk` values it, at its own implied volatility plus the move. All
    underlyings make the same relative move. A volatility that a move would make negative is zero, with a warning.

    Args:
        market: a `Fit` to an option chain, or a dict of fits by underlying.
        book: a `Book`, or `European` or `American` options, of which one each is held.
        spot: the relative moves of the spot, so that -0.1 is a fall of 10%.
        vol: the absolute moves of the implied volatilities, so that 0.05 is a rise of five volatility points.
        days: how many calendar days pass first. An option that expires by then is worth its exercise value.

    Returns:
        A table with the columns `spot`, `vol` and `pnl`, and a row for each combination, in which `vol` varies fastest.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": 0.2})
        >>> fit = js.calibrate("bs", js.read_quotes(smile, spot=100.0, curve=0.05, dividend=0.0))
        >>> ladder = js.scenarios(fit, js.European(strike=100.0, expiry=1.0), spot=[-0.1, 0.1], vol=[0.0, 0.1])
        >>> print(ladder["pnl"].round(2).to_list())
        [-5.36, -1.79, 7.21, 10.61]
    """
    moves = {
        name: np.asarray(as_real(x, name), dtype=float) for name, x in {"spot": spot, "vol": vol, "days": days}.items()
    }
    for name, domain in {"spot": _RELATIVE, "vol": _ABSOLUTE, "days": NONNEGATIVE}.items():
        require(domain, **{name: moves[name]})
    if moves["days"].ndim or not moves["spot"].size or not moves["vol"].size:
        raise ValueError("`spot` and `vol` each need one move or more, and `days` must be one number.")
    holdings = holdings_of(market, book)
    holdings.warn()
    return ladder_of(holdings, moves["spot"].ravel(), moves["vol"].ravel(), float(moves["days"]))


def ladder_of(
    holdings: Holdings, spot: RealLike = SPOT_MOVES, vol: RealLike = VOL_MOVES, days: float = 0.0
) -> pl.DataFrame:
    """Return the table of `scenarios` for a book that has been matched to its markets, and for vectors of moves."""
    spots, vols = np.asarray(spot, dtype=float), np.asarray(vol, dtype=float)
    profits, floored = np.zeros((len(vols), len(spots))), 0
    for holding in holdings.held:
        options, sizes = holding.options, holding.option_sizes
        later = options.later(days / DAYS_PER_YEAR)
        profits += later.ladder(sizes, spots, vols) - sizes @ options.prices()
        profits += holding.shares * options.spot * spots
        floored += int(((later.vol + vols.min() < 0) & (later.expiry > 0)).sum())
    if floored:
        warn_caller(
            f"The move of {vols.min():g} exceeds the volatility of {floored:,} options, which is then taken as zero.",
            UserWarning,
        )
    if not days:  # the two programs round differently
        profits[np.ix_(vols == 0, spots == 0)] = 0.0
    return pl.DataFrame({"spot": spots.repeat(len(vols)), "vol": np.tile(vols, len(spots)), "pnl": profits.T.ravel()})

"""Turn parsed rows into usable quotes. Every row is either kept or counted under a reason."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxsir.compiled.programs import program
from jaxsir.market.chains.american import equivalents
from jaxsir.market.chains.american.premiums import OptionTerms
from jaxsir.market.chains.carry import Carried, GivenCarry, find_carry
from jaxsir.market.chains.outliers import find_wild
from jaxsir.market.chains.quotes import EMPTY_WARNING
from jaxsir.market.chains.style import with_style
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.methods.black import black
from jaxsir.numerics.batches import in_chunks
from jaxsir.pricing.implied_vol import TABLE_CHUNK

COLUMNS = ["expiry", "strike", "call", "bid", "ask", "price", "forward", "discount", "implied_vol"]
COLUMNS += ["expiry_date", "root", LINE]

_MOSTLY = 0.8  # a chain with a larger share of empty quotes gets a warning
_MOVED = np.array([0.02, 0.005])  # relative moves of a discount factor and a forward that call for a new check
_black = program(black)
_bid, _ask, _price = pl.col("bid"), pl.col("ask"), pl.col("price")


def clean(
    rows: pl.DataFrame, given: GivenCarry, varying: Sequence[str], log: ReadingLog
) -> tuple[pl.DataFrame, Carried]:
    """Return the table of `Quotes` with the extra column american, and the carry and spot that were found for it.

    Args:
        varying: the unused columns that have a few values, which may tell two quotes of one option apart.
    """
    empty = rows.select(((_bid == 0) & (_ask == 0)).fill_null(False).mean()).item()
    if empty > _MOSTLY:
        log.warn(
            f"{empty:.0%} {EMPTY_WARNING}, as when a file is saved overnight. The rest are probably stale. "
            "Download it again during trading hours."
        )
    rows = _drop_unreadable(rows, pl.col("expiry").is_null() | pl.col("expiry").is_nan(), "no readable expiry", log)
    rows = log.drop(rows, pl.col("expiry") <= 0, "expired")
    rows = log.drop(rows, pl.col("strike") <= 0, "strike not positive")
    from_vols = not any(rows[name].is_finite().any() for name in ("bid", "ask", "price", "last"))
    rows = _live_vols(rows, log) if from_vols else _live_prices(rows, log)
    rows = _without_duplicates(rows, varying, log)
    log.require_rows(rows)

    if from_vols and given.american:
        log.note("The file's volatilities are taken as the options' American ones, which need no conversion.")
    rows = with_style(rows, False if from_vols else given.american, log)
    american = rows["american"].any()

    rows, carried = _without_outliers(rows, given, from_vols, log)
    rows = log.drop(rows, pl.col("forward").is_null(), "no forward for its expiry")

    if american:
        rows = equivalents.european_equivalents(rows, carried.stock, log)
    if not from_vols:
        rows = rows.with_columns(implied_vol=OptionTerms.of(rows).black_vol(rows["price"].to_numpy()))
        rows = log.drop(rows, pl.col("implied_vol").is_nan(), "outside the no-arbitrage bounds")
    log.require_rows(rows)
    if from_vols:
        rows = _priced_from_vols(rows)
    american_columns = equivalents.COLUMNS if american else []
    return rows.select(*COLUMNS, *american_columns, "american"), carried


def _without_outliers(
    rows: pl.DataFrame, given: GivenCarry, from_vols: bool, log: ReadingLog
) -> tuple[pl.DataFrame, Carried]:
    """Return the rows without wild quotes and with the columns discount and forward, and the carry of those rows.

    The wild quotes and the carry are each needed to find the other, so they are found in turn.
    """
    wild, last_nodes = pl.Series(np.zeros(len(rows), bool)), None
    for turn in range(4):
        trial = log.trial()
        kept = trial.drop(rows, wild, "wild: arbitrage against its neighbours")
        try:
            carried = find_carry(kept, given, trial)
        except ValueError:
            if turn or from_vols:
                raise
            # Wild quotes may be why there is no carry, so they are sought without one.
            wild = find_wild(rows.with_columns(forward=np.nan, discount=1.0))
            if not wild.any():
                raise
            continue
        nodes = carried.nodes.drop("expiry").to_numpy()
        if turn == 3 or (
            last_nodes is not None
            and last_nodes.shape == nodes.shape
            and not (abs(nodes / last_nodes - 1) > _MOVED).any()
        ):
            break
        with_carry = _priced_from_vols(carried.onto(rows)) if from_vols else carried.onto(rows)
        if rows["american"].any():  # American prices have the bounds of European ones without carry
            with_carry = with_carry.with_columns(
                forward=pl.when(pl.col("forward") > 0).then(carried.stock.spot), discount=1.0
            )
        if (found := find_wild(with_carry)).equals(wild):
            break
        wild, last_nodes = found, nodes
    log.accept(trial)
    if wild.any():
        first = rows.filter(wild).sort(LINE).row(0, named=True)
        value = first["implied_vol" if from_vols else "price"]
        log.note(f"The first wild quote is on line {first[LINE]}: {value:.6g} at strike {first['strike']:g}.")
    return carried.onto(kept), carried


def _drop_unreadable(rows: pl.DataFrame, where: pl.Expr, reason: str, log: ReadingLog) -> pl.DataFrame:
    """Return the rows without those where the condition holds, and note the line of the first that is dropped."""
    if (line := rows.select(pl.when(where).then(LINE).min()).item()) is not None:
        log.note(f"The first row with {reason} is on line {line}.")
    return log.drop(rows, where, reason)


def _live_prices(rows: pl.DataFrame, log: ReadingLog) -> pl.DataFrame:
    """Return the rows that have a type and a positive price: the midpoint, else the file's price, else its last."""
    rows = _drop_unreadable(rows, pl.col("call").is_null(), "no readable option type", log)
    if rows["bid"].is_finite().any() or rows["ask"].is_finite().any():
        log.note("Prices are the midpoints of bid and ask.")
        unquoted = _bid.is_null() & _ask.is_null() & _price.is_not_null()
        rows = rows.with_columns(price=pl.when(unquoted).then(_price).otherwise((_bid + _ask) / 2))
        rows = _drop_unreadable(rows, _bid.is_nan() | _ask.is_nan(), "no readable price", log)
        no_bid, no_ask = (_price.is_null() & side.is_null() | (side == 0) for side in (_bid, _ask))
        rows = log.drop(rows, (_bid < 0) | (_ask < 0), "negative price")
        rows = log.drop(rows, no_bid & no_ask, "no bid and no ask")
        rows = log.drop(log.drop(rows, no_bid, "no bid"), no_ask, "no ask")
        rows = log.drop(rows, _bid > _ask, "crossed: bid above ask")
    elif not rows["price"].is_finite().any():
        log.warn("There is no bid or ask, so last prices are used. Those of rarely traded options may be stale.")
        rows = rows.with_columns(price="last")
    rows = _drop_unreadable(rows, _price.is_nan(), "no readable price", log)
    rows = log.drop(rows, _price < 0, "negative price")
    return log.drop(rows, _price.is_null() | (_price == 0), "no price")


def _live_vols(rows: pl.DataFrame, log: ReadingLog) -> pl.DataFrame:
    """Return the rows that have a usable implied volatility, with bid, ask and price set to null."""
    vol = pl.col("implied_vol")
    log.note("Prices are computed from the implied volatilities by Black's formula.")
    if rows["call"].is_null().any():
        log.note("A volatility with no option type stands for the out-of-the-money option.")
    rows = log.drop(rows, pl.col("ask_vol").is_not_null() & (pl.col("bid_vol").fill_null(0.0) == 0), "no bid")
    rows = log.drop(rows, pl.col("bid_vol").is_not_null() & pl.col("ask_vol").is_null(), "no ask")
    rows = log.drop(rows, pl.col("bid_vol") > pl.col("ask_vol"), "crossed: bid above ask")
    rows = _drop_unreadable(rows, vol.is_nan(), "no readable volatility", log)
    rows = log.drop(rows, vol.is_null() | (vol == 0), "no price")
    rows = log.drop(rows, vol < 0, "negative volatility")
    rows = log.drop(rows, vol > 10, "volatility above 1000%")
    return rows.with_columns(pl.lit(None, pl.Float64).alias(name) for name in ("bid", "ask", "price"))


def _without_duplicates(rows: pl.DataFrame, varying: Sequence[str], log: ReadingLog) -> pl.DataFrame:
    """Return the tightest quote of each option, sorted by expiry, strike and type.

    `varying` describes the unused columns that may tell two quotes apart, for the warning.
    """
    key = ("expiry", "strike", "call")
    rows = rows[rows.select(pl.arg_sort_by(*key, nulls_last=True, maintain_order=True)).to_series()]
    repeat = pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift()) for name in key)
    if not rows.select(repeat.any()).item():
        return rows
    rows = rows.sort(*key, _ask - _bid, nulls_last=True, maintain_order=True)
    rows = log.drop(rows, ~pl.struct(*key, "price", "implied_vol").is_first_distinct(), "duplicate")
    if rows.select(repeat.any()).item():
        apart = f" Columns that are not used and may tell them apart: {', '.join(varying[:5])}." if varying else ""
        log.warn(
            "Some options are quoted more than once, at different prices. The tightest quote, or the first, is kept."
            + apart
        )
    return log.drop(rows, repeat, "second quote for the same option")


def _priced_from_vols(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with price, bid and ask from implied_vol, bid_vol and ask_vol, by Black's formula.

    The rows also need expiry, strike, call, forward and discount. One without a type is taken as out of the money.
    """
    rows = rows.with_columns(pl.col("call").fill_null(pl.col("strike") >= pl.col("forward")).fill_null(True))
    forward, strike, call = (rows[name].to_numpy() for name in ("forward", "strike", "call"))
    for name, vol in {"price": "implied_vol", "bid": "bid_vol", "ask": "ask_vol"}.items():
        variance = (rows[vol] ** 2 * rows["expiry"]).to_numpy()
        prices = pl.Series(in_chunks(_black, TABLE_CHUNK, forward, strike, variance, call))
        rows = rows.with_columns((pl.col("discount") * prices).fill_nan(None).alias(name))
    return rows

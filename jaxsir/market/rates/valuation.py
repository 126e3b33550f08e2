"""Turns the quotes of caps and swaptions into their strikes, prices and volatilities on a curve."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxsir.contracts.rates import Cap, Floor, Periodic, Swaption
from jaxsir.market.rates.quoted import UNSCALED
from jaxsir.market.rates.terms import EITHER_SIDE, PAID_LATER
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.models.base import RateModel
from jaxsir.numerics.batches import padded_call
from jaxsir.pricing.curves import discount
from jaxsir.pricing.rate_vols import black_vol, normal_vol, par_rate, price_at_vol

_ARGUMENTS = {"--first-period": "first_period=True", "--basis 360": "basis=360"}
_USUAL_VOL = 0.007
"""This normal volatility is within a factor of 10 of every market's."""


def contracts_of(table: pl.DataFrame) -> tuple[Periodic, ...]:
    """Return a batch each of caps, floors and swaptions, for those kinds that a table sorted by type holds.

    The table needs the columns type, start, maturity and strike, and may have period and basis.
    """
    found: list[Periodic] = []
    for (kind,), rows in table.group_by(pl.col("type").replace("receiver", "payer"), maintain_order=True):
        start, end = rows["start"].to_numpy(), rows["maturity"].to_numpy()
        terms: dict[str, Any] = {name: rows[name].to_numpy() for name in ("strike", "period", "basis") if name in rows}
        if kind == "payer":
            found.append(Swaption(expiry=start, tenor=end - start, payer=(rows["type"] == "payer").to_numpy(), **terms))
        else:
            found.append((Cap if kind == "cap" else Floor)(start=start, maturity=end, **terms))
    return tuple(found)


def _by_kind(function: Callable[..., ArrayLike], values: ArrayLike | pl.Series, table: pl.DataFrame) -> pl.Series:
    """Return function(values, contracts, shifts) for each batch of `contracts_of`, as one column with null for NaN.

    `values` has an element for each row of the table.
    """
    contracts = contracts_of(table)
    cuts = np.cumsum([contract.shape[0] for contract in contracts])[:-1]
    shifts = table["shift"].to_numpy() if "shift" in table else np.zeros(len(table))
    results = map(function, np.split(np.asarray(values), cuts), contracts, np.split(shifts, cuts))
    return pl.Series(np.concatenate(list(results)), dtype=pl.Float64).fill_nan(None)


def black_vols(prices: ArrayLike | pl.Series, curve: RateModel, table: pl.DataFrame) -> pl.Series:
    """Return the shifted Black volatility of each row's price, or null. `table` is as for `contracts_of`."""
    return _by_kind(lambda price, contract, shift: black_vol(price, curve, contract, shift), prices, table)


def normal_vols(prices: ArrayLike | pl.Series, curve: RateModel, table: pl.DataFrame) -> pl.Series:
    """Return the normal volatility of each row's price, or null. `table` is as for `contracts_of`."""
    return _by_kind(lambda price, contract, _: normal_vol(price, curve, contract), prices, table)


def valued(rows: pl.DataFrame, curve: RateModel, log: ReadingLog) -> pl.DataFrame:
    """Return the rows of `read_terms`, each with a strike, an offset, a price and both volatilities."""
    if (rows["strike"].is_null() & (rows["offset"] == 0)).any():
        log.note("A quote without a strike is at the money.")
    if rows[PAID_LATER].any():
        spot = rows["price"] * padded_call(functools.partial(discount, curve), t=rows["start"].to_numpy())
        rows = rows.with_columns(price=pl.when(PAID_LATER).then(spot).otherwise("price"))
    if rows[EITHER_SIDE].any():
        log.warn("Its titles name both sides, so premiums below the money are read as those of floors or receivers.")
        below = _with_strikes(rows, curve)["offset"] < 0
        other = pl.col("type").replace({"cap": "floor", "payer": "receiver"})
        rows = rows.with_columns(type=pl.when(below).then(other).otherwise("type")).sort("type", maintain_order=True)
    quoted = _per_unit(rows, curve, log)
    rows = _with_strikes(quoted, curve)
    if (distance := np.median(abs(rows["offset"].to_numpy()))) > 0.06:
        log.warn(f"Most strikes lie {distance:.0%} or more from the money. Check the curve, and write them with a %.")
    for name in ("normal_vol", "black_vol"):
        if rows[name].is_not_null().any():
            priced = _at_vols(rows, curve, name)
            if (priced.is_not_null() & quoted["price"].is_not_null()).any():
                _compare_prices(quoted, curve, name, log)
            if name == "black_vol":
                apart = rows.filter(quoted["price"].is_null() & ((priced / rows["price"]).log().abs() > 0.05))
                if len(apart):
                    log.warn(
                        f"{len(apart)} quotes, as on line {apart[LINE][0]}, have a black_vol that misses the price of "
                        "their normal_vol by over 5%. The second is used. Check the curve, and --shift (shift=)."
                    )
            rows = rows.with_columns(pl.col("price").fill_null(priced))
    rows = log.drop(rows, pl.col("price").is_null(), "Black volatility at a strike or rate that is not positive")
    log.require_rows(rows)
    rows = rows.with_columns(
        black_vol=black_vols(rows["price"], curve, rows), normal_vol=normal_vols(rows["price"], curve, rows)
    )
    is_too_high = pl.col("normal_vol").is_null() & (pl.col("price") > 1) | (pl.col("normal_vol") > 0.15)
    if len(bad := rows.filter(is_too_high)):
        raise log.error(
            f"the quote on line {bad[LINE][0]} means a price of {bad['price'][0]:.4g} per unit of notional, far "
            "above any market's. Give prices per unit of notional, and volatilities in their own column."
        )
    rows = log.drop(rows, pl.col("normal_vol").is_null(), "outside the no-arbitrage bounds")
    log.require_rows(rows)
    if not 0.001 < (typical := np.median(rows["normal_vol"].to_numpy())) < 0.04:
        log.warn(f"The quotes mean a normal volatility of about {1e4 * typical:.3g} bp. Check --unit and --shift.")
    if len(outliers := rows.filter(~pl.col("normal_vol").is_between(typical / 8, typical * 8))):
        log.warn(
            f"{len(outliers)} quotes, as on line {outliers[LINE][0]}, mean a normal volatility far from the usual "
            f"{1e4 * typical:.3g} bp of the others. All are kept. Check that they have the same unit."
        )
    return rows


def _with_strikes(rows: pl.DataFrame, curve: RateModel) -> pl.DataFrame:
    """Return the rows with both a `strike` and its `offset` from the par rate. A given strike sets the offset."""
    with_any_strike = rows.with_columns(strike=0.0)
    par = _by_kind(lambda _, contract, __: par_rate(curve, contract), with_any_strike["strike"], with_any_strike)
    return rows.with_columns(
        strike=pl.col("strike").fill_null(par + pl.col("offset")),
        offset=(pl.col("strike") - par).fill_null(pl.col("offset")),
    )


def _at_vols(rows: pl.DataFrame, curve: RateModel, name: str) -> pl.Series:
    """Return each row's price at the volatility in the column `name`, which is normal_vol or black_vol, or null."""

    def priced(
        vols: Float[np.ndarray, " quotes"], contract: Periodic, shift: Float[np.ndarray, " quotes"]
    ) -> ArrayLike:
        return price_at_vol(name == "normal_vol", vols, curve, contract, shift)

    return _by_kind(priced, rows[name].to_numpy(), rows).set(rows[name].is_null(), None)


def _per_unit(rows: pl.DataFrame, curve: RateModel, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with prices per unit of notional.

    Of the scales that the table allows, the one that implies the most usual volatility is taken.
    """
    notional = rows["notional"].abs().replace(0.0, None).fill_null(1.0)
    scales: dict[str, Any] = {"per unit of notional": 1.0}
    if rows[UNSCALED].any():
        scales |= {"in percent of the notional": 100.0, "in basis points of the notional": 1e4}
    if (notional != 1).any():
        scales = {"for the notional in their row": notional} | scales
    if len(scales) == 1 or not rows["price"].count():
        return rows
    usual = _at_vols(_with_strikes(rows, curve).with_columns(normal_vol=_USUAL_VOL), curve, "normal_vol")
    # The dearer half is nearer the money, where a price is about in proportion to the volatility.
    dearer_half = usual >= usual.median()

    def distance(name: str) -> float:
        ratios = (rows["price"] / scales[name] / usual).filter(dearer_half).drop_nulls()
        return abs(np.log(np.median(ratios.to_numpy()))) if len(ratios) else 0.0

    best = min(scales, key=distance)
    (log.note if scales[best] is notional else log.warn)(f"By their size, the prices are {best}.")
    return rows.with_columns(pl.col("price") / scales[best])


def _compare_prices(rows: pl.DataFrame, curve: RateModel, name: str, log: ReadingLog) -> None:
    """Warn if volatilities miss the prices beside them, and name the flags with which they would not."""

    def log_errors(flags: tuple[str, ...]) -> Float[np.ndarray, " quotes"]:
        trial = _with_strikes(rows.with_columns(changes[flag] for flag in flags), curve)
        return (_at_vols(trial, curve, name) / trial["price"]).log().abs().fill_nan(None).to_numpy()

    def mean_error(flags: tuple[str, ...]) -> float:
        capped = np.minimum(log_errors(flags), 0.2)
        is_finite = np.isfinite(capped)
        return float(np.mean(capped[is_finite])) if is_finite.any() else 0.0

    changes = {}
    if rows["start_assumed"].any():
        changes["--first-period"] = pl.when("start_assumed").then(0.0).otherwise("start").alias("start")
    if rows["basis_assumed"].any():
        changes["--basis 360"] = pl.when("basis_assumed").then(360.0).otherwise("basis").alias("basis")
    tried = {flags: mean_error(flags) for n in range(3) for flags in itertools.combinations(changes, n)}
    best, far = min(tried, key=tried.__getitem__), np.flatnonzero(log_errors(()) > 0.05)
    if tried[()] > max(1.5 * tried[best], 0.002):
        arguments = ", ".join(_ARGUMENTS[flag] for flag in best)
        log.warn(
            f"Its {name} misses its prices by {tried[()]:.1%} on average. Pass {' '.join(best)} ({arguments}), "
            f"with which that is {tried[best]:.1%}. The prices are used."
        )
    elif len(far):
        log.warn(
            f"{len(far)} quotes, as on line {rows[LINE][int(far[0])]}, have a {name} that misses their price by over "
            "5%. The price is used, unless --unit (unit=) names another. Check their units and the curve. Caps on "
            "overnight rates differ so when they are short, since each rate counts as fixed at its period's start."
        )

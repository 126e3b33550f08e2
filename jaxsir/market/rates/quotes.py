"""`read_rate_quotes`: cap, floor and swaption quotes from a table."""

import dataclasses
import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxsir.contracts.rates import Cap, Floor, Periodic, Swaption
from jaxsir.market.rates.curves import curve_from, given_curve
from jaxsir.market.rates.pillars import Curves
from jaxsir.market.rates.terms import QUOTES, RateOptions, read_terms
from jaxsir.market.tables.companion import share
from jaxsir.market.tables.dates import as_date
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import Log
from jaxsir.market.tables.names import Chosen, normalise
from jaxsir.market.tables.sources import read_grids, source_name
from jaxsir.market.tables.table import find_table
from jaxsir.models.base import RateModel
from jaxsir.pricing.rate_vols import black_vol, normal_vol, par_rate, price_at_vol

_COLUMNS = ["type", "strike", "start", "maturity", "period", "price", "black_vol", "normal_vol", LINE]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RateQuotes:
    """Quotes as `read_rate_quotes` returns them.

    Attributes:
        table: columns type ("cap", "floor", "payer" or "receiver"), strike, start (a swaption's expiry), maturity,
            period, price per unit notional, black_vol and normal_vol. A Black volatility that does not exist is null.
        curve: the curve that turned volatilities into prices.
    """

    table: pl.DataFrame
    curve: RateModel
    date: dt.date | None
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    source: str

    @property
    def contracts(self) -> tuple[Periodic, ...]:
        """One contract for each kind, which together follow the order of `table`."""
        return contracts_of(self.table)

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        kinds = ", ".join(f"{count} {kind}" for kind, count in self.table["type"].value_counts().sort("type").rows())
        return f"<RateQuotes: {kinds}; {sum(self.dropped.values())} dropped>"


def contracts_of(table: pl.DataFrame) -> tuple[Periodic, ...]:
    """The table must be sorted by type."""
    found: list[Periodic] = []
    for (kind,), rows in table.group_by(pl.col("type").replace("receiver", "payer"), maintain_order=True):
        strike, start, end, period = (rows[name].to_numpy() for name in ("strike", "start", "maturity", "period"))
        if kind == "payer":
            payer = (rows["type"] == "payer").to_numpy()
            found.append(Swaption(strike=strike, expiry=start, tenor=end - start, period=period, payer=payer))
        else:
            found.append((Cap if kind == "cap" else Floor)(strike=strike, start=start, maturity=end, period=period))
    return tuple(found)


def by_kind(function: Any, values: np.ndarray, curve: RateModel, table: pl.DataFrame, *more: Any) -> pl.Series:
    """function(values, curve, contract) over the contracts of a table, with null for NaN."""
    contracts = contracts_of(table)
    parts = np.split(values, np.cumsum([contract.shape[0] for contract in contracts])[:-1])
    results = [function(part, curve, contract, *more) for part, contract in zip(parts, contracts, strict=True)]
    return pl.Series(np.concatenate(results), dtype=pl.Float64).fill_nan(None)


def read_rate_quotes(
    source: Any,
    *,
    curve: Any = None,
    date: dt.date | str | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
) -> RateQuotes:
    """Read cap, floor and swaption quotes from a path or a frame. docs/rates.md lists the columns.

    Args:
        curve: a `ZeroCurve`, a rate or a curve file. It may be left out if the table has discount factors.
        date: the day to take from a curve file that holds many.
        columns: the file's name for each meaning that is not recognised, as in {"black_vol": "Vol"}. A name reaches
            the curve file too, and with a meaning such as "curve.rate" only that.
        dayfirst: how to read 01/02/2024 in the curve file, if nothing else there settles it.
    """
    log, day = Log(source_name(source)), None if date is None else as_date(date, "date")
    chosen, given = share(columns, dayfirst, curve=(curve, Curves.vocabulary.meanings))
    table = find_table(grids := read_grids(source), RateOptions(), chosen, log)
    rates = given_curve(given["curve"], "curve", day, log)
    if rates is None:
        if "discount" not in table.headers:
            raise log.error("quotes on rates need today's curve. Pass --curve (curve=) with a file or a rate.")
        log.note("The curve comes from the file's discount factors.")
        span = table.headers.get("maturity") or table.headers["tenor"]
        rates = curve_from(day, grids, Chosen({"years": span, "discount": table.headers["discount"]}), dayfirst, log)

    rows = read_terms(table, log)
    if rows["strike"].is_null().any():
        log.note("A quote without a strike is at the money.")
        anywhere = rows.with_columns(strike=0.0)
        par = by_kind(lambda _, curve, contract: par_rate(curve, contract), np.zeros(len(rows)), rates, anywhere)
        rows = rows.with_columns(pl.col("strike").fill_null(par))
    for name in ("normal_vol", "black_vol"):
        if rows[name].is_not_null().any():
            priced = by_kind(price_at_vol, rows[name].to_numpy(), rates, rows, name == "normal_vol")
            priced = priced.set(rows[name].is_null(), None)
            if len(apart := rows.filter(((priced / rows["price"]).log().abs() > 0.05).fill_null(False))):
                log.warn(
                    f"{len(apart)} quotes, as on line {apart[LINE][0]}, have a {name} that misses their price by over "
                    "5%. The price is used first, and then a normal volatility. Check their units and the curve."
                )
            rows = rows.with_columns(pl.col("price").fill_null(priced))
    rows = log.drop(rows, pl.col("price").is_null(), "Black volatility at a strike or rate that is not positive")
    log.require_rows(rows)
    prices = rows["price"].to_numpy()
    rows = rows.with_columns(
        black_vol=by_kind(black_vol, prices, rates, rows), normal_vol=by_kind(normal_vol, prices, rates, rows)
    )
    if len(dear := rows.filter(pl.col("normal_vol").is_null() & (pl.col("price") > 1) | (pl.col("normal_vol") > 0.15))):
        raise log.error(
            f"the quote on line {dear[LINE][0]} means a price of {dear['price'][0]:.4g} per unit of notional, far "
            "above any market's. Give prices per unit of notional, and volatilities in their own column."
        )
    rows = log.drop(rows, pl.col("normal_vol").is_null(), "outside the no-arbitrage bounds")
    log.require_rows(rows)
    log.emit()
    record = {"dropped": dict(log.dropped), "notes": tuple(log.notes), "warnings": tuple(log.warnings)}
    return RateQuotes(table=rows.select(_COLUMNS), curve=rates, date=day, source=log.source, **record)  # type: ignore[arg-type]


def holds_rate_options(source: Any, columns: Mapping[str, str]) -> bool:
    """Whether a file has quotes on caps or swaptions, as opposed to only a curve."""
    names = (normalise(cell) for row in read_grids(source)[0].top(20) for cell in row if cell)
    meanings = {*columns, *(found[0] for name in names if (found := RateOptions.vocabulary.meaning_of(name)))}
    return bool(meanings & set(QUOTES))

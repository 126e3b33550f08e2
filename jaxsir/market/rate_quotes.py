"""`read_rate_quotes`: cap, floor and swaption quotes from a table."""

import dataclasses
import datetime as dt
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxsir.contracts.rates import Cap, Floor, Periodic, Swaption
from jaxsir.market.curves import curve_from, given_curve
from jaxsir.market.dates import as_date
from jaxsir.market.grid import LINE
from jaxsir.market.layout import Table, find_table
from jaxsir.market.log import Log
from jaxsir.market.numbers import as_decimal_rates, as_decimal_vols
from jaxsir.market.sources import read_grids, source_name
from jaxsir.market.values import parse_spans
from jaxsir.market.vocabulary import RATE_OPTIONS, normalise
from jaxsir.models.base import RateModel
from jaxsir.pricing.rate_vols import black_vol, normal_vol, par_rate, price_at_vol

_KINDS = {"cap": "cap", "floor": "floor", "swaption": "payer", "payer": "payer", "receiver": "receiver"}
_KINDS |= {"payer swaption": "payer", "receiver swaption": "receiver"}
_TIMES = ("start", "expiry", "maturity", "tenor", "period")
_QUOTES = ("price", "normal_vol", "black_vol", "vol")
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
    source: Any, *, curve: Any = None, date: dt.date | str | None = None, columns: Mapping[str, str] | None = None
) -> RateQuotes:
    """Read cap, floor and swaption quotes from a path or a frame. docs/rates.md lists the columns.

    Args:
        curve: a `ZeroCurve`, a rate or a curve file. It may be left out if the table has discount factors.
        date: the day to take from a curve file that holds many.
        columns: the file's name for each meaning that is not recognised, as in {"black_vol": "Vol"}.
    """
    log, day = Log(source_name(source)), None if date is None else as_date(date, "date")
    table = find_table(read_grids(source), RATE_OPTIONS, columns or {}, _missing, log)
    rates = given_curve(curve, "curve", day, log)
    if rates is None:
        if "discount" not in table.headers:
            raise log.error("quotes on rates need today's curve. Pass --curve (curve=) with a file or a rate.")
        log.note("The curve comes from the file's discount factors.")
        span = table.headers.get("maturity") or table.headers["tenor"]
        rates = curve_from(source, day, {"years": span, "discount": table.headers["discount"]}, None, log)

    rows = _terms(table, log)
    if rows["strike"].is_null().any():
        log.note("A quote without a strike is at the money.")
        anywhere = rows.with_columns(strike=0.0)
        par = by_kind(lambda _, curve, contract: par_rate(curve, contract), np.zeros(len(rows)), rates, anywhere)
        rows = rows.with_columns(pl.col("strike").fill_null(par))
    for name in ("normal_vol", "black_vol"):
        if rows[name].is_not_null().any():
            priced = by_kind(price_at_vol, rows[name].to_numpy(), rates, rows, name == "normal_vol")
            rows = rows.with_columns(pl.col("price").fill_null(priced.set(rows[name].is_null(), None)))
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
    names = (normalise(cell) for row in read_grids(source)[0].head(20).drop(LINE).rows() for cell in row if cell)
    meanings = {*columns, *(found[0] for name in names if (found := RATE_OPTIONS.meaning_of(name)))}
    return bool(meanings & set(_QUOTES))


def _missing(found: Collection[str]) -> str | None:
    if not {"maturity", "tenor"}.intersection(found):
        return "a cap's maturity or a swaption's tenor"
    return None if set(_QUOTES).intersection(found) else "the price, black_vol or normal_vol"


def _terms(table: Table, log: Log) -> pl.DataFrame:
    """The contracts and their quotes as decimals, sorted by type."""
    cells = table.cells
    if "strike" in cells.columns:
        cells = cells.with_columns(pl.col("strike").str.replace(r"(?i)^atmf?$", "-"))
    present = [name for name in ("strike", *_QUOTES) if name in cells.columns]
    numbers = parse_spans(cells, {name: False for name in _TIMES if name in cells.columns}, present, log)
    numbers |= _in_decimals(numbers, table, log)
    absent = pl.lit(None, pl.Float64)
    rows = cells.select(LINE, **{name: numbers.get(name, absent) for name in ("strike", *_TIMES, *_QUOTES[:3])})
    if "type" in cells.columns:
        rows = rows.with_columns(type=cells["type"].str.to_lowercase().replace_strict(_KINDS, default=None))
    else:
        kind = "payer" if {"expiry", "tenor"} <= numbers.keys() else "cap"
        log.note(
            f"There is no type column, so the quotes are read as {'payer swaption' if kind == 'payer' else kind}s."
        )
        rows = rows.with_columns(type=pl.lit(kind))
    rows = log.drop(rows, pl.col("type").is_null(), "type is not cap, floor, payer or receiver")
    rows = log.drop(rows, pl.any_horizontal(pl.col(pl.Float64).is_nan()), "unreadable number")
    rows = log.drop(rows, ~(pl.coalesce(_QUOTES[:3]) > 0).fill_null(False), "no price")

    swaption, first = pl.col("type").is_in(["payer", "receiver"]), pl.coalesce("start", "expiry")
    if rows["period"].is_null().any():
        log.warn("Where no period is given, caps and floors pay quarterly and swaptions yearly.")
    rows = rows.with_columns(pl.col("period").fill_null(pl.when(swaption).then(1.0).otherwise(0.25)))
    if rows.select((first.is_null() & ~swaption).any()).item():
        log.note("A cap or floor without a start begins after one period, as is the market's custom.")
    rows = rows.with_columns(
        start=pl.when(swaption).then(first).otherwise(first.fill_null(pl.col("period"))),
        maturity=pl.col("maturity").fill_null(pl.col("tenor") + first.fill_null(0.0)),
    )
    count = (pl.col("maturity") - pl.col("start")) / pl.col("period")
    whole = (pl.col("start") >= 0) & count.is_between(0.5, 2000) & ((count - count.round()).abs() < 1e-4)
    if len(bad := rows.filter(~whole.fill_null(False))):
        row = bad.row(0, named=True)
        raise log.error(
            f"on line {row[LINE]}, start {row['start']} and maturity {row['maturity']} are not a whole number of "
            f"periods of {row['period']} apart. Give times in years or as tenors such as 6M, and a period column."
        )
    log.require_rows(rows)
    return rows.sort("type", "start", "maturity", "strike", maintain_order=True)


def _in_decimals(numbers: dict[str, pl.Series], table: Table, log: Log) -> dict[str, pl.Series]:
    def marked(name: str) -> bool:
        return "%" in table.headers[name] and not table.cells[name].str.contains("%", literal=True).any()

    def typical(name: str) -> float:
        return float(np.median(x)) if len(x := numbers[name].filter(numbers[name].is_finite()).to_numpy()) else 0.0

    found = {}
    if "strike" in numbers:
        found["strike"] = as_decimal_rates(numbers["strike"], "strikes", marked("strike"), log)
    if "black_vol" in numbers:
        found["black_vol"] = as_decimal_vols(numbers["black_vol"], marked("black_vol"), log)
    if "normal_vol" in numbers:
        size, header = typical("normal_vol"), table.headers["normal_vol"]
        unit = 1e-2 if marked("normal_vol") else 1e-4 if size >= 10 or "bp" in header.lower() else 1.0
        if size * unit > 0.05:
            raise log.error(f"normal volatilities of about {size:g} have no clear unit. Put (bp) or (%) in the header.")
        if unit < 1:
            log.note(f"Normal volatilities are in {'percent' if unit == 1e-2 else 'basis points'}.")
        found["normal_vol"] = numbers["normal_vol"] * unit
    if not numbers.keys() & set(_QUOTES[:3]):
        header = table.headers["vol"]
        remedy = f"--column 'black_vol={header}' or --column 'normal_vol={header}' (columns=)"
        if not 0.05 < typical("vol") < 0.5:
            raise log.error(f"{header!r} may hold Black or normal volatilities. Pass {remedy}.")
        log.warn(f"By their size, the values in {header!r} are Black volatilities. To be sure, pass {remedy}.")
        found["black_vol"] = numbers["vol"]
    return found

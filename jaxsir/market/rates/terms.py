"""From a table of caps, floors and swaptions to their terms and quotes, as decimals."""

from collections.abc import Collection

import numpy as np
import polars as pl

from jaxsir.market.rates.units import as_decimal_rates, as_decimal_vols
from jaxsir.market.tables.cells import parse_spans
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.header import Column, Dialect, Header
from jaxsir.market.tables.log import Log
from jaxsir.market.tables.names import BY_CONTENTS, Vocabulary, column_flag
from jaxsir.market.tables.numbers import ERROR
from jaxsir.market.tables.spare import Caution, warn_of_spare
from jaxsir.market.tables.table import Table

QUOTES = ("price", "normal_vol", "black_vol", "vol")
_TIMES = ("start", "expiry", "maturity", "tenor", "period")
# The first that a cell holds as a word of its own. An identifier such as flr12 will do.
_KINDS = {"receiver": "receiver|rec", "payer": "payer|pay|swaption", "floor": "floors?|flr", "cap": "caps?"}
_CAUTIONS = [
    Caution("it may shift the strikes or the rates. The quotes are read as unshifted.", "shift|displace|spread|offset"),
    Caution("the prices are read per unit of notional.", "notional|nominal", r"^(?!1(\.0*)?$)"),
    Caution("it may change the accruals, which are read as whole periods.", "daycount|basis|freq"),
    Caution("all quotes are valued on one curve of one day.", "currency|ccy|index|date|asof", if_varies=True),
    Caution("it may say which quotes are floors or receivers.", value=r"(?i)floor|flr|receiver"),
]


class RateOptions(Dialect):
    vocabulary = Vocabulary(
        {
            "type": "type kind instrument product",
            "strike": "strike strikerate k caprate swaprate swaprates",
            "start": "start",
            "expiry": "expiry optionexpiry optiontenor expiration",
            "maturity": "maturity end",
            "tenor": "tenor swaptenor",
            "period": "period accrual",
            "price": "price premium",
            "black_vol": "blackvol blackvols blackvolatility lognormalvol lognormalvolatility",
            "normal_vol": "normalvol normalvols normalvolatility normalvolbp normalvolbps bacheliervol bpvol",
            "vol": "flatvol flatvols vol vols volatility impliedvol",
            "discount": "discount discounts discountfactor discountfactors df",
        }
    )

    def missing(self, found: Collection[str]) -> str | None:
        if not {"maturity", "tenor"}.intersection(found):
            return "a cap's maturity or a swaption's tenor"
        return None if set(QUOTES).intersection(found) else "the price, black_vol or normal_vol"

    def settle(self, named: list[Column], header: Header, log: Log) -> list[Column]:
        if not any(column.meaning == "type" for column in named):
            for place in header.unused(named):
                if len(kinds := _kinds(header.sample[str(place)])) and kinds.count() > 0.9 * len(kinds):
                    log.note(f"By its contents, {header.name(place)!r} gives the type.")
                    named.append(Column(place, "type", BY_CONTENTS))
        return super().settle(named, header, log)


def _kinds(cells: pl.Series) -> pl.Series:
    """Null for a cell that names no kind, or both a cap and a floor."""
    has = {kind: pl.first().str.contains(f"(?i)(^|[^a-z])({words})([^a-z]|$)") for kind, words in _KINDS.items()}
    first = pl.coalesce(pl.when(found).then(pl.lit(kind)) for kind, found in has.items())
    return cells.to_frame().select(pl.when(~(has["cap"] & has["floor"])).then(first)).to_series()


def read_terms(table: Table, log: Log) -> pl.DataFrame:
    """The contracts and their quotes as decimals, sorted by type."""
    warn_of_spare(table, _CAUTIONS, log)
    # An empty term has a default, but one whose formula failed is unknown.
    cells = table.cells.with_columns(
        pl.col(x).str.replace(ERROR, "error") for x in ("strike", *_TIMES) if x in table.headers
    )
    if "strike" in cells.columns:
        cells = cells.with_columns(pl.col("strike").str.replace(r"(?i)^atmf?$", "-"))
    present = [name for name in ("strike", *QUOTES) if name in cells.columns]
    numbers = parse_spans(cells, {name: False for name in _TIMES if name in cells.columns}, present, log)
    numbers |= _in_decimals(numbers, table, log)
    absent = pl.lit(None, pl.Float64)
    rows = cells.select(LINE, **{name: numbers.get(name, absent) for name in ("strike", *_TIMES, *QUOTES[:3])})
    if "type" in cells.columns:
        rows = rows.with_columns(type=_kinds(cells["type"]))
    else:
        kind = "payer" if {"expiry", "tenor"} <= numbers.keys() else "cap"
        log.note(
            f"There is no type column, so the quotes are read as {'payer swaption' if kind == 'payer' else kind}s."
        )
        rows = rows.with_columns(type=pl.lit(kind))
    rows = log.drop(rows, pl.col("type").is_null(), "type is not cap, floor, payer or receiver")
    rows = log.drop(rows, pl.any_horizontal(pl.col(pl.Float64).is_nan()), "unreadable number")
    rows = log.drop(rows, ~(pl.coalesce(QUOTES[:3]) > 0).fill_null(False), "no price")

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
    if not numbers.keys() & set(QUOTES[:3]):
        header = table.headers["vol"]
        remedy = f"{column_flag('black_vol', header)} or {column_flag('normal_vol', header)} (columns=)"
        if not 0.05 < typical("vol") < 0.5:
            raise log.error(f"{header!r} may hold Black or normal volatilities. Pass {remedy}.")
        log.warn(f"By their size, the values in {header!r} are Black volatilities. To be sure, pass {remedy}.")
        found["black_vol"] = numbers["vol"]
    return found

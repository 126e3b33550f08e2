"""From a table of caps, floors and swaptions to their terms and quotes, as decimals."""

import dataclasses
import re
from collections.abc import Collection

import polars as pl

from jaxsir.market.rates.conventions import NAMES, Conventions, from_columns
from jaxsir.market.rates.matrices import VALUES, as_table
from jaxsir.market.rates.quoted import QUOTES, UNSCALED, in_decimals
from jaxsir.market.tables.cells import parse_spans
from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.header import Column, Dialect, Header
from jaxsir.market.tables.log import Log
from jaxsir.market.tables.names import BY_CONTENTS, Vocabulary, normalise
from jaxsir.market.tables.numbers import ERROR
from jaxsir.market.tables.spare import Caution, warn_of_spare
from jaxsir.market.tables.table import Table

IS_SWAPTION = pl.col("type").is_in(["payer", "receiver"])
_TIMES = ("start", "expiry", "maturity", "tenor")
_NUMBERS = ("strike", "offset", "shift", "notional", *QUOTES)
# The first that a cell holds as a word of its own. An identifier such as flr12 will do.
_KINDS = {"receiver": "receiver|rec", "payer": "payer|pay|swaption", "floor": "floors?|flr", "cap": "caps?"}
_CAUTIONS = [
    Caution("it may shift the strikes or the rates.", "shift|displace|spread|offset"),
    Caution("the prices are read per unit of notional.", "notional|nominal", r"^(?!1(\.0*)?$)"),
    Caution("it may change the accruals.", "daycount|basis|freq"),
    Caution("all quotes are valued on one curve of one day.", "currency|ccy|index|date|asof", if_varies=True),
    Caution("it may say which quotes are floors or receivers.", value=r"(?i)floor|flr|receiver"),
]


@dataclasses.dataclass
class RateOptions(Dialect):
    tenors_down: bool | None = None
    """Whether the rows of a swaption matrix are its tenors, if the user has said."""

    vocabulary = Vocabulary(
        {
            "type": "type kind instrument product",
            "strike": "strike strikerate k caprate swaprate swaprates",
            "start": "start",
            "expiry": "expiry optionexpiry optiontenor expiration",
            "maturity": "maturity end",
            "tenor": "tenor swaptenor",
            **NAMES,
            "offset": "offset strikeoffset strikespread atmoffset relativestrike offsetbp spreadbp spread",
            "shift": "shift displacement lognormalshift blackshift volshift",
            "notional": "notional nominal",
            "price": "price premium marketprice",
            "black_vol": "blackvol blackvols blackvolatility lognormalvol lognormalvolatility shiftedvol",
            "normal_vol": "normalvol normalvols normvol normalvolatility normalvolbp normalvolbps bacheliervol bpvol",
            "vol": f"flatvol flatvols vol vols volatility impliedvol {normalise(VALUES)}",
            "discount": "discount discounts discountfactor discountfactors df",
        }
    )

    def missing(self, found: Collection[str]) -> str | None:
        if not {"maturity", "tenor"}.intersection(found):
            return "a cap's maturity or a swaption's tenor"
        return None if {*QUOTES, "vol"}.intersection(found) else "the price, black_vol or normal_vol"

    def settle(self, named: list[Column], header: Header, log: Log) -> list[Column]:
        if not any(column.meaning == "type" for column in named):
            for place in header.unused(named):
                if len(kinds := _kinds(header.sample[str(place)])) and kinds.count() > 0.9 * len(kinds):
                    log.note(f"By its contents, {header.name(place)!r} gives the type.")
                    named.append(Column(place, "type", BY_CONTENTS))
        return super().settle(named, header, log)

    def otherwise(self, grid: Grid, log: Log) -> tuple[Grid, list[list[str]]] | None:
        return as_table(grid, self.tenors_down, log)


def _kinds(cells: pl.Series) -> pl.Series:
    """Null for a cell that names no kind, or both a cap and a floor."""
    has = {kind: pl.first().str.contains(f"(?i)(^|[^a-z])({words})([^a-z]|$)") for kind, words in _KINDS.items()}
    first = pl.coalesce(pl.when(found).then(pl.lit(kind)) for kind, found in has.items())
    return cells.to_frame().select(pl.when(~(has["cap"] & has["floor"])).then(first)).to_series()


def read_terms(table: Table, given: Conventions, log: Log) -> pl.DataFrame:
    """The contracts and their quotes as decimals, sorted by type. A strike is null if it is relative to the money."""
    warn_of_spare(table, _CAUTIONS, log)
    # An empty term has a default, but one whose formula failed is unknown.
    terms = [name for name in ("strike", "offset", "shift", *_TIMES, *NAMES) if name in table.headers]
    cells = table.cells.with_columns(pl.col(terms).str.replace(ERROR, "error"))
    cells = cells.with_columns(pl.col(x).str.replace(r"(?i)^atmf?$", "-") for x in ("strike", "offset") if x in terms)
    cells = cells.with_columns(
        pl.col(name).str.replace(r"(?i)^([-+]?\d+) ?bps?$", "${1}e-2%") for name in ("offset", "shift") if name in terms
    )
    present = [name for name in (*_NUMBERS, "vol") if name in cells.columns]
    numbers = parse_spans(cells, {name: False for name in _TIMES if name in cells.columns}, present, log)
    numbers = in_decimals(numbers, table, given, log)
    known = {name: numbers.get(name, pl.lit(None, pl.Float64)) for name in (*_NUMBERS, *_TIMES)}
    rows = cells.select(LINE, **known, **from_columns(cells, given, log), **{UNSCALED: UNSCALED in numbers})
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
    rows = _with_whole_vols(_with_shifts(_with_offsets(rows, table, log), table, given, log), log)
    rows = log.drop(rows, ~(pl.coalesce(QUOTES) > 0).fill_null(False), "no price")
    rows = _with_schedules(rows, given, log)
    log.require_rows(rows)
    return rows.sort("type", "start", "maturity", "strike", "offset", maintain_order=True)


def _with_offsets(rows: pl.DataFrame, table: Table, log: Log) -> pl.DataFrame:
    if "offset" in table.headers and (rows["offset"] != 0).any():
        header = table.headers["offset"]
        if (rows["strike"].is_not_null() & (rows["offset"] != 0)).any():
            log.warn(f"The column {header!r} is not used beside a strike. If it shifts the rates, call it shift.")
        elif normalise(header) == "spread":
            log.warn(f"The column {header!r} is read as the strike's offset from the money. If it is not, rename it.")
    return rows.with_columns(pl.col("offset").fill_null(0.0))


def _with_shifts(rows: pl.DataFrame, table: Table, given: Conventions, log: Log) -> pl.DataFrame:
    if given.shift is not None and ((rows["shift"] - given.shift).abs() > 1e-9).any():
        log.warn(f"Its own column of the shift is used where it differs from the given {given.shift:g}.")
    if given.shift is None and (rows["shift"].is_null() & rows["black_vol"].is_not_null()).any():
        if re.search(r"(?i)shift|\bsln\b", " ".join([table.title_text, *table.headers.values()])) and (
            "shift" not in table.headers
        ):
            raise log.error("by its titles the volatilities are shifted. Pass the shift, as in --shift 3% (shift=).")
        log.note("The Black volatilities have no shift. For one, pass --shift (shift=).")
    return rows.with_columns(pl.col("shift").fill_null(given.shift or 0.0))


def _with_whole_vols(rows: pl.DataFrame, log: Log) -> pl.DataFrame:
    """Brokers quote a smile as the volatility at the money, and differences from it."""
    contract, central = ["type", *_TIMES], pl.col("strike").is_null() & (pl.col("offset") == 0)
    for name in ("normal_vol", "black_vol"):
        at_money = pl.col(name).filter(central).first().over(contract)
        ratios = rows.select((pl.col(name) / at_money).filter(pl.col("offset") != 0)).to_series().drop_nulls()
        if len(ratios) and (ratios < 0.4).sum() > len(ratios) / 2:
            log.warn("Away from the money the volatilities are so small that they are read as differences from it.")
            rows = rows.with_columns(pl.col(name) + pl.when(pl.col("offset") != 0).then(at_money).otherwise(0.0))
    return rows


def _with_schedules(rows: pl.DataFrame, given: Conventions, log: Log) -> pl.DataFrame:
    first = pl.coalesce("start", "expiry")
    if rows["period"].is_null().any():
        log.warn(
            "Where no period is given, caps and floors pay quarterly and swaptions yearly. "
            "For another, pass --period (period=)."
        )
    if rows["basis"].is_null().any():
        log.note("The rates accrue on a year of 365 days. For actual/360, pass --basis 360 (basis=).")
    rows = rows.with_columns(
        pl.col("period").fill_null(pl.when(IS_SWAPTION).then(1.0).otherwise(0.25)),
        basis_assumed=pl.col("basis").is_null(),
        basis=pl.col("basis").fill_null(365.0),
        start_assumed=first.is_null() & ~IS_SWAPTION & (given.first_period is None),
    )
    if rows["start_assumed"].any():
        log.note(
            "A cap or floor without a start begins after one period, as is the market's custom. To include the first "
            "period, pass --first-period (first_period=True)."
        )
    rows = rows.with_columns(
        start=pl.when(IS_SWAPTION).then(first).otherwise(first.fill_null(pl.col("period") * (not given.first_period))),
        maturity=pl.col("maturity").fill_null(pl.col("tenor") + first.fill_null(0.0)),
    )
    count = (pl.col("maturity") - pl.col("start")) / pl.col("period")
    rows = log.drop(rows, ~IS_SWAPTION & (count.abs() < 1e-4), "cap with no period but its first")
    whole = (pl.col("start") >= 0) & count.is_between(0.5, 2000) & ((count - count.round()).abs() < 1e-4)
    if len(bad := rows.filter(~whole.fill_null(False))):
        row = bad.row(0, named=True)
        raise log.error(
            f"on line {row[LINE]}, start {row['start']} and maturity {row['maturity']} are not a whole number of "
            f"periods of {row['period']} apart. Give times in years or as tenors such as 6M, and a period column or "
            "--period (period=)."
        )
    return rows

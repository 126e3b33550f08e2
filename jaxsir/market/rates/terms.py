"""Turns a table of caps, floors and swaptions into their terms and quotes, as decimals."""

import dataclasses
import re

import polars as pl

from jaxsir.market.rates.columns import TIMES, kinds_in
from jaxsir.market.rates.conventions import NAMES, Conventions, from_columns
from jaxsir.market.rates.day_counts import OVERNIGHT_INDEX, named_basis
from jaxsir.market.rates.labels import with_unit
from jaxsir.market.rates.matrices import VALUES
from jaxsir.market.rates.quoted import QUOTES, UNSCALED, are_prices, in_decimals, with_whole_vols
from jaxsir.market.tables.cells import parse_spans
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import normalise, whole_word
from jaxsir.market.tables.numbers import ERROR
from jaxsir.market.tables.table import Table
from jaxsir.market.tables.unused import Caution, warn_of_spare

IS_SWAPTION = pl.col("type").is_in(["payer", "receiver"])
EITHER_SIDE = "either_side"
"""This column is true where a price belongs to whichever side is out of the money."""
PAID_LATER = "paid_later"
"""This column is true where a price is paid at expiry."""
_NUMBERS = ("strike", "offset", "shift", "notional", *QUOTES)
_CAUTIONS = [
    Caution("it may give the strikes.", "strike|money|coupon", if_varies=True),
    Caution("it may say which side each price is for.", value="(?i)^(c|p|call|put)$"),
    Caution("it may shift the strikes or the rates.", "shift|displace|spread|offset"),
    Caution("the prices are read per unit of notional.", "notional|nominal", r"^(?!1(\.0*)?$)"),
    Caution("it may change the accruals.", "daycount|basis|freq"),
    Caution("all quotes are valued on one curve of one day.", "currency|ccy|index|date|asof", if_varies=True),
    Caution("it may say which quotes are floors or receivers.", value=r"(?i)floor|flr|receiver"),
]


def read_terms(table: Table, given: Conventions, log: ReadingLog) -> pl.DataFrame:
    """Return the contracts' terms and quotes as decimals, sorted by type. A strike relative to the money is null."""
    warn_of_spare(table, _CAUTIONS, log)
    table = _with_offsets_apart(table)
    # An empty term has a default, but one whose formula failed is unknown.
    terms = [name for name in ("strike", "offset", "shift", *TIMES, *NAMES) if name in table.headers]
    cells = table.cells.with_columns(pl.col(terms).str.replace(ERROR, "error"))
    cells = cells.with_columns(pl.col(x).str.replace(r"(?i)^atmf?$", "-") for x in ("strike", "offset") if x in terms)
    cells = cells.with_columns(
        pl.col(name).str.replace(r"(?i)^([-+]?\d+) ?bps?$", "${1}e-2%") for name in ("offset", "shift") if name in terms
    )
    cells = cells.with_columns(_with_unit(cells[name], table.headers[name]) for name in TIMES if name in terms)
    present = [name for name in (*_NUMBERS, "vol") if name in cells.columns]
    numbers = parse_spans(cells, {name: False for name in TIMES if name in cells.columns}, present, log)
    contract = [cells[name] for name in ("type", *TIMES) if name in cells.columns]
    numbers = numbers if are_prices(table, given) else with_whole_vols(numbers, contract, log)
    numbers = in_decimals(numbers, table, given, log)
    known = {name: numbers.get(name, pl.lit(None, pl.Float64)) for name in (*_NUMBERS, *TIMES)}
    rows = cells.select(LINE, **known, **from_columns(cells, given, log), **{UNSCALED: UNSCALED in numbers})
    if "type" in cells.columns:
        rows = rows.with_columns(type=kinds_in(cells["type"]))
    else:
        kind = "payer" if {"expiry", "tenor"} <= numbers.keys() else "cap"
        log.note(
            f"There is no type column, so the quotes are read as {'payer swaption' if kind == 'payer' else kind}s."
        )
        rows = rows.with_columns(type=pl.lit(kind))
    rows = log.drop(rows, pl.col("type").is_null(), "type is not cap, floor, payer or receiver")
    rows = log.drop(rows, pl.any_horizontal(pl.col(pl.Float64).is_nan()), "unreadable number")
    rows = _with_offsets(rows, table, log)
    rows = _with_shifts(rows, table, given, log)
    rows = _with_instruments(rows, table, log)
    rows = log.drop(rows, ~(pl.coalesce(QUOTES) > 0).fill_null(False), "no price")
    if rows["basis"].is_null().any():
        text = "\n".join(table.labels)
        if (basis := named_basis(text, log)) is None and re.search(whole_word(OVERNIGHT_INDEX), text):
            log.warn("It mentions an overnight index that may not be the quotes' own. Pass --basis (basis=).")
        rows = rows.with_columns(pl.col("basis").fill_null(pl.lit(basis, pl.Float64)))
    rows = _with_schedules(rows, given, log)
    log.require_rows(rows)
    _warn_of_repeats(rows, table, log)
    return rows.sort("type", "start", "maturity", "strike", "offset", maintain_order=True)


def _with_unit(cells: pl.Series, header: str) -> pl.Series:
    """Return the cells, with bare numbers turned into tenors if the header says months, weeks or days."""
    labels = cells.drop_nulls().unique().to_list()
    return cells.replace(labels, with_unit(labels, header)) if labels else cells


def _with_offsets_apart(table: Table) -> Table:
    """Return the table with strikes such as ATM-50, which are offsets in basis points, moved to a column `offset`."""
    if "strike" not in table.headers or "offset" in table.headers:
        return table
    offsets = table.cells["strike"].str.extract(r"(?i)^atmf? ?([-+] ?\d+) ?(?:bps?)?$").str.replace(" ", "")
    if not offsets.count():
        return table
    cells = table.cells.with_columns(offset=offsets + "bp", strike=pl.when(offsets.is_null()).then("strike"))
    return dataclasses.replace(table, cells=cells, headers=table.headers | {"offset": "offset"})


def _warn_of_repeats(rows: pl.DataFrame, table: Table, log: ReadingLog) -> None:
    """Warn if the same contract has several different quotes."""
    terms = "type", "start", "maturity", "period", "strike", "offset"
    if len(twice := rows.filter(pl.struct(QUOTES).n_unique().over(terms) > 1)):
        varied = ", ".join(repr(name) for name, values in table.spare.items() if len(values) > 1)
        log.warn(
            f"{len(twice)} quotes, as on line {twice[LINE][0]}, differ from others on the same contract. All are kept."
            + (f" If {varied} tells them apart, name its meaning with --column (columns=)." if varied else "")
        )


def _with_offsets(rows: pl.DataFrame, table: Table, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with 0 for a missing `offset`, and warn if that column may mean something else."""
    if "offset" in table.headers and (rows["offset"] != 0).any():
        header = table.headers["offset"]
        if (rows["strike"].is_not_null() & (rows["offset"] != 0)).any():
            log.warn(f"The column {header!r} is not used beside a strike. If it shifts the rates, call it shift.")
        elif normalise(header) == "spread":
            log.warn(f"The column {header!r} is read as the strike's offset from the money. If it is not, rename it.")
    return rows.with_columns(pl.col("offset").fill_null(0.0))


def _headings_say(table: Table, words: str) -> bool:
    """Return whether a title or the header of a used column contains the pattern `words`."""
    return bool(re.search(words, " ".join([table.title_text, *table.headers.values()])))


def _with_shifts(rows: pl.DataFrame, table: Table, given: Conventions, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with a missing `shift` set to the user's, or else to 0."""
    if given.shift is not None and ((rows["shift"] - given.shift).abs() > 1e-9).any():
        log.warn(f"Its own column of the shift is used where it differs from the given {given.shift:g}.")
    if given.shift is None and (rows["shift"].is_null() & rows["black_vol"].is_not_null()).any():
        if _headings_say(table, r"(?i)shift|displace|\bsln\b") and "shift" not in table.headers:
            raise log.error("by its titles the volatilities are shifted. Pass the shift, as in --shift 3% (shift=).")
        log.note("The Black volatilities have no shift. For one, pass --shift (shift=).")
    return rows.with_columns(pl.col("shift").fill_null(given.shift or 0.0))


def _with_instruments(rows: pl.DataFrame, table: Table, log: ReadingLog) -> pl.DataFrame:
    """Return the rows adjusted for what the titles, headers and types say is priced, if that is no plain option.

    The premiums of straddles are halved. The new columns `PAID_LATER`, `EITHER_SIDE` and single flag forward premiums,
    premiums of the side that is out of the money, and single caplets or floorlets.
    """

    def mentions(words: str) -> pl.Expr:
        types = table.cells["type"] if "type" in table.headers else pl.Series([""])
        typed = table.cells[LINE].filter(types.str.contains(words)).to_list()
        return pl.col(LINE).is_in(typed) | _headings_say(table, words)

    straddle, priced = mentions("(?i)straddle"), pl.col("price").is_not_null()
    off_the_money = pl.col("strike").is_not_null() | (pl.col("offset") != 0)
    rows = log.drop(rows, straddle & priced & off_the_money, "premium of a straddle with its own strike")
    if len(rows.filter(straddle & priced)):
        log.warn("The premiums are those of straddles at the money, so each option is worth half of one.")
        rows = rows.with_columns(pl.col("price") / pl.when(straddle).then(2).otherwise(1))
    rows = rows.with_columns((mentions(r"(?i)(forward|fwd)\W*prem") & priced & IS_SWAPTION).alias(PAID_LATER))
    if rows[PAID_LATER].any():
        log.warn("The premiums are forward ones, paid at expiry, so they are discounted from then.")
    titles = table.title_text.lower() if table.headers.get("vol") == VALUES else ""
    both = any(one in titles and other in titles for one, other in [("payer", "receiver"), ("cap", "floor")])
    rows = rows.with_columns((priced & ~straddle & both).alias(EITHER_SIDE))
    return rows.with_columns(single=mentions("(?i)(cap|floor|option)let") & ~IS_SWAPTION)


def _with_schedules(rows: pl.DataFrame, given: Conventions, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with start, maturity, period and basis filled in. Raise unless they make whole periods.

    The new columns start_assumed and basis_assumed flag the rows that took a default.
    """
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
        start_assumed=first.is_null() & ~IS_SWAPTION & ~pl.col("single") & (given.first_period is None),
    )
    single = pl.col("single") & (first.is_null() | pl.coalesce("maturity", "tenor").is_null())
    if len(rows.filter(single)):
        log.warn("The quotes are read as those of single caplets or floorlets, each fixed at the time given.")
        fixing = pl.coalesce(first, "maturity", "tenor")
        dates = {"start": fixing, "maturity": fixing + pl.col("period")}
        rows = rows.with_columns(pl.when(single).then(date).otherwise(x).alias(x) for x, date in dates.items())
    if len(rows.filter(~IS_SWAPTION & ~pl.col("single") & pl.col("expiry").is_not_null() & (pl.col("tenor") < 1))):
        log.warn("A cap runs for its tenor from its expiry. If those are its period and its maturity, call them so.")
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

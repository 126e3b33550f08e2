"""Reads a curve from a table with a row for each maturity."""

import datetime as dt
import itertools
import re
from collections.abc import Collection

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.market.rates.conventions import IF_PAR, NAMES, Conventions, from_columns, kind_flag
from jaxsir.market.rates.day_counts import OVERNIGHT_INDEX
from jaxsir.market.rates.maturities import SPANS, timed_rows
from jaxsir.market.rates.publishers import OPTIONMETRICS_HEADER, UNIT_FIRST
from jaxsir.market.rates.swaps import zeros_from_swaps
from jaxsir.market.rates.units import as_decimal_curve, zeros_of_discounts
from jaxsir.market.tables.cells import holds_dates, lookup, mostly_dates
from jaxsir.market.tables.dates import parse_tenor
from jaxsir.market.tables.extra_rows import without_units
from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.header import Column, Dialect, Header, as_chosen
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import BY_CONTENTS, BY_PATTERN, BY_USER, Chosen, Vocabulary, column_flag, whole_word
from jaxsir.market.tables.table import Table, find_table
from jaxsir.market.tables.unused import Caution, warn_of_spare
from jaxsir.models.rates.curve import ZeroCurve

_TIMES = ("end_date", *SPANS)
_VALUES = ("discount", "zero", "par", "rate")
"""These columns can give the curve. They are in order of preference, with the one that assumes the least first."""
_SIDES = ("bid", "ask")
_AS_ZERO = "The rates are taken as continuously compounded zero rates."
_DEPOSIT = whole_word("depo[a-z]*|cash")
_STARTS_LATER = whole_word("fut|futures?|fras?|forward")
_BASIS_SWAP = whole_word("basis|xccy")
_PAR, _ZERO = r"(?i)(\b|_)(swaps?|ois|irs|par|depo\w*)(\b|_)", r"(?i)\b(zero|spot|zc)\b"
_OF_RATES = [
    Caution("zero rates are read as continuously compounded.", "compound|convention", r"(?i)^(?!cont)"),
    Caution("it may have to be added to the rates.", "spread|shift"),
]
_OF_ANY_CURVE = [
    Caution(
        "bare maturities are read as years. Write them as tenors, such as 3M.",
        value=r"(?i)^(d|dy|w|wk|m|mo|days?|weeks?|months?)$",
    ),
    Caution(
        "its rows are all taken as one curve. Keep those of one.",
        "currency|ccy|curve|country|index",
        r"^\D+$",
        if_varies=True,
    ),
]


class CurveDialect(Dialect):
    """The dialect of a curve with a row for each maturity."""

    vocabulary = Vocabulary(
        {
            "maturity": "maturity tenor term expiry time pillar",
            "end_date": "maturitydate enddate paymentdate pillardate expirydate",
            "years": "years t ttm tau maturityyears yearfraction",
            "months": "months",
            "days": "days daystomaturity maturitydays",
            "zero": "zerorate zerorates zcrate zero spotrate spotrates zeroyield",
            "par": "parrate parrates paryield parswaprate swaprate swaprates oisrate fixedrate par swap ois irs",
            "rate": "rate rates yield r quote mid",
            "bid": "bid bidrate bidyield",
            "ask": "ask askrate askyield offer offerrate",
            "product": "",
            **NAMES,
            "discount": "discount discounts discountfactor discountfactors df",
            "date": "date curvedate asof asofdate observationdate quotedate",
        },
        {
            "years": "(maturity|term|tenor|time|t)(in)?(years?|yrs)|yearfrac",
            "days": "(term|tenor|time)(in)?days?",
            "months": "(maturity|term|tenor|time)(in)?months?",
            "zero": f"{OVERNIGHT_INDEX}(ois)?(zero|spot)(rates?)?",
            "par": f"{OVERNIGHT_INDEX}(ois|par|swap)+(rates?)?",
            "rate": f"({OVERNIGHT_INDEX}|str)(rates?)?|mid(rate|yield)",
        },
    )

    def missing(self, found: Collection[str]) -> str | None:
        if not set(_TIMES).intersection(found):
            return "the maturity"
        has_values = set(_VALUES).intersection(found) or set(_SIDES).issubset(found)
        return None if has_values else "the rate or the discount factor"

    def settle(self, named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
        """Return the curve's columns: one choice among rival names, and those that only their contents reveal."""
        sample = header.sample
        # A header that only names an index loses to one that says what it holds. Bid and ask lose to a single value.
        if any(c.meaning in _VALUES and c.rank < BY_PATTERN for c in named):
            named = [c for c in named if c.meaning not in _VALUES or c.rank != BY_PATTERN]
        if sum(c.meaning in _SIDES and c.rank == BY_USER for c in named) == 2:
            named = as_chosen(named, (*_VALUES, *_SIDES))
        if any(c.meaning in _VALUES for c in named):
            named = [c for c in named if c.meaning not in _SIDES]
        named = [
            c._replace(meaning="end_date")
            if c.meaning == "maturity" and sample[str(c.place)].count() and mostly_dates(sample[str(c.place)])
            else c
            for c in named
        ]
        for place in header.unused(named):
            cells = sample[str(place)].drop_nulls()
            if len(cells) > 1 and np.mean([parse_tenor(cell) is not None for cell in cells]) > 0.8:
                named += [Column(place, "maturity", BY_CONTENTS)] * (cells.n_unique() > 1)
            elif holds_dates(cells) and not re.search("(?i)start|settle|fix|spot|update", header.name(place)):
                named.append(Column(place, "date", BY_CONTENTS))
        for place in header.unused(named):
            cells, name = sample[str(place)].drop_nulls(), header.name(place)
            products = len(cells) and cells.str.contains(f"{_PAR}|{_STARTS_LATER}").mean() > 0.5  # type: ignore[operator]
            if products and not re.search("(?i)curve|index|source", name):  # a zero curve is named after its swaps
                named.append(Column(place, "product", BY_CONTENTS + place))
        named = [_date_or_pillar(column, named, header) for column in named]
        return super().settle(as_chosen(as_chosen(named, _TIMES), _VALUES), header, log)


def _date_or_pillar(column: Column, named: list[Column], header: Header) -> Column:
    """Return the column, with the meaning "date" changed to "end_date" if each maturity has a date of its own.

    Otherwise a column of dates gives the day of the curve.
    """
    if column.meaning != "date" or column.rank == BY_USER:
        return column
    spans = [str(c.place) for c in named if c.meaning in _TIMES] or [
        str(c.place) for c in named if c.meaning == "discount"
    ]
    rows = header.below.select(str(column.place), *spans[:1]).drop_nulls()
    per_pillar = len(rows) > 1 and spans and all(cells.n_unique() > max(0.8 * len(rows), 1) for cells in rows)
    return Column(column.place, "end_date", BY_CONTENTS) if per_pillar else column


def curve_from_pillars(
    grids: list[Grid], chosen: Chosen, date: dt.date | None, dayfirst: bool | None, given: Conventions, log: ReadingLog
) -> ZeroCurve:
    """Return one day's curve from a table of zero rates, par rates or discount factors by maturity."""
    table = without_units(find_table(grids, CurveDialect(), chosen, log), SPANS, log, rates=(*_VALUES, *_SIDES))
    if "maturity" in table.headers and table.cells["maturity"].str.contains(UNIT_FIRST).all():  # not futures: M4, U4
        table.cells = table.cells.with_columns(pl.col("maturity").str.replace(UNIT_FIRST, "${2}${1}"))
    filled = [name for name in (*_VALUES, *_SIDES) if name in table.headers]
    rows = timed_rows(table, filled, date, dayfirst, log)
    if filled == list(_SIDES):
        rows, filled = _with_midpoints(rows, table, log), ["rate"]
        # The bids show how the rates are written.
        table.cells, table.headers["rate"] = table.cells.with_columns(rate="bid"), table.headers["bid"]
    filled = [name for name in filled if table.cells[name].count()] or filled
    column, kind = _column_and_kind(table, filled, given.kind, log)
    warn_of_spare(table, _OF_ANY_CURVE, log)
    if kind == "par":
        rows = _with_swap_terms(rows, table, given, log)
    rows = _usable(rows.with_columns(value=column), "discount" if kind == "discount" else "rate", kind == "zero", log)
    nodes = rows["time"].to_numpy()
    if kind == "discount":
        rates = zeros_of_discounts(rows["value"].to_numpy(), nodes, rows[LINE].to_list(), log)
        if column == "discount" and filled[1:]:
            _compare_rates(rates, rows, table, filled[1], log)
        return ZeroCurve(times=nodes, rates=rates)
    rates = _decimal_rates(rows, table, column, given, log)
    warn_of_spare(table, _OF_RATES, log)
    if re.search(r"(?i)\b(forward|fwd)", table.title_text):
        log.warn(f"Its title speaks of forward rates, but the rates are read as {kind} rates.")
    if kind == "par":
        periods, bases = rows.select("period", "basis").to_numpy().T
        return ZeroCurve(times=nodes, rates=zeros_from_swaps(nodes, rates, periods, bases, _all_text(table), log))
    if "product" in table.headers and table.cells["product"].str.contains(_STARTS_LATER).any():
        log.warn(f"The column {table.headers['product']!r} names forward rates. {_AS_ZERO}")
    for name in NAMES.keys() & table.headers.keys():
        if not table.cells[name].str.contains(r"(?i)^(cont|(act|actual|a)?\W?365)").all():
            log.warn(f"The column {table.headers[name]!r} is not used, but may give another convention. {_AS_ZERO}")
    return ZeroCurve(times=nodes, rates=rates)


def _with_midpoints(rows: pl.DataFrame, table: Table, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with a `rate` halfway between `bid` and `ask`, which is null where either is missing."""
    log.note(f"The rates are the midpoints of {table.headers['bid']!r} and {table.headers['ask']!r}.")
    rows = rows.with_columns(rate=(pl.col("bid") + pl.col("ask")) / 2)
    spread = (pl.col("ask") - pl.col("bid")).abs().fill_nan(None)
    if len(wide := rows.filter(spread > 0.2 * pl.col("rate").abs().max() + 3 * spread.min())):
        log.warn(f"Bid and ask are far apart on line {wide[LINE][0]}, so their midpoint may be no rate. Check them.")
    return rows


def _column_and_kind(table: Table, filled: list[str], kind: str | None, log: ReadingLog) -> tuple[str, str]:
    """Return which of the `filled` columns to use, and its kind: "zero", "par" or "discount".

    A plain name such as "rate" leaves the kind open. The user's `kind` then decides, or else the text of the table.
    """
    column = filled[0] if kind is None else next((name for name in (kind, "rate") if name in filled), filled[0])
    if kind is not None and column not in (kind, "rate"):
        log.warn(f"By its name {table.headers[column]!r} is of the kind {column!r}, but it is read as {kind!r}.")
    if kind is not None or column != "rate":
        if (kind or column) == "zero":
            log.note(_AS_ZERO)
        return column, kind or column
    if "product" in table.headers and not table.cells["product"].str.contains(_ZERO).any():
        log.note(f"By its column {table.headers['product']!r} it holds par rates. If not, pass {kind_flag('zero')}.")
        return column, "par"
    tenors = lookup(table.cells["maturity"], parse_tenor, pl.Float64) if "maturity" in table.headers else pl.Series([0])
    around = _surrounding_text(table)
    of_swaps = re.search(_PAR, table.title_text) and re.search(whole_word(OVERNIGHT_INDEX), _all_text(table))
    if of_swaps and (tenors > 1).any() and not re.search(_ZERO, around):
        log.warn(f"By its title it holds the par rates of swaps. If they are zero rates, pass {kind_flag('zero')}.")
        return column, "par"
    quoted = (tenors > 1).any() or re.search(_PAR, around)  # markets quote by tenor, and programs by years
    (log.warn if quoted and not re.search(_ZERO, around) else log.note)(f"{_AS_ZERO} {IF_PAR}")
    return column, "zero"


def _with_swap_terms(rows: pl.DataFrame, table: Table, given: Conventions, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with the columns period and basis, and without futures, FRAs and basis swaps."""
    cells = table.cells[rows["place"]]
    rows = rows.with_columns(**from_columns(cells, given, log))
    if len(bad := rows.filter(pl.col("period").is_nan() | pl.col("basis").is_nan() | (pl.col("period") <= 0))):
        raise log.error(f"the period or basis on line {bad[LINE][0]} cannot be read. Write them as 6M and ACT/360.")
    if rows["period"].is_null().any() and (said := re.search(r"(?i)semi\S*|quarterly", _surrounding_text(table))):
        log.warn(f"It speaks of {said[0]!r}, which is not used. If that is the fixed leg's, add a column 'period'.")
    if "product" not in table.headers:
        return rows
    is_deposit, starts_later, is_basis_swap = (
        cells["product"].str.contains(words).fill_null(False) for words in (_DEPOSIT, _STARTS_LATER, _BASIS_SWAP)
    )
    if is_basis_swap.any():
        log.warn(f"{is_basis_swap.sum()} basis swaps are left out, since there is one curve.")
    if starts_later.any():
        log.warn(
            f"{starts_later.sum()} futures and FRAs are left out, since they start later. The curve interpolates there."
        )
    return rows.with_columns(period=pl.when(is_deposit).then("time").otherwise("period")).filter(
        ~starts_later & ~is_basis_swap
    )


def _surrounding_text(table: Table) -> str:
    """Return the titles and the values of the unused columns as one text."""
    return " ".join([table.title_text, *itertools.chain(*table.spare.values())])


def _all_text(table: Table) -> str:
    """Return the titles, the headers and the cells that describe the rows, one on each line."""
    texts = table.labels
    if "product" in table.headers:
        texts += table.cells["product"].drop_nulls().unique(maintain_order=True).to_list()
    return "\n".join(texts)


def _decimal_rates(
    rows: pl.DataFrame, table: Table, column: str, given: Conventions, log: ReadingLog
) -> Float[np.ndarray, " maturities"]:
    """Return the rows' `value` as decimal rates. The table's `column` shows the unit in which they are written."""
    if re.search(r"(?i)\bbps?\b", table.headers[column]):
        log.note("The rates are in basis points.")
        return rows["value"].to_numpy() / 1e4
    # A bid and an ask do not say that they are rates, and those of bonds are prices near 100.
    if len(bad := rows.filter(pl.col("value").abs() >= (60 if "bid" in table.headers else 100))):
        raise log.error(
            f"the rate on line {bad[LINE][0]} is {bad['value'][0]:g}. Prices of bonds are not read. "
            "For basis points, put (bp) in the header."
        )
    vendor = {name.lower() for name in table.headers.values()} == OPTIONMETRICS_HEADER
    times, rates = None if given.of_dividends else rows["time"].to_numpy(), rows["value"].to_numpy()
    return as_decimal_curve(times, rates, table.cells[column], table.is_in_percent(column), vendor, log)


def _usable(rows: pl.DataFrame, kind: str, keeps_today: bool, log: ReadingLog) -> pl.DataFrame:
    """Return the distinct rows that have a usable `time` and `value`, sorted by time.

    `kind` names the value in messages. A row at time 0 stays only with `keeps_today`.
    """
    usable = pl.col("time").is_finite() & (pl.col("time") >= 0) & pl.col("value").is_finite()
    if len(bad := rows.filter(~usable.fill_null(False))):
        log.warn(
            f"{len(bad)} rows have no usable maturity or {kind} and are left out, the first on line {bad[LINE][0]}."
        )
    rows = rows.filter(usable & ((pl.col("time") > 0) | keeps_today)).unique(["time", "value"]).sort("time", LINE)
    if rows.is_empty():
        raise log.error(f"no row has both a maturity and a {kind}. Check the columns.")
    if len(twice := rows.filter(pl.col("time").is_duplicated())):
        raise log.error(f"lines {twice[LINE][0]} and {twice[LINE][1]} give two values for one maturity. Remove one.")
    return rows


def _compare_rates(
    rates: Float[np.ndarray, " maturities"], rows: pl.DataFrame, table: Table, column: str, log: ReadingLog
) -> None:
    """Warn if the rates in `column` disagree with the zero `rates` that the discount factors imply.

    The two may differ by their unit, and by as much as compounding or a par rate explains.
    """
    stated = rows[column].to_numpy()
    if not (known := np.isfinite(stated)).any():
        return
    gap = min(np.median(abs(stated[known] / unit - rates[known])) for unit in (1, 100))
    if gap > 0.002 + 0.1 * np.median(abs(rates)):
        log.warn(
            f"{table.headers[column]!r} and {table.headers['discount']!r} disagree by about {gap:.1%} in the rate. "
            f"The discount factors are used. To use the rates, pass {column_flag(column, table.headers[column])}."
        )

"""What `jaxsir risk` prints and writes."""

import dataclasses
import json
import sys
import warnings
from pathlib import Path

import polars as pl
import typer

import jaxsir as js
from jaxsir.calibration.result.json_frames import to_json
from jaxsir.cli.flags import fitted
from jaxsir.cli.markets import Markets
from jaxsir.cli.output import escape_formulas, warn
from jaxsir.cli.summary import NOT_CONVERGED, dropped_lines
from jaxsir.core.files import JsonValue, write_whole
from jaxsir.risk import layout
from jaxsir.risk.books import book_risk
from jaxsir.risk.holdings import Holdings, holdings_of
from jaxsir.risk.scenarios import ladder_of

_PRINTED = 30  # the most positions that are printed


def print_book(book: js.Book) -> None:
    """Print what was read from the book's file."""
    day = f", as of {book.date}" if book.date else ""
    print(f"Read {len(book):,} positions from {book.source}{day}.")
    for line in [*(f"  {fitted(note)}" for note in book.notes), *dropped_lines("Dropped", book.dropped)]:
        print(line, flush=True)


def finish(
    book: js.Book, market: Markets, before: Markets | None, out: Path | None, report: Path | None, as_json: bool
) -> None:
    """Compute the risk, write the files, print the tables, and set the exit status."""
    with warnings.catch_warnings(record=True) as raised:  # they belong in the report too
        warnings.simplefilter("always")
        holdings = holdings_of(market.fits, book)
        result, ladder = book_risk(holdings), ladder_of(holdings)
        explained = None if before is None else js.explain(before.fits, market.fits, book)
    others = [*market.warnings, *(str(warning.message) for warning in raised), *_about_the_profit(before, explained)]
    result = dataclasses.replace(result, warnings=tuple(map(fitted, dict.fromkeys([*result.warnings, *others]))))

    if out is not None:
        write_whole(out, _as_csv(result.positions))
    if report is not None:
        from jaxsir.report.risk_page import write_risk_page

        write_risk_page(result, report, ladder, explained)
    if as_json:
        print(json.dumps(to_json(_as_json(book, result, ladder, explained)), indent=1))
    else:
        _print_tables(result, holdings, ladder, explained)
    # The positions that are left out stand beside the totals, and a terminal need not show them twice.
    shown = list(map(fitted, holdings.omissions())) if sys.stdout.isatty() and not as_json else []
    sys.stdout.flush()
    for text in result.warnings:
        if text not in shown:
            warn(text)
    if not all(holding.fit.converged for holding in holdings.held):
        raise typer.Exit(NOT_CONVERGED)


def for_previous(message: str) -> str:
    """Return a message about the previous day's market. If it names --spot or --date, add how to give that there."""
    if "--spot" not in message and "--date" not in message:
        return message
    return f"{message} For the previous day, give that flag to `jaxsir calibrate --out`, and pass the saved fit."


def _about_the_profit(before: Markets | None, explained: pl.DataFrame | None) -> list[str]:
    """Return the warnings of the previous day's markets, and one about options that expired since."""
    if before is None or explained is None:
        return []
    fits = before.fits.values() if isinstance(before.fits, dict) else [before.fits]
    found = [*before.warnings, *(for_previous(f"{fit.source}: {text}") for fit in fits for text in fit.warnings)]
    if count := explained["expired"].sum():
        found.append(
            f"In the profit, {count:,} options that expired since end at their exercise value at today's spot."
        )
    return found


def _print_tables(result: js.Risk, holdings: Holdings, ladder: pl.DataFrame, explained: pl.DataFrame | None) -> None:
    """Print the markets, the largest positions, the totals, the buckets, the scenarios and any explained profit."""

    def section(title: str, table: pl.DataFrame) -> None:
        print(f"\n{title}\n{layout.as_text(table)}")

    for line in layout.market_lines(holdings):
        print(line)
    largest = layout.largest_positions(result.positions, _PRINTED)
    some = f"The {_PRINTED} largest of {len(result.positions):,} positions (--out writes all)"
    section(some if len(largest) < len(result.positions) else "Positions", layout.positions_table(largest))
    section(f"Totals on {result.date}" if result.date else "Totals", layout.totals_table(result.totals))
    for text in holdings.omissions():
        print(f"  Warning: {fitted(text)}")
    section("Vega by expiry, per volatility point", layout.buckets_table(result.vega_by_expiry, "vega"))
    section("Rho by tenor, per basis point", layout.buckets_table(result.rho_by_tenor, "rho"))
    section("Profit under moves of spot and volatility", layout.with_money(layout.ladder_matrix(ladder)))
    if explained is not None:
        section("Profit since the previous market", layout.explanation_table(explained))


def _as_csv(positions: pl.DataFrame) -> str:
    """Return the table as CSV, in which no text from the user's file is a formula."""
    names = escape_formulas(pl.Series(positions.columns))
    columns = (escape_formulas(column) if column.dtype == pl.String else column for column in positions)
    return pl.DataFrame([column.alias(name) for column, name in zip(columns, names, strict=True)]).write_csv()


def _as_json(
    book: js.Book, result: js.Risk, ladder: pl.DataFrame, explained: pl.DataFrame | None
) -> dict[str, JsonValue]:
    """Return every table as a list of rows, in the units of `Risk`."""
    tables = {
        name: getattr(result, name) for name in ("totals", "vega_by_expiry", "rho_by_tenor", "positions", "left_out")
    }
    tables |= {"scenarios": ladder} if explained is None else {"scenarios": ladder, "explain": explained}
    about = {name: getattr(book, name) for name in ("source", "date", "dropped", "notes")}
    head = {"date": result.date, "book": about, "warnings": result.warnings}
    return head | {name: table.to_dicts() for name, table in tables.items()}

"""Plain text for people."""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from jaxsir.cli.flags import fitted

if TYPE_CHECKING:
    import polars as pl


def warn(text: str) -> None:
    """Print a warning to standard error, with its advice adapted to the running command."""
    print(f"Warning: {fitted(text)}", file=sys.stderr)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table with its first column aligned left and the others right. Cells are never cut or wrapped."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for i, header in enumerate(headers):
        table.add_column(header, justify="right" if i else "left", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    Console(width=10_000, markup=False, highlight=False).print(table)


def escape_formulas(cells: "pl.Series") -> "pl.Series":
    """Return a column of text with an apostrophe before each cell that a spreadsheet would run as a formula."""
    escaped = cells.str.replace(r"^([=+\-@\t\r])", "'${1}")
    is_number_or_null = cells.str.contains(r"^[+\-][\d.]*$").fill_null(True)
    return escaped.zip_with(~is_number_or_null, cells)

"""Plain text for people."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from jaxsir.cli.flags import fitted


def warn(text: str) -> None:
    print(f"Warning: {fitted(text)}", file=sys.stderr)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is aligned left and the others right. Cells are never cut or wrapped."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for i, header in enumerate(headers):
        table.add_column(header, justify="right" if i else "left", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    Console(width=10_000, markup=False, highlight=False).print(table)


def inert(cells: Any) -> Any:
    """A polars column of text, with an apostrophe before each cell that a spreadsheet would run as a formula."""
    return cells.str.replace(r"^([=+\-@\t\r])", "'${1}").zip_with(
        ~cells.str.contains(r"^[+\-][\d.]*$").fill_null(True), cells
    )

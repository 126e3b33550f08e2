"""Tables and lists as HTML. Text from a file stays text."""

from collections.abc import Sequence
from html import escape
from typing import Any

import polars as pl


def cell_text(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def html_table(table: pl.DataFrame) -> str:
    def row(cells: Sequence[Any], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell_text(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "\n".join(
        ["<table>", row(table.columns, "th"), *(row(cells, "td") for cells in table.iter_rows()), "</table>"]
    )


def html_matrix(matrix: pl.DataFrame) -> str:
    """Signed numbers beside a first column of labels, red above zero and blue below."""
    largest = max((abs(x) for _, *row in matrix.rows() for x in row if x is not None), default=0.0)

    def cell(x: float | None) -> str:
        if x is None:
            return "<td></td>"
        colour = f"rgba({'214, 39, 40' if x > 0 else '31, 119, 180'}, {0.6 * abs(x) / max(largest, 1.0):.2f})"
        return f'<td style="background: {colour}">{x:z.2f}</td>'

    head = "".join(f"<th>{escape(name)}</th>" for name in matrix.columns)
    rows = (f"<tr><th>{escape(label)}</th>{''.join(map(cell, row))}</tr>" for label, *row in matrix.rows())
    return "\n".join(["<table>", f"<tr>{head}</tr>", *rows, "</table>"])


def html_list(items: Sequence[str], kind: str = "notes") -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>" if items else ""

"""Tables, lists, plots and whole pages as HTML. Text from a file stays text."""

import base64
import io
from collections.abc import Sequence
from html import escape
from typing import Any

import polars as pl

from jaxsir.core.files import PathLike, write_whole

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff }
body { max-width: 1100px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ddd }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; display: block; overflow-x: auto }
th, td { padding: 2px 12px; border-bottom: 1px solid #eee; text-align: right; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
img { max-width: 100% }
.warnings { background: #fff4e0; border-left: 4px solid #e69500; padding: 0.6em 1em 0.6em 2em }
"""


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


def html_summary(headline: str, tables: Sequence[pl.DataFrame], remarks: Sequence[str]) -> str:
    """Return what a notebook shows for a result: a headline, a list of remarks and some tables."""
    return f"<p>{escape(headline)}</p>{html_list(remarks)}{''.join(map(html_table, tables))}"


def html_image(figure: Any, description: str) -> str:
    """Return a matplotlib figure as an embedded picture, with the text that stands in where it cannot be seen."""
    figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )


def write_page(path: PathLike, title: str, parts: Sequence[str], style: str = "") -> None:
    """Write a page whose body is those parts of HTML, with `style` after the shared rules of CSS."""
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    page = ["<!DOCTYPE html>", f'<html lang="en"><head>{head}<style>{_STYLE}{style}</style></head>', "<body>", *parts]
    write_whole(path, "\n".join([*page, "</body></html>", ""]))

"""Tables, lists, plots and whole pages as HTML. Text is escaped, so that text from a file cannot become markup."""

import base64
import io
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

import polars as pl

from jaxsir.core.files import PathLike, write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    """Return the text of a table's cell: five significant digits for a float, and nothing for None."""
    if value is None:
        return ""
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def html_table(table: pl.DataFrame) -> str:
    """Return a frame as an HTML table, whose header holds the names of the columns."""

    def row(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell_text(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "\n".join(
        ["<table>", row(table.columns, "th"), *(row(cells, "td") for cells in table.iter_rows()), "</table>"]
    )


def html_matrix(matrix: pl.DataFrame) -> str:
    """Return a frame as an HTML heat map, red above zero and blue below.

    The frame's first column holds the labels of the rows, and its other columns hold numbers or nulls.
    """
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
    """Return the items as an HTML list of the CSS class `kind`, or an empty string if there are none."""
    return f'<ul class="{kind}">' + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>" if items else ""


def html_summary(headline: str, tables: Sequence[pl.DataFrame], remarks: Sequence[str]) -> str:
    """Return what a notebook shows for a result: a headline, a list of remarks and some tables."""
    return f"<p>{escape(headline)}</p>{html_list(remarks)}{''.join(map(html_table, tables))}"


def html_image(figure: "Figure", description: str) -> str:
    """Return a matplotlib figure as an embedded PNG image, with `description` as its alternative text."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    encoded = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def write_page(path: PathLike, title: str, parts: Sequence[str], style: str = "") -> None:
    """Write an HTML page whose body is `parts`. `style` is CSS that follows the shared rules."""
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    page = ["<!DOCTYPE html>", f'<html lang="en"><head>{head}<style>{_STYLE}{style}</style></head>', "<body>", *parts]
    write_whole(path, "\n".join([*page, "</body></html>", ""]))

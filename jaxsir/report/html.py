"""Tables and lists as HTML. Text from a file stays text."""

from collections.abc import Sequence
from html import escape
from typing import Any

import polars as pl


def cell_text(value: Any) -> str:
    return "" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)


def html_table(table: pl.DataFrame) -> str:
    def row(cells: Sequence[Any], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell_text(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "\n".join(
        ["<table>", row(table.columns, "th"), *(row(cells, "td") for cells in table.iter_rows()), "</table>"]
    )


def html_list(items: Sequence[str], kind: str = "notes") -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>" if items else ""

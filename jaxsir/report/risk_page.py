"""One self-contained HTML page about the risk of a book. It leaves out the accounts that the book's file names."""

import re
from html import escape

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from jaxsir.core.files import PathLike
from jaxsir.core.html import html_image, html_list, html_table, write_page
from jaxsir.report.plots import canvas
from jaxsir.risk import layout
from jaxsir.risk.result import Risk

_LISTED = 2000  # the most positions that are listed
_PLOTTED = 6  # the most underlyings whose vega is plotted
_ACCOUNT = re.compile("acc(oun)?t|konto|compte", re.IGNORECASE)
_STYLE = """
body { max-width: 1280px }
th { white-space: normal; vertical-align: bottom }
.heat td { min-width: 6em; border: 2px solid #fff }
.beside { display: flex; flex-wrap: wrap; gap: 0 3em; align-items: center }
"""


def write_risk_page(risk: Risk, path: PathLike, ladder: pl.DataFrame | None, explained: pl.DataFrame | None) -> None:
    """Write the totals, the buckets and the positions, with any tables of `scenarios` and of `explain`."""
    title = f"Risk on {risk.date}" if risk.date else "Risk"
    markets = [] if risk._holdings is None else layout.market_lines(risk._holdings)
    parts = [
        f"<h1>{title}</h1>",
        html_list(_without_accounts(markets, risk)),
        "<h2>Totals</h2>",
        html_table(layout.totals_table(risk.totals)),
        html_list(_without_accounts(list(risk.warnings), risk), "warnings"),
        "<p>Delta and gamma hold the implied volatility of each strike fixed.</p>",
    ]
    if risk.by_pair is not None:
        parts += ["<h2>Pairs of assets</h2>", html_table(layout.pairs_table(risk.by_pair))]
    if ladder is not None:
        parts += [
            "<h2>Profit under moves of spot and volatility</h2>",
            "<p>Each position is revalued in full, and all underlyings move together. Gains are blue, losses red.</p>",
            _heat_map(layout.ladder_matrix(ladder)),
        ]
    if explained is not None:
        parts += ["<h2>Profit since the previous market</h2>", html_table(layout.explanation_table(explained))]
    largest = layout.largest_positions(risk.positions, _LISTED)
    parts += [
        "<h2>Vega by expiry, per volatility point</h2>",
        '<div class="beside">',
        html_image(_plot_vega(risk.vega_by_expiry), "Bars of the vega in each bucket of expiries"),
        html_table(layout.buckets_table(risk.vega_by_expiry, "vega")),
        "</div>",
        "<h2>Rho by tenor, per basis point</h2>",
        html_table(layout.buckets_table(risk.rho_by_tenor, "rho")),
        "<h2>Positions</h2>",
        "<p>Prices are per share or unit, and the Greeks are those of the whole position.",
        "A sign (!) flags a large gap to the broker's mark." if "far_from_mark" in largest.columns else "",
        f"These are the {_LISTED:,} largest of {len(risk.positions):,}." if len(largest) < len(risk.positions) else "",
        "</p>",
        html_table(layout.positions_table(largest)),
    ]
    if len(left_out := risk.left_out.head(_LISTED)):
        table = {"position": layout.descriptions(left_out), "quantity": [f"{x:,.10g}" for x in left_out["quantity"]]}
        parts += ["<h2>Left out</h2>", html_table(pl.DataFrame(table).with_columns(left_out["reason"]))]
    write_page(path, title, parts, _STYLE)


def _without_accounts(texts: list[str], risk: Risk) -> list[str]:
    """Return the messages without the name of the book's file and the cells of its columns about accounts."""
    if risk._holdings is None:
        return texts
    table = risk._holdings.table
    columns = (column for column in table if _ACCOUNT.search(column.name) and column.dtype == pl.String)
    secrets = {
        cell: "an account" for column in columns for cell in column.drop_nulls().unique() if re.search(r"\d", cell)
    }
    secrets |= {risk._holdings.source: "the book"}
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        texts = [re.sub(rf"(?<![\w,.]){re.escape(secret)}(?![\w,])", secrets[secret], text) for text in texts]
    return texts


def _heat_map(matrix: pl.DataFrame) -> str:
    """Return an HTML table of profits, coloured by sign and size. The matrix's first column holds the row labels."""
    largest = float(abs(matrix[:, 1:].to_numpy()).max()) or 1.0

    def cell(profit: float, text: str) -> str:
        colour = "31, 119, 180" if profit > 0 else "214, 39, 40"
        return f'<td style="background: rgba({colour}, {0.65 * abs(profit) / largest:.2f})">{text}</td>'

    head = "".join(f"<th>{escape(name)}</th>" for name in matrix.columns)
    pairs = zip(matrix.rows(), layout.with_money(matrix).rows(), strict=True)
    rows = (f"<tr><th>{row[0]}</th>{''.join(map(cell, row[1:], texts[1:]))}</tr>" for row, texts in pairs)
    return "\n".join(['<table class="heat">', f"<tr>{head}</tr>", *rows, "</table>"])


def _plot_vega(buckets: pl.DataFrame) -> Figure:
    """Return bars of the vega per point in each bucket, for the underlyings that have the most.

    The table needs the columns `underlying`, `bucket` and `vega`, and may have `error`.
    """
    figure = canvas(Figure(), 6.5, 3.2)
    axes = figure.subplots()
    parts = sorted(buckets.partition_by("underlying"), key=lambda part: -abs(part["vega"].to_numpy()).sum())[:_PLOTTED]
    places, width = np.arange(len(parts[0])), 0.8 / len(parts)
    for i, part in enumerate(parts):
        errors = part["error"] / 100 if "error" in part.columns else None
        name = (part["underlying"][0] or "").replace("$", r"\$")
        axes.bar(places + width * (i - (len(parts) - 1) / 2), part["vega"] / 100, width, yerr=errors, label=name)
    axes.axhline(0.0, color="black", linewidth=0.6)
    axes.set_xticks(places, parts[0]["bucket"])
    axes.set(xlabel="expiries up to", ylabel="vega per point")
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    if len(parts) > 1:
        axes.legend()
    return figure

"""Lay out the tables of a `Risk` as people read them: as text, in the trader's units, and with dates for expiries."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxsir.calibration.result.metrics import errors as fit_errors
from jaxsir.market.tables.dates import DAYS_PER_YEAR
from jaxsir.risk.holdings import Holdings

UNITS = {
    "value": ("value", 1.0),
    "delta": ("delta (shares)", 1.0),
    "gamma": ("gamma (per 1.00)", 1.0),
    "vega": ("vega (per point)", 0.01),
    "theta": ("theta (per day)", 1 / DAYS_PER_YEAR),
    "rho": ("rho (per basis point)", 1e-4),
}
"""Maps the value and each Greek to its column heading, and to the factor that converts it to a trader's unit.

For example, a vega per unit of volatility times 0.01 is a vega per volatility point.
"""
PARTS = ("time", "spot", "vol", "rates", "total")
"""The columns of a profit's explanation."""

_ALL = "all"


def numbers(values: Sequence[float | None] | np.ndarray | pl.Series, digits: int = 4) -> list[str]:
    """Return the values as text with the same decimals: two to eight, enough for that many digits of the largest."""
    largest = max((abs(x) for x in values if x is not None and np.isfinite(x)), default=0.0)
    decimals = int(np.clip(digits - 1 - np.floor(np.log10(largest or 100.0)), 2, 8))
    return ["" if x is None else f"{x:z,.{decimals}f}" for x in values]


def totals_table(totals: pl.DataFrame) -> pl.DataFrame:
    """Return the totals by underlying. With several, a last row adds up the figures that are amounts of money."""
    if len(totals) > 1:
        sums = totals.select(pl.col("value", "vega", "theta", "rho").sum(), underlying=pl.lit(_ALL))
        totals = pl.concat([totals, sums], how="diagonal")
    columns = {"underlying": totals["underlying"].fill_null("").to_list(), "spot": numbers(totals["spot"])}
    for name, (heading, unit) in UNITS.items():
        errors = totals[f"{name}_error"] * unit if f"{name}_error" in totals.columns else None
        columns[heading] = _with_errors(totals[name] * unit, errors)
    return pl.DataFrame(columns)


def pairs_table(pairs: pl.DataFrame) -> pl.DataFrame:
    """Return each pair's cross gamma, and its risk to one point of correlation."""
    columns = {"pair": [f"{one} and {other}" for one, other in pairs.select("underlying", "other").rows()]}
    for name, heading, unit in (
        ("cross_gamma", "cross gamma (per 1.00 of each)", 1.0),
        ("correlation_risk", "correlation (per point)", 0.01),
    ):
        columns[heading] = _with_errors(pairs[name] * unit, pairs[f"{name}_error"] * unit)
    return pl.DataFrame(columns)


def buckets_table(buckets: pl.DataFrame, greek: str) -> pl.DataFrame:
    """Return vega by expiry or rho by tenor, with a row for each bucket and a column for each underlying."""
    unit, parts = UNITS[greek][1], buckets.partition_by("underlying", maintain_order=True)
    first = parts[0]
    columns = {"tenor": first["tenor"].to_list()} if greek == "rho" else {"bucket": first["bucket"].to_list()}
    if "until" in first.columns and first["until"].count():
        columns["expiries until"] = first["until"].cast(pl.String).fill_null("").to_list()
    for part in parts:
        errors = part["error"] * unit if "error" in part.columns else None
        columns[part["underlying"][0] or greek] = _with_errors(part[greek] * unit, errors)
    return pl.DataFrame(columns)


def ladder_matrix(ladder: pl.DataFrame) -> pl.DataFrame:
    """Return the profits of `scenarios` as numbers, with a row for each move of the spot and a column for each vol."""
    spots, vols = (ladder[name].unique(maintain_order=True).to_list() for name in ("spot", "vol"))
    profits = ladder["pnl"].to_numpy().reshape(len(spots), len(vols))
    columns = {f"{100 * vol:+zg} points": profits[:, i] for i, vol in enumerate(vols)}
    return pl.DataFrame({"spot": [f"{100 * spot:+zg}%" for spot in spots], **columns})


def explanation_table(explained: pl.DataFrame) -> pl.DataFrame:
    """Return the parts of the profit by underlying, and their sums if there are several."""
    sums = explained.group_by(pl.col("underlying").fill_null(""), maintain_order=True).agg(pl.col(PARTS).sum())
    if len(sums) > 1:
        sums = sums.vstack(sums.select(pl.lit(_ALL).alias("underlying"), pl.col(PARTS).sum()))
    return with_money(sums)


def with_money(table: pl.DataFrame) -> pl.DataFrame:
    """Return the table with all columns but the first written as amounts of money."""
    return table.with_columns(pl.Series(column.name, numbers(column, digits=0)) for column in table[:, 1:])


def market_lines(holdings: Holdings) -> list[str]:
    """Return a sentence about the market of each underlying."""
    lines = []
    for holding in holdings.held:
        fit, day = holding.fit, f" of {holding.date}" if holding.date else ""
        inside = "" if fit.inside_spread is None else f", {fit.inside_spread:.1%} inside bid and ask"
        lines.append(
            f"{holding.underlying or 'The market'}: {type(fit.model).__name__} fitted to {len(fit.residuals):,} quotes"
            f"{day} from {fit.source}, with an error of {fit_errors(fit.residuals)['vol_points_rmse']:.2g} volatility "
            f"points{inside}."
        )
    return lines


def largest_positions(positions: pl.DataFrame, count: int) -> pl.DataFrame:
    """Return at most that many positions in their order: those far from their marks, then those of the most value."""
    is_far = positions["far_from_mark"].to_numpy() if "far_from_mark" in positions.columns else np.zeros(len(positions))
    return positions[np.sort(np.lexsort([abs(positions["value"].to_numpy()), is_far])[-count:])]


def positions_table(positions: pl.DataFrame) -> pl.DataFrame:
    """Return the positions with prices per unit and the Greeks of the whole position. No column of the file is kept."""
    size = positions["quantity"] * positions["multiplier"]
    columns = {
        "position": descriptions(positions),
        "quantity": [
            f"{x:,.10g}" + f" x {each:g}" * (each != 1) for x, each in positions["quantity", "multiplier"].rows()
        ],
        "price": numbers(positions["price"]),
    }
    if "far_from_mark" in positions.columns:
        marks = zip(numbers(positions["mark"]), positions["far_from_mark"], strict=True)
        columns["mark (broker's)"] = [f"(!) {mark}" if is_far else mark for mark, is_far in marks]
    columns["vol"] = ["" if vol is None else f"{vol:.1%}" for vol in positions["vol"]]
    for name, (heading, unit) in UNITS.items():
        columns[heading] = numbers(positions[name] * (1.0 if name == "value" else size * unit))
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))


def descriptions(positions: pl.DataFrame) -> list[str]:
    """Return each position in a few words, as "SPY 2026-12-18 750 put"."""

    def described(row: dict) -> str:
        words = [row["underlying"], row["kind"]]
        if row["kind"] == "option":
            expiry = row["expiry_date"] or ("" if row.get("expiry") is None else f"{row['expiry']:.4g}y")
            words = [row["underlying"], expiry, f"{row['strike']:.10g}", "call" if row["call"] else "put"]
        return " ".join(str(word) for word in words if word)

    return [described(row) for row in positions.iter_rows(named=True)]


def as_text(table: pl.DataFrame) -> str:
    """Return a table of text with its first column aligned left and the others right. Units go below headings."""
    headings = [(name, bracket.strip() + unit) for name, bracket, unit in (x.partition(" (") for x in table.columns)]
    rows = [*filter(any, zip(*headings, strict=True)), *table.rows()]
    first, *others = (max(map(len, cells)) for cells in zip(*rows, strict=True))
    lines = ("  ".join([label.ljust(first), *map(str.rjust, cells, others)]) for label, *cells in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def _with_errors(values: pl.Series, errors: pl.Series | None) -> list[str]:
    """Return the values as text, each followed by "+/-" and its error if there are errors, all to the same decimals."""
    if errors is None:
        return numbers(values)
    texts = numbers([*values, *errors])
    return [f"{value} +/- {error}" for value, error in zip(texts, texts[len(values) :], strict=False)]

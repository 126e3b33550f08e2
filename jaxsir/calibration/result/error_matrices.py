"""The errors of a fit to caps and swaptions as matrices, laid out as the market quotes them."""

import polars as pl

from jaxsir.market.rates.terms import IS_SWAPTION

TITLE = "model less market, in bp of normal volatility"


def error_matrices(residuals: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """Return the errors in basis points of normal volatility, under the keys "Swaptions" and "Caps and floors".

    The first column of a matrix labels its rows. A cell that several quotes share shows the worst error. The result is
    empty for the residuals of any other kind of fit.
    """
    if "model_normal_vol" not in residuals.columns:
        return {}
    offset = "offset" if "offset" in residuals.columns else pl.lit(None, pl.Float64)
    rows = residuals.with_columns(
        error=1e4 * (pl.col("model_normal_vol") - pl.col("normal_vol")),
        tenor=(pl.col("maturity") - pl.col("start")).round(6),
        offset=offset,
    )
    found = {}
    if len(swaptions := rows.filter(IS_SWAPTION).sort("start", "tenor")):
        expiry, tenor = (_tenor_labels(swaptions[name]) for name in ("start", "tenor"))
        if swaptions.select("start", "tenor").is_unique().all():
            found["Swaptions"] = _matrix(swaptions, "expiry \\ tenor", expiry, tenor, swaptions["tenor"])
        else:
            found["Swaptions"] = _matrix(
                swaptions, "expiry x tenor", expiry + " x " + tenor, *_strike_columns(swaptions)
            )
    if len(caps := rows.filter(~IS_SWAPTION).sort("maturity")):
        found["Caps and floors"] = _matrix(caps, "maturity", _tenor_labels(caps["maturity"]), *_strike_columns(caps))
    return found


def _tenor_labels(years: pl.Series) -> pl.Series:
    """Return the market's label for each time in years, such as "6M" or "10Y"."""

    def label(t: float) -> str:
        return f"{12 * t:.0f}M" if t < 2 and t % 1 and abs(12 * t - round(12 * t)) < 1e-3 else f"{t:.4g}Y"

    return pl.Series([label(t) for t in years])


def _strike_columns(rows: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
    """Return the label of each quote's column in a matrix, and the rank by which the columns are sorted.

    The label is the strike or the offset from the money, whichever more quotes share, or else the type. The rows need
    the columns type, strike, offset, start and maturity.
    """
    strike, points = pl.col("strike").round(7), (1e4 * pl.col("offset")).round(2)
    shares = rows.select("type", strike, points, by_strike=pl.len().over(strike), by_offset=pl.len().over(points))
    alone = rows.select("type", "start", "maturity").is_unique()
    labels, ranks = [], []
    for (kind, strike_rate, offset, by_strike, by_offset), single in zip(shares.rows(), alone, strict=True):
        if offset is not None and offset % 0.5 == 0 and (by_offset > by_strike or offset == 0):
            label, rank = f"{offset:+g} bp" if offset else "ATM", offset / 1e4 - 10
        elif by_strike > 1 or not single:
            label, rank = f"{100 * strike_rate:.4g}%", strike_rate
        else:
            label, rank = "own strike", 10.0
        labels.append(label if rows["type"].n_unique() == 1 else f"{kind} {label}")
        ranks.append(rank)
    if alone.all() and len(set(labels)) > 2 * rows["type"].n_unique():
        return rows["type"], rows["type"]
    return pl.Series(labels), pl.Series(ranks)


def _matrix(rows: pl.DataFrame, corner: str, down: pl.Series, across: pl.Series, ranks: pl.Series) -> pl.DataFrame:
    """Return the column `error` as a matrix, with the worst error in each cell.

    `down` and `across` label each quote's row and column, `ranks` orders the columns, and `corner` heads the labels of
    the rows.
    """
    cells = pl.DataFrame({corner: down, "across": across, "rank": ranks, "error": rows["error"]})
    worst = cells.group_by(corner, "across", maintain_order=True).agg(
        pl.col("error").sort_by(pl.col("error").abs()).last()
    )
    order = cells.sort("rank", "across")["across"].unique(maintain_order=True)
    return worst.pivot("across", index=corner, values="error").select(corner, *order)

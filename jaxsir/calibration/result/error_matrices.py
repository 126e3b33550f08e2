"""The errors of a fit to caps and swaptions as matrices, laid out as the market quotes them."""

import polars as pl

from jaxsir.market.rates.terms import IS_SWAPTION

TITLE = "model less market, in bp of normal volatility"


def error_matrices(residuals: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """By "Swaptions" and "Caps and floors". The first column labels the rows. A shared cell has the worst error."""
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
        expiry, tenor = (_spans(swaptions[name]) for name in ("start", "tenor"))
        if swaptions.select("start", "tenor").is_unique().all():
            found["Swaptions"] = _matrix(swaptions, "expiry \\ tenor", expiry, tenor, swaptions["tenor"])
        else:
            found["Swaptions"] = _matrix(swaptions, "expiry x tenor", expiry + " x " + tenor, *_strikes(swaptions))
    if len(caps := rows.filter(~IS_SWAPTION).sort("maturity")):
        found["Caps and floors"] = _matrix(caps, "maturity", _spans(caps["maturity"]), *_strikes(caps))
    return found


def _spans(years: pl.Series) -> pl.Series:
    def label(t: float) -> str:
        return f"{12 * t:.0f}M" if t < 2 and t % 1 and abs(12 * t - round(12 * t)) < 1e-3 else f"{t:.4g}Y"

    return pl.Series([label(t) for t in years])


def _strikes(rows: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
    """Each quote's column, and its rank: the strike or the offset, whichever more quotes share, or else the type."""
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
    cells = pl.DataFrame({corner: down, "across": across, "rank": ranks, "error": rows["error"]})
    worst = cells.group_by(corner, "across", maintain_order=True).agg(
        pl.col("error").sort_by(pl.col("error").abs()).last()
    )
    order = cells.sort("rank", "across")["across"].unique(maintain_order=True)
    return worst.pivot("across", index=corner, values="error").select(corner, *order)

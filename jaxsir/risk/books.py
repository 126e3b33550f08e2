"""Find the risk of a book of listed options and shares."""

import numpy as np
import polars as pl

from jaxsir.risk.buckets import bucket_table, rho_buckets, vega_buckets
from jaxsir.risk.holdings import TERMS, Holding, Holdings
from jaxsir.risk.layout import descriptions
from jaxsir.risk.listed import GREEKS
from jaxsir.risk.result import Risk

# A price is far from its mark beyond the sum of these. They allow for a wide spread, and for a mark of another hour.
_TICKS, _OF_THE_PRICE, _OF_THE_SPOT, _OF_THE_VOL = 0.02, 0.02, 0.0025, 0.02
_NAMED = 3  # the warning about marks names this many positions


def book_risk(holdings: Holdings) -> Risk:
    """Return the value and the Greeks of each position, with their sums by underlying and by bucket."""
    held = holdings.held
    if not held:
        raise ValueError(" ".join(["No position can be valued.", *holdings.omissions()]))
    figures = [_position_figures(holding) for holding in held]
    names = [holding.underlying for holding in held]
    date = max((holding.date for holding in held if holding.date), default=None)
    totals = [
        {"underlying": holding.underlying, "spot": holding.options.spot, "value": table["value"].sum()}
        | {name: float(table[name].to_numpy() @ holding.sizes) for name in GREEKS}
        for holding, table in zip(held, figures, strict=True)
    ]

    def buckets(greek: str) -> pl.DataFrame:
        into_buckets = {"vega": vega_buckets, "rho": rho_buckets}[greek]
        sums = []
        for holding, table in zip(held, figures, strict=True):
            expiry = table["expiry"].fill_null(0.0).to_numpy()
            sums.append(into_buckets(expiry, table[greek].to_numpy() * holding.sizes))
        return bucket_table(greek, names, np.array(sums), date)

    results, notices = _beside_marks(pl.concat(figures).sort("row"), holdings)
    left_out = holdings.table.select(TERMS).with_columns(reason=holdings.reasons).drop_nulls("reason")
    return Risk(
        positions=with_terms(results, holdings.table),
        totals=pl.DataFrame(totals, schema_overrides={"underlying": pl.String}),
        vega_by_expiry=buckets("vega"),
        rho_by_tenor=buckets("rho"),
        left_out=left_out,
        warnings=(*holdings.omissions(), *holdings.mismatches(), *notices, *holdings.warnings),
        date=date,
        _holdings=holdings,
    )


def with_terms(results: pl.DataFrame, table: pl.DataFrame) -> pl.DataFrame:
    """Return the results between the terms and the other columns of their positions, which the column `row` names.

    A column of the file whose name a result has gets the prefix "book_".
    """
    rows = table[results["row"]]
    joined = rows.select(TERMS).hstack(results.drop("row"))
    for column in rows.drop(TERMS):
        name = column.name
        while name in joined.columns or (name != column.name and name in rows.columns):
            name = f"book_{name}"
        joined = joined.hstack([column.alias(name)])
    return joined


def _position_figures(holding: Holding) -> pl.DataFrame:
    """Return the row in the book, the spot, and the expiry, price, volatility, Greeks and value of each position."""
    options, by_position = holding.options, holding.by_position
    price = by_position(options.prices(), options.spot)
    greeks = {name: by_position(values, float(name == "delta")) for name, values in options.greeks().items()}
    table = pl.DataFrame(
        {
            "row": holding.rows,
            "expiry": by_position(options.expiry, np.nan),
            "price": price,
            "vol": by_position(np.where(options.expiry > 0, options.vol, np.nan), np.nan),
            **greeks,
            "value": price * holding.sizes,
        }
    )
    return table.with_columns(pl.col("expiry", "vol").fill_nan(None), spot=options.spot)


def _beside_marks(results: pl.DataFrame, holdings: Holdings) -> tuple[pl.DataFrame, list[str]]:
    """Return the results with the broker's marks and flags on large gaps, and a warning if any is flagged.

    The results need the columns row, spot, price, value, delta and vega. The column spot is dropped.
    """
    rows = holdings.table.select(TERMS)[results["row"]].hstack(holdings.marks[results["row"]]).hstack(results)
    if not rows["mark"].count() and not rows["mark_value"].count():
        return results.drop("spot"), []
    size = pl.col("quantity") * pl.col("multiplier")
    allowed = _TICKS + _OF_THE_PRICE * pl.col("price") + _OF_THE_VOL * pl.col("vega").abs()
    allowed += _OF_THE_SPOT * pl.col("spot") * pl.col("delta").abs()
    rows = rows.with_columns(
        in_price=((pl.col("price") - pl.col("mark")).abs() > allowed).fill_null(False),
        in_value=((pl.col("value") - pl.col("mark_value")).abs() > allowed * size.abs() + 0.01).fill_null(False),
    ).with_columns(far_from_mark=pl.col("in_price") | pl.col("in_value"))
    results = results.drop("spot").hstack(rows.select("mark", "far_from_mark"))
    if (far := rows.filter("far_from_mark")).is_empty():
        return results, []

    gap = (pl.col("value") - pl.coalesce("mark_value", pl.col("mark") * size)).abs()
    worst = far.sort(gap, descending=True).head(_NAMED)
    examples = [
        f"{name} at {row['price']:,.2f} against {row['mark']:,.2f}"
        if row["in_price"]
        else f"{name} worth {row['value']:,.2f} against {row['mark_value']:,.2f}"
        for name, row in zip(descriptions(worst), worst.iter_rows(named=True), strict=True)
    ]
    return results, [
        f"{len(far):,} of {len(rows):,} positions are far from the broker's marks, such as {'; '.join(examples)}. "
        "Check that book and market are of the same day, and check the spot and the multipliers."
    ]

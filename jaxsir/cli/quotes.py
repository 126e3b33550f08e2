"""`jaxsir quotes`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxsir.cli import options
from jaxsir.cli.output import escape_formulas, print_table
from jaxsir.core.files import write_whole
from jaxsir.core.progress import progress


def quotes(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An option chain.")],
    out: Annotated[Path | None, typer.Option(help="Write the clean table here, as CSV that jaxsir reads back.")] = None,
    spot: options.Spot = None,
    date: options.Date = None,
    expiry: options.Expiry = None,
    curve: options.Curve = None,
    curve_kind: options.CurveKind = None,
    basis: options.Basis = None,
    dividend: options.Dividend = None,
    exercise: options.Exercise = None,
    column: options.Columns = None,
    dayfirst: options.DayFirst = None,
) -> None:
    """Show what was read from an option chain, inferred and dropped."""
    import polars as pl

    import jaxsir as js
    from jaxsir.cli import summary

    js.enable_cache()
    options.check_outputs(context, "out")
    columns = options.pairs(column, "--column", "strike=Basispreis")
    with progress(f"Reading {file.name}"):
        read = js.read_quotes(
            file,
            spot=spot,
            date=date,
            expiry=expiry,
            curve=options.curve_of_kind(curve, curve_kind, basis),
            dividend=dividend,
            columns=columns,
            dayfirst=dayfirst,
            exercise=exercise,
        )
    summary.print_read(read)
    expiries = read.table.sort((pl.col("strike") - pl.col("forward")).abs()).group_by("expiry", maintain_order=True)
    rows = expiries.agg(pl.col("expiry_date", "forward", "discount", "implied_vol").first(), pl.len()).sort("expiry")
    rates = js.zero_rate(read.curve, rows["expiry"].to_numpy()).tolist()
    print()
    print_table(
        ["expiry", "years", "quotes", "forward", "discount", "zero rate", "vol at the money"],
        (
            [str(day or ""), f"{t:.4f}", str(count), f"{forward:.6g}", f"{discount:.5f}", f"{rate:.2%}", f"{vol:.1%}"]
            for (t, day, forward, discount, vol, count), rate in zip(rows.rows(), rates, strict=True)
        ),
    )
    if out is not None:
        table = read.table.select(
            pl.lit(read.date, pl.Date).alias("date"),
            pl.lit(read.spot).alias("spot"),
            pl.exclude("line"),
            type=pl.when("call").then(pl.lit("call")).otherwise(pl.lit("put")),
        )
        write_whole(out, table.with_columns(escape_formulas(table["root"])).write_csv())
        print(f"\nWrote {len(table):,} quotes to {out}.")

"""`jaxsir calibrate-rates`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsir.cli import options
from jaxsir.core.names import STANDALONE_RATES


def calibrate_rates(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Cap, floor or swaption quotes, or a curve.")],
    model: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"One of {', '.join(STANDALONE_RATES)}. Repeat it to compare models.  [default: vasicek]",
        ),
    ] = None,
    curve: Annotated[
        str | None, typer.Option(help="Today's curve for the quotes: a file, or a rate such as 4%.")
    ] = None,
    curve_kind: options.CurveKind = None,
    unit: Annotated[
        str | None, typer.Option(metavar="normal|black|price", help="What the quotes are, as for a matrix.")
    ] = None,
    shift: Annotated[str | None, typer.Option(help="Of shifted Black volatilities, as 0.03 or 3%.")] = None,
    basis: Annotated[
        int | None, typer.Option(metavar="360|365", help="The days of a year's accrual.  [default: 365]")
    ] = None,
    period: Annotated[
        str | None, typer.Option(help="Between payments, as 6M.  [default: 3M for caps, 1Y for swaps]")
    ] = None,
    first_period: Annotated[
        bool | None,
        typer.Option(
            "--first-period/--no-first-period", help="Whether caps include the period already fixed.  [default: no]"
        ),
    ] = None,
    coterminal: Annotated[
        str | None, typer.Option(metavar="YEARS", help="Fit only the swaptions whose swaps end then.")
    ] = None,
    out: options.Out = None,
    report: options.Report = None,
    as_json: options.Json = False,
    date: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="The day to take from a curve file.")] = None,
    column: options.Columns = None,
    dayfirst: options.DayFirst = None,
    fix: options.Fix = None,
    loss: options.Loss = "price",
) -> None:
    """Fit rate models to caps and swaptions, shifted to reprice the curve, or to a curve itself.

    `jaxsir calibrate --rates` holds the saved result fixed. The exit status is 3 if a fit has not converged.
    """
    import jaxsir as js
    from jaxsir.cli import summary
    from jaxsir.market.rates.quotes import holds_rate_options

    js.enable_cache()
    options.check_outputs(context, "out", "report")
    columns, fixed = options.pairs(column, "--column", "black_vol=Vol"), options.fixed_values(fix)
    quotes: Any
    shared: dict[str, Any] = {"date": date, "columns": columns, "dayfirst": dayfirst, "basis": basis, "period": period}
    of_quotes: dict[str, Any] = {"unit": unit, "shift": shift, "first_period": first_period}
    if any(x is not None for x in (curve, coterminal, *of_quotes.values())) or holds_rate_options(file, columns):
        read = js.read_rate_quotes(file, curve=options.curve_of_kind(curve, curve_kind), **shared, **of_quotes)
        quotes = read if coterminal is None else read.select(coterminal=coterminal)
        head = [f"Read {len(read)} quotes from {read.source}.", *(f"  {note}" for note in read.notes)]
        head += summary.dropped_lines("Left out" if coterminal else "Dropped", quotes.dropped)
    else:
        quotes = nodes = js.read_curve(file, kind=curve_kind, **shared)
        head = [f"Read a curve of {len(nodes.times)} nodes from {file.name}, out to {nodes.times[-1]:.3g} years."]
    fits = {
        name: js.calibrate(name, quotes, fixed=fixed, loss=loss, warn=False)
        for name in dict.fromkeys(model or ["vasicek"])
    }
    if not as_json:
        print(*head, "", sep="\n")
    summary.finish(fits, getattr(quotes, "warnings", ()), out, report, {} if as_json else None)

"""`jaxsir calibrate-rates`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxsir._names import STANDALONE_RATES
from jaxsir.cli import cache, options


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

    cache.keep_compiled_programs()
    options.check_outputs(context, "out", "report")
    columns, fixed = options.pairs(column, "--column", "black_vol=Vol"), options.fixed_values(fix)
    quotes: object
    if curve is not None or holds_rate_options(file, columns):
        quotes = read = js.read_rate_quotes(file, curve=curve, date=date, columns=columns, dayfirst=dayfirst)
        head = [f"Read {len(read)} quotes from {read.source}.", *(f"  {note}" for note in read.notes)]
        head += summary.dropped_lines("Dropped", read.dropped)
    else:
        quotes = nodes = js.read_curve(file, date=date, columns=columns, dayfirst=dayfirst)
        head = [f"Read a curve of {len(nodes.times)} nodes from {file.name}, out to {nodes.times[-1]:.3g} years."]
    fits = {
        name: js.calibrate(name, quotes, fixed=fixed, loss=loss, warn=False)
        for name in dict.fromkeys(model or ["vasicek"])
    }
    if not as_json:
        print(*head, "", sep="\n")
    summary.finish(fits, getattr(quotes, "warnings", ()), out, report, {} if as_json else None)

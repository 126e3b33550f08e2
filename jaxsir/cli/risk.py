"""`jaxsir risk`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsir.cli import cache, options
from jaxsir.core.progress import progress

_CHAIN = "chain."


def risk(
    context: typer.Context,
    book: Annotated[Path, typer.Argument(metavar="BOOK", help="A broker's export of positions, or a plain table.")],
    markets: Annotated[
        list[str],
        typer.Argument(
            metavar="MARKET...",
            help="An option chain or a saved fit for each underlying. Write TICKER=FILE if the file names none.",
        ),
    ],
    model: Annotated[
        str, typer.Option(metavar="NAME", help=f"The model to fit to each chain. {options.EQUITY_NAMES}")
    ] = "local-vol",
    previous: Annotated[
        list[str] | None,
        typer.Option(metavar="MARKET", help="An earlier day's chain or fit, to explain the profit since. Repeat it."),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML page with the ladder and the positions.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write the positions, with their Greeks per unit, as CSV.")] = None,
    as_json: options.Json = False,
    spot: Annotated[
        list[str] | None,
        typer.Option(metavar="[TICKER=]PRICE", help="Today's price of a chain's underlying. Repeat it for several."),
    ] = None,
    date: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="Today, if the files do not say.")] = None,
    curve: options.Curve = None,
    exercise: options.Exercise = None,
    multiplier: Annotated[float | None, typer.Option(help="The shares per option. Default: inferred.")] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MEANING=NAME", help="The book's name for a column. A meaning such as chain.strike is a chain's."
        ),
    ] = None,
    dayfirst: options.DayFirst = None,
) -> None:
    """Value a book, with its market Greeks by expiry and tenor, and its profit under moves of spot and volatility.

    The exit status is 3 if a fit has not converged.
    """
    import jaxsir as js

    cache.start_compiling()
    from jaxsir.cli import risk_summary
    from jaxsir.cli.markets import MarketFile, fitted_markets, with_spots

    today, earlier = ([MarketFile.of(text) for text in texts or ()] for texts in (markets, previous))
    context.params |= {"markets": [file.path for file in today], "previous": [file.path for file in earlier]}
    options.check_outputs(context, "out", "report")
    columns = options.pairs(column, "--column", "quantity=Position")
    of_chains = {name.removeprefix(_CHAIN): columns.pop(name) for name in list(columns) if name.startswith(_CHAIN)}
    shared: dict[str, Any] = {"exercise": exercise, "dayfirst": dayfirst}
    with progress(f"Reading {book.name}"):
        # A date would drop the options that expired since the previous day, whose profit is wanted.
        positions = js.read_book(book, date=None if earlier else date, multiplier=multiplier, columns=columns, **shared)
    if not as_json:
        risk_summary.print_book(positions)

    shared |= {"curve": options.curve_of_kind(curve, None), "columns": of_chains}
    market = fitted_markets(with_spots(today, spot or []), positions, model, date=date, **shared)
    try:
        before = fitted_markets(earlier, positions, model, **shared) if earlier else None
    except ValueError as error:
        raise ValueError(risk_summary.for_previous(str(error))) from None
    risk_summary.finish(positions, market, before, out, report, as_json)

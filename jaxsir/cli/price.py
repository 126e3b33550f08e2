"""`jaxsir price`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxsir.cli import options
from jaxsir.cli.flags import fitted
from jaxsir.cli.output import escape_formulas, warn
from jaxsir.core.files import write_whole
from jaxsir.core.progress import progress

if TYPE_CHECKING:
    import polars as pl


def price(
    context: typer.Context,
    model: Annotated[Path, typer.Argument(metavar="MODEL.json", help="A saved model or fit.")],
    book: Annotated[
        Path,
        typer.Argument(
            metavar="BOOK.csv",
            help="A broker's export, or columns strike, expiry, type and perhaps quantity and style.",
        ),
    ],
    greeks: Annotated[bool, typer.Option("--greeks", help="Add delta, gamma, vega, theta and rho.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write the table here instead of printing it.")] = None,
    date: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM-DD", help="Today, if expiries are dates. Default: that of the fit."),
    ] = None,
    dividend: Annotated[
        str | None, typer.Option(help="In place of the model's: a yield, or a file of ex-dates and amounts.")
    ] = None,
    column: options.Columns = None,
    dayfirst: options.DayFirst = None,
) -> None:
    """Price a book of European and American options on one underlying, as CSV.

    Prices and Greeks are per option; `value` is price times quantity. The book's other columns, such as an id,
    follow as text. Its totals go to standard error.
    """
    import jaxsir as js
    from jaxsir.market.books.one_underlying import read_options
    from jaxsir.market.chains.dividends import given_dividend
    from jaxsir.market.chains.settings import ReaderSettings
    from jaxsir.market.tables.dates import as_date
    from jaxsir.models.storage import read_document
    from jaxsir.risk.model_prices import check_americans, check_europeans, priced, results, with_dividend

    js.enable_cache()
    options.check_outputs(context, "out")
    document = read_document(model, "model")
    if document["model"].shape:
        raise ValueError(f"{model} holds a batch of shape {document['model'].shape}. Save a single model.")
    today = date or document.get("fit", {}).get("date")
    columns = options.pairs(column, "--column", "years=expiry")
    day, stock = as_date(today, "--date") if today else None, document["model"]
    settings = ReaderSettings.of(columns, dayfirst, None, None, dividend)
    with progress(f"Reading {book.name}"):
        table, labels, log, states_styles = read_options(book, day, settings)
    if dividend is not None and hasattr(stock, "dividend"):
        stock = with_dividend(stock, given_dividend(settings.dividend, day, log), "fit" in document, log)
    check_americans(stock, table.filter("american"), dividend is not None, log)
    check_europeans(document.get("fit"), table, log)
    for text in log.notes:
        print(fitted(text), file=sys.stderr)
    for text in log.warnings:
        warn(text)

    numbers = priced(stock, table, greeks)
    table = _with_labels(results(table, numbers, states_styles), labels)
    text = table.write_csv()
    if out is None:
        print(text, end="", flush=True)
    else:
        write_whole(out, text)
    totals = (f"{name.replace('price', 'value')} {x @ table['quantity'].to_numpy():.8g}" for name, x in numbers.items())
    print(f"Book: {', '.join(totals)}", file=sys.stderr)


def _with_labels(table: "pl.DataFrame", labels: dict[str, "pl.Series"]) -> "pl.DataFrame":
    """Return the table followed by the book's other columns, under names that the table does not have."""
    import polars as pl

    for name, cells in labels.items():
        while name in table.columns:
            name = f"book_{name}"
        table = table.hstack([escape_formulas(cells).alias(escape_formulas(pl.Series([name]))[0])])
    return table

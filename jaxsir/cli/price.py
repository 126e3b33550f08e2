"""`jaxsir price`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsir._files import write_whole
from jaxsir.cli import options
from jaxsir.cli.output import inert, warn

_GREEKS = ("delta", "gamma", "vega", "theta", "rho")


def price(
    context: typer.Context,
    model: Annotated[Path, typer.Argument(metavar="MODEL.json", help="A saved model or fit.")],
    book: Annotated[
        Path, typer.Argument(metavar="BOOK.csv", help="Columns strike, expiry, type and perhaps quantity and style.")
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
    """Price a book of European and American options, as CSV.

    Prices and Greeks are per option; `value` is price times quantity. The book's other columns, such as an id,
    follow as text. Its totals go to standard error.
    """
    import numpy as np
    import polars as pl

    import jaxsir as js
    from jaxsir.market.chains.book import read_book
    from jaxsir.market.chains.dividends import given_dividend
    from jaxsir.market.chains.settings import Settings
    from jaxsir.market.tables.dates import as_date
    from jaxsir.models.storage import read_document

    js.enable_cache()
    options.check_outputs(context, "out")
    document = read_document(model, "model")
    if document["model"].shape:
        raise ValueError(f"{model} holds a batch of shape {document['model'].shape}. Save a single model.")
    today = date or document.get("fit", {}).get("date")
    columns = options.pairs(column, "--column", "years=expiry")
    day, stock = as_date(today, "--date") if today else None, document["model"]
    settings = Settings.of(columns, dayfirst, None, None, dividend)
    table, labels, log = read_book(book, day, settings)
    if dividend is not None and hasattr(stock, "dividend"):
        stock = stock.replace(dividend=given_dividend(settings.dividend, day, log))
    _check_americans(stock, table.filter("american"), dividend is not None, log)
    for text in log.notes:
        print(text, file=sys.stderr)
    for text in log.warnings:
        warn(text)

    american = table["american"].fill_null(False).to_numpy()
    numbers = {name: np.zeros(len(table)) for name in ("price", *_GREEKS * greeks)}
    for style, chosen in ((js.European, ~american), (js.American, american)):
        if chosen.any():
            contracts = style(**{name: table[name].to_numpy()[chosen] for name in ("strike", "expiry", "call")})
            found = js.greeks(stock, contracts) if greeks else [js.price(stock, contracts)]
            for target, values in zip(numbers.values(), found, strict=False):
                target[chosen] = values
    words = {"type": np.where(table["call"], "call", "put")}
    if table["american"].is_not_null().any():
        words["style"] = np.where(american, "american", "european")
    table = table.select("strike", "expiry", *(pl.Series(*pair) for pair in words.items()), "quantity", **numbers)
    table = table.with_columns(value=pl.col("price") * pl.col("quantity"))
    for name, cells in labels.items():
        while name in table.columns:
            name = f"book_{name}"
        table = table.hstack([inert(cells).alias(inert(pl.Series([name]))[0])])
    text = table.write_csv()
    if out is None:
        print(text, end="")
    else:
        write_whole(out, text)
    totals = (f"{name.replace('price', 'value')} {x @ table['quantity'].to_numpy():.8g}" for name, x in numbers.items())
    print(f"Book: {', '.join(totals)}", file=sys.stderr)


def _check_americans(model: Any, rows: Any, chose_dividend: bool, log: Any) -> None:
    import jaxsir as js
    from jaxsir.methods.choice import default_method

    if rows.is_empty() or not hasattr(model, "dividend"):
        return
    if default_method(model, js.American(strike=1.0, expiry=1.0)) is None:
        raise log.error(
            f"it holds American options, which no method prices under {model.label}. "
            "Fit --model heston, local-vol or bs+vasicek instead."
        )
    pays = isinstance(model.dividend, js.ZeroCurve) and model.dividend.rates[-1] > 0.002
    if pays and not chose_dividend and rows["call"].any():
        log.warn(
            "The model pays its dividends as a yield, which undervalues American calls if the stock pays them in cash. "
            "Pass --dividend with a file of ex-dates and amounts."
        )

"""A book of options with its prices, as `jaxsir price` writes it."""

import numpy as np
import polars as pl

import jaxsir as js
from jaxsir.cli.output import inert
from jaxsir.market.tables.log import Log
from jaxsir.methods.choice import default_method
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel

_GREEKS = ("delta", "gamma", "vega", "theta", "rho")


def priced(model: Model, book: pl.DataFrame, greeks: bool) -> dict[str, np.ndarray]:
    american = book["american"].fill_null(False).to_numpy()
    numbers = {name: np.zeros(len(book)) for name in ("price", *_GREEKS * greeks)}
    for style, chosen in ((js.European, ~american), (js.American, american)):
        if chosen.any():
            contracts = style(**{name: book[name].to_numpy()[chosen] for name in ("strike", "expiry", "call")})
            found = js.greeks(model, contracts) if greeks else [js.price(model, contracts)]
            for target, values in zip(numbers.values(), found, strict=False):
                target[chosen] = values
    return numbers


def results(book: pl.DataFrame, numbers: dict[str, np.ndarray]) -> pl.DataFrame:
    words = {"type": np.where(book["call"], "call", "put")}
    if book["american"].is_not_null().any():
        words["style"] = np.where(book["american"].fill_null(False), "american", "european")
    table = book.select("strike", "expiry", *(pl.Series(*pair) for pair in words.items()), "quantity", **numbers)
    return table.with_columns(value=pl.col("price") * pl.col("quantity"))


def with_labels(table: pl.DataFrame, labels: dict[str, pl.Series]) -> pl.DataFrame:
    """The book's other columns follow the results, under names that those do not have."""
    for name, cells in labels.items():
        while name in table.columns:
            name = f"book_{name}"
        table = table.hstack([inert(cells).alias(inert(pl.Series([name]))[0])])
    return table


def check_americans(model: Model, rows: pl.DataFrame, chose_dividend: bool, log: Log) -> None:
    if rows.is_empty() or not isinstance(model, EquityModel):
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

"""A book of options with its prices, as `jaxsir price` writes it."""

import jax
import numpy as np
import polars as pl

import jaxsir as js
from jaxsir._progress import progress
from jaxsir.cli.output import inert
from jaxsir.compiled.threads import side_by_side
from jaxsir.contracts.base import Contract
from jaxsir.market.tables.log import Log
from jaxsir.methods.base import CheckedResult
from jaxsir.methods.choice import choose, default_method
from jaxsir.methods.finite_difference.method import FiniteDifference, solves_forwards
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel
from jaxsir.pricing.greeks import greeks_program
from jaxsir.pricing.padding import call_padded
from jaxsir.pricing.prices import price_program, warn_of_failures

_GREEKS = ("delta", "gamma", "vega", "theta", "rho")
_ROWS_PER_BLOCK = 4


def priced(model: Model, book: pl.DataFrame, greeks: bool) -> dict[str, np.ndarray]:
    """Return the prices of the book's rows, and perhaps their Greeks, as vectors by name. It shows its progress."""
    american = book["american"].fill_null(False).to_numpy()
    numbers = {name: np.zeros(len(book)) for name in ("price", *_GREEKS * greeks)}
    for style, chosen in ((js.European, ~american), (js.American, american)):
        if chosen.any():
            contracts = style(**{name: book[name].to_numpy()[chosen] for name in ("strike", "expiry", "call")})
            found = _in_blocks(model, contracts, greeks)
            warn_of_failures(found, model, contracts, None)
            for target, values in zip(numbers.values(), found.result, strict=True):
                target[chosen] = values
    return numbers


def _in_blocks(model: Model, contracts: Contract, greeks: bool) -> CheckedResult:
    """Price a flat book, a few rows at a time where each row takes a grid of its own. The result is a tuple."""
    (count,), method = contracts.shape, choose(model, contracts, None)
    is_slow = isinstance(method, FiniteDifference) and not solves_forwards(model, contracts, greeks)
    size = min(count, _ROWS_PER_BLOCK) if is_slow else count
    starts = range(0, count, size)

    def block(start: int) -> CheckedResult:
        rows = np.minimum(np.arange(start, start + size), count - 1)
        part = jax.tree.map(lambda field: field[rows], contracts)
        result, unreliable = call_padded(greeks_program if greeks else price_program, model, part, None)
        found = jax.tree.map(np.asarray, CheckedResult(result[: 1 + len(_GREEKS)] if greeks else (result,), unreliable))
        advance()
        return found

    with progress(f"Pricing {count:,} {type(contracts).__name__} options", len(starts) if is_slow else None) as advance:
        blocks = [block(0), *side_by_side(block, starts[1:])]  # the first compiles the program for all
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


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
            "Calibrate heston, local-vol or bs+vasicek instead."
        )
    pays = isinstance(model.dividend, js.ZeroCurve) and model.dividend.rates[-1] > 0.002
    if pays and not chose_dividend and rows["call"].any():
        log.warn(
            "The model pays its dividends as a yield, which undervalues American calls if the stock pays them in cash. "
            "Pass --dividend with a file of ex-dates and amounts."
        )

"""Find the prices and Greeks of a book's options under one model, in that model's own terms."""

import jax
import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.calibration.result.json_frames import from_json
from jaxsir.compiled.threads import side_by_side
from jaxsir.contracts.stock import American, European
from jaxsir.core.progress import progress
from jaxsir.market.tables.log import ReadingLog
from jaxsir.methods.base import CheckedResult
from jaxsir.methods.choice import choose, default_method
from jaxsir.methods.finite_difference.books import COLUMNS
from jaxsir.methods.finite_difference.method import FiniteDifference, solves_forwards
from jaxsir.methods.finite_difference.options import scales_with_spot
from jaxsir.models.base import Model, RateModel
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.pricing.greeks import standard_greeks_program
from jaxsir.pricing.padding import call_padded
from jaxsir.pricing.prices import price_program, warn_of_failures

_GREEKS = ("delta", "gamma", "vega", "theta", "rho")
_STRIKES_PER_BLOCK = 400


def priced(model: Model, book: pl.DataFrame, greeks: bool) -> dict[str, Float[np.ndarray, " options"]]:
    """Return the prices of the book's rows, and their Greeks if asked, as vectors by name, with a progress bar.

    The book needs the columns strike, expiry, call and american.
    """
    american = book["american"].fill_null(False).to_numpy()
    numbers = {name: np.zeros(len(book)) for name in ("price", *_GREEKS * greeks)}
    for style, chosen in ((European, ~american), (American, american)):
        if chosen.any():
            contracts = style(**{name: book[name].to_numpy()[chosen] for name in ("strike", "expiry", "call")})
            found = _in_blocks(model, contracts, greeks)
            warn_of_failures(found, model, contracts, None)
            for target, values in zip(numbers.values(), found.result, strict=True):
                target[chosen] = values
    return numbers


def _in_blocks(model: Model, contracts: European | American, greeks: bool) -> CheckedResult:
    """Return a checked tuple of vectors for a vector of contracts: the prices, and then the `_GREEKS` if asked.

    Where finite differences need many solves, the options go in blocks of one expiry and type, which share theirs.
    """
    (count,) = contracts.shape
    method = choose(model, contracts, None)
    is_slow = isinstance(method, FiniteDifference) and not solves_forwards(model, contracts, greeks)
    groups, most = [np.arange(count)], count
    if is_slow:
        labels = np.unique(np.stack([contracts.expiry, contracts.call]), axis=1, return_inverse=True)[1].ravel()
        groups = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
        most = _STRIKES_PER_BLOCK if scales_with_spot(model) else COLUMNS
    size = min(most, max(map(len, groups)))
    blocks = [group[start : start + size] for group in groups for start in range(0, len(group), size)]

    def block(rows: np.ndarray) -> CheckedResult:
        padded_rows = rows[np.minimum(np.arange(size), len(rows) - 1)]
        part = jax.tree.map(lambda field: field[padded_rows], contracts)
        result, unreliable = call_padded(standard_greeks_program if greeks else price_program, model, part, None)
        found = CheckedResult(result[: 1 + len(_GREEKS)] if greeks else (result,), unreliable)
        found = jax.tree.map(lambda x: np.asarray(x)[: len(rows)], found)
        advance()
        return found

    with progress(f"Pricing {count:,} {type(contracts).__name__} options", len(blocks) if is_slow else None) as advance:
        found = [block(blocks[0]), *side_by_side(block, blocks[1:])]  # the first compiles the program for all
    order = np.argsort(np.concatenate(blocks))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *found)


def results(book: pl.DataFrame, numbers: dict[str, Float[np.ndarray, " options"]], states_styles: bool) -> pl.DataFrame:
    """Return the book's terms, prices and values. The style is shown if the book states it or has American options."""
    words = {"type": np.where(book["call"], "call", "put")}
    if states_styles or book["american"].any():
        words["style"] = np.where(book["american"].fill_null(False), "american", "european")
    table = book.select("strike", "expiry", *(pl.Series(*pair) for pair in words.items()), "quantity", **numbers)
    return table.with_columns(value=pl.col("price") * pl.col("quantity"))


def with_dividend(
    model: EquityModel, dividend: RateModel | CashDividends | None, is_fitted: bool, log: ReadingLog
) -> Model:
    """Return the model with another dividend, and warn if its volatility was fitted under another kind."""
    if is_fitted and isinstance(dividend, CashDividends) and model.cash_dividends is None:
        log.warn(
            "The volatility was fitted under a yield, so with cash dividends prices near the money are too high, by "
            "about half of the dividends' share of the spot. To avoid that, give the dividends to `jaxsir calibrate` "
            "and let it refine the premiums for early exercise."
        )
    return model.replace(dividend=dividend)


def check_americans(model: Model, rows: pl.DataFrame, chose_dividend: bool, log: ReadingLog) -> None:
    """Raise if no method prices the American options in `rows`, and warn if a dividend yield may undervalue calls.

    `chose_dividend` says that the user gave the dividends, which silences the warning.
    """
    if rows.is_empty() or not isinstance(model, EquityModel):
        return
    if default_method(model, American(strike=1.0, expiry=1.0)) is None:
        raise log.error(
            f"it holds American options, which no method prices under {model.label}. "
            "Calibrate a model with at most two random factors beside the stock, such as bates or local-vol."
        )
    has_yield = isinstance(model.dividend, ZeroCurve) and model.dividend.rates[-1] > 0.002
    if has_yield and not chose_dividend and rows["call"].any():
        log.warn(
            "The model pays its dividends as a yield, which undervalues American calls if the stock pays them in cash. "
            "Pass --dividend with a file of ex-dates and amounts."
        )


def check_europeans(saved_fit: object, book: pl.DataFrame, log: ReadingLog) -> None:
    """Warn if options whose style nothing states are priced as European under a fit to American quotes."""
    count = book["american"].null_count()
    if not count or not isinstance(saved_fit, dict) or "residuals" not in saved_fit:
        return
    try:
        premiums = from_json(saved_fit["residuals"]).get_column("early_exercise", default=None)
    except (AttributeError, KeyError, TypeError, ValueError):  # the model of a damaged fit still prices
        return
    if premiums is not None and premiums.count():
        log.warn(
            f"The model was fitted to American options, but nothing gives the style of {count:,} of the book's, so "
            "they are priced as European. Add a column style that says american or european."
        )

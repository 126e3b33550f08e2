"""The market Greeks of any contract, through the calibration.

The contract's sensitivities to the model's fields are multiplied by the derivatives of those fields in the market. With
x(S) for the parameters that a fit finds at the spot S, gamma is

    V_SS + 2 d/dS [V_S at x(S)] + d/dS [V_x x'(S) at x(S)],

where the model's own spot stays fixed inside the brackets. Their derivatives are central differences.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir._progress import progress
from jaxsir._types import RealLike
from jaxsir.calibration.fit import Fit
from jaxsir.calibration.following import Response
from jaxsir.calibration.moves import TENORS, MarketMove
from jaxsir.compiled.threads import side_by_side
from jaxsir.contracts.base import Contract
from jaxsir.methods.base import CheckedResult, Method
from jaxsir.methods.choice import choose
from jaxsir.methods.monte_carlo.method import Batch, MonteCarlo
from jaxsir.pricing.greek_errors import deterministic_errors, error_from_batches
from jaxsir.pricing.greeks import Greeks, greeks_program
from jaxsir.pricing.padding import call_padded
from jaxsir.pricing.prices import warn_of_failures
from jaxsir.risk.buckets import bucket_table
from jaxsir.risk.holdings import sizes_of
from jaxsir.risk.listed import GREEKS
from jaxsir.risk.result import Risk

_FIGURES = ("price", *GREEKS)
_BATCHES, _BATCHES_IN_A_RUN = 20, 40  # so the batches, at both widths of the differences, cost one more run


def contract_risk(name: str | None, fit: Fit, contract: Contract, quantity: RealLike, method: Method | None) -> Risk:
    """Return the value and the market Greeks of a contract or a batch of contracts, with their numerical errors."""
    method, contract = choose(fit.model, contract, method), contract.as_read_now(fit.model)
    response, others = fit._response, _comparisons(method)

    def run(each: Method) -> tuple[np.ndarray, CheckedResult]:
        found = _figures(response, contract, each)
        advance()
        return found

    # Run side by side, the methods also compile their programs at the same time.
    with progress(f"Differentiating {contract.label}", 1 + len(others)) as advance:
        (found, prices), *compared = side_by_side(run, [method, *others])
    warn_of_failures(prices, fit.model, contract, method)
    sizes = sizes_of(quantity, prices.result.shape)

    def with_total(figures: np.ndarray) -> Float[np.ndarray, "figures contracts+1"]:
        return np.column_stack([figures, figures @ sizes])

    def by(other: Method) -> np.ndarray:
        return with_total(
            (compared[others.index(other)] if other in others else _figures(response, contract, other))[0]
        )

    values = with_total(found)
    errors: Any
    if isinstance(method, MonteCarlo):
        errors = error_from_batches(others[0].paths / method.paths, np.array([with_total(x) for x, _ in compared]))
    else:
        errors = deterministic_errors(by, values, fit.model, contract, method)
    return _as_risk(name, fit, type(contract).__name__, sizes, values, np.asarray(errors))


def _comparisons(method: Method) -> list[Any]:
    """Return the methods whose results show the error of this one: other resolutions, or batches of paths."""
    if not isinstance(method, MonteCarlo):
        return [other for other, _ in method.comparisons()]
    keys = jax.random.split(jax.random.fold_in(method.key, 2**31 + 1), _BATCHES)
    return [Batch.of(method, _BATCHES_IN_A_RUN, key, width) for width in jnp.array([1.0, 2.0]) for key in keys]


def _figures(
    response: Response, contract: Contract, method: Method
) -> tuple[Float[np.ndarray, "figures contracts"], CheckedResult]:
    """Return rows of the `_FIGURES`, the vega buckets and the rho buckets, and the prices with their flags."""

    refitted = response.today, response.below, response.above
    checked = [call_padded(greeks_program, each.model, contract, method) for each in refitted]
    today, below, above = greeks = [each.result for each in checked]
    slopes, slope_below, slope_above = map(_contracted, (each.tangents for each in refitted), greeks)
    moves = MarketMove.of(slopes)
    change = 2 * (np.ravel(above.delta) - np.ravel(below.delta)) + slope_above[0] - slope_below[0]
    gamma = np.ravel(today.gamma) + change / (2 * response.step)
    theta = np.ravel(today.theta) + moves.elapsed
    rows = [np.ravel(today.price), moves.spot, gamma, moves.vols.sum(0), theta, moves.rates.sum(0)]
    return np.vstack([*rows, moves.vols, moves.rates]), CheckedResult(today.price, checked[0].unreliable)


def _contracted(tangents: Any, greeks: Greeks) -> Float[np.ndarray, "directions contracts"]:
    """Return the derivatives of the prices along the tangents of the model."""
    pairs = zip(*(map(np.asarray, jax.tree.leaves(tree)) for tree in (tangents, greeks.sensitivities)), strict=True)
    total = np.zeros((len(tangents.spot), greeks.price.size))
    for tangent, sensitivity in pairs:
        if tangent.any():
            total += tangent.reshape(len(total), -1) @ sensitivity.reshape(greeks.price.size, -1).T
    return total


def _as_risk(name: str | None, fit: Fit, kind: str, sizes: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Risk:
    """Return the tables of figures whose last column is the total over the contracts."""
    figures = dict(zip(_FIGURES, values, strict=False))
    figures |= {f"{figure}_error": error for figure, error in zip(_FIGURES, errors, strict=False)}
    table, underlying = pl.DataFrame(figures), pl.lit(name, pl.String)
    terms: dict[str, Any] = {
        "underlying": underlying,
        "kind": pl.lit(kind),
        "quantity": pl.Series(sizes),
        "multiplier": 1.0,
    }
    positions = table[:-1].with_columns(**terms, vol=pl.lit(None, pl.Float64), value=pl.col("price") * pl.Series(sizes))
    totals = table[-1:].rename({"price": "value", "price_error": "value_error"})
    totals = totals.with_columns(underlying=underlying, spot=float(fit.model.spot))

    def buckets(greek: str, first: int) -> pl.DataFrame:
        rows = slice(first, first + len(TENORS))
        return bucket_table(greek, [name], values[None, rows, -1], fit.date, errors[None, rows, -1])

    return Risk(
        positions=positions.select(*terms, "price", "vol", *GREEKS, "value", "^.*_error$"),
        totals=totals.select("underlying", "spot", "value", *GREEKS, "^.*_error$"),
        vega_by_expiry=buckets("vega", len(_FIGURES)),
        rho_by_tenor=buckets("rho", len(_FIGURES) + len(TENORS)),
        left_out=positions.select(*terms, reason=pl.lit("")).clear(),
        warnings=fit.warnings,
        date=fit.date,
    )

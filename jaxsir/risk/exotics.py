"""Find the market Greeks of any contract, through the calibration.

The contract's sensitivities to the model's fields are multiplied by the derivatives of those fields in the market. With
x(S) for the parameters that a fit finds at the spot S, gamma is

    V_SS + 2 d/dS [V_S at x(S)] + d/dS [V_x x'(S) at x(S)],

where the model's own spot stays fixed inside the brackets. Their derivatives are central differences. Several assets
are fitted apart, so the same differences, taken in each spot in turn, also give the cross gammas.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.calibration.result.fit import Fit
from jaxsir.calibration.sensitivity.moves import TENORS, MarketMove
from jaxsir.calibration.sensitivity.response import Refitted, Response
from jaxsir.compiled.threads import side_by_side
from jaxsir.contracts.base import Contract
from jaxsir.core.progress import progress
from jaxsir.core.types import NumpyOrJaxArray, RealLike
from jaxsir.methods.base import CheckedResult, Method
from jaxsir.methods.choice import choose
from jaxsir.methods.monte_carlo.method import ErrorBatch, MonteCarlo
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.multi_asset import MultiAsset
from jaxsir.pricing.greek_errors import deterministic_errors, error_from_batches
from jaxsir.pricing.greeks import greeks_program, warn_if_singular
from jaxsir.pricing.padding import call_padded
from jaxsir.pricing.prices import warn_of_failures
from jaxsir.risk.buckets import bucket_table
from jaxsir.risk.holdings import sizes_of
from jaxsir.risk.listed import GREEKS
from jaxsir.risk.result import Risk

_FIGURES = ("price", *GREEKS)
_ROWS = len(_FIGURES) + 2 * len(TENORS)  # the rows of figures for each underlying
_OF_PAIRS = ("cross_gamma", "correlation_risk")
_BATCHES, _BATCHES_IN_A_RUN = 20, 40  # so the batches, at both widths of the differences, cost one more run


def contract_risk(
    fits: list[tuple[str | None, Fit]],
    correlation: RealLike | None,
    contract: Contract,
    quantity: RealLike,
    method: Method | None,
) -> Risk:
    """Return the value and the market Greeks of a contract or a batch of contracts, with their numerical errors.

    Args:
        fits: each underlying's name and fit. There is just one if `correlation` is None.
    """

    def joined(models: list[Any]) -> Model:
        """Return the one fitted model, or the `MultiAsset` of several."""
        return models[0] if correlation is None else MultiAsset(assets=models, correlation=correlation)

    model = joined([fit.model for _, fit in fits])
    if model.shape:
        raise ValueError(f"correlation is a batch of shape {model.shape}: pass one matrix, or one number.")
    method, contract = choose(model, contract, method), contract.as_read_now(model)
    figures_by = functools.partial(_figures, [fit._response for _, fit in fits], joined, contract)
    others = _comparisons(method)

    def run(each: Method) -> tuple[Float[np.ndarray, "figures contracts"], CheckedResult]:
        found = figures_by(each)
        advance()
        return found

    # Run side by side, the methods also compile their programs at the same time.
    with progress(f"Differentiating {contract.label}", 1 + len(others)) as advance:
        (found, prices), *compared = side_by_side(run, [method, *others])
    warn_of_failures(prices, model, contract, method)
    warn_if_singular(model)
    sizes = sizes_of(quantity, prices.result.shape)

    def with_total(figures: Float[np.ndarray, "figures contracts"]) -> Float[np.ndarray, "figures contracts+1"]:
        """Return the figures with a last column for their sum over the contracts, weighted by quantity."""
        return np.column_stack([figures, figures @ sizes])

    def totals_by(other: Method) -> Float[np.ndarray, "figures contracts+1"]:
        """Return the figures and their totals under another method, reusing a run that was made already."""
        figures, _ = compared[others.index(other)] if other in others else figures_by(other)
        return with_total(figures)

    values = with_total(found)
    errors: Any
    if isinstance(method, MonteCarlo):
        errors = error_from_batches(others[0].paths / method.paths, np.array([with_total(x) for x, _ in compared]))
    else:
        errors = deterministic_errors(totals_by, values, model, contract, method)
    return _as_risk(fits, type(contract).__name__, sizes, values, np.asarray(errors))


def _comparisons(method: Method) -> list[Any]:
    """Return the methods whose results show the error of this one: other resolutions, or batches of paths."""
    if not isinstance(method, MonteCarlo):
        return [other for other, _ in method.comparisons()]
    keys = jax.random.split(jax.random.fold_in(method.key, 2**31 + 1), _BATCHES)
    return [ErrorBatch.of(method, _BATCHES_IN_A_RUN, key, width) for width in jnp.array([1.0, 2.0]) for key in keys]


def _figures(
    responses: list[Response], joined: Callable[[list[Any]], Model], contract: Contract, method: Method
) -> tuple[Float[np.ndarray, "figures contracts"], CheckedResult]:
    """Return a row for each figure and a column for each contract, and the prices with their flags of unreliability.

    `joined` makes the contract's model from the underlyings' models.

    Each underlying has rows of the `_FIGURES`, its vega buckets and its rho buckets. Theta is shared equally among
    them. The rows of `_OF_PAIRS` for each pair of underlyings follow.
    """
    count, fitted = len(responses), [response.today for response in responses]

    def differentiated(refitted: list[Refitted]) -> tuple[CheckedResult, np.ndarray, list[np.ndarray]]:
        """Return the checked Greeks, the model's deltas, and each asset's derivatives along its tangents.

        The deltas have shape (assets, contracts), and each asset's derivatives have shape (directions, contracts).
        """
        checked = call_padded(greeks_program, joined([each.model for each in refitted]), contract, method)
        found = checked.result
        pairs = zip(refitted, found.sensitivities.stocks, strict=True)
        slopes = [_along_tangents(each.tangents, sensitivities, found.price.size) for each, sensitivities in pairs]
        return checked, np.reshape(found.delta, (-1, count)).T, slopes

    def deltas_beside(moved: int, refitted: Refitted) -> Float[np.ndarray, "2 assets contracts"]:
        """Return the model's deltas and the market deltas, with one asset fitted again at another spot."""
        _, deltas, slopes = differentiated([*fitted[:moved], refitted, *fitted[moved + 1 :]])
        market = np.array([each[0] for each in slopes])
        market[moved] += deltas[moved]  # the tangents of a refitted model hold its spot
        return np.stack([deltas, market])

    (today, unreliable), _, slopes = differentiated(fitted)
    changes = [(deltas_beside(i, x.above) - deltas_beside(i, x.below)) / (2 * x.step) for i, x in enumerate(responses)]
    change = np.sum(changes, 1)
    gamma = np.reshape(today.gamma, (-1, count, count)).T + (change + change.swapaxes(0, 1)) / 2
    moves = [MarketMove.of(each) for each in slopes]
    theta = (np.ravel(today.theta) + sum(move.elapsed for move in moves)) / count
    rows: list[NumpyOrJaxArray | float] = []
    for i, move in enumerate(moves):
        rows += [np.ravel(today.price), move.spot, gamma[i, i], move.vols.sum(0), theta, move.rates.sum(0)]
        rows += [move.vols, move.rates]
    for i, j in itertools.combinations(range(count), 2):
        rows += [gamma[i, j], np.ravel(np.asarray(today.sensitivities.correlation)[..., i, j])]
    return np.vstack(rows), CheckedResult(today.price, unreliable)


def _along_tangents(
    tangents: Any, sensitivities: EquityModel, contracts: int
) -> Float[np.ndarray, "directions contracts"]:
    """Return the derivatives of the prices along the tangents of an equity model.

    Both pytrees have the model's structure. Each leaf of `tangents` has a first axis of directions, and each leaf of
    `sensitivities` starts with the axes of the contracts.
    """
    pairs = zip(*(map(np.asarray, jax.tree.leaves(tree)) for tree in (tangents, sensitivities)), strict=True)
    total = np.zeros((len(tangents.spot), contracts))
    for tangent, sensitivity in pairs:
        if tangent.any():
            total += tangent.reshape(len(total), -1) @ sensitivity.reshape(contracts, -1).T
    return total


def _as_risk(
    fits: list[tuple[str | None, Fit]],
    kind: str,
    sizes: Float[np.ndarray, " contracts"],
    values: Float[np.ndarray, "figures contracts+1"],
    errors: Float[np.ndarray, "figures contracts+1"],
) -> Risk:
    """Return the `Risk` of the rows of `_figures` and their errors. The last column is the total over the contracts."""
    names, count = [name for name, _ in fits], len(fits)
    date = max(filter(None, (fit.date for _, fit in fits)), default=None)
    own, of_pairs = np.split(values, [count * _ROWS])
    own_errors, pair_errors = np.split(errors, [count * _ROWS])
    own, own_errors = (x.reshape(count, _ROWS, -1) for x in (own, own_errors))
    positions, totals = [], []
    for (name, fit), figures, their_errors in zip(fits, own, own_errors, strict=True):
        columns = dict(zip(_FIGURES, figures, strict=False))
        columns |= {f"{figure}_error": error for figure, error in zip(_FIGURES, their_errors, strict=False)}
        table = pl.DataFrame(columns).with_columns(underlying=pl.lit(name, pl.String), kind=pl.lit(kind))
        positions.append(
            table[:-1].with_columns(quantity=pl.Series(sizes), multiplier=1.0, vol=pl.lit(None, pl.Float64))
        )
        total = table[-1:].rename({"price": "value", "price_error": "value_error"})
        totals.append(total.with_columns(pl.col("value", "value_error") / count, spot=float(fit.model.spot)))
    table = pl.concat(positions).with_columns(value=pl.col("price") * pl.col("quantity") / count)
    terms = "underlying", "kind", "quantity", "multiplier"

    def buckets(greek: str, first: int) -> pl.DataFrame:
        rows = slice(first, first + len(TENORS))
        return bucket_table(greek, names, own[:, rows, -1], date, own_errors[:, rows, -1])

    return Risk(
        positions=table.select(*terms, "price", "vol", *GREEKS, "value", "^.*_error$"),
        totals=pl.concat(totals).select("underlying", "spot", "value", *GREEKS, "^.*_error$"),
        vega_by_expiry=buckets("vega", len(_FIGURES)),
        rho_by_tenor=buckets("rho", len(_FIGURES) + len(TENORS)),
        by_pair=_pairs_table(names, of_pairs[:, -1], pair_errors[:, -1]) if count > 1 else None,
        left_out=table.select(*terms, reason=pl.lit("")).clear(),
        warnings=_warnings(fits),
        date=date,
    )


def _pairs_table(
    names: list[str | None], values: Float[np.ndarray, " 2*pairs"], errors: Float[np.ndarray, " 2*pairs"]
) -> pl.DataFrame:
    """Return a row for each pair of underlyings, from vectors that hold the `_OF_PAIRS` of one pair after another."""
    first, second = np.triu_indices(len(names), 1)
    columns: dict[str, object] = {"underlying": [names[i] for i in first], "other": [names[i] for i in second]}
    for suffix, figures in (("", values), ("_error", errors)):
        columns |= {name + suffix: figures[i :: len(_OF_PAIRS)] for i, name in enumerate(_OF_PAIRS)}
    return pl.DataFrame(columns)


def _warnings(fits: list[tuple[str | None, Fit]]) -> tuple[str, ...]:
    """Return the fits' warnings, which name their underlyings if there are several, and one if their days differ."""
    if len(fits) == 1:
        return fits[0][1].warnings
    found = [f"{name}: {warning}" for name, fit in fits for warning in fit.warnings]
    if len(days := sorted({fit.date for _, fit in fits if fit.date})) > 1:
        found.insert(0, f"The fits are of different days, from {days[0]} to {days[-1]}. Use chains of one day.")
    return tuple(found)

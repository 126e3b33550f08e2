"""`calibrate` for a local volatility."""

from typing import Any

import numpy as np
import polars as pl

from jaxsir.calibration.parametrisation.space import Fixed, ParameterSpace
from jaxsir.calibration.residuals.losses import quote_weights
from jaxsir.calibration.residuals.objective import checked_prices
from jaxsir.calibration.residuals.problems import CalibrationProblem
from jaxsir.calibration.result.assembly import assemble_fit
from jaxsir.calibration.result.cautions import LOWER_MIXING, NO_LEVERAGE, SURFACE_NOT_CONVERGED
from jaxsir.calibration.result.fit import Fit
from jaxsir.calibration.result.settings import FitSettings
from jaxsir.calibration.surface.search import WIDE_ROUNDS, SurfaceProblem, SurfaceSolution, search
from jaxsir.core.progress import progress
from jaxsir.core.types import RealLike
from jaxsir.methods.base import Method
from jaxsir.models.base import Model
from jaxsir.models.equity.local_vol import SurfaceModel

_ROUNDS = 30
_MOST_LISTED = 10
_OUTSIDE = 0.02  # A fit warns if more than this share of its prices lie outside their spreads.
_NO_LEVERAGE = 0.05  # Above this share, a model with a stochastic variance reports that it found no leverage.


def refuse_for_surface(**given: object) -> None:
    """Raise if any of these arguments of `calibrate`, which a surface does not take, is set."""
    if names := [name for name, value in given.items() if value is not None]:
        raise ValueError(
            f"A local volatility has a search and a loss ('spread') of its own, so it takes no {' or '.join(names)}. "
            "Leave that out; `weights` can make some quotes count more."
        )


def fit_surface(
    problem: CalibrationProblem,
    fixed: Fixed | None,
    rates_are_given: bool,
    method: Method | None,
    weights: RealLike | str | None,
    max_steps: int | None,
) -> Fit:
    """Return the fit of a local volatility to the problem's quotes."""
    space = ParameterSpace(problem.start, fixed, None, hold_rates=rates_are_given)
    solution = _run_search(problem, space, method, weights, range(max_steps or _ROUNDS))
    model, method = solution.model, solution.pricer.method
    prices, unreliable = checked_prices(model, problem.contracts, method)
    return assemble_fit(
        problem,
        model,
        prices,
        unreliable=unreliable,
        loss=model.default_loss,
        converged=solution.converged,
        parameters=_parameter_table(space, model),
        correlations=pl.DataFrame(schema={"name": pl.String}),
        settings=FitSettings(method=method, weights=None if weights is None else quote_weights(weights, problem.table)),
        cautions=lambda table: _cautions(table, solution.converged, model),
        arbitrage=solution.arbitrage,
    )


def draft_surface(
    problem: CalibrationProblem,
    fixed: Fixed | None,
    rates_are_given: bool,
    method: Method | None,
    weights: RealLike | str | None,
    near: Any,
) -> Model:
    """Return a quickly fitted model, which is good enough to give premiums for early exercise.

    `near` is a model that was fitted to nearly the same quotes, or None.
    """
    space = ParameterSpace(problem.start, fixed, None, hold_rates=rates_are_given)
    if space.model.equity_dynamics.factors:  # Its leverage is estimated in the first rounds.
        return _run_search(problem, space, method, weights, range(WIDE_ROUNDS + 1)).model
    rounds = range(WIDE_ROUNDS) if near is None else range(WIDE_ROUNDS, WIDE_ROUNDS + 1)
    return _run_search(problem, space, method, weights, rounds, near).model


def _run_search(
    problem: CalibrationProblem,
    space: ParameterSpace,
    method: Method | None,
    weights: RealLike | str | None,
    rounds: range,
    near: Any = None,
) -> SurfaceSolution:
    """Run these rounds of the search, from the surface of the model `near` or else from the implied volatilities."""
    _check_all_given(space)
    with progress(f"Fitting {space.model.label}"):
        posed = SurfaceProblem.of(problem, space.model, method, weights)
        start = posed.start
        if near is not None:
            rows = zip(np.log(posed.pricer.model.levels), np.log(near.levels), np.log(near.vols), strict=True)
            start = np.array([np.interp(*row) for row in rows])
        return search(posed, start, rounds)


def _check_all_given(space: ParameterSpace) -> None:
    """Raise if any parameter beside the surface is still free, since the quotes cannot identify it."""
    remedies = []
    if any(p.of_rates for p in space.free):
        remedies.append(
            "Fit the rates to caps or swaptions and pass that model as rates= (`jaxsir calibrate-rates`, then --rates)."
        )
    if any(not p.of_rates for p in space.free):
        remedies.append('Choose the correlation, as in fixed={"rho_sr": 0.3} (--fix rho_sr=0.3).')
    if remedies:
        raise ValueError(
            f"A local volatility reprices the options whatever {' and '.join(space.names)} may be, so they cannot "
            f"identify that. {' '.join(remedies)}"
        )


def _parameter_table(space: ParameterSpace, model: SurfaceModel) -> pl.DataFrame:
    """Return the table for `Fit.parameters`: the fixed parameters, and then each node of the fitted surface."""
    rows = [
        (name, value, None, "fixed")
        for name, value in space.named_values().items()
        if not space.known[name].replaced_by_curve
    ]
    nodes = np.ndenumerate(getattr(model, model.surface_field))
    rows += [(f"{model.surface_field}[{i},{j}]", float(value), None, "fitted") for (i, j), value in nodes]
    schema = {"name": pl.String, "value": pl.Float64, "stderr": pl.Float64, "status": pl.String}
    return pl.DataFrame(rows, schema=schema, orient="row")


def _cautions(table: pl.DataFrame, converged: bool, model: SurfaceModel) -> list[str]:
    """Return the warnings about the fit of a surface, from its table of residuals."""
    found = [] if converged or model.equity_dynamics.factors else [SURFACE_NOT_CONVERGED]
    outside = ~pl.col("model_price").is_between("bid", "ask") & ~pl.col("arbitrage")
    count = table.select(outside.sum()).item()
    if model.equity_dynamics.factors and (count > _NO_LEVERAGE * len(table) or not converged):
        found.append(f"{NO_LEVERAGE} {count} of {len(table)} prices are outside bid and ask. {LOWER_MIXING}")
    elif count > _OUTSIDE * len(table):
        found.append(
            f"{count} of {len(table)} prices are outside bid and ask, since no smooth surface reaches them. Look for "
            "stale quotes, early exercise or wrong forwards in plot_residuals, and select out-of-the-money quotes."
        )
    if len(rows := table.filter("arbitrage")):
        named = [
            f"the {strike:g} {'call' if call else 'put'} of {day or f'{years:.4g} years'}"
            for strike, call, day, years in rows.head(_MOST_LISTED)
            .select("strike", "call", "expiry_date", "expiry")
            .rows()
        ]
        more = f", and {len(rows) - _MOST_LISTED} more" if len(rows) > _MOST_LISTED else ""
        found.append(
            f"{len(rows)} of {len(table)} quotes hold an arbitrage against others, so the fit leaves them out: "
            f"{', '.join(named)}{more}. The column `arbitrage` of the residuals marks them."
        )
    return found

"""The fit of a model with a few parameters: from its residuals, through the search, to the result."""

import jax
import numpy as np

from jaxsir.calibration.parametrisation.space import Bounds, ParameterSpace, Vector
from jaxsir.calibration.residuals.evaluator import Evaluator
from jaxsir.calibration.residuals.losses import Loss, quote_weights
from jaxsir.calibration.residuals.objective import Objective, checked_prices, search_method
from jaxsir.calibration.residuals.problems import CalibrationProblem
from jaxsir.calibration.result.assembly import assemble_fit
from jaxsir.calibration.result.cautions import JUMP, cautions
from jaxsir.calibration.result.fit import Fit
from jaxsir.calibration.result.settings import FitSettings
from jaxsir.calibration.result.uncertainty import parameter_tables
from jaxsir.calibration.search.schedule import Search
from jaxsir.calibration.solver.convergence import has_converged
from jaxsir.compiled.threads import one_blas_thread
from jaxsir.compiled.user_formulas import formulas_read_once
from jaxsir.core.caller import warn_caller
from jaxsir.core.progress import progress
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose, default_method
from jaxsir.methods.finite_difference.method import FiniteDifference
from jaxsir.methods.fourier import Fourier, LooseFourier
from jaxsir.methods.system import FactorSystem
from jaxsir.models.base import RateModel

_ROBUST_ROUNDS = 4


def fit_parameters(
    problem: CalibrationProblem, search: Search, loss: Loss, method: Method | None, bounds: Bounds | None
) -> Fit:
    """Return the fit of the search's free parameters to the problem's quotes. `bounds` is only recorded."""
    space = search.space
    method = _chosen_method(problem, space, method)
    evaluator = Evaluator(Objective.build(space, problem, search_method(method), loss), len(problem.prices))
    with progress(f"Fitting {space.model.label}"), one_blas_thread(), formulas_read_once():
        best = search.run(evaluator)
        if not np.isfinite(best.loss):
            values = ", ".join(f"{name} is {x:.3g}" for name, x in zip(space.names, space.start, strict=True))
            raise ValueError(
                f"{space.model.label} cannot price these quotes at the start: {values}. Start from milder values."
            )
        for _ in range(_ROBUST_ROUNDS if loss.robust else 0):
            evaluator = _with_robust_knee(evaluator, best.x)
            best = search.polish(evaluator, best.x)
        settings = FitSettings(
            method=method,
            weights=None if loss.weights is None else quote_weights(loss.weights, problem.table),
            knee=float(evaluator.objective.knee),
            previous=getattr(loss.previous, "model", loss.previous),
            pull=loss.pull,
            bounds=None if bounds is None else dict(bounds),
            curve=problem.market if isinstance(problem.market, RateModel) else None,
        )
        return _fit_at(best.x, problem, space, evaluator, loss.name, settings)


def _chosen_method(problem: CalibrationProblem, space: ParameterSpace, method: Method | None) -> Method:
    """Return the method that prices the quotes. Raise if there is none that a search could wait for."""
    if method is None and getattr(space.model, "is_correlated", False):
        default = default_method(space.model, problem.contracts[0])
        # A search on a grid with three axes would take hours.
        if default is None or (isinstance(default, FiniteDifference) and len(FactorSystem.of(space.model).factors) > 1):
            raise ValueError(
                f"No deterministic method converges fast enough to fit {space.model.label}. Leave the correlation "
                "out (--correlated), use Gaussian rates and no clock, as in heston+vasicek, or pass a `method`."
            )
    for contract in problem.contracts:
        method = choose(space.model, contract, method)
    assert method is not None
    if "rho_sr" in space.names and not method.smooth_in_correlation:
        warn_caller(JUMP.format(type(method).__name__), UserWarning)
    return method


def _with_robust_knee(evaluator: Evaluator, x: Vector) -> Evaluator:
    """Return the evaluator with a loss that turns linear at 1.345 standard deviations of the errors at x.

    The standard deviation is estimated from the median error, which outliers do not move.
    """
    errors = evaluator.changed(knee=jax.device_put(np.array(np.inf))).errors(x)
    deviation = 1.4826 * float(np.median(np.abs(errors)))
    knee = max(1.345 * deviation, 1e-12 * float(evaluator.objective.scale()))
    return evaluator.changed(knee=jax.device_put(np.array(knee)))


def _fit_at(
    x: Vector,
    problem: CalibrationProblem,
    space: ParameterSpace,
    evaluator: Evaluator,
    loss: str,
    settings: FitSettings,
) -> Fit:
    """Return the `Fit` at the parameters x, with their standard errors and the test of convergence."""
    model, method, count = space.build(x), settings.method, len(problem.prices)
    assert method is not None
    scale = float(evaluator.objective.scale())
    residuals, jacobian = evaluator.linearise(x)
    converged = has_converged(space, x, residuals, jacobian, scale)
    expiries = problem.times[np.asarray(evaluator.objective.weights)[:count] > 0]
    parameters, correlations = parameter_tables(space, x, residuals, jacobian, expiries, scale)
    if type(method) is Fourier:  # It flags no price, so the program of the search can give the prices.
        prices = evaluator.changed(method=jax.device_put(LooseFourier.of(method))).prices(x)
        unreliable = int((~np.isfinite(prices)).sum())
    else:
        prices, unreliable = checked_prices(model, problem.contracts, method)
    return assemble_fit(
        problem,
        model,
        prices,
        unreliable=unreliable,
        loss=loss,
        converged=converged,
        parameters=parameters,
        correlations=correlations,
        settings=settings,
        cautions=lambda table: cautions(space, model, table, expiries, converged, problem.contracts[0], method),
    )

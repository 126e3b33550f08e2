"""`calibrate`: fit a model to quotes."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxsir.calibration.exercise import chain_fit
from jaxsir.calibration.parametrisation.space import Bounds, Fixed, ParameterSpace
from jaxsir.calibration.residuals.evaluator import Evaluator
from jaxsir.calibration.residuals.losses import Loss, quote_weights
from jaxsir.calibration.residuals.objective import Objective, checked_prices, search_method
from jaxsir.calibration.residuals.problems import CalibrationProblem, pose
from jaxsir.calibration.result.cautions import JUMP, NO_LEVERAGE, NOT_CONVERGED, SURFACE_NOT_CONVERGED, cautions
from jaxsir.calibration.result.fit import Fit
from jaxsir.calibration.result.settings import FitSettings
from jaxsir.calibration.result.uncertainty import parameter_tables
from jaxsir.calibration.search.annealing import AdaptiveAnnealing
from jaxsir.calibration.search.schedule import Search
from jaxsir.calibration.search.thorough import ThoroughSearch
from jaxsir.calibration.solver.convergence import has_converged
from jaxsir.calibration.starts.keys import search_key
from jaxsir.calibration.surface.fitting import draft_surface, fit_surface, refuse
from jaxsir.calibration.surface.variance import checked_mixing, with_variance, with_variance_rows
from jaxsir.compiled.threads import one_blas_thread
from jaxsir.compiled.user_formulas import formulas_read_once
from jaxsir.core.files import Source
from jaxsir.core.meshes import off_the_mesh
from jaxsir.core.progress import progress
from jaxsir.core.types import RealLike
from jaxsir.market.chains.quotes import Quotes
from jaxsir.market.rates.quotes import RateQuotes
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose, default_method
from jaxsir.methods.finite_difference.method import FiniteDifference
from jaxsir.methods.fourier import Fourier, LooseFourier
from jaxsir.methods.system import FactorSystem
from jaxsir.models.base import Model, RateModel
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.rates.curve import ZeroCurve

_ROBUST_ROUNDS = 4
if TYPE_CHECKING:
    import optax


@off_the_mesh
def calibrate(
    model: Model | str,
    quotes: Quotes | RateQuotes | ZeroCurve | Source,
    *,
    method: Method | None = None,
    correlated: bool = False,
    clock: bool = False,
    rates: RateModel | None = None,
    fixed: Fixed | None = None,
    bounds: Bounds | None = None,
    loss: str | None = None,
    weights: RealLike | str | None = None,
    robust: bool = False,
    previous: Fit | Model | None = None,
    pull: float | None = None,
    optimizer: "AdaptiveAnnealing | optax.GradientTransformation | None" = None,
    starts: int | None = None,
    anchor: bool = True,
    key: Array | None = None,
    max_steps: int | None = None,
    warn: bool = True,
    refine_exercise: bool | None = None,
    mixing: float | None = None,
) -> Fit:
    """Fit a model to exactly the quotes given, by least squares with autodiff gradients.

    "local-vol" fits a surface with a row for each expiry, as smooth as the spreads allow. Its rates and its rho_sr must
    be given, it is always robust, and it takes no other `loss`, `bounds`, `previous`, `optimizer` or `starts`.
    "stochastic-local-vol" first fits Heston's model at deterministic rates, then multiplies its xi by `mixing`, and
    then fits a leverage in the same way.

    Args:
        model: a starting point, or a name such as "heston+vasicek", for which one is guessed from the chain. The spot
            and the dividends always come from the quotes.
        quotes: `Quotes` for an equity model. For a rate model, a `ZeroCurve`, whose yields are fitted, or quotes on
            caps and swaptions: `RateQuotes`, or with a shifted model a frame or file for `read_rate_quotes`.
        method: prices the quotes. The default is that of `price`; `Spectral` searches with a fast approximation first.
        correlated: give the model a rho_sr if it has none. A model's rho_sr is fitted like any other parameter.
        clock: also fit a `Clock` with one speed for each expiry. A model's own clock is fitted without it.
        rates: a rate model for an equity model to use, with its parameters held.
        fixed: values to hold, by dotted name as in {"fast.jumps.intensity": 5.0}, or names to hold at their start.
        bounds: (low, high) by dotted name. The defaults are wide, and do not impose the Feller condition.
        loss: the unit of the errors. "price"; "vol" for implied volatilities (normal ones for caps and swaptions);
            "relative" for shares of the price; or "spread" for multiples of the bid-ask spread. "smile" is "vol", with
            less weight on quotes whose spread is several volatility points wide. It is the default for a model with
            jumps, two factors or a transform of its own, and "price" is for all others.
        weights: of the squared errors: one for each quote, or the name of a column of the quotes.
        robust: let errors beyond 1.345 standard deviations count linearly, and not as squares.
        previous: a fit or a model to stay near.
        pull: times the sum of the parameters' squared relative changes from `previous` is added to the loss.
        optimizer: `AdaptiveAnnealing()` or an optax optimiser, in place of Levenberg-Marquardt from several starts.
        starts: how many points to polish; 1 is a purely local fit. The default is 3, and 1 for optax. The default
            search also fits the simpler models inside this one.
        anchor: shift the rates so that the model reprices the discount factors and forwards of the quotes, and fit only
            the dynamics. If false, the rate model's own curve is fitted to the option prices.
        key: a JAX key for the further starting points. The same key gives the same fit.
        max_steps: per start. The default is 300 for Levenberg-Marquardt and 5,000 for optax. For a local volatility it
            counts rounds of the search, and is 30.
        warn: raise a warning if the fit has not converged or finds no leverage. `Fit.warnings` says so either way.
        refine_exercise: for an American chain, take the premiums for early exercise from the fitted model, and fit
            again until the two agree. The residuals then gain `american_price`, which `Fit.inside_spread` compares with
            the quoted bid and ask. If the chain was read with `CashDividends`, the model then pays them in cash. By
            default the two models with a surface do so, without cash dividends. A European chain is not affected.
        mixing: for "stochastic-local-vol", the factor on Heston's xi, also on one in `fixed`. At 0 the model is a local
            volatility. The quotes cannot identify it, and the default is 0.7.

    Returns:
        A `Fit`, with the model, its errors and what to know before relying on it.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": [0.21, 0.2, 0.19]})
        >>> quotes = js.read_quotes(smile, spot=100.0, curve=0.03, dividend=0.0)
        >>> fit = js.calibrate("bs", quotes)
        >>> print(f"{fit.model.sigma:.4f}", fit.converged)
        0.1984 True
    """
    if rates is not None and not isinstance(rates, RateModel):
        raise TypeError(
            f"rates is of type {type(rates).__name__}: pass a rate model, such as the .model of a rate fit."
        )
    for name, count in {"starts": starts, "max_steps": max_steps}.items():
        if count is not None and not (isinstance(count, int | np.integer) and count >= 1):
            raise ValueError(f"{name} is {count!r}: it must be a whole number, 1 or more.")
    correlated = correlated or (isinstance(quotes, Quotes) and isinstance(fixed, Mapping) and "rho_sr" in fixed)
    problem = pose(model, quotes, anchor, correlated, rates, clock)
    loss = problem.start.default_loss if loss is None else loss
    measure = Loss(loss, weights, robust, previous, pull)
    has_surface, mixing = Part.SURFACE in problem.start.parts, checked_mixing(problem.start, mixing)
    if has_surface:
        other_loss = None if loss == problem.start.default_loss else loss
        refuse(loss=other_loss, bounds=bounds, previous=previous, optimizer=optimizer, starts=starts)

    def posed_for(chain: Any, start: Model | None) -> CalibrationProblem:
        if start is None:
            return problem
        if has_surface:
            return pose(model, chain, anchor, correlated, rates, clock)
        return pose(start, chain, anchor, correlated, rates, clock=False)

    def for_surface(chain: Any, earlier: Model | None) -> tuple[CalibrationProblem, Fixed | None, Fit | None]:
        """Return the problem of a surface, what it holds, and the fit of any variance that comes before it."""
        posed = posed_for(chain, earlier)
        if mixing is None:
            return posed, fixed, None
        to_chain = functools.partial(
            calibrate, quotes=chain, weights=weights, key=key, warn=False, refine_exercise=False
        )
        start, held, heston = with_variance(posed.start, posed.table, fixed, mixing, to_chain)
        return dataclasses.replace(posed, start=start), held, heston

    def draft(chain: Quotes, earlier: Model | None) -> Model:
        if has_surface:
            return draft_surface(*for_surface(chain, earlier)[:2], rates is not None, method, weights, earlier)
        return fit_to(chain, earlier).model

    def fit_to(chain: Any, earlier: Model | None) -> Fit:
        if has_surface:  # its search starts afresh, so that the result depends on these quotes alone
            posed, held, heston = for_surface(chain, earlier)
            fit = fit_surface(posed, held, rates is not None, method, weights, max_steps)
            return fit if mixing is None else with_variance_rows(fit, heston, mixing)
        posed = posed_for(chain, earlier)
        space = ParameterSpace(posed.start, fixed, bounds, hold_rates=rates is not None)
        thorough = isinstance(space.model, EquityModel) and bool(space.model.parts)
        search = (ThoroughSearch if thorough else Search)(
            space, optimizer, starts if earlier is None else 1, search_key(key), max_steps, posed.hints
        )
        return _fit_parameters(posed, space, search, measure, method, bounds)

    if isinstance(quotes, Quotes):
        fit = chain_fit(quotes, problem.start, refine_exercise, fit_to, draft)
    else:
        fit = fit_to(quotes, None)
    failures = [text for text in fit.warnings if text.startswith((NO_LEVERAGE, NOT_CONVERGED, SURFACE_NOT_CONVERGED))]
    if warn and failures:
        warnings.warn(failures[0], UserWarning, stacklevel=3)
    return fit


def _fit_parameters(
    problem: CalibrationProblem,
    space: ParameterSpace,
    search: Search,
    measure: Loss,
    method: Method | None,
    bounds: Bounds | None,
) -> Fit:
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
        warnings.warn(JUMP.format(type(method).__name__), UserWarning, stacklevel=5)
    objective = Evaluator.of(Objective.build(space, problem, search_method(method), measure), sampled=search.thorough)
    with progress(f"Fitting {space.model.label}"), one_blas_thread(), formulas_read_once():
        best = search.run(objective)
        if not np.isfinite(best.loss):
            values = ", ".join(f"{name} is {x:.3g}" for name, x in zip(space.names, space.start, strict=True))
            raise ValueError(
                f"{space.model.label} cannot price these quotes at the start: {values}. Start from milder values."
            )
        for _ in range(_ROBUST_ROUNDS * measure.robust):
            objective = _softened(objective, best.x)
            best = search.polish(objective, best.x)
        fit = _report(objective, space, best.x, problem, method, measure.name)
    settings = FitSettings(
        method=method,
        weights=None if measure.weights is None else quote_weights(measure.weights, problem.table),
        knee=float(objective.objective.knee),
        previous=getattr(measure.previous, "model", measure.previous),
        pull=measure.pull,
        bounds=None if bounds is None else dict(bounds),
        curve=problem.market if isinstance(problem.market, RateModel) else None,
    )
    return dataclasses.replace(fit, _settings=settings)


def _softened(evaluator: Evaluator, x: np.ndarray) -> Evaluator:
    """The objective with its knee at 1.345 standard deviations of the residuals at x, as their median shows them."""
    objective, squares = evaluator.objective, evaluator.changed(knee=jax.device_put(np.array(np.inf)))
    errors = squares.errors(x)
    knee = max(1.345 * 1.4826 * float(np.median(np.abs(errors))), 1e-12 * float(objective.scale()))
    return evaluator.changed(knee=jax.device_put(np.array(knee)))


def _report(
    evaluator: Evaluator, space: ParameterSpace, x: np.ndarray, problem: CalibrationProblem, method: Method, loss: str
) -> Fit:
    objective, count = evaluator.objective, len(problem.prices)
    model, scale, (residuals, jacobian) = space.build(x), float(objective.scale()), evaluator.linearise(x)
    converged = has_converged(space, x, residuals, jacobian, scale)
    counted = problem.times[np.asarray(objective.weights)[:count] > 0]
    parameters, correlations = parameter_tables(space, x, residuals, jacobian, counted, scale)
    if type(method) is Fourier:  # which flags no price, so the fit's program can give the prices
        prices = evaluator.changed(method=jax.device_put(LooseFourier.of(method))).prices(x, count)
        unreliable = int((~np.isfinite(prices)).sum())
    else:
        prices, unreliable = checked_prices(model, problem.contracts, method)
    table = problem.table.with_columns(model_price=prices, **problem.model_columns(prices))
    record = {**problem.record}
    record["warnings"] += tuple(
        cautions(space, model, table, counted, converged, problem.contracts[0], method, unreliable)
    )
    return Fit(
        model=model,
        mse=float(np.mean((prices - problem.prices) ** 2)),
        loss=loss,
        converged=converged,
        parameters=parameters,
        correlations=correlations,
        residuals=table,
        **record,
    )

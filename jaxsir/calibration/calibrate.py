"""`calibrate`: fit a model to quotes."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxsir.calibration.exercise import chain_fit
from jaxsir.calibration.parametric import fit_parameters
from jaxsir.calibration.parametrisation.space import Bounds, Fixed, ParameterSpace
from jaxsir.calibration.residuals.losses import Loss
from jaxsir.calibration.residuals.problems import CalibrationProblem, pose
from jaxsir.calibration.result.cautions import NO_LEVERAGE, NOT_CONVERGED, SURFACE_NOT_CONVERGED
from jaxsir.calibration.result.fit import Fit
from jaxsir.calibration.search.annealing import AdaptiveAnnealing
from jaxsir.calibration.search.schedule import Search
from jaxsir.calibration.starts.keys import search_key
from jaxsir.calibration.starts.scatter import StartingPoints
from jaxsir.calibration.surface.fitting import draft_surface, fit_surface, refuse_for_surface
from jaxsir.calibration.surface.variance import checked_mixing, with_variance, with_variance_rows
from jaxsir.core.caller import warn_caller
from jaxsir.core.files import Source
from jaxsir.core.meshes import off_the_mesh
from jaxsir.core.types import RealLike
from jaxsir.market.chains.quotes import Quotes
from jaxsir.market.rates.quotes import RateQuotes
from jaxsir.methods.base import Method
from jaxsir.models.base import Model, RateModel
from jaxsir.models.component import Part
from jaxsir.models.rates.curve import ZeroCurve

if TYPE_CHECKING:
    import optax

_AnyQuotes = Quotes | RateQuotes | ZeroCurve | Source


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
        method: the method that prices the quotes. The default is that of `price`; `Spectral` searches with a fast
            approximation first.
        correlated: give the model a rho_sr if it has none. A model's rho_sr is fitted like any other parameter.
        clock: also fit a `Clock` with one speed for each expiry. A model's own clock is fitted without it.
        rates: a rate model for an equity model to use, with its parameters held.
        fixed: values to hold, by dotted name as in {"fast.jumps.intensity": 5.0}, or names to hold at their start.
        bounds: (low, high) by dotted name. The defaults are wide, and do not impose the Feller condition.
        loss: the unit of the errors. "price"; "vol" for implied volatilities (normal ones for caps and swaptions);
            "relative" for shares of the price; or "spread" for multiples of the bid-ask spread. "smile" is "vol", with
            less weight on quotes whose spread is several volatility points wide. It is the default for a model with
            jumps, two factors or a transform of its own, and "price" is for all others.
        weights: the weights of the squared errors: one for each quote, or the name of a column of the quotes.
        robust: let errors beyond 1.345 standard deviations count linearly, and not as squares.
        previous: a fit or a model to stay near.
        pull: the weight, in the loss, of the sum of the parameters' squared relative changes from `previous`.
        optimizer: `AdaptiveAnnealing()` or an optax optimiser, in place of Levenberg-Marquardt from several starts.
        starts: how many points to polish; 1 is a purely local fit. The default is 3, and 1 for optax. The default
            search also fits the simpler models inside this one.
        anchor: shift the rates so that the model reprices the discount factors and forwards of the quotes, and fit only
            the dynamics. If false, the rate model's own curve is fitted to the option prices.
        key: a JAX key for the further starting points. The same key gives the same fit.
        max_steps: the most steps from each start. The default is 300 for Levenberg-Marquardt and 5,000 for optax. For a
            local volatility it counts rounds of the search, and is 30.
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
    mixing = checked_mixing(problem.start, mixing)
    if Part.SURFACE in problem.start.parts:
        other_loss = None if loss == problem.start.default_loss else loss
        refuse_for_surface(loss=other_loss, bounds=bounds, previous=previous, optimizer=optimizer, starts=starts)

    fitter = _Fitter(
        model=model,
        problem=problem,
        anchor=anchor,
        correlated=correlated,
        rates=rates,
        clock=clock,
        fixed=fixed,
        bounds=bounds,
        loss=measure,
        method=method,
        optimizer=optimizer,
        starts=starts,
        key=key,
        max_steps=max_steps,
        mixing=mixing,
    )
    if isinstance(quotes, Quotes):
        fit = chain_fit(quotes, problem.start, refine_exercise, fitter.fit, fitter.draft)
    else:
        fit = fitter.fit(quotes, None)
    failures = [text for text in fit.warnings if text.startswith((NO_LEVERAGE, NOT_CONVERGED, SURFACE_NOT_CONVERGED))]
    if warn and failures:
        warn_caller(failures[0], UserWarning)
    return fit


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class _Fitter:
    """The checked arguments of one call of `calibrate`, which may fit an American chain several times.

    Between those fits the premiums for early exercise are revised. In each method, `earlier` is the model that was
    fitted before the last revision, or None if the quotes are still those that the user gave.
    """

    model: Model | str
    problem: CalibrationProblem
    """The problem for the quotes that the user gave."""
    anchor: bool
    correlated: bool
    rates: RateModel | None
    clock: bool
    fixed: Fixed | None
    bounds: Bounds | None
    loss: Loss
    method: Method | None
    optimizer: "AdaptiveAnnealing | optax.GradientTransformation | None"
    starts: int | None
    key: Array | None
    max_steps: int | None
    mixing: float | None
    """The factor on Heston's xi for a stochastic-local volatility, and None for any other model."""

    @property
    def has_surface(self) -> bool:
        return Part.SURFACE in self.problem.start.parts

    @property
    def holds_rates(self) -> bool:
        return self.rates is not None

    def fit(self, quotes: _AnyQuotes, earlier: Model | None) -> Fit:
        """Return the full fit to the quotes. A parametric search starts from `earlier` alone, if that is given."""
        if self.has_surface:  # Its search starts afresh, so that the result depends on these quotes alone.
            problem, held, heston = self._surface_problem(quotes, earlier)
            fit = fit_surface(problem, held, self.holds_rates, self.method, self.loss.weights, self.max_steps)
            if heston is None or self.mixing is None:
                return fit
            return with_variance_rows(fit, heston, self.mixing)
        problem = self._problem_for(quotes, earlier)
        space = ParameterSpace(problem.start, self.fixed, self.bounds, hold_rates=self.holds_rates)
        starting_points = StartingPoints(space, problem.guesses, search_key(self.key))
        starts = self.starts if earlier is None else 1
        search = Search(starting_points, self.optimizer, starts, self.max_steps)
        return fit_parameters(problem, search, self.loss, self.method, self.bounds)

    def draft(self, quotes: Quotes, earlier: Model | None) -> Model:
        """Return a model that fits the quotes well enough to give their premiums for early exercise."""
        if not self.has_surface:
            return self.fit(quotes, earlier).model
        problem, held, _ = self._surface_problem(quotes, earlier)
        return draft_surface(problem, held, self.holds_rates, self.method, self.loss.weights, earlier)

    def _problem_for(self, quotes: _AnyQuotes, earlier: Model | None) -> CalibrationProblem:
        """Return the problem for the quotes. It starts from any `earlier` model, unless the model has a surface."""
        if earlier is None:
            return self.problem
        if self.has_surface:
            return pose(self.model, quotes, self.anchor, self.correlated, self.rates, self.clock)
        return pose(earlier, quotes, self.anchor, self.correlated, self.rates, clock=False)

    def _surface_problem(
        self, quotes: _AnyQuotes, earlier: Model | None
    ) -> tuple[CalibrationProblem, Fixed | None, Fit | None]:
        """Return the problem of a surface, the parameters to hold, and Heston's fit if the model has a variance."""
        problem = self._problem_for(quotes, earlier)
        if self.mixing is None:
            return problem, self.fixed, None
        fit_heston = functools.partial(
            calibrate, quotes=quotes, weights=self.loss.weights, key=self.key, warn=False, refine_exercise=False
        )
        start, held, heston = with_variance(problem.start, problem.table, self.fixed, self.mixing, fit_heston)
        return dataclasses.replace(problem, start=start), held, heston

"""Differentiates a fitted local volatility in its quotes.

At the end of a round of the search, the loss under the surrogate is stationary. Let H be its Hessian, W the diagonal
matrix of the curvatures of the quotes' losses, J the Jacobian of the surrogate's prices, and J* that of the method's
prices. Then a change dq of the quotes moves the log volatilities by dx, where

    (H + J' W (J* - J)) dx = J' W dq.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, gmres

from jaxsir.calibration.residuals.problems import CalibrationProblem
from jaxsir.calibration.result.settings import FitSettings
from jaxsir.calibration.sensitivity.moves import SIZE, TERMS, MarketMove, ModelMap, PointAndMove
from jaxsir.calibration.surface.search import (
    Pricer,
    SurfaceProblem,
    SurfaceSolution,
    SurrogateLoss,
    quote_loss_curvatures,
    with_table,
)
from jaxsir.calibration.surface.surrogate import Surrogate
from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.core.types import Real, RealLike
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose
from jaxsir.models.equity.local_vol import SurfaceModel
from jaxsir.pricing.prices import guarded_price

_LinearMap = Callable[[Float[np.ndarray, " nodes"]], Float[np.ndarray, " nodes"]]


class SurfaceParametrisation(eqx.Module):
    """Maps the log local volatilities, flattened row after row, to the model."""

    model: SurfaceModel
    log_scales: Float[np.ndarray, "times levels"] | float
    """The `Pricer.log_scales` of the fit."""

    @property
    def size(self) -> int:
        """Return the number of nodes."""
        return self.model.levels.size

    def __call__(self, x: Float[Array, " nodes"]) -> SurfaceModel:
        return with_table(self.model, x.reshape(self.model.levels.shape) + self.log_scales)


@dataclasses.dataclass(frozen=True)
class SurfaceMinimum:
    """The `Minimum` of a local volatility, whose linear systems are too large to form and are solved iteratively."""

    solution: SurfaceSolution
    terms: dict[str, Float[np.ndarray, " quotes"]]
    """The `TERMS` of the quotes."""

    @classmethod
    def of(cls, problem: CalibrationProblem, settings: FitSettings) -> "SurfaceMinimum":
        """Return the minimum at the problem's starting model, which was fitted to the problem's quotes."""
        model: Any = problem.start
        posed = SurfaceProblem.of(problem, model, settings.method, settings.weights)
        levels = posed.pricer.model.levels
        if levels.shape != model.levels.shape or not np.allclose(levels, model.levels):
            raise ValueError(
                "The nodes of this local volatility are not those of a fit to its quotes, so its risk to them is not "
                "known. Fit it again."
            )
        if model.equity_dynamics.factors:
            posed = posed.rescaled(model)
        log_vols = np.log(np.asarray(model.equity_dynamics.surface.vols)) - posed.pricer.log_scales
        solution = posed.round_at(log_vols, posed.method_prices(log_vols), problem.table["arbitrage"].to_numpy())
        return cls(solution, {name: problem.table[name].to_numpy() for name in TERMS})

    @property
    def x(self) -> Float[np.ndarray, " nodes"]:
        return self.solution.log_vols.ravel()

    @property
    def parametrisation(self) -> SurfaceParametrisation:
        return SurfaceParametrisation(self.solution.pricer.model, self.solution.pricer.log_scales)

    @property
    def room(self) -> Float[np.ndarray, " nodes"]:
        return np.ones_like(self.x)

    def gradient_slope(
        self,
        x: Float[np.ndarray, " nodes"],
        move: Float[np.ndarray, " moves"],
        dx: Float[np.ndarray, " nodes"],
        dmove: Float[np.ndarray, " moves"],
    ) -> Float[np.ndarray, " nodes"]:
        """Return J' W times the derivative of the method's prices less the quotes, with J and W held at the minimum.

        That leaves out the terms of H that are linear in dx, which neither a move nor a second derivative has.
        """
        errors = error_slopes(self.parametrisation, self.solution.pricer, self.terms, (x, move), (dx, dmove))
        return self.gradient_from_price_errors(errors)

    def gradient_from_price_errors(self, errors: Float[Array, " quotes"]) -> Float[np.ndarray, " nodes"]:
        """Return J' W errors: the change of the loss's gradient when the prices change by `errors`, in currency."""
        return self._gradient_from_errors(np.asarray(errors) / self.solution.chain.unit)

    def solve(
        self, right: Float[np.ndarray, " nodes"], method_term: _LinearMap | None = None
    ) -> Float[np.ndarray, " nodes"]:
        """Return the dx for which (H + J' W (J* - J)) dx is `right`.

        `method_term` multiplies by J' W J*. A caller that has already compiled a program for that may pass it.
        """
        no_move, shape = np.zeros(SIZE), self.solution.log_vols.shape

        def correction(dx: np.ndarray) -> np.ndarray:
            _, price_slopes = _surrogate_slopes(self.solution.loss, self.solution.log_vols, dx.reshape(shape))
            by_method = method_term(dx) if method_term else self.gradient_slope(self.x, no_move, dx, no_move)
            return by_method - self._gradient_from_errors(np.asarray(price_slopes))

        return self._solve_corrected(correction, right, 1e-4) if right.any() else right

    def _gradient_from_errors(self, errors: Float[np.ndarray, " quotes"]) -> Float[np.ndarray, " nodes"]:
        """Return J' W errors, for changes of the prices in the units of `PutQuotes`."""
        return np.ravel(
            _surrogate_gradient(self.solution.loss.surrogate, self.solution.log_vols, self._curvatures * errors)
        )

    @functools.cached_property
    def _hessian_factor(self) -> Float[np.ndarray, "nodes nodes"]:
        """Return the lower Cholesky factor of the Gauss-Newton estimate of H."""
        return self.solution.hessian_factor()

    @functools.cached_property
    def _curvatures(self) -> Float[np.ndarray, " quotes"]:
        """Return the diagonal of W: the second derivative of each quote's loss in its price."""
        loss = self.solution.loss
        curvatures, _ = quote_loss_curvatures(self.solution.errors)
        return loss.weights * np.asarray(curvatures) / loss.half_spreads**2

    def remaining_gain(self) -> float:
        return self.solution.descend(self._hessian_factor)[1]

    def sensitivities(self) -> NoReturn:
        """Raise, since a surface has too many nodes for a table of their sensitivities."""
        raise ValueError(
            "A local volatility has hundreds of nodes, and no table of their sensitivities. "
            "Use quote_risk, which gives those of a book."
        )

    def risk(self, contracts: Contract, quantity: RealLike, method: Method | None) -> Float[np.ndarray, " quotes"]:
        return self.risk_from(book_gradient(self.parametrisation, self.x, contracts, quantity, method))

    def risk_from(self, gradient: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, " quotes"]:
        """Return the derivative of a book's value in each quote's price, given its gradient in the log volatilities.

        That is W J a, where a solves the transposed system with the gradient on its right side.
        """
        pricer, x, unit = self.solution.pricer, self.solution.log_vols, self.solution.chain.unit

        def by_quote(a: np.ndarray) -> np.ndarray:
            _, price_slopes = _surrogate_slopes(self.solution.loss, x, a.reshape(x.shape))
            return self._curvatures * np.asarray(price_slopes)

        def correction(a: np.ndarray) -> np.ndarray:
            return np.ravel(_correction_gradient(pricer, self.solution.loss.surrogate, x, by_quote(a), unit))

        return by_quote(self._solve_corrected(correction, gradient, 1e-4)) / unit

    def _solve_corrected(
        self, correction: _LinearMap, right: Float[np.ndarray, " nodes"], tolerance: float
    ) -> Float[np.ndarray, " nodes"]:
        """Return the a for which H a + correction(a) is `right`."""
        x, loss = self.solution.log_vols, jax.device_put(self.solution.loss)

        def times_hessian(a: np.ndarray) -> np.ndarray:
            gradient_slopes, _ = _surrogate_slopes(loss, x, a.reshape(x.shape))
            return np.ravel(gradient_slopes) + self.solution.roughness @ a

        def solve_gauss_newton(b: np.ndarray) -> np.ndarray:
            return linalg.cho_solve((self._hessian_factor, True), b, check_finite=False)

        def solve_hessian(b: np.ndarray) -> np.ndarray:
            return _gmres(times_hessian, solve_gauss_newton, b, tolerance / 1000)

        # The method's prices are expensive, so the surrogate's own system serves as the preconditioner.
        return _gmres(lambda a: times_hessian(a) + correction(a), solve_hessian, right, tolerance)


def _gmres(
    multiply: _LinearMap, approximate_inverse: _LinearMap, b: Float[np.ndarray, " nodes"], tolerance: float
) -> Float[np.ndarray, " nodes"]:
    """Return the a for which multiply(a) is b, by GMRES with `approximate_inverse` as the preconditioner."""
    operator = LinearOperator((len(b), len(b)), lambda u: multiply(approximate_inverse(u)), dtype=float)
    u, failed = gmres(operator, b, rtol=tolerance, restart=200, maxiter=2)
    if failed:
        raise ValueError("The fit is too near a saddle of its loss for its risk to be known. Raise max_steps.")
    return approximate_inverse(u)


@program
def _surrogate_slopes(
    loss: SurrogateLoss, x: Float[Array, "times levels"], direction: Float[Array, "times levels"]
) -> tuple[Float[Array, "times levels"], Float[Array, " quotes"]]:
    """Return the derivatives of the loss's gradient and of the surrogate's prices, at x along `direction`."""
    return jax.jvp(lambda x: (jax.grad(loss)(x), loss.surrogate.prices(x)), (x,), (direction,))[1]


@program
def error_slopes(
    parametrisation: ModelMap,
    pricer: Pricer,
    terms: dict[str, Float[Array, " quotes"]],
    at: PointAndMove,
    direction: PointAndMove,
) -> Float[Array, " quotes"]:
    """Return the derivative of the method's prices less the quoted prices, in currency, at `at` along `direction`."""

    def errors(x: Array, vector: Array) -> Array:
        move = MarketMove.of(vector)
        model = move.of_model(parametrisation(x))
        prices = guarded_price(model, pricer.contracts.aged(move.elapsed), pricer.method)
        _, quote_changes = move.of_quotes(terms, pricer.model.spot)
        return prices - quote_changes

    return jax.jvp(errors, at, direction)[1]


@program
def _surrogate_gradient(
    surrogate: Surrogate, x: Float[Array, "times levels"], by_quote: Float[Array, " quotes"]
) -> Float[Array, "times levels"]:
    """Return J' by_quote, where J is the Jacobian of the surrogate's prices at the log volatilities x."""
    return jax.grad(lambda x: (by_quote * surrogate.prices(x)).sum())(x)


@program
def _correction_gradient(
    pricer: Pricer,
    surrogate: Surrogate,
    x: Float[Array, "times levels"],
    by_quote: Float[Array, " quotes"],
    unit: Float[Array, " quotes"],
) -> Float[Array, "times levels"]:
    """Return (J* - J)' by_quote, where J* and J are the Jacobians of the method's and the surrogate's prices at x.

    `unit` is `PutQuotes.unit`, which brings the method's prices to the surrogate's units.
    """

    def weighted_correction(x: Array) -> Array:
        method_prices = pricer(x)[: len(unit)] / unit
        return (by_quote * (method_prices - surrogate.prices(x))).sum()

    return jax.grad(weighted_correction)(x)


def book_gradient(
    parametrisation: ModelMap,
    x: Float[np.ndarray, " coordinates"],
    contracts: Contract,
    quantity: RealLike,
    method: Method | None,
) -> Float[np.ndarray, " coordinates"]:
    """Return the gradient of a book's value in the coordinates x of the model. Raise if it is not finite."""
    method = choose(parametrisation(x), contracts, method)
    gradient = np.asarray(_book_gradient(parametrisation, x, contracts, quantity, method))
    if not np.isfinite(gradient).all():
        raise ValueError("The book's value has no finite derivative. Check its prices with `estimate`.")
    return gradient


@program
def _book_gradient(
    parametrisation: ModelMap, x: Float[Array, " coordinates"], contracts: Contract, quantity: Real, method: Method
) -> Float[Array, " coordinates"]:
    """Return the gradient of sum(quantity * price) in the coordinates x of the model, by one reverse pass."""
    with jax.numpy_rank_promotion("allow"):
        return jax.grad(lambda x: jnp.sum(quantity * guarded_price(parametrisation(x), contracts, method)))(x)

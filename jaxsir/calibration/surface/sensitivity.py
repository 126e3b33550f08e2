"""How a fitted local volatility moves with its quotes.

At the end of a round of the search, the loss under the sketch is stationary. With its Hessian H, the curvatures W of
the quotes' losses, and the Jacobians J of the sketch's prices and J* of the real ones, a change dq of the quotes moves
the logarithms of the volatilities by dx, where

    (H + J' W (J* - J)) dx = J' W dq.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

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
from jaxsir.calibration.sensitivity.moves import SIZE, TERMS, MarketMove
from jaxsir.calibration.surface.search import Misses, Pricer, SurfaceProblem, SurfaceSolution, stiffness, with_table
from jaxsir.calibration.surface.surrogate import Surrogate
from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.core.types import Real, RealLike
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose
from jaxsir.pricing.prices import guarded_price


class _SurfaceChart(eqx.Module):
    """The map from the logarithms of the volatilities, row after row, to the model."""

    model: Any
    log_scales: Any

    @property
    def size(self) -> int:
        return self.model.levels.size

    def __call__(self, x: Float[Array, " nodes"]) -> Any:
        return with_table(self.model, x.reshape(self.model.levels.shape) + self.log_scales)


@dataclasses.dataclass(frozen=True)
class SurfaceMinimum:
    """The `Minimum` of a local volatility, whose linear systems are too large to form and are solved iteratively."""

    at: SurfaceSolution
    terms: dict[str, np.ndarray]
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
        at = posed.at(log_vols, posed.real_prices(log_vols), problem.table["arbitrage"].to_numpy())
        return cls(at, {name: problem.table[name].to_numpy() for name in TERMS})

    @property
    def x(self) -> Float[np.ndarray, " nodes"]:
        return self.at.log_vols.ravel()

    @property
    def chart(self) -> Any:
        return _SurfaceChart(self.at.pricer.model, self.at.pricer.log_scales)

    @property
    def room(self) -> np.ndarray:
        return np.ones_like(self.x)

    def gradient_slope(self, x: np.ndarray, move: np.ndarray, dx: np.ndarray, dmove: np.ndarray) -> np.ndarray:
        """Return J' W times the derivative of the real prices less the quotes, with J and W held at the minimum's.

        That leaves out the terms of H that are linear in dx, which neither a move nor a second derivative has.
        """
        return self.pull_of_prices(error_slopes(self.chart, self.at.pricer, self.terms, (x, move), (dx, dmove)))

    def pull_of_prices(self, errors: Float[Array, " quotes"]) -> Float[np.ndarray, " nodes"]:
        """Return J' W times errors in the currency of the quotes."""
        return self._pull(np.asarray(errors) / self.at.chain.unit)

    def solve(self, right: np.ndarray, real: Callable[[np.ndarray], np.ndarray] | None = None) -> np.ndarray:
        """`real` multiplies by J' W J*, for a caller that has compiled a program for that already."""
        no_move, shape = np.zeros(SIZE), self.at.log_vols.shape

        def correction(dx: np.ndarray) -> np.ndarray:
            sketched = np.asarray(_slopes(self.at.misses, self.at.log_vols, dx.reshape(shape))[1])
            return (real(dx) if real else self.gradient_slope(self.x, no_move, dx, no_move)) - self._pull(sketched)

        return self._solve_corrected(correction, right, 1e-4) if right.any() else right

    def _pull(self, errors: Float[np.ndarray, " quotes"]) -> Float[np.ndarray, " nodes"]:
        """Return J' W times errors in the units of `Chain`."""
        return np.ravel(_sketch_gradient(self.at.misses.sketch, self.at.log_vols, self._curvatures * errors))

    @functools.cached_property
    def _root(self) -> Float[np.ndarray, "nodes nodes"]:
        return self.at.root()

    @functools.cached_property
    def _curvatures(self) -> Float[np.ndarray, " quotes"]:
        """The diagonal of W."""
        misses = self.at.misses
        return misses.weights * np.asarray(stiffness(self.at.errors)[0]) / misses.widths**2

    def remaining_gain(self) -> float:
        return self.at.descended(self._root)[1]

    def sensitivities(self) -> Any:
        raise ValueError(
            "A local volatility has hundreds of nodes, and no table of their sensitivities. "
            "Use quote_risk, which gives those of a book."
        )

    def risk(self, contracts: Contract, quantity: RealLike, method: Method | None) -> np.ndarray:
        return self.risk_from(book_gradient(self.chart, self.x, contracts, quantity, method))

    def risk_from(self, gradient: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, " quotes"]:
        """Return W J a, where a solves the transposed system with the gradient of a book on its right side."""
        pricer, x, unit = self.at.pricer, self.at.log_vols, self.at.chain.unit

        def by_quote(a: np.ndarray) -> np.ndarray:
            return self._curvatures * np.asarray(_slopes(self.at.misses, x, a.reshape(x.shape))[1])

        def correction(a: np.ndarray) -> np.ndarray:
            return np.ravel(_beyond(pricer, self.at.misses.sketch, x, by_quote(a), unit))

        return by_quote(self._solve_corrected(correction, gradient, 1e-4)) / unit

    def _solve_corrected(
        self, correction: Callable[[np.ndarray], np.ndarray], right: Float[np.ndarray, " nodes"], tolerance: float
    ) -> Float[np.ndarray, " nodes"]:
        """Return the a for which H a + correction(a) is `right`."""
        x, misses = self.at.log_vols, jax.device_put(self.at.misses)

        def hessian(a: np.ndarray) -> np.ndarray:
            return np.ravel(_slopes(misses, x, a.reshape(x.shape))[0]) + self.at.roughness @ a

        def by_root(b: np.ndarray) -> np.ndarray:
            return linalg.cho_solve((self._root, True), b, check_finite=False)

        def by_hessian(b: np.ndarray) -> np.ndarray:
            return _solve(hessian, by_root, b, tolerance / 1000)

        # The real prices are dear, so the sketch's own solution preconditions theirs.
        return _solve(lambda a: hessian(a) + correction(a), by_hessian, right, tolerance)


def _solve(
    times: Callable[..., Any], roughly_divide: Callable[..., Any], b: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return the a for which times(a) is b, by GMRES with `roughly_divide` as the preconditioner."""
    operator = LinearOperator((len(b), len(b)), lambda u: times(roughly_divide(u)), dtype=float)
    u, failed = gmres(operator, b, rtol=tolerance, restart=200, maxiter=2)
    if failed:
        raise ValueError("The fit is too near a saddle of its loss for its risk to be known. Raise max_steps.")
    return roughly_divide(u)


@program
def _slopes(misses: Misses, x: Array, direction: Array) -> tuple[Array, Array]:
    """Return the derivatives, along a direction of the nodes, of the loss's gradient and of the sketch's prices."""
    return jax.jvp(lambda x: (jax.grad(misses)(x), misses.sketch.prices(x)), (x,), (direction,))[1]


@program
def error_slopes(
    chart: Any, pricer: Pricer, terms: dict[str, Array], at: Any, direction: Any
) -> Float[Array, " quotes"]:
    """Return the derivative of the real prices less the quotes. `at` and `direction` each hold x and a move."""

    def errors(x: Array, vector: Array) -> Array:
        move = MarketMove.of(vector)
        model = move.of_model(chart(x))
        prices = guarded_price(model, pricer.contracts.aged(move.elapsed), pricer.method)
        return prices - move.of_quotes(terms, pricer.model.spot)[1]

    return jax.jvp(errors, at, direction)[1]


@program
def _sketch_gradient(sketch: Surrogate, x: Array, by_quote: Array) -> Array:
    """Return J' times a vector with an element for each quote."""
    return jax.grad(lambda x: (by_quote * sketch.prices(x)).sum())(x)


@program
def _beyond(pricer: Pricer, sketch: Surrogate, x: Array, by_quote: Array, unit: Array) -> Array:
    """Return (J* - J)' times a vector with an element for each quote."""
    return jax.grad(lambda x: (by_quote * (pricer(x)[: len(unit)] / unit - sketch.prices(x))).sum())(x)


def book_gradient(
    chart: Any, x: np.ndarray, contracts: Contract, quantity: RealLike, method: Method | None
) -> Float[np.ndarray, " coordinates"]:
    """Return the gradient of a book's value in the coordinates of a chart, by one reverse pass."""
    gradient = np.asarray(_book_gradient(chart, x, contracts, quantity, choose(chart(x), contracts, method)))
    if not np.isfinite(gradient).all():
        raise ValueError("The book's value has no finite derivative. Check its prices with `estimate`.")
    return gradient


@program
def _book_gradient(chart: Any, x: Array, contracts: Contract, quantity: Real, method: Method) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return jax.grad(lambda x: jnp.sum(quantity * guarded_price(chart(x), contracts, method)))(x)

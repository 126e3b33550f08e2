"""Differentiates a fitted stochastic-local volatility in its quotes.

Its variance follows Heston's fit to the quotes, and its leverage follows both the quotes and that variance.
"""

import dataclasses
from typing import NoReturn

import equinox as eqx
import numpy as np
import polars as pl
from jax import Array
from jaxtyping import Float

from jaxsir.calibration.parametrisation.mapping import Parametrisation
from jaxsir.calibration.residuals.problems import CalibrationProblem, problem_of_fit
from jaxsir.calibration.result.settings import FitSettings
from jaxsir.calibration.sensitivity.minimum import Minimum, ParametricMinimum
from jaxsir.calibration.sensitivity.moves import SIZE
from jaxsir.calibration.surface.sensitivity import SurfaceMinimum, SurfaceParametrisation, book_gradient, error_slopes
from jaxsir.calibration.surface.variance import MIXING_ROW, unmixed
from jaxsir.contracts.base import Contract
from jaxsir.core.types import RealLike
from jaxsir.methods.base import Method
from jaxsir.models.equity.local_vol import SurfaceModel
from jaxsir.models.equity.stochastic_local_vol import VARIANCE_FIELDS


def leverage_minimum(problem: CalibrationProblem, parameters: pl.DataFrame, settings: FitSettings) -> Minimum:
    """Return the minimum of a fit of a stochastic-local volatility, given its table of parameters."""
    surface = SurfaceMinimum.of(problem, settings)
    rows = parameters.filter(pl.col("name").is_in(VARIANCE_FIELDS))
    mixing = parameters.filter(name=MIXING_ROW)["value"].item()
    if not mixing or (rows["status"] == "fixed").all():  # the leverage makes up for any variance that is not random
        return surface
    heston, bounds = unmixed(problem.start, problem.table, mixing)
    bounds = None if rows.filter(name="rho")["status"].item() == "fixed" else bounds
    heston_settings = FitSettings(weights=settings.weights, bounds=bounds)
    variance = ParametricMinimum.of(
        problem_of_fit(heston, problem.table, None), rows, heston.default_loss, heston_settings
    )
    parametrisation = _CompositeParametrisation(surface.parametrisation, variance.parametrisation, np.array(mixing))
    return CompositeMinimum(surface, variance, parametrisation)


class _CompositeParametrisation(eqx.Module):
    """Maps the surface's log volatilities, followed by the coordinates of Heston's model, to the whole model."""

    surface: SurfaceParametrisation
    heston: Parametrisation
    mixing: Float[np.ndarray, ""]

    def __call__(self, x: Float[Array, " coordinates"]) -> SurfaceModel:
        model, heston = self.surface(x[: self.surface.size]), self.heston(x[self.surface.size :])
        fields = {name: getattr(heston, name) for name in VARIANCE_FIELDS} | {"xi": self.mixing * heston.xi}
        return eqx.tree_at(lambda model: [getattr(model, name) for name in fields], model, list(fields.values()))


@dataclasses.dataclass(frozen=True)
class CompositeMinimum:
    """The `Minimum` of Heston's fit followed by the fit of a leverage.

    The first does not depend on the second, so their system is triangular. The surface's coordinates come first in x.
    """

    surface: SurfaceMinimum
    variance: ParametricMinimum
    parametrisation: _CompositeParametrisation

    @property
    def x(self) -> Float[np.ndarray, " coordinates"]:
        return np.append(self.surface.x, self.variance.x)

    @property
    def room(self) -> Float[np.ndarray, " coordinates"]:
        return np.append(self.surface.room, self.variance.room)

    def remaining_gain(self) -> float:
        return max(self.surface.remaining_gain(), self.variance.remaining_gain())

    def sensitivities(self) -> NoReturn:
        """Raise, since a surface has too many nodes for a table of their sensitivities."""
        self.surface.sensitivities()

    def gradient_slope(
        self,
        x: Float[np.ndarray, " coordinates"],
        move: Float[np.ndarray, " moves"],
        dx: Float[np.ndarray, " coordinates"],
        dmove: Float[np.ndarray, " moves"],
    ) -> Float[np.ndarray, " coordinates"]:
        """Return the derivatives along (dx, dmove) of the gradients of the surface's loss and then of Heston's."""
        nodes = len(self.surface.x)
        errors = error_slopes(
            self.parametrisation, self.surface.solution.pricer, self.surface.terms, (x, move), (dx, dmove)
        )
        of_variance = self.variance.gradient_slope(x[nodes:], move, dx[nodes:], dmove)
        return np.append(self.surface.gradient_from_price_errors(errors), of_variance)

    def solve(self, right: Float[np.ndarray, " coordinates"]) -> Float[np.ndarray, " coordinates"]:
        """Return the change of the coordinates that changes both gradients by `right`. Heston's are solved first."""
        if not right.any():
            return right
        nodes, no_move = len(self.surface.x), np.zeros(SIZE)
        in_variance = self.variance.solve(right[nodes:])

        def surface_gradient_slope(in_nodes: np.ndarray, in_variance: np.ndarray) -> np.ndarray:
            direction = np.append(in_nodes, in_variance), no_move
            errors = error_slopes(
                self.parametrisation, self.surface.solution.pricer, self.surface.terms, (self.x, no_move), direction
            )
            return self.surface.gradient_from_price_errors(errors)

        remainder = right[:nodes] - surface_gradient_slope(np.zeros(nodes), in_variance)
        in_surface = self.surface.solve(remainder, lambda dx: surface_gradient_slope(dx, 0 * in_variance))
        return np.append(in_surface, in_variance)

    def risk(self, contracts: Contract, quantity: RealLike, method: Method | None) -> Float[np.ndarray, " quotes"]:
        """Return the derivative of a book's value in the price of each quote.

        The leverage is refitted when the variance changes, so that change affects only the book less the quotes that
        hedge it.
        """
        nodes, pricer = len(self.surface.x), self.surface.solution.pricer
        gradient = book_gradient(self.parametrisation, self.x, contracts, quantity, method)
        by_quote = self.surface.risk_from(gradient[:nodes])
        of_hedge = book_gradient(self.parametrisation, self.x, pricer.contracts, by_quote, pricer.method)
        return by_quote + (gradient - of_hedge)[nodes:] @ self.variance.slopes

"""How a stochastic-local volatility moves with its quotes: its variance follows Heston's fit, and its leverage both."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import polars as pl
from jax import Array
from jaxtyping import Float

from jaxsir.calibration.residuals.problems import CalibrationProblem, posed_again
from jaxsir.calibration.result.settings import FitSettings
from jaxsir.calibration.sensitivity.minimum import Minimum, ParametricMinimum
from jaxsir.calibration.sensitivity.moves import SIZE
from jaxsir.calibration.surface.sensitivity import SurfaceMinimum, book_gradient, error_slopes
from jaxsir.calibration.surface.variance import MIXING_ROW, unmixed
from jaxsir.contracts.base import Contract
from jaxsir.core.types import RealLike
from jaxsir.methods.base import Method
from jaxsir.models.equity.stochastic_local_vol import VARIANCE_FIELDS


def leverage_minimum(problem: CalibrationProblem, parameters: pl.DataFrame, settings: FitSettings) -> Minimum:
    """Return the minimum of a fit of a stochastic-local volatility, given its table of parameters."""
    surface, rows = SurfaceMinimum.of(problem, settings), parameters.filter(pl.col("name").is_in(VARIANCE_FIELDS))
    mixing = parameters.filter(name=MIXING_ROW)["value"].item()
    if not mixing or (rows["status"] == "fixed").all():  # the leverage makes up for any variance that is not random
        return surface
    heston, bounds = unmixed(problem.start, problem.table, mixing)
    bounds = None if rows.filter(name="rho")["status"].item() == "fixed" else bounds
    own = FitSettings(weights=settings.weights, bounds=bounds)
    variance = ParametricMinimum.of(posed_again(heston, problem.table, None), rows, heston.default_loss, own)
    return CompositeMinimum(surface, variance, _CompositeChart(surface.chart, variance.chart, np.array(mixing)))


class _CompositeChart(eqx.Module):
    """The map from the nodes of the surface, followed by the coordinates of Heston's model, to the model."""

    surface: Any
    heston: Any
    mixing: Any

    def __call__(self, x: Float[Array, " coordinates"]) -> Any:
        model, heston = self.surface(x[: self.surface.size]), self.heston(x[self.surface.size :])
        fields = {name: getattr(heston, name) for name in VARIANCE_FIELDS} | {"xi": self.mixing * heston.xi}
        return eqx.tree_at(lambda model: [getattr(model, name) for name in fields], model, list(fields.values()))


@dataclasses.dataclass(frozen=True)
class CompositeMinimum:
    """The `Minimum` of two fits in a row. The first does not depend on the second, so their system is triangular."""

    surface: SurfaceMinimum
    variance: ParametricMinimum
    chart: _CompositeChart

    @property
    def x(self) -> np.ndarray:
        return np.append(self.surface.x, self.variance.x)

    @property
    def room(self) -> np.ndarray:
        return np.append(self.surface.room, self.variance.room)

    def remaining_gain(self) -> float:
        return max(self.surface.remaining_gain(), self.variance.remaining_gain())

    def sensitivities(self) -> Any:
        return self.surface.sensitivities()

    def gradient_slope(self, x: np.ndarray, move: np.ndarray, dx: np.ndarray, dmove: np.ndarray) -> np.ndarray:
        nodes = len(self.surface.x)
        errors = error_slopes(self.chart, self.surface.at.pricer, self.surface.terms, (x, move), (dx, dmove))
        of_variance = self.variance.gradient_slope(x[nodes:], move, dx[nodes:], dmove)
        return np.append(self.surface.pull_of_prices(errors), of_variance)

    def solve(self, right: np.ndarray) -> np.ndarray:
        if not right.any():
            return right
        nodes, no_move = len(self.surface.x), np.zeros(SIZE)
        in_variance = self.variance.solve(right[nodes:])

        def along(in_nodes: np.ndarray, in_variance: np.ndarray) -> np.ndarray:
            direction = np.append(in_nodes, in_variance), no_move
            errors = error_slopes(self.chart, self.surface.at.pricer, self.surface.terms, (self.x, no_move), direction)
            return self.surface.pull_of_prices(errors)

        left = right[:nodes] - along(np.zeros(nodes), in_variance)
        return np.append(self.surface.solve(left, lambda dx: along(dx, 0 * in_variance)), in_variance)

    def risk(self, contracts: Contract, quantity: RealLike, method: Method | None) -> np.ndarray:
        """The leverage follows the variance, so that only the book less the quotes that hedge it feels a change."""
        nodes, pricer = len(self.surface.x), self.surface.at.pricer
        gradient = book_gradient(self.chart, self.x, contracts, quantity, method)
        by_quote = self.surface.risk_from(gradient[:nodes])
        of_hedge = book_gradient(self.chart, self.x, pricer.contracts, by_quote, pricer.method)
        return by_quote + (gradient - of_hedge)[nodes:] @ self.variance.slopes

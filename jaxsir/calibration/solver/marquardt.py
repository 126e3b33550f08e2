"""Levenberg-Marquardt inside a box, on the normal equations.

A parameter that reaches a bound stays on it while the gradient holds it there. Minima often lie on a bound, and a
method that keeps strictly inside the box would only creep up to it.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxsir.calibration.parametrisation.coordinates import Coordinates
from jaxsir.calibration.parametrisation.space import Mask, ParameterSpace, Vector
from jaxsir.calibration.residuals.evaluator import Evaluator
from jaxsir.calibration.solver.convergence import STATIONARY
from jaxsir.calibration.solver.point import Point

_NEGLIGIBLE = 1e-10  # a share of the loss, or a step in the coordinates, that ends the iteration


class _Quadratic(NamedTuple):
    """The Gauss-Newton model of the loss around a point: half its gradient and half its Hessian."""

    point: Point
    gradient: Vector
    hessian: Float[np.ndarray, "parameters parameters"]

    @classmethod
    def at(cls, evaluator: Evaluator, x: Vector) -> Self:
        """Return the model at the parameters x. Its arrays are empty where the loss is not finite."""
        residuals, jacobian = evaluator.linearise(x)
        loss = float(residuals @ residuals)
        if not np.isfinite(loss):
            return cls(Point(np.inf, x), np.zeros(0), np.zeros(0))
        return cls(Point(loss, x), jacobian.T @ residuals, jacobian.T @ jacobian)

    def step(self, units: Vector, limits: Float[np.ndarray, "2 parameters"], damping: float) -> tuple[Vector, float]:
        """Return the damped step within `limits`, both in `units`, and the share of the loss that it should remove."""
        gradient = self.gradient * units / self.point.loss
        hessian = self.hessian * np.outer(units, units) / self.point.loss
        damped = hessian + np.diag(damping + 1e-13 * np.diag(hessian))
        step = _bounded_newton_step(gradient, damped, *limits)
        return step, float(-step @ (2 * gradient + hessian @ step))

    def is_stationary(self, space: ParameterSpace, moving: Mask) -> bool:
        """Return whether the point meets the test of convergence, with a margin."""
        reach = 0.1 * space.sizes(self.point.x)
        limits = np.clip((np.array([space.low, space.high]) - self.point.x) / reach, -1.0, 1.0)
        _, promised = self.step(reach, np.where(moving, limits, 0.0), 1e-9)
        return promised < STATIONARY / 3


def levenberg_marquardt(
    evaluator: Evaluator,
    space: ParameterSpace,
    start: Vector,
    moving: Mask,
    max_steps: int,
    precision: float,
    finish: bool = False,
) -> Point:
    """Return the lowest point that the iteration reaches from `start`. The damping follows Nielsen (1999).

    Args:
        moving: which parameters move. The others keep their start, so that nested models share one compiled program.
        max_steps: the most evaluations of the residuals.
        precision: the iteration stops once two steps in a row each remove less than this share of the loss.
        finish: go on, beyond `precision`, until the test of convergence is met.
    """
    coordinates = Coordinates.of(space)
    y, current = coordinates.from_parameters(start), _Quadratic.at(evaluator, start)
    damping, growth = 0.01 if finish else 1.0, 2.0
    earlier_gain = last_gain = STATIONARY if finish else np.inf
    for _ in range(max_steps - 1):
        if not 0 < current.point.loss < np.inf:
            break
        if max(earlier_gain, last_gain) < precision and (not finish or current.is_stationary(space, moving)):
            break
        limits = np.where(moving, np.array([coordinates.low, coordinates.high]) - y, 0.0)
        step, promised = current.step(coordinates.slopes(y), limits, damping)
        if np.abs(step).max(initial=0.0) < _NEGLIGIBLE:
            break
        # A parameter that stays or meets a bound gets that value exactly, without the rounding of the transform.
        exact = [step == 0, step <= limits[0], step >= limits[1]]
        x = np.select(exact, [current.point.x, space.low, space.high], coordinates.to_parameters(y + step))
        trial = _Quadratic.at(evaluator, x)
        gain = 1 - trial.point.loss / current.point.loss
        if gain > 0:
            shrinkage = max(1 / 5, 1 - (2 * gain / max(promised, 1e-30) - 1) ** 3)
            damping, growth = damping * shrinkage / (1 - gain + 1e-3), 2.0  # the damping is relative to the loss
            y, current = y + step, trial
            earlier_gain, last_gain = last_gain, gain
        else:
            damping, growth = damping * growth, 2 * growth
        if promised < _NEGLIGIBLE:  # That last step hardly lowers the loss, but it adds digits to the parameters.
            break
    return current.point


def _bounded_newton_step(
    gradient: Vector, hessian: Float[np.ndarray, "parameters parameters"], low: Vector, high: Vector
) -> Vector:
    """Return Newton's step within a box around zero. Each coordinate stops at the first bound that it meets."""
    free = (low < high) & ~((low >= 0) & (gradient > 0)) & ~((high <= 0) & (gradient < 0))
    step = np.zeros(len(gradient))
    while free.any():
        change = np.zeros(len(step))
        change[free] = -np.linalg.solve(hessian[np.ix_(free, free)], (gradient + hessian @ step)[free])
        ends = np.where(change > 0, high, low)
        room = np.divide(ends - step, change, out=np.full(len(step), np.inf), where=change != 0)
        if room.min() >= 1:
            return step + change
        first = room.argmin()
        step += room[first] * change
        step[first], free[first] = ends[first], False
    return step

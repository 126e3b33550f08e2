"""Local minimisation inside a box: Levenberg-Marquardt, or any optax optimiser."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import least_squares

from jaxsir.calibration.parametrisation.space import ParameterSpace
from jaxsir.calibration.residuals.evaluator import Evaluator
from jaxsir.calibration.residuals.objective import Objective
from jaxsir.calibration.solver.convergence import STATIONARY
from jaxsir.compiled.programs import program


class Point(NamedTuple):
    loss: float
    """Infinite where the model cannot be priced."""
    x: np.ndarray


def best_of(*points: Point) -> Point:
    """The lowest loss. An earlier point wins a tie to rounding, so that the simpler model is kept."""
    lowest = min(point.loss for point in points)
    return next(point for point in points if point.loss <= lowest * (1 + 1e-7))


def evaluate(objective: Evaluator, x: np.ndarray) -> Point:
    loss = float(np.sum(objective.linearise(x)[0] ** 2))
    return Point(loss if np.isfinite(loss) else np.inf, x)


def levenberg_marquardt(
    objective: Evaluator,
    space: ParameterSpace,
    start: np.ndarray,
    max_steps: int,
    moving: np.ndarray | None = None,
) -> Point:
    """The trust-region form of the method (More, 1978), reflected at the bounds (Branch, Coleman and Li, 1999).

    Args:
        moving: which parameters move; the others keep their start. This reuses the compiled objective.
    """
    moving = np.ones(len(start), bool) if moving is None else moving

    def full(part: np.ndarray) -> np.ndarray:
        x = start.copy()
        x[moving] = part
        return x

    @functools.lru_cache(maxsize=1)
    def linearise(part: bytes) -> tuple[np.ndarray, np.ndarray]:
        residuals, jacobian = objective.linearise(full(np.frombuffer(part)))
        return residuals, jacobian[:, moving]

    low, high = space.low[moving], space.high[moving]
    margin = 1e-9 * np.minimum(high - low, 1.0)
    inside = np.clip(start[moving], low + margin, high - margin)
    if not moving.any() or not np.isfinite(linearise(inside.tobytes())[0]).all():
        return evaluate(objective, start)
    with np.errstate(all="ignore"):  # a parameter without any effect makes harmless zero pivots
        result = least_squares(
            lambda part: linearise(part.tobytes())[0],
            inside,
            lambda part: linearise(part.tobytes())[1],
            bounds=(low, high),
            x_scale=space.sizes(start)[moving],
            ftol=1e-10,
            xtol=1e-11,
            gtol=None,
            max_nfev=max_steps,
        )
    # The iterates stay strictly inside the box, so a parameter on a bound arrives a hair away from it.
    x = np.where(result.x - low < 1e-3 * margin, low, np.where(high - result.x < 1e-3 * margin, high, result.x))
    return Point(2 * float(result.cost), full(x))


def projected_marquardt(
    objective: Evaluator,
    space: ParameterSpace,
    start: np.ndarray,
    max_steps: int,
    moving: np.ndarray,
    precision: float,
    finish: bool = False,
) -> Point:
    """Levenberg-Marquardt on the normal equations, for models with many parameters and long valleys.

    Parameters that cannot be negative move on a logarithmic scale, on which those valleys are straight. One that
    reaches a bound stays on it while the gradient holds it there, where the reflected form would creep up to it.

    Args:
        precision: it stops when two steps in a row remove less than this share of the loss.
        finish: it also goes on until the test of convergence is met with a margin, or no step helps.
    """
    knee = np.where(space.low >= 0, 0.1, 2.0) * space.scales
    knee = np.where(space.low > 0, np.minimum(knee, space.low), knee)
    y, low, high = (np.arcsinh(x / knee) for x in (start, space.low, space.high))

    def at(x: np.ndarray) -> tuple[Point, np.ndarray, np.ndarray]:
        """With half the gradient and half the curvature of the loss."""
        residuals, jacobian = objective.linearise(x)
        if not np.isfinite(loss := float(residuals @ residuals)):
            return Point(np.inf, x), np.zeros(0), np.zeros(0)
        return Point(loss, x), jacobian.T @ residuals, jacobian.T @ jacobian

    def step_within(unit: np.ndarray, ends: np.ndarray, damping: float) -> tuple[np.ndarray, float]:
        """The damped step in those units, and the share of the loss that it promises to remove."""
        slope, bend = gradient * unit / best.loss, curvature * np.outer(unit, unit) / best.loss
        step = _bounded_step(slope, bend + np.diag(damping + 1e-13 * np.diag(bend)), *np.where(moving, ends, 0.0))
        return step, float(-step @ (2 * slope + bend @ step))

    def is_stationary() -> bool:
        reach = 0.1 * space.sizes(best.x)
        ends = np.clip((np.array([space.low, space.high]) - best.x) / reach, -1.0, 1.0)
        return step_within(reach, ends, 1e-9)[1] < STATIONARY / 3

    best, gradient, curvature = at(start)
    damping, growth, gains = 0.01 if finish else 1.0, 2.0, [STATIONARY if finish else np.inf]
    for _ in range(max_steps - 1):
        if not 0 < best.loss < np.inf:
            break
        if max(gains[-2:]) < precision and (not finish or is_stationary()):
            break
        step, promised = step_within(knee * np.cosh(y), np.array([low, high]) - y, damping)
        if promised < 1e-10 or np.abs(step).max() < 1e-10:
            break
        cases = [step == 0, step <= low - y, step >= high - y]
        trial = at(np.select(cases, [best.x, space.low, space.high], knee * np.sinh(y + step)))
        if (gain := 1 - trial[0].loss / best.loss) > 0:  # the rule of Nielsen (1999)
            damping, growth = damping * max(1 / 5, 1 - (2 * gain / promised - 1) ** 3) / (1 - gain + 1e-3), 2.0
            y, (best, gradient, curvature) = y + step, trial
            gains.append(gain)
        else:
            damping, growth = damping * growth, 2 * growth
    return best


def _bounded_step(gradient: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Newton's step within a box around zero. It stops each coordinate at the first bound that it meets."""
    free = (low < high) & ~((low >= 0) & (gradient > 0)) & ~((high <= 0) & (gradient < 0))
    step = np.zeros(len(gradient))
    while free.any():
        change = np.zeros(len(step))
        change[free] = -np.linalg.solve(curvature[np.ix_(free, free)], (gradient + curvature @ step)[free])
        ends = np.where(change > 0, high, low)
        room = np.divide(ends - step, change, out=np.full(len(step), np.inf), where=change != 0)
        if room.min() >= 1:
            return step + change
        first = room.argmin()
        step += room[first] * change
        step[first], free[first] = ends[first], False
    return step


def descend(optimizer: Any, objective: Evaluator, space: ParameterSpace, start: np.ndarray, max_steps: int) -> Point:
    """Run an optax optimiser on unbounded coordinates, and return the best point that it visited."""
    # An open end is replaced by one far away, next to which the logistic map below is an exponential.
    reach = 1e3 * space.sizes(start)
    low = np.where(np.isfinite(space.low), space.low, start - reach)
    high = np.where(np.isfinite(space.high), space.high, start + reach)
    margin = 1e-3 * np.minimum(space.sizes(start), high - low)
    inside = np.clip(start, low + margin, high - margin)
    x = _descend(optimizer, objective.objective, np.log((inside - low) / (high - inside)), low, high, max_steps)
    found = evaluate(objective, np.clip(np.asarray(x, dtype=float), space.low, space.high))
    return min(found, evaluate(objective, start), key=lambda point: point.loss)


@functools.partial(program, fixed=1)
def _descend(optimizer: Any, objective: Objective, y: Array, low: Array, high: Array, max_steps: Array) -> Array:
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    scale = objective.scale() ** 2

    def bounded(y: Array) -> Array:
        return low + (high - low) * jax.nn.sigmoid(y)

    def loss(y: Array) -> Array:
        return objective.loss(bounded(y)) / scale  # free of units, so that one learning rate suits any spot

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, idle, y, state, best, best_y = carry
        value, grad = jax.value_and_grad(loss)(y)
        updates, state = optimizer.update(grad, state, y, value=value, grad=grad, value_fn=loss)
        moved = optax.apply_updates(y, updates)
        idle = jnp.where(value < best * (1 - 1e-9), 0, idle + jnp.where(jnp.abs(updates).max() > 1e-9, 1, 100))
        return count + 1, idle, moved, state, jnp.fmin(value, best), jnp.where(value < best, y, best_y)

    def running(carry: tuple[Any, ...]) -> Array:
        return (carry[0] < max_steps) & (carry[1] < 500) & jnp.isfinite(carry[2]).all()

    start = jnp.array(0), jnp.array(0), y, optimizer.init(y), jnp.array(jnp.inf), y
    return bounded(lax.while_loop(running, step, start)[-1])

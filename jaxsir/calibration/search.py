"""The search for the best of the local minima."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsir.calibration.objective import Objective
from jaxsir.calibration.optimisers import Point, evaluate, levenberg_marquardt
from jaxsir.calibration.parameters import Space

# Setting these to zero, last first, leaves ever simpler models inside the one being fitted.
_SWITCHES = ("rates.eta", "rates.beta", "rates.mean_eta", "mean_eta", "rho_sr")
_SCREENED = 8  # points tried for each one that is polished


def best_of(*points: Point) -> Point:
    """The lowest loss. An earlier point wins a tie to rounding, so that the simpler model is kept."""
    lowest = min(point.loss for point in points)
    return next(point for point in points if point.loss <= lowest * (1 + 1e-7))


def search(objective: Objective, space: Space, starts: int, key: Array, max_steps: int) -> list[Point]:
    """Minima of this model, the best first. If it has a correlation with the rate, the best without one follows.

    The simplest model inside this one is fitted first, and one source of noise is added at a time. Each stage keeps
    the one before unless it does better, so the result is no worse than any of them.
    """

    def polish(x: np.ndarray) -> Point:
        return levenberg_marquardt(objective, space, x, max_steps, moving)

    def with_value(x: np.ndarray, i: int, value: float) -> np.ndarray:
        return np.where(np.arange(len(x)) == i, np.clip(value, space.low, space.high), x)

    switches = {name: space.names.index(name) for name in _SWITCHES if name in space.names}
    switches = {name: i for name, i in switches.items() if space.low[i] <= 0 <= space.high[i]}
    moving = ~np.isin(space.names, list(switches))
    correlation = switches.pop("rho_sr", None)
    best = polish(np.where(moving, space.start, 0.0))
    for i in switches.values():
        moving[i] = True
        best = best_of(best, polish(with_value(best.x, i, space.start[i])))
    best = best_of(best, *map(polish, spread_starts(objective, space, starts - 1, key, moving)))
    if correlation is None:
        return [best]

    moving[correlation] = True
    # The rate's noise may have been switched off, and the correlation has no effect without it.
    noisy = np.where(np.isin(space.names, list(switches)) & (best.x == 0), space.start, best.x)
    seeds = [space.start, *(with_value(noisy, correlation, value) for value in (-0.3, 0.3))]
    return [best_of(best, *map(polish, seeds)), best]


def spread_starts(objective: Objective, space: Space, count: int, key: Array, moving: Any = True) -> list[np.ndarray]:
    """The best `count` of some random points within a factor of 5 or so of the start. What does not move is zero."""
    if count < 1 or not space.free:
        return []
    size, seed = _SCREENED * count, np.asarray(jax.random.key_data(key)).tolist()
    # A Latin hypercube on [-1, 1]. Each parameter has its own stream, so that adding one leaves the others' alone.
    ranks = [np.random.default_rng([*seed, *name.encode()]).permutation(size) for name in space.names]
    cube, sizes = (np.transpose(ranks) + 0.5) / size * 2 - 1, space.sizes(space.start)
    points = np.where(space.low >= 0, sizes * 5**cube, space.start + sizes * cube / 2)
    scored = [evaluate(objective, x) for x in np.where(moving, np.clip(points, space.low, space.high), 0.0)]
    return [point.x for point in sorted(scored, key=lambda point: point.loss)[:count]]

"""The search for the best of the local minima."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxsir.calibration.objective import Objective
from jaxsir.calibration.optimisers import Point, evaluate, levenberg_marquardt
from jaxsir.calibration.parameters import Space

Polish = Callable[[np.ndarray], Point]

# Setting these to zero, last first, leaves ever simpler models inside the one being fitted.
_SWITCHES = ("rates.eta", "rates.beta", "rates.mean_eta", "rho_sr")
_SCREENED = 8  # points tried for each one that is polished


def best_of(*points: Point) -> Point:
    """The lowest loss. An earlier point wins a tie to rounding, so that the simpler model is kept."""
    lowest = min(point.loss for point in points)
    return next(point for point in points if point.loss <= lowest * (1 + 1e-7))


def spread_starts(objective: Objective, space: Space, count: int, key: Array) -> list[np.ndarray]:
    """The best `count` of some random points within a factor of 5 or so of the start."""
    if count < 1:
        return []
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    size = _SCREENED * count
    # A Latin hypercube on [-1, 1]: each parameter covers its range evenly.
    cube = (np.argsort(random.random((size, len(space.start))), axis=0) + 0.5) / size * 2 - 1
    sizes = space.sizes(space.start)
    points = np.where(space.low >= 0, sizes * 5**cube, space.start + sizes * cube / 2)
    scored = [evaluate(objective, x) for x in np.clip(points, space.low, space.high)]
    return [point.x for point in sorted(scored, key=lambda point: point.loss)[:count]]


def through_nested_models(objective: Objective, space: Space, max_steps: int) -> Point:
    """Fit the simplest model inside this one, and add one source of noise at a time.

    Each stage keeps the one before unless it does better, so the result is no worse than any of them.
    """
    names = [name for name in _SWITCHES if name in space.names]
    switches = [i for i in map(space.names.index, names) if space.low[i] <= 0 <= space.high[i]]
    moving = np.ones(len(space.start), bool)
    moving[switches] = False
    best = levenberg_marquardt(objective, space, np.where(moving, space.start, 0.0), max_steps, moving)
    for i in switches:
        moving[i] = True
        x = best.x.copy()
        x[i] = space.start[i]
        best = best_of(best, levenberg_marquardt(objective, space, x, max_steps, moving))
    return best

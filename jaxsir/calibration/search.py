"""The search for the best of the local minima."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsir.calibration.annealing import AdaptiveAnnealing
from jaxsir.calibration.objective import Objective
from jaxsir.calibration.optimisers import Point, descend, evaluate, levenberg_marquardt
from jaxsir.calibration.parameters import Space
from jaxsir.methods.grzelak_oosterlee import GrzelakOosterlee
from jaxsir.methods.spectral import Spectral

# Setting these groups to zero, last first, leaves ever simpler models inside the one being fitted.
_LAYERS = (
    ("rates.eta", "rates.kappa", "rates.beta"),
    ("rates.mean_eta", "rates.mean_kappa", "rates.mean_drift", "mean_eta", "mean_kappa", "mean_drift"),
)
_SAME_ROLE = {"rates.rate": "rates.r0", "rates.mu": "rates.r0", "rates.mean0": "rates.theta", "mean0": "theta"}
_SCREENED = 8  # points tried for each one that is polished


def best_of(*points: Point) -> Point:
    """The lowest loss. An earlier point wins a tie to rounding, so that the simpler model is kept."""
    lowest = min(point.loss for point in points)
    return next(point for point in points if point.loss <= lowest * (1 + 1e-7))


@dataclasses.dataclass
class Search:
    space: Space
    optimizer: Any
    starts: int | None
    key: Array
    max_steps: int | None
    hints: Mapping[str, float]
    """Values guessed from the quotes. Further starting points are spread around them."""

    def __post_init__(self) -> None:
        for name in ("starts", "max_steps"):
            if (count := getattr(self, name)) is not None and not (isinstance(count, int | np.integer) and count >= 1):
                raise ValueError(f"{name} is {count!r}: it must be a whole number, 1 or more.")
        self.uses_optax = self.optimizer is not None and not isinstance(self.optimizer, AdaptiveAnnealing)
        if self.uses_optax and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(f"optimizer is {self.optimizer!r}: pass optax.adam(0.05), AdaptiveAnnealing() or the like.")
        self.count = self.starts or (1 if self.uses_optax else 3)
        self.centre = self.space.with_values(self.space.start, self.hints)

    def run(self, objective: Objective) -> Point:
        space = self.space
        if not space.free or (self.count == 1 and not isinstance(self.optimizer, AdaptiveAnnealing)):
            return self.polish(objective, space.start)
        if self.uses_optax:
            return best_of(*(self.polish(objective, x) for x in [space.start, *self._spread(objective, True)]))
        # The approximation is exact at rho_sr = 0, and near enough elsewhere to find the right valley.
        rough = (
            dataclasses.replace(objective, method=GrzelakOosterlee())
            if isinstance(objective.method, Spectral)
            else objective
        )
        if self.optimizer is None:
            found = self._by_layers(rough)
        else:
            found = [self.polish(rough, x) for x in self.optimizer.search(rough, space, self.key)[: self.count]]
        if rough is objective:
            return best_of(*found)
        seed = best_of(*(evaluate(objective, point.x) for point in found))
        return best_of(seed, self.polish(objective, seed.x))

    def polish(self, objective: Objective, x: np.ndarray, moving: np.ndarray | None = None) -> Point:
        if self.uses_optax and self.space.free:
            return descend(self.optimizer, objective, self.space, x, self.max_steps or 5000)
        return levenberg_marquardt(objective, self.space, x, self.max_steps or 300, moving)

    def _by_layers(self, objective: Objective) -> list[Point]:
        """The best point without a correlation with the rate, and then the best with one, if the model has one.

        The simplest model inside this one is fitted first, just as it would be alone, and one layer is added at a
        time. Each stage keeps the one before unless it does better, so the result is no worse than any of them.
        """
        space, names = self.space, np.array(self.space.names)
        can_vanish = (space.low <= 0) & (space.high >= 0)
        layers = [np.isin(names, layer) & can_vanish for layer in _LAYERS]
        layers = [layer for layer in layers if any(name.endswith("eta") for name in names[layer])]
        correlation = (names == "rho_sr") & can_vanish
        moving = ~np.any([correlation, *layers], axis=0)

        def stage(seed: np.ndarray) -> list[Point]:
            return [
                self.polish(objective, x, moving)
                for x in [np.where(moving, seed, 0.0), *self._spread(objective, moving)]
            ]

        best = best_of(*stage(space.start))
        for layer in layers:
            moving = moving | layer
            best = best_of(best, *stage(np.where(layer, space.start, best.x)))
        if not correlation.any():
            return [best]
        # The rate's noise may have been switched off, and the correlation has no effect without it.
        noisy = np.where(np.any([correlation, *layers], axis=0) & (best.x == 0), space.start, best.x)
        seeds = [
            space.start,
            *(np.where(correlation, np.clip(rho, space.low, space.high), noisy) for rho in (-0.3, 0.3)),
        ]
        return [best, best_of(*(self.polish(objective, x) for x in seeds))]

    def _spread(self, objective: Objective, moving: Any) -> list[np.ndarray]:
        """The best of some points within a factor of 5 or so of the centre. What does not move is zero."""
        space, size = self.space, _SCREENED * (self.count - 1)
        seed = np.asarray(jax.random.key_data(self.key)).tolist()
        # A Latin hypercube on [-1, 1]. Each parameter has its own stream, so that adding one leaves the others' alone.
        ranks = [
            np.random.default_rng([*seed, *_SAME_ROLE.get(name, name).encode()]).permutation(size)
            for name in space.names
        ]
        cube, sizes = (np.transpose(ranks) + 0.5) / size * 2 - 1, space.sizes(self.centre)
        points = np.where(space.low >= 0, sizes * 5**cube, self.centre + sizes * cube / 2)
        scored = [evaluate(objective, x) for x in np.where(moving, np.clip(points, space.low, space.high), 0.0)]
        return [point.x for point in sorted(scored, key=lambda point: point.loss)[: self.count - 1]]

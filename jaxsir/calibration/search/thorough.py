"""The search for models with jumps, a clock or two factors, whose loss has many valleys.

Many starts race on a sample of the quotes with rough prices. The winners of different valleys then race on all quotes.
"""

from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from jaxsir.calibration.parametrisation.nested import NestedModels
from jaxsir.calibration.residuals.evaluator import Evaluator
from jaxsir.calibration.search.schedule import Search
from jaxsir.calibration.solver.optimisers import Point, best_of, projected_marquardt
from jaxsir.compiled.threads import side_by_side

_ROUGH, _NEAR = 3e-6, 1e-7  # tolerances of the prices: to tell valleys apart, and to get near the bottom of one
_FINALISTS = 3
_RIVAL = 1.5  # on a sample, a loss within this factor of the best may prove the better one on all quotes


class ThoroughSearch(Search):
    thorough: ClassVar[bool] = True

    def _minimise(self, objective: Evaluator, x: np.ndarray, moving: np.ndarray) -> Point:
        """The long way is gone on few strikes with rough prices. A large chain then stops once it has converged."""
        space, steps = self.space, self.max_steps or 300
        small = objective.sample() is objective
        stages = [(objective, 1e-8)] if small else [(objective.thinned(), 1e-5), (objective, 1e-3)]
        for stage, precision in stages:
            x = projected_marquardt(stage.loosened(_NEAR), space, x, steps, moving, precision, finish=True).x
        return projected_marquardt(objective, space, x, steps, moving, precision, finish=True)

    def _race(self, objective: Evaluator, starts: Iterable[np.ndarray], moving: np.ndarray, steps: int) -> list[Point]:
        """Some steps from each start. The best comes first."""
        rough, steps = objective.loosened(_ROUGH), min(steps, self.max_steps or steps)
        points = side_by_side(lambda x: projected_marquardt(rough, self.space, x, steps, moving, 1e-3), starts)
        return sorted(points, key=lambda point: point.loss)

    def _valleys(
        self, objective: Evaluator, layers: NestedModels, on: frozenset[str], seeds: list[np.ndarray]
    ) -> list[Point]:
        """The best points in a few different valleys. More parameters get more starts."""
        moving = layers.moving(on)
        numbers = sum(p.node is None for p, moves in zip(self.space.free, moving, strict=True) if moves)
        count, base = self.count * max(numbers // 3, 1), layers.reduced(self.space.start, on)
        starts = [*seeds, *self._scattered(count, 3, moving, base)]
        others = (np.where(moving, self.space.with_values(x, self.second_guesses), x) for x in starts[: self.count])
        starts += [x for x, before in zip(others, starts[: self.count], strict=True) if (x != before).any()]
        first = self._race(objective, starts, moving, 16)
        points = self._race(objective, (point.x for point in first[: len(first) // 2 + 1]), moving, 24)
        kept = points[:1]
        for point in points[1:]:
            if 1.02 * kept[-1].loss < point.loss < _RIVAL * kept[0].loss:
                kept.append(point)
        return kept[:_FINALISTS]

    def _final(self, objective: Evaluator, valleys: list[Point], moving: np.ndarray) -> Point:
        if len(valleys) > 1:
            valleys = self._race(objective.thinned(), (point.x for point in valleys), moving, 10)
        return self.polish(objective, valleys[0].x, moving)

    def _fit(self, objective: Evaluator, layers: NestedModels, on: frozenset[str], seeds: list[np.ndarray]) -> Point:
        return self._final(objective, self._valleys(objective.sample(), layers, on, seeds), layers.moving(on))

    def _without_last(self, objective: Evaluator, layers: NestedModels) -> Point:
        """On a large chain the simpler models only give starts, unless one comes near enough to rival the richest."""
        if (sample := objective.sample()) is objective:
            return super()._without_last(objective, layers)
        *simpler, richest = layers.models()
        found: dict[frozenset[str], Point] = {}
        for on in simpler:
            inner, seeds = layers.inside(on, found)
            found[on] = best_of(*inner, *self._race(sample, seeds, layers.moving(on), 16))
        moving = layers.moving(richest)
        valleys = self._valleys(sample, layers, richest, layers.inside(richest, found)[1])
        best = self._final(objective, valleys, moving)
        for on in reversed(simpler):
            if found[on].loss < _RIVAL * valleys[0].loss:
                rival = self._fit(objective, layers, on, [found[on].x])
                if rival.loss < best.loss:
                    best = best_of(rival, self.polish(objective, rival.x, moving))
        return best

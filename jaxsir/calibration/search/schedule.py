"""The search for the best local minimum of a loss.

The models nested in the one that is fitted come first, and each supplies starts to the next. Many starts race for a few
steps, on a sample of the quotes and with approximate prices. The winners of different valleys then race on more quotes,
and the best is polished on all of them.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxsir.calibration.parametrisation.nested import Features, NestedModels
from jaxsir.calibration.parametrisation.space import Mask, ParameterSpace, Vector
from jaxsir.calibration.residuals.evaluator import Evaluator
from jaxsir.calibration.search.annealing import AdaptiveAnnealing
from jaxsir.calibration.solver.gradient_descent import descend
from jaxsir.calibration.solver.marquardt import levenberg_marquardt
from jaxsir.calibration.solver.point import Point, best_of, evaluate
from jaxsir.calibration.starts.scatter import StartingPoints
from jaxsir.compiled.threads import side_by_side
from jaxsir.methods.grzelak_oosterlee import GrzelakOosterlee
from jaxsir.methods.spectral import Spectral

if TYPE_CHECKING:
    import optax

_RACE_TOLERANCE = 3e-6  # of the prices, which is enough to tell valleys apart
_APPROACH_TOLERANCE = 1e-7  # of the prices, which is enough to get near the bottom of a valley
_HEAT_STEPS, _SEMIFINAL_STEPS, _FINAL_STEPS = 16, 24, 10
_FINALISTS = 3
_FEW_PARAMETERS = 7
_OTHER_VALLEY = 1.02  # losses that differ by less than this factor count as those of one valley
_RIVAL = 1.5  # on a sample, a loss within this factor of the best may prove the lower one on all quotes
_SCREENED = 8  # points that are priced for each further start of an optax optimiser


@dataclasses.dataclass(frozen=True)
class Search:
    """The schedule of one fit. `optimizer`, `starts` and `max_steps` are the arguments of `calibrate`."""

    starting_points: StartingPoints
    optimizer: "AdaptiveAnnealing | optax.GradientTransformation | None"
    starts: int | None
    max_steps: int | None

    def __post_init__(self) -> None:
        if self._uses_optax and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(f"optimizer is {self.optimizer!r}: pass optax.adam(0.05), AdaptiveAnnealing() or the like.")

    @property
    def space(self) -> ParameterSpace:
        return self.starting_points.space

    @property
    def _uses_optax(self) -> bool:
        return self.optimizer is not None and not isinstance(self.optimizer, AdaptiveAnnealing)

    @property
    def _count(self) -> int:
        return self.starts or (1 if self._uses_optax else 3)

    def run(self, evaluator: Evaluator) -> Point:
        """Return the best minimum that the search finds."""
        space = self.space
        if not space.free or (self._count == 1 and not isinstance(self.optimizer, AdaptiveAnnealing)):
            return self.polish(evaluator, space.start)
        if self._uses_optax:
            return best_of(*(self.polish(evaluator, x) for x in [space.start, *self._screened(evaluator)]))
        if not isinstance(evaluator.objective.method, Spectral):
            return best_of(*self._candidates(evaluator))
        # This approximation is exact at rho_sr = 0, and near enough elsewhere to find the right valley.
        candidates = self._candidates(evaluator.changed(method=GrzelakOosterlee()))
        best = best_of(*(evaluate(evaluator, point.x) for point in candidates))
        return best_of(best, self.polish(evaluator, best.x))

    def polish(self, evaluator: Evaluator, x: Vector, moving: Mask | None = None) -> Point:
        """Return the local minimum that is reached from x. By default all free parameters move.

        Most of the way is gone on few strikes and with approximate prices.
        """
        if self._uses_optax and self.space.free:
            return descend(self.optimizer, evaluator, self.space, x, self.max_steps or 5000)
        moving = np.ones(len(x), bool) if moving is None else moving
        solve = functools.partial(
            levenberg_marquardt, space=self.space, moving=moving, max_steps=self.max_steps or 300, finish=True
        )
        # Many parameters make nearly flat valleys, and on many quotes it takes too long to follow those to the end.
        precision = 1e-3 if evaluator.is_large and moving.sum() > _FEW_PARAMETERS else 1e-8
        if (thinned := evaluator.thinned()) is not evaluator:
            x = solve(thinned.loosened(_APPROACH_TOLERANCE), start=x, precision=1e-5).x
        if (loosened := evaluator.loosened(_APPROACH_TOLERANCE)) is not evaluator:
            x = solve(loosened, start=x, precision=precision).x
        return solve(evaluator, start=x, precision=precision)

    def _screened(self, evaluator: Evaluator) -> list[Vector]:
        """Return the further starts of an optax optimiser, which are the best of some scattered points."""
        count, everything = self._count - 1, np.ones(len(self.space.free), bool)
        scattered = self.starting_points.scattered(_SCREENED * count, everything, self.space.start)
        return [point.x for point in self._race(evaluator, scattered, everything, 1)[:count]]

    def _candidates(self, evaluator: Evaluator) -> list[Point]:
        """Return one or more minima, of which the best is the result. A simpler model comes first."""
        if isinstance(self.optimizer, AdaptiveAnnealing):
            found = self.optimizer.search(evaluator.objective, self.space, self.starting_points.key)
            return [self.polish(evaluator, x) for x in found[: self._count]]
        nested = NestedModels(self.space)
        fit_nested = self._fit_richest if evaluator.is_large else self._fit_each
        best = fit_nested(evaluator, nested)
        starts = nested.starts_with_last_features(best.x)
        if not starts:
            return [best]
        return [best, best_of(*side_by_side(functools.partial(self.polish, evaluator), starts))]

    def _fit_each(self, evaluator: Evaluator, nested: NestedModels) -> Point:
        """Fit every nested model in turn, and return the minimum of the richest.

        Each model keeps the minimum of one inside it unless it does better, so it is never the worse of the two.
        """
        found: dict[Features, Point] = {}
        for features in nested.models():
            simpler, starts = nested.inside(features, found)
            valleys = self._valleys(evaluator, nested, features, starts)
            found[features] = best_of(*simpler, self._winner(evaluator, valleys, nested.moving(features)))
        return found[features]

    def _fit_richest(self, evaluator: Evaluator, nested: NestedModels) -> Point:
        """Return the minimum of the richest nested model, where there are many quotes.

        The simpler models only supply starts, unless one comes near enough on the sample to rival the richest.
        """
        sample = evaluator.sample()
        *simpler_models, richest = nested.models()
        found: dict[Features, Point] = {}
        for features in simpler_models:
            simpler, starts = nested.inside(features, found)
            found[features] = best_of(*simpler, *self._race(sample, starts, nested.moving(features), _HEAT_STEPS))
        _, starts = nested.inside(richest, found)
        valleys = self._valleys(sample, nested, richest, starts)
        best = self._winner(evaluator, valleys, nested.moving(richest))
        for features in reversed(simpler_models):
            if found[features].loss < _RIVAL * valleys[0].loss:
                rival_valleys = self._valleys(sample, nested, features, [found[features].x])
                rival = self._winner(evaluator, rival_valleys, nested.moving(features))
                if rival.loss < best.loss:
                    best = best_of(rival, self.polish(evaluator, rival.x, nested.moving(richest)))
        return best

    def _valleys(
        self, evaluator: Evaluator, nested: NestedModels, features: Features, starts: list[Vector]
    ) -> list[Point]:
        """Return the best points of one nested model in a few different valleys, with the lowest first.

        They are found from `starts` and from scattered points, of which a model with more parameters gets more.
        """
        moving = nested.moving(features)
        scalars = sum(p.node is None for p, moves in zip(self.space.free, moving, strict=True) if moves)
        base = nested.reduced(self.space.start, features)
        starts = [*starts, *self.starting_points.scattered(self._count * max(scalars // 3, 1), moving, base)]
        starts += self.starting_points.in_other_valleys(starts[: self._count], moving)
        heat_steps = min(2 * int(moving.sum()), _HEAT_STEPS)  # A model with few parameters finds its valley sooner.
        heat = self._race(evaluator, starts, moving, heat_steps)
        better_half = [point.x for point in heat[: len(heat) // 2 + 1]]
        best, *others = self._race(evaluator, better_half, moving, _SEMIFINAL_STEPS)
        valleys = [best]
        for point in others:
            if _OTHER_VALLEY * valleys[-1].loss < point.loss < _RIVAL * best.loss:
                valleys.append(point)
        return valleys[:_FINALISTS]

    def _winner(self, evaluator: Evaluator, valleys: list[Point], moving: Mask) -> Point:
        """Race the points of some valleys on every expiry, and return the winner after polishing it on all quotes."""
        if len(valleys) > 1:
            valleys = self._race(evaluator.thinned(), (point.x for point in valleys), moving, _FINAL_STEPS)
        return self.polish(evaluator, valleys[0].x, moving)

    def _race(self, evaluator: Evaluator, starts: Iterable[Vector], moving: Mask, steps: int) -> list[Point]:
        """Return the points after at most that many steps from each start, with the lowest loss first."""
        approximate, steps = evaluator.loosened(_RACE_TOLERANCE), min(steps, self.max_steps or steps)
        points = side_by_side(lambda x: levenberg_marquardt(approximate, self.space, x, moving, steps, 1e-3), starts)
        return sorted(points, key=lambda point: point.loss)

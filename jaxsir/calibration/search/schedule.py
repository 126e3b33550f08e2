"""The search for the best of the local minima."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxsir.calibration.parametrisation.nested import NestedModels
from jaxsir.calibration.parametrisation.space import ParameterSpace
from jaxsir.calibration.residuals.evaluator import Evaluator
from jaxsir.calibration.search.annealing import AdaptiveAnnealing
from jaxsir.calibration.solver.optimisers import Point, best_of, descend, evaluate, levenberg_marquardt
from jaxsir.compiled.threads import side_by_side
from jaxsir.methods.grzelak_oosterlee import GrzelakOosterlee
from jaxsir.methods.spectral import Spectral

_SCREENED = 8  # points tried for each one that is polished
_SCREENING = 1e-8  # the tolerance of their prices


@dataclasses.dataclass
class Search:
    space: ParameterSpace
    optimizer: Any
    starts: int | None
    key: Array
    max_steps: int | None
    hints: Mapping[str, float]
    """Values guessed from the quotes. Further starting points are spread around them."""

    thorough: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.uses_optax = self.optimizer is not None and not isinstance(self.optimizer, AdaptiveAnnealing)
        if self.uses_optax and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(f"optimizer is {self.optimizer!r}: pass optax.adam(0.05), AdaptiveAnnealing() or the like.")
        self.count = self.starts or (1 if self.uses_optax else 3)
        self.centre = self.space.with_values(self.space.start, self.hints)
        guesses = {p.name: p.declared.second_guess for p in self.space.free}
        self.second_guesses = {name: value for name, value in guesses.items() if value is not None}

    def run(self, objective: Evaluator) -> Point:
        space = self.space
        if not space.free or (self.count == 1 and not isinstance(self.optimizer, AdaptiveAnnealing)):
            return self.polish(objective, space.start)
        if self.uses_optax:
            spread = self._spread(objective, np.ones(len(space.free), bool), space.start)
            return best_of(*(self.polish(objective, x) for x in [space.start, *spread]))
        # The approximation is exact at rho_sr = 0, and near enough elsewhere to find the right valley.
        exact = objective.objective.method
        rough = objective.changed(method=GrzelakOosterlee()) if isinstance(exact, Spectral) else objective
        if self.optimizer is None:
            found = self._by_layers(rough)
        else:
            chains = self.optimizer.search(rough.objective, space, self.key)
            found = [self.polish(rough, x) for x in chains[: self.count]]
        if rough is objective:
            return best_of(*found)
        seed = best_of(*(evaluate(objective, point.x) for point in found))
        return best_of(seed, self.polish(objective, seed.x))

    def polish(self, objective: Evaluator, x: np.ndarray, moving: np.ndarray | None = None) -> Point:
        if self.uses_optax and self.space.free:
            return descend(self.optimizer, objective, self.space, x, self.max_steps or 5000)
        return self._minimise(objective, x, np.ones(len(x), bool) if moving is None else moving)

    def _minimise(self, objective: Evaluator, x: np.ndarray, moving: np.ndarray) -> Point:
        return levenberg_marquardt(objective, self.space, x, self.max_steps or 300, moving)

    def _by_layers(self, objective: Evaluator) -> list[Point]:
        """The best point without the layers that come last, and then the best with them, if the model has any."""
        space, layers = self.space, NestedModels(self.space, self.thorough)
        best = self._without_last(objective, layers)
        if not layers.tries:
            return [best]
        # The rate's noise may have been switched off, and a correlation has no effect without it.
        switched = ~layers.moving(frozenset()) & (best.x == layers.reduced(space.start, frozenset()))
        noisy, last = np.where(switched, space.start, best.x), ~layers.moving(frozenset(layers.inner))
        tries = [value for values in layers.tries.values() for value in values]
        seeds = [space.start, *(np.where(last, np.clip(value, space.low, space.high), noisy) for value in tries)]
        return [best, best_of(*side_by_side(functools.partial(self.polish, objective), seeds))]

    def _without_last(self, objective: Evaluator, layers: NestedModels) -> Point:
        """The simplest model is fitted just as it would be alone. Each other starts from those with one layer less,
        and keeps them unless it does better, so it is no worse than any model that it contains."""
        found: dict[frozenset[str], Point] = {}
        for on in layers.models():
            inner, seeds = layers.inside(on, found)
            found[on] = best_of(*inner, self._fit(objective, layers, on, seeds))
        return found[on]

    def _fit(self, objective: Evaluator, layers: NestedModels, on: frozenset[str], seeds: list[np.ndarray]) -> Point:
        """The best point of one of the models, from those seeds and from others spread around the guess."""
        moving = layers.moving(on)
        spread = self._spread(objective, moving, layers.reduced(self.space.start, on))
        second = self.space.with_values(self.space.start, self.second_guesses)
        other = [second] if self.second_guesses and moving[second != self.space.start].all() else []
        starts = [*seeds, *spread, *(np.where(moving, x, seeds[0]) for x in other)]
        return best_of(*side_by_side(lambda x: self.polish(objective, x, moving), starts))

    def _spread(self, objective: Evaluator, moving: np.ndarray, base: np.ndarray) -> list[np.ndarray]:
        """The best of some points within a factor of 5 or so of the centre."""
        points = self._scattered(_SCREENED * (self.count - 1), 5, moving, base)
        scored = side_by_side(functools.partial(evaluate, objective.loosened(_SCREENING)), points)
        return [point.x for point in sorted(scored, key=lambda point: point.loss)[: self.count - 1]]

    def _scattered(self, count: int, factor: float, moving: np.ndarray, base: np.ndarray) -> np.ndarray:
        """Points within about that factor of the centre. What does not move, or has a rest, is as in `base`."""
        space, seed = self.space, np.asarray(jax.random.key_data(self.key)).tolist()
        # A Latin hypercube on [-1, 1]. Each parameter has its own stream, so that adding one leaves the others' alone.
        streams = [p.prefix + p.declared.role if p.declared.role else p.name for p in space.free]
        ranks = [np.random.default_rng([*seed, *stream.encode()]).permutation(count) for stream in streams]
        cube, sizes = (np.transpose(ranks) + 0.5) / count * 2 - 1, space.sizes(self.centre)
        positive = (space.low >= 0) | [p.declared.bounds_on_rates is not None and p.high > 0 for p in space.free]
        points = np.where(positive, sizes * factor**cube, self.centre + sizes * cube * factor / 10)
        varied = moving & [p.declared.rests_at is None for p in space.free]
        return np.where(varied, np.clip(points, space.low, space.high), base)

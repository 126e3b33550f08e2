"""The simpler models inside the one that is fitted, as sets of layers that are switched on."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from jaxsir.calibration.parametrisation.space import ParameterSpace
from jaxsir.calibration.solver.optimisers import Point


class NestedModels:
    """A feature counts only if the fit is free to switch it off."""

    def __init__(self, space: ParameterSpace, thorough: bool) -> None:
        self._members: dict[str, dict[int, float | None]] = {}
        self._needs: dict[str, set[str]] = {}
        self.tries: dict[str, tuple[float, ...]] = {}
        """The layers that are added last, with the values to start them from."""
        switchable, stuck = set(), set()
        index = {name: i for i, name in enumerate(space.names)}
        for p in space.known.values():
            i = index.get(p.name)
            for depth, (feature, off) in enumerate(p.layers):
                if i is not None and (off is None or p.low <= off <= p.high):
                    self._members.setdefault(feature.name, {})[i] = off
                    if off is not None and feature.switch and (thorough or not feature.thorough):
                        switchable.add(feature.name)
                elif off is not None and feature.switch and not p.idle:
                    stuck.add(feature.name)
                outer = {member.feature.name for member in p.layers[:depth]}
                self._needs[feature.name] = outer | ({feature.needs} if feature.needs else set())
                if feature.tries:
                    self.tries[feature.name] = feature.tries
        names = [name for name in self._members if name in switchable - stuck]
        self.tries = {name: values for name, values in self.tries.items() if name in names}
        self.all = frozenset(names)
        self.inner = [name for name in names if name not in self.tries]
        self._start = space.start

    def models(self) -> Iterator[frozenset[str]]:
        """Every model without the last layers, each after all that it contains."""
        for count in range(len(self.inner) + 1):
            for on in map(frozenset, itertools.combinations(self.inner, count)):
                if all(self._needs[name] & self.all <= on for name in on):
                    yield on

    def inside(self, on: frozenset[str], found: Mapping[frozenset[str], Point]) -> tuple[list[Point], list[np.ndarray]]:
        """The points found for the models with one feature less, and starts for this one from each of them."""
        base = self.reduced(self._start, on)
        inner = [less for less in found if less < on and len(less) == len(on) - 1]
        seeds = [np.where(self.moving(less), found[less].x, base) for less in inner]
        return [found[less] for less in inner], seeds or [base]

    def moving(self, on: frozenset[str]) -> np.ndarray:
        """The parameters of that model."""
        return ~np.isin(np.arange(len(self._start)), [i for name in self.all - on for i in self._members[name]])

    def reduced(self, x: np.ndarray, on: frozenset[str]) -> np.ndarray:
        """The point with all other layers switched off."""
        x = x.copy()
        for name in sorted(self.all - on):
            for i, off in self._members[name].items():
                x[i] = x[i] if off is None else off
        return x

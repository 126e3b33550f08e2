"""The simpler models nested in the one that is fitted. Each is a set of features that are switched on."""

import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxsir.calibration.parametrisation.space import Mask, ParameterSpace, Vector

if TYPE_CHECKING:
    from jaxsir.calibration.solver.point import Point

Features = frozenset[str]
"""The dotted names of the features that one nested model has, such as "jumps" and "rates.volatility"."""


class NestedModels:
    """The features of a model that its fit is free to switch off, and the parameters that belong to each.

    A feature that declares values to try, such as a correlation with the rate, is added last, to the best model
    without it.
    """

    def __init__(self, space: ParameterSpace) -> None:
        self._space = space
        self._off_values: dict[str, dict[int, float | None]] = {}
        """Each feature's name maps the indices of its free parameters to the values that switch the feature off. None
        marks a parameter that is just left where it is."""
        self._needs: dict[str, set[str]] = {}
        tries: dict[str, tuple[float, ...]] = {}
        switchable, stuck = set(), set()
        index = {name: i for i, name in enumerate(space.names)}
        for p in space.known.values():
            for depth, (feature, off) in enumerate(p.features):
                is_switch = off is not None and feature.switch
                if p.name in index and (off is None or p.low <= off <= p.high):
                    self._off_values.setdefault(feature.name, {})[index[p.name]] = off
                    if is_switch:
                        switchable.add(feature.name)
                elif is_switch and not p.replaced_by_curve:
                    stuck.add(feature.name)
                outer = {member.feature.name for member in p.features[:depth]}
                self._needs[feature.name] = outer | ({feature.needs} if feature.needs else set())
                if feature.tries:
                    tries[feature.name] = feature.tries
        names = [name for name in self._off_values if name in switchable - stuck]
        self._all = frozenset(names)
        self._early = [name for name in names if name not in tries]
        self._tries = [value for name, values in tries.items() if name in names for value in values]

    def models(self) -> Iterator[Features]:
        """Yield every nested model without the features that are added last, each after all those inside it."""
        for count in range(len(self._early) + 1):
            for features in map(frozenset, itertools.combinations(self._early, count)):
                if all(self._needs[name] & self._all <= features for name in features):
                    yield features

    def inside(self, features: Features, found: Mapping[Features, "Point"]) -> tuple[list["Point"], list[Vector]]:
        """Return the minima `found` for the models with one feature less, and a start for this model from each."""
        base = self.reduced(self._space.start, features)
        simpler = [less for less in found if less < features and len(less) == len(features) - 1]
        starts = [np.where(self.moving(less), found[less].x, base) for less in simpler]
        return [found[less] for less in simpler], starts or [base]

    def starts_with_last_features(self, best: Vector) -> list[Vector]:
        """Return starts for the whole model from the best point without the last features, or none if it has none."""
        if not self._tries:
            return []
        space, simplest = self._space, frozenset[str]()
        # The rate's volatility may have been switched off, and a correlation has no effect without it.
        is_off = ~self.moving(simplest) & (best == self.reduced(space.start, simplest))
        switched_on = np.where(is_off, space.start, best)
        is_last = ~self.moving(frozenset(self._early))
        tried = [np.where(is_last, np.clip(value, space.low, space.high), switched_on) for value in self._tries]
        return [space.start, *tried]

    def moving(self, features: Features) -> Mask:
        """Return which of the free parameters belong to the nested model with these features."""
        held = [i for name in self._all - features for i in self._off_values[name]]
        return ~np.isin(np.arange(len(self._space.start)), held)

    def reduced(self, x: Vector, features: Features) -> Vector:
        """Return the parameters x with all features but these switched off."""
        x = x.copy()
        for name in sorted(self._all - features):
            for i, off in self._off_values[name].items():
                if off is not None:
                    x[i] = off
        return x

"""An objective as the optimisers on the host call it: whole, in blocks, or on a sample of its quotes."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxsir.calibration.residuals.objective import Objective
from jaxsir.compiled.threads import side_by_side
from jaxsir.methods.fourier import LooseFourier
from jaxsir.models.equity.base import EquityModel

_BLOCK = 512
_HALVED = 2048  # quotes, from which a second thread pays
_SAMPLE_EXPIRIES, _SAMPLE_STRIKES = 8, 24
_THINNED = 32  # strikes of each expiry


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluator:
    """Blocks are priced side by side."""

    objective: Objective
    block: int | None = None
    """The quotes in each."""

    @classmethod
    def of(cls, objective: Objective, sampled: bool) -> "Evaluator":
        """If it is to be `sampled`, a sample and the whole chain, and any other chain, share one compiled program."""
        count = len(objective.weights)
        if sampled:
            return cls(objective, min(count, _BLOCK))
        halved = isinstance(objective.method, LooseFourier) and isinstance(objective.chart.model, EquityModel)
        return cls(objective, count // 2 if halved and count >= _HALVED else None)

    def changed(self, **fields: Any) -> "Evaluator":
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, **fields))

    def loosened(self, tolerance: float) -> "Evaluator":
        """With prices to that tolerance, if the method can use it."""
        if not isinstance(method := self.objective.method, LooseFourier):
            return self
        return self.changed(method=dataclasses.replace(method, loosened_to=jax.device_put(np.array(tolerance))))

    @functools.cached_property
    def _counted(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the quotes that have any weight, and their expiries."""
        rows = np.flatnonzero(np.asarray(self.objective.weights))
        return rows, np.asarray(self.objective.contracts[0].expiry)[rows]

    def sample(self) -> "Evaluator":
        """A few strikes of a few expiries, spread over all of them. It is this evaluator if that would save little."""
        if len(expiries := self._counted[1]) < 2 * _SAMPLE_EXPIRIES * _SAMPLE_STRIKES:
            return self
        # Half by the count of quotes, as the loss is, and half by time, so that the long end is there too.
        shares = np.searchsorted(np.sort(expiries), expiries) / len(expiries)
        place = shares + np.log(expiries / expiries.min()) / max(math.log(expiries.max() / expiries.min()), 1e-9)
        picked = np.abs(place[:, None] - np.linspace(0, place.max(), _SAMPLE_EXPIRIES)).argmin(0)
        nearest = expiries[picked[np.abs(place[:, None] - place[picked]).argmin(1)]]
        return self._reduced(nearest, _SAMPLE_STRIKES * _SAMPLE_EXPIRIES // len(np.unique(nearest)))

    def thinned(self) -> "Evaluator":
        """Some strikes of every expiry. It is this evaluator if that would save little."""
        expiries = self._counted[1]
        return self._reduced(expiries, _THINNED) if len(expiries) > 2 * _THINNED * len(np.unique(expiries)) else self

    def _reduced(self, stand_in: np.ndarray, strikes: int) -> "Evaluator":
        """Some strikes of the expiries that stand in for the quotes, with all the weight of those quotes."""
        (counted, expiries), weights = self._counted, np.asarray(self.objective.weights)
        kept = np.zeros(len(weights))
        for expiry in np.unique(stand_in):
            in_expiry = counted[expiries == expiry]
            rows = in_expiry[((np.arange(strikes) + 0.5) * len(in_expiry) / strikes).astype(int)]
            kept[rows] = weights[rows]
            kept[rows] *= np.linalg.norm(weights[counted[stand_in == expiry]]) / np.linalg.norm(kept[in_expiry])
        return self.changed(weights=kept)

    @functools.cached_property
    def _parts(self) -> list[Objective]:
        if self.block is None:
            return [self.objective]
        rows, size = self._counted[0], self.block
        return [self.objective.part(rows[first : first + size], size) for first in range(0, len(rows), size)]

    def errors(self, x: np.ndarray) -> np.ndarray:
        """The residuals of the quotes that have any weight."""
        return self.linearise(x)[0][np.flatnonzero(np.concatenate([part.weights for part in self._parts]))]

    def prices(self, x: np.ndarray, count: int) -> np.ndarray:
        """Of the first `count` quotes, whatever their weights."""
        everything = self.changed(weights=jax.device_put(1.0 * (np.arange(len(self.objective.weights)) < count)))
        return np.concatenate(side_by_side(lambda part: part.prices(x), everything._parts))[:count]

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian. The residuals are NaN wherever either cannot be computed.

        First come those of the quotes, among zeros for padding, and then two for each parameter.
        """
        results = side_by_side(lambda part: part.linearise(x), self._parts)
        count = len(self._parts[0].weights)
        residuals, jacobian = (
            np.concatenate([*(block[:count] for block in blocks), blocks[0][count:]])
            for blocks in zip(*results, strict=True)
        )
        return (residuals if np.isfinite(jacobian).all() else np.full_like(residuals, np.nan)), jacobian

"""An objective as the optimisers on the host call it: whole, in blocks, or on a sample of its quotes."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxsir.calibration.objective import Objective
from jaxsir.calibration.threads import side_by_side
from jaxsir.methods.fourier import LooseFourier

_BLOCK = 1024
_SAMPLE_EXPIRIES, _SAMPLE_STRIKES = 8, 24


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """Blocks have one length, so a sample and the whole chain, and any other chain, share one compiled program."""

    objective: Objective
    in_blocks: bool = False
    is_sample: bool = False

    def changed(self, **fields: Any) -> "Evaluator":
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, **fields))

    def loosened(self, tolerance: float) -> "Evaluator":
        """With prices to that tolerance, if the method can use it."""
        if not isinstance(method := self.objective.method, LooseFourier):
            return self
        return self.changed(method=dataclasses.replace(method, loosened_to=jax.device_put(np.array(tolerance))))

    def sample(self) -> "Evaluator":
        """A few strikes of a few expiries, spread over all of them. It is this evaluator if that would save little."""
        counted = np.flatnonzero(np.asarray(self.objective.weights))
        if not self.in_blocks or len(counted) < 2 * _SAMPLE_EXPIRIES * _SAMPLE_STRIKES:
            return self
        expiries = np.asarray(self.objective.contracts[0].expiry)[counted]
        # Half by the count of quotes, as the loss is, and half by time, so that the long end is there too.
        shares = np.searchsorted(np.sort(expiries), expiries) / len(expiries)
        place = shares + np.log(expiries / expiries.min()) / max(math.log(expiries.max() / expiries.min()), 1e-9)
        picked = np.abs(place[:, None] - np.linspace(0, place.max(), _SAMPLE_EXPIRIES)).argmin(0)
        picked = picked[np.unique(expiries[picked], return_index=True)[1]]
        # Each expiry of the sample stands for those nearest to it, with all their weight.
        weights, stands_for = np.asarray(self.objective.weights), np.abs(place[:, None] - place[picked]).argmin(1)
        sampled = np.zeros(len(weights))
        for i, expiry in enumerate(expiries[picked]):
            rows = _spread_over(counted[expiries == expiry], _SAMPLE_STRIKES * _SAMPLE_EXPIRIES // len(picked))
            sampled[rows] = (
                weights[rows] * np.linalg.norm(weights[counted[stands_for == i]]) / np.linalg.norm(weights[rows])
            )
        return dataclasses.replace(self.changed(weights=sampled), is_sample=True)

    @functools.cached_property
    def _parts(self) -> list[Objective]:
        whole, weights = self.objective, np.asarray(self.objective.weights)
        if not self.in_blocks:
            return [whole]
        size = min(len(weights), _BLOCK)
        if self.is_sample:
            return [whole.part(np.flatnonzero(weights), size)]
        count = np.flatnonzero(weights)[-1] + 1
        return [whole.part(np.arange(first, min(first + size, count)), size) for first in range(0, count, size)]

    def compile(self, x: np.ndarray) -> None:
        """Call it once before any threads do."""
        self._parts[0].linearise(x)

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian. The residuals are NaN wherever either cannot be computed.

        They are those of the quotes, in order and with some zeros after them, and then two for each parameter.
        """
        results = side_by_side(lambda part: part.linearise(x), self._parts)
        count = len(self._parts[0].weights)
        residuals, jacobian = (
            np.concatenate([*(block[:count] for block in blocks), blocks[0][count:]])
            for blocks in zip(*results, strict=True)
        )
        return (residuals if np.isfinite(jacobian).all() else np.full_like(residuals, np.nan)), jacobian


def _spread_over(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.unique(((np.arange(count) + 0.5) * len(rows) / count).astype(int))]

"""An objective as the optimisers on the host call it: whole, in blocks, or on a sample of its quotes."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxsir.calibration.objective import Objective

_BLOCK = 1024
_SAMPLE_EXPIRIES, _SAMPLE_STRIKES = 8, 24


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """Blocks have one length, so a sample and the whole chain, and any other chain, share one compiled program."""

    objective: Objective
    in_blocks: bool = False
    rows: np.ndarray | None = None
    """The sample, if it is one."""

    def changed(self, **fields: Any) -> "Evaluator":
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, **fields))

    def sample(self) -> "Evaluator":
        """A few strikes of a few expiries, spread over all of them. It is this evaluator if that would save little."""
        counted = np.flatnonzero(np.asarray(self.objective.weights))
        if not self.in_blocks or len(counted) < 2 * _SAMPLE_EXPIRIES * _SAMPLE_STRIKES:
            return self
        expiries = np.asarray(self.objective.contracts[0].expiry)[counted]
        # Half by the count of quotes, as the loss is, and half by time, so that the long end is there too.
        shares = np.searchsorted(np.sort(expiries), expiries) / len(expiries)
        place = shares + np.log(expiries / expiries.min()) / max(math.log(expiries.max() / expiries.min()), 1e-9)
        nearest = np.abs(place[:, None] - np.linspace(0, place.max(), _SAMPLE_EXPIRIES)).argmin(0)
        chosen = np.unique(expiries[nearest])
        each = _SAMPLE_STRIKES * _SAMPLE_EXPIRIES // len(chosen)
        rows = [_spread_over(counted[expiries == expiry], each) for expiry in chosen]
        return dataclasses.replace(self, rows=np.concatenate(rows))

    @functools.cached_property
    def _parts(self) -> list[Objective]:
        whole, weights = self.objective, np.asarray(self.objective.weights)
        if not self.in_blocks:
            return [whole]
        size = min(len(weights), _BLOCK)
        if self.rows is not None:
            return [whole.part(self.rows, size, float(np.linalg.norm(weights) / np.linalg.norm(weights[self.rows])))]
        count = np.flatnonzero(weights)[-1] + 1
        return [whole.part(np.arange(first, min(first + size, count)), size, 1.0) for first in range(0, count, size)]

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian. The residuals are NaN wherever either cannot be computed.

        They are those of the quotes, in order and with some zeros after them, and then two for each parameter.
        """
        results = [part.linearise(x) for part in self._parts]
        count = len(self._parts[0].weights)
        residuals, jacobian = (
            np.concatenate([*(block[:count] for block in blocks), blocks[0][count:]])
            for blocks in zip(*results, strict=True)
        )
        return (residuals if np.isfinite(jacobian).all() else np.full_like(residuals, np.nan)), jacobian


def _spread_over(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]

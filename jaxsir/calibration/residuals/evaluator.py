"""The residuals of an objective as NumPy arrays, for all of its quotes or for a sample of them."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxsir.calibration.parametrisation.space import Vector
from jaxsir.calibration.residuals.objective import Objective
from jaxsir.compiled.threads import side_by_side
from jaxsir.methods.fourier import LooseFourier
from jaxsir.models.equity.base import EquityModel

_BLOCK = 512  # options
_SAMPLE_EXPIRIES, _SAMPLE_STRIKES = 8, 24
_THINNED_STRIKES = 32  # of each expiry


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluator:
    """An objective that the solver on the host can call.

    An option chain is priced in blocks of one size, side by side. Its samples, the whole chain and any other chain
    therefore share one compiled program.
    """

    objective: Objective

    @property
    def _is_chain(self) -> bool:
        return isinstance(self.objective.chart.model, EquityModel)

    @property
    def is_large(self) -> bool:
        """Whether the quotes are an option chain of which a sample would save most of the work."""
        return self._is_chain and len(self._rows) >= 2 * _SAMPLE_EXPIRIES * _SAMPLE_STRIKES

    def changed(self, **fields: Any) -> Self:
        """Return the evaluator with these fields of its objective replaced."""
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, **fields))

    def loosened(self, tolerance: float) -> Self:
        """Return the evaluator with prices to that tolerance, or unchanged if its method has no tolerance to loosen."""
        method = self.objective.method
        if not (isinstance(method, LooseFourier) and self._is_chain):
            return self
        return self.changed(method=dataclasses.replace(method, loosened_to=jax.device_put(np.array(tolerance))))

    @functools.cached_property
    def _rows(self) -> Int[np.ndarray, " counted"]:
        """The indices of the quotes that have any weight."""
        return np.flatnonzero(np.asarray(self.objective.weights))

    @functools.cached_property
    def _expiries(self) -> Float[np.ndarray, " counted"]:
        """The expiries of the options that have any weight."""
        return np.asarray(self.objective.contracts[0].expiry)[self._rows]

    def sample(self) -> Self:
        """Return the evaluator of a few strikes at a few expiries, which stand for the whole of a large chain."""
        expiries = self._expiries
        # Expiries are picked half by their count of quotes, as in the loss, and half by time, to reach the long end.
        by_count = np.searchsorted(np.sort(expiries), expiries) / len(expiries)
        by_time = np.log(expiries / expiries.min()) / max(math.log(expiries.max() / expiries.min()), 1e-9)
        place = by_count + by_time
        picked = np.abs(place[:, None] - np.linspace(0, place.max(), _SAMPLE_EXPIRIES)).argmin(0)
        nearest = expiries[picked[np.abs(place[:, None] - place[picked]).argmin(1)]]
        return self._reduced(nearest, _SAMPLE_STRIKES * _SAMPLE_EXPIRIES // len(np.unique(nearest)))

    def thinned(self) -> Self:
        """Return the evaluator of some strikes at every expiry, or this one if that would save little."""
        if self.is_large and len(self._expiries) > 2 * _THINNED_STRIKES * len(np.unique(self._expiries)):
            return self._reduced(self._expiries, _THINNED_STRIKES)
        return self

    def _reduced(self, stand_in: Float[np.ndarray, " counted"], strikes: int) -> Self:
        """Return the evaluator of that many strikes at each expiry in `stand_in`, which names one for each quote.

        The strikes that are kept take all the weight of the quotes for which their expiry stands.
        """
        weights = np.asarray(self.objective.weights)
        kept = np.zeros(len(weights))
        for expiry in np.unique(stand_in):
            in_expiry = self._rows[self._expiries == expiry]
            rows = in_expiry[((np.arange(strikes) + 0.5) * len(in_expiry) / strikes).astype(int)]
            kept[rows] = weights[rows]
            kept[rows] *= np.linalg.norm(weights[self._rows[stand_in == expiry]]) / np.linalg.norm(kept[in_expiry])
        return self.changed(weights=kept)

    @functools.cached_property
    def _blocks(self) -> list[Objective]:
        """Objectives of equal size, which together hold the quotes that have any weight."""
        if not self._is_chain:
            return [self.objective]
        size = min(len(self.objective.weights), _BLOCK)
        return [self.objective.block(self._rows[i : i + size], size) for i in range(0, len(self._rows), size)]

    def errors(self, x: Vector) -> Float[np.ndarray, " counted"]:
        """Return the residuals of the quotes that have any weight, at the parameters x."""
        residuals, _ = self.linearise(x)
        return residuals[np.flatnonzero(np.concatenate([block.weights for block in self._blocks]))]

    def prices(self, x: Vector, count: int) -> Float[np.ndarray, " count"]:
        """Return the model's prices of the first `count` quotes, whatever their weights."""
        everything = self.changed(weights=jax.device_put(1.0 * (np.arange(len(self.objective.weights)) < count)))
        return np.concatenate(side_by_side(lambda block: block.prices(x), everything._blocks))[:count]

    def linearise(self, x: Vector) -> tuple[Float[np.ndarray, " residuals"], Float[np.ndarray, "residuals parameters"]]:
        """Return the residuals and their Jacobian. All residuals are NaN if any derivative cannot be computed.

        The residuals of the quotes come first, among zeros for padding. Two penalties for each parameter follow.
        """
        results = side_by_side(lambda block: block.linearise(x), self._blocks)
        size = len(self._blocks[0].weights)

        def joined(parts: tuple[np.ndarray, ...]) -> np.ndarray:
            return np.concatenate([*(part[:size] for part in parts), parts[0][size:]])

        residuals, jacobian = map(joined, zip(*results, strict=True))
        if not np.isfinite(jacobian).all():
            return np.full_like(residuals, np.nan), jacobian
        return residuals, jacobian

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
from jaxsir.contracts.rates import Periodic
from jaxsir.methods.fourier import LooseFourier
from jaxsir.models.equity.base import EquityModel

_BLOCK = 512  # options
_LARGE_MATRIX, _MATRIX_BLOCKS = 96, 4
_SAMPLE_EXPIRIES, _SAMPLE_STRIKES = 8, 24
_THINNED_STRIKES = 32  # of each expiry


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluator:
    """An objective that the solver on the host can call.

    An option chain, or a large matrix of swaptions or caps, is priced in blocks of one size, side by side. A sample of
    the quotes therefore shares one compiled program with all of them, and so does any other large chain.
    """

    objective: Objective
    quote_count: int
    """The number of quotes before any padding."""
    _latest: dict[bytes, tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=dict, init=False)
    """The last result of `linearise`, by its point. A fit asks for that at its minimum again."""

    @property
    def _is_chain(self) -> bool:
        return isinstance(self.objective.parametrisation.model, EquityModel)

    @property
    def _is_matrix(self) -> bool:
        """Whether the quotes are on swaptions or caps of one kind, with enough of them to be split into blocks."""
        contract, *others = self.objective.contracts
        return isinstance(contract, Periodic) and not others and self.quote_count > _LARGE_MATRIX

    @property
    def is_large(self) -> bool:
        """Whether there are so many quotes that a sample of them saves most of the work."""
        if self._is_chain:
            return len(self._rows) >= 2 * _SAMPLE_EXPIRIES * _SAMPLE_STRIKES
        return self._is_matrix and len(self._rows) > _LARGE_MATRIX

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
        """Return the evaluator of a few quotes that stand for all, if `is_large`.

        They are a few strikes at a few expiries of a chain, or one block's worth of evenly spaced quotes of a matrix.
        """
        if not self._is_chain:
            rows = self._rows[np.linspace(0, len(self._rows) - 1, self._matrix_block).astype(int)]
            weights = np.asarray(self.objective.weights)
            kept = np.where(np.isin(np.arange(len(weights)), rows), weights, 0.0)
            return self.changed(weights=kept * np.linalg.norm(weights) / np.linalg.norm(kept))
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
        if not (self._is_chain and self.is_large):
            return self
        has_many_strikes = len(self._expiries) > 2 * _THINNED_STRIKES * len(np.unique(self._expiries))
        return self._reduced(self._expiries, _THINNED_STRIKES) if has_many_strikes else self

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

    @property
    def _matrix_block(self) -> int:
        """The number of quotes in each block of a matrix, which is the same for its sample."""
        return 4 * math.ceil(self.quote_count / (4 * _MATRIX_BLOCKS))

    @functools.cached_property
    def _blocks(self) -> list[Objective]:
        """Objectives of equal size, which together hold the quotes that have any weight."""
        padded_count, counts_all = len(self.objective.weights), len(self._rows) == self.quote_count
        if self._is_chain and (padded_count > _BLOCK or not counts_all):
            size = min(padded_count, _BLOCK)
        elif self._is_matrix:
            size = self._matrix_block
        else:
            return [self.objective]
        return [self.objective.block(self._rows[i : i + size], size) for i in range(0, len(self._rows), size)]

    def errors(self, x: Vector) -> Float[np.ndarray, " counted"]:
        """Return the residuals of the quotes that have any weight, at the parameters x."""
        residuals, _ = self.linearise(x)
        return residuals[np.flatnonzero(np.concatenate([block.weights for block in self._blocks]))]

    def prices(self, x: Vector) -> Float[np.ndarray, " quotes"]:
        """Return the model's prices of all quotes, whatever their weights."""
        count = self.quote_count
        everything = self.changed(weights=jax.device_put(1.0 * (np.arange(len(self.objective.weights)) < count)))
        return np.concatenate(side_by_side(lambda block: block.prices(x), everything._blocks))[:count]

    def linearise(self, x: Vector) -> tuple[Float[np.ndarray, " residuals"], Float[np.ndarray, "residuals parameters"]]:
        """Return the residuals and their Jacobian. All residuals are NaN if any derivative cannot be computed.

        The residuals of the quotes come first, among zeros for padding. Two penalties for each parameter follow.
        """
        if (known := self._latest.get(x.tobytes())) is not None:
            return known
        results = side_by_side(lambda block: block.linearise(x), self._blocks)
        size = len(self._blocks[0].weights)

        def joined(parts: tuple[np.ndarray, ...]) -> np.ndarray:
            return np.concatenate([*(part[:size] for part in parts), parts[0][size:]])

        residuals, jacobian = map(joined, zip(*results, strict=True))
        if not np.isfinite(jacobian).all():
            residuals = np.full_like(residuals, np.nan)
        self._latest.clear()
        self._latest[x.tobytes()] = residuals, jacobian
        return residuals, jacobian

"""Further starting points, scattered around the values that the market suggests."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxsir.calibration.parametrisation.space import Mask, ParameterSpace, Vector

_FACTOR = 3.0  # a scattered parameter lies within about this factor of its guess


@dataclasses.dataclass(frozen=True)
class StartingPoints:
    """The source of a search's starting points. The same key gives the same points."""

    space: ParameterSpace
    guesses: Mapping[str, float]
    """Values of some parameters by name, guessed from the quotes. The others are guessed to be at their start."""
    key: Array

    def scattered(self, count: int, moving: Mask, base: Vector) -> Float[np.ndarray, "count parameters"]:
        """Return a Latin hypercube around the guesses. A parameter that is held or has a prior stays as in `base`."""
        space, seed = self.space, np.asarray(jax.random.key_data(self.key)).tolist()
        # Each parameter has its own random stream, so that adding one leaves the others' values alone.
        streams = [p.prefix + p.declared.role if p.declared.role else p.name for p in space.free]
        ranks = [np.random.default_rng([*seed, *stream.encode()]).permutation(count) for stream in streams]
        offsets = (np.transpose(ranks) + 0.5) / count * 2 - 1
        centre = space.with_values(space.start, self.guesses)
        sizes = space.sizes(centre)
        is_positive = (space.low >= 0) | [p.declared.bounds_on_rates is not None and p.high > 0 for p in space.free]
        points = np.where(is_positive, sizes * _FACTOR**offsets, centre + sizes * offsets * _FACTOR / 10)
        varied = moving & [p.declared.prior_value is None for p in space.free]
        return np.where(varied, np.clip(points, space.low, space.high), base)

    def in_other_valleys(self, points: list[Vector], moving: Mask) -> list[Vector]:
        """Return the points moved to the second guesses of each valley that the parameters declare, if those move."""
        valleys: dict[tuple[str, str], dict[str, float]] = {}
        held = {name for name, moves in zip(self.space.names, moving, strict=True) if not moves}
        for p in self.space.free:
            if p.declared.second_guess is not None:
                valleys.setdefault((p.prefix, p.declared.valley), {})[p.name] = p.declared.second_guess
        reachable = [values for values in valleys.values() if held.isdisjoint(values)]
        return [np.where(moving, self.space.with_values(x, values), x) for values in reachable for x in points]

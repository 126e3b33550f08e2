"""The coordinates in which every optimiser moves: y = arcsinh(x / knee), for each free parameter x.

They are linear in x below the knee and logarithmic above it. The long valleys of a loss are nearly straight in them,
and a parameter can still reach a bound of zero.
"""

from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxsir.calibration.parametrisation.space import ParameterSpace, Vector

_Points = TypeVar("_Points", np.ndarray, Array)


class Coordinates(NamedTuple):
    """The transform, and the bounds of the free parameters after it."""

    knee: Vector
    low: Vector
    high: Vector

    @classmethod
    def of(cls, space: ParameterSpace, reach: Vector | float = np.inf) -> Self:
        """Return the coordinates of a space, with any bound that lies beyond `reach` from zero moved in to there."""
        knee = np.where(space.low >= 0, 0.1, 2.0) * space.scales
        knee = np.where(space.low > 0, np.minimum(knee, space.low), knee)
        low, high = np.arcsinh(np.clip([space.low, space.high], -reach, reach) / knee)
        return cls(knee, low, high)

    @classmethod
    def finite(cls, space: ParameterSpace) -> Self:
        """Return coordinates with finite bounds, at most a thousand times the start's size from zero."""
        return cls.of(space, 1e3 * space.sizes(space.start))

    def from_parameters(self, x: Vector) -> Vector:
        return np.arcsinh(x / self.knee)

    def to_parameters(self, y: _Points) -> _Points:
        """Return the parameters at the coordinates y, whose last axis runs over the parameters."""
        return self.knee * y.__array_namespace__().sinh(y)

    def slopes(self, y: Vector) -> Vector:
        """Return the derivative of each parameter in its coordinate."""
        return self.knee * np.cosh(y)

    def to_unit_cube(self, x: Vector) -> Vector:
        """Return how far each parameter lies from its lower bound toward its upper one. The bounds must be finite."""
        return np.clip((self.from_parameters(x) - self.low) / (self.high - self.low), 0.0, 1.0)

    def from_unit_cube(self, shares: Float[Array, " parameters"]) -> Float[Array, " parameters"]:
        """Return the parameters at a point of the unit cube, which undoes `to_unit_cube`."""
        return self.to_parameters(jnp.asarray(self.low + shares * (self.high - self.low)))

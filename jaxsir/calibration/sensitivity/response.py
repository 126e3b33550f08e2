"""Works out how a fitted model follows small moves of the market when it is fitted again.

A fit solves G(x, m) = 0 for its coordinates x, where G is the gradient of the loss and m is the move. So the first
derivatives of x solve G_x x' = -G_m, and the second one in the spot solves G_x x'' = -G'', where G'' is the second
derivative of G along the straight line in the direction (x', the spot).
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxsir.calibration.sensitivity.minimum import Minimum
from jaxsir.calibration.sensitivity.moves import SIZE, MarketMove, ModelMap
from jaxsir.compiled.programs import program
from jaxsir.compiled.threads import one_blas_thread, side_by_side
from jaxsir.core.progress import progress
from jaxsir.models.base import Model

_SPOT_STEP = 0.01  # as a share of the spot
_MOST_CHANGE = 0.2  # the most that a coordinate may change over that step, as a share of its room
_NARROWING = (
    0.2  # G has no sampling error, so its differences can be this much narrower than those of a simulated price
)


class Refitted(NamedTuple):
    """A model with its tangents. Each array of `tangents` has a first axis of directions before the field's shape."""

    model: Model
    tangents: Model


class Response(NamedTuple):
    """The response of a fitted model to the market."""

    today: Refitted
    """The fitted model, with its derivative in each number of a `MarketMove`."""
    step: float
    """The change of the spot at which `below` and `above` are taken."""
    below: Refitted
    above: Refitted
    """The parameters that a fit finds with the spot `step` higher, with their derivative in the spot.

    The model's own spot stays at today's, so that it crosses no barrier. `below` is the same for a lower spot.
    """


def response_of(minimum: Minimum, spot: float) -> Response:
    """Return how the model at a minimum of the loss follows moves of the market, given today's spot."""
    x, moves = minimum.x, np.eye(SIZE)
    no_move, in_spot = np.zeros(SIZE), moves[0]

    def coordinate_slopes(move: np.ndarray) -> np.ndarray:
        """Return the derivative of the fitted coordinates along one move of the market."""
        found = -minimum.solve(minimum.gradient_slope(x, no_move, np.zeros_like(x), move))
        advance()
        return found

    with progress("Differentiating the calibration", SIZE) as advance, one_blas_thread():
        spot_slope = coordinate_slopes(in_spot)  # this runs first and alone, and compiles for all the moves
        slopes = np.array([spot_slope, *side_by_side(coordinate_slopes, moves[1:])])
        fastest_change = np.max(abs(spot_slope) / minimum.room, initial=0.0)
        step = min(_SPOT_STEP * spot, _MOST_CHANGE / fastest_change if fastest_change else np.inf)
        h = _NARROWING * step
        up, down = (minimum.gradient_slope(x + d * spot_slope, d * in_spot, spot_slope, in_spot) for d in (h, -h))
        curvature = -minimum.solve((up - down) / (2 * h))

    def refitted_at(d: float) -> Refitted:
        """Return the fit at a spot that is d higher, from the coordinates' Taylor series of second order."""
        point = x + d * spot_slope + d**2 / 2 * curvature
        slope = spot_slope + d * curvature
        return _refitted(minimum.parametrisation, point, slope[None], no_move[None])

    today = _refitted(minimum.parametrisation, x, slopes, moves)
    return Response(today, step, below=refitted_at(-step), above=refitted_at(step))


@program
def _refitted(
    parametrisation: ModelMap,
    x: Float[Array, " coordinates"],
    slopes: Float[Array, "directions coordinates"],
    moves: Float[Array, "directions moves"],
) -> Refitted:
    """Return the model at the coordinates x, and its derivatives along pairs of a slope of x and a move."""

    def model(x: Array, move: Array) -> Model:
        return MarketMove.of(move).of_model(parametrisation(x))

    at = x, 0 * moves[0]

    def tangent(slope: Array, move: Array) -> Model:
        return jax.jvp(model, at, (slope, move))[1]

    return Refitted(model(*at), jax.vmap(tangent)(slopes, moves))

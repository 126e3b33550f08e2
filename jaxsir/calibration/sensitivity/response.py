"""How a fitted model follows small moves of the market, as it is fitted again.

A fit solves G(x, m) = 0 for its coordinates x, where G is the gradient of the loss and m is the move. So the first
derivatives of x solve G_x x' = -G_m, and the second one in the spot solves G_x x'' = -G'', where G'' is the second
derivative of G along the straight line in the direction (x', the spot).
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxsir.calibration.sensitivity.minimum import Minimum
from jaxsir.calibration.sensitivity.moves import SIZE, MarketMove
from jaxsir.compiled.programs import program
from jaxsir.compiled.threads import one_blas_thread, side_by_side
from jaxsir.core.progress import progress

_SPOT_STEP = 0.01  # of the spot
_MOST_CHANGE = 0.2  # of a coordinate over that step, as a share of its room
_NARROWING = 0.2  # G has no noise, so its differences can be this much narrower than those of a simulated price


class Refitted(NamedTuple):
    """A model with its tangents. Each array of `tangents` has a first axis of directions before the field's shape."""

    model: Any
    tangents: Any


class Response(NamedTuple):
    """The response of a fitted model to the market."""

    today: Refitted
    """The fitted model, with its derivative in each number of a `MarketMove`."""
    step: float
    below: Refitted
    above: Refitted
    """The parameters that a fit finds with the spot `step` higher, with their derivative in the spot.

    The model's own spot stays at today's, so that it crosses no barrier. `below` is the same for a lower spot.
    """


def response_of(minimum: Minimum, spot: float) -> Response:
    """Return the response of the model at a minimum of the loss."""
    x, moves = minimum.x, np.eye(SIZE)
    no_move, in_spot = np.zeros(SIZE), moves[0]

    def follow(move: np.ndarray) -> np.ndarray:
        found = -minimum.solve(minimum.gradient_slope(x, no_move, np.zeros_like(x), move))
        advance()
        return found

    with progress("Differentiating the calibration", SIZE) as advance, one_blas_thread():
        slopes = np.array([follow(in_spot), *side_by_side(follow, moves[1:])])  # the first compiles for all
        speed = np.max(abs(slopes[0]) / minimum.room, initial=0.0)
        step = min(_SPOT_STEP * spot, _MOST_CHANGE / speed if speed else np.inf)
        h = _NARROWING * step
        up, down = (minimum.gradient_slope(x + d * slopes[0], d * in_spot, slopes[0], in_spot) for d in (h, -h))
        curvature = -minimum.solve((up - down) / (2 * h))

    def beside(d: float) -> Refitted:
        point, slope = x + d * slopes[0] + d**2 / 2 * curvature, slopes[0] + d * curvature
        return _refitted(minimum.chart, point, slope[None], no_move[None])

    return Response(_refitted(minimum.chart, x, slopes, moves), step, beside(-step), beside(step))


@program
def _refitted(
    chart: Any, x: Array, slopes: Float[Array, "directions coordinates"], moves: Float[Array, "directions size"]
) -> Refitted:
    """Return the model at the coordinates x, and its derivatives along pairs of a slope of x and a move."""

    def model(x: Array, move: Array) -> Any:
        return MarketMove.of(move).of_model(chart(x))

    at = x, 0 * moves[0]
    return Refitted(model(*at), jax.vmap(lambda *direction: jax.jvp(model, at, direction)[1])(slopes, moves))

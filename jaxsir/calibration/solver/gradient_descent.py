"""Local minimisation by an optax optimiser, in place of Levenberg-Marquardt."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.special import logit

from jaxsir.calibration.parametrisation.coordinates import Coordinates
from jaxsir.calibration.parametrisation.space import ParameterSpace, Vector
from jaxsir.calibration.residuals.evaluator import Evaluator
from jaxsir.calibration.residuals.objective import Objective
from jaxsir.calibration.solver.point import Point, evaluate
from jaxsir.compiled.programs import program

if TYPE_CHECKING:
    import optax

_PATIENCE = 500  # steps without a gain, after which the descent stops
_MARGIN = 1e-3  # the least share of the box between a start and a bound


class _Descent(NamedTuple):
    """The state of the loop. Both `z` and `best_z` are unbounded coordinates."""

    steps: Array
    idle_steps: Array
    z: Float[Array, " parameters"]
    optimizer_state: "optax.OptState"
    best_loss: Array
    best_z: Float[Array, " parameters"]


def descend(
    optimizer: "optax.GradientTransformation",
    evaluator: Evaluator,
    space: ParameterSpace,
    start: Vector,
    max_steps: int,
) -> Point:
    """Return the best point that an optax optimiser visits on its way from `start`."""
    coordinates = Coordinates.finite(space)
    z = logit(np.clip(coordinates.to_unit_cube(start), _MARGIN, 1 - _MARGIN)) * _stretch(coordinates)
    x = _descend(optimizer, evaluator.objective, coordinates, z, max_steps)
    found = evaluate(evaluator, np.clip(np.asarray(x, dtype=float), space.low, space.high))
    return min(found, evaluate(evaluator, start), key=lambda point: point.loss)


def _stretch(coordinates: Coordinates) -> Vector:
    """Return the scale that gives the logistic map onto the box a slope of 1 in the middle of the box."""
    return (coordinates.high - coordinates.low) / 4


@functools.partial(program, fixed=1)
def _descend(
    optimizer: "optax.GradientTransformation",
    objective: Objective,
    coordinates: Coordinates,
    start: Float[Array, " parameters"],
    max_steps: Array,
) -> Float[Array, " parameters"]:
    """Return the best parameters visited. Optax knows no bounds, so a logistic map keeps its points in the box."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    scale = objective.scale() ** 2

    def parameters(z: Array) -> Array:
        return coordinates.from_unit_cube(jax.nn.sigmoid(z / _stretch(coordinates)))

    def loss(z: Array) -> Array:
        return objective.loss(parameters(z)) / scale  # free of units, so that one learning rate suits any spot

    def step(now: _Descent) -> _Descent:
        """Return the state after one update by the optimiser, with the best point so far."""
        value, gradient = jax.value_and_grad(loss)(now.z)
        updates, state = optimizer.update(
            gradient, now.optimizer_state, now.z, value=value, grad=gradient, value_fn=loss
        )
        idleness = jnp.where(jnp.abs(updates).max() > 1e-9, 1, 100)  # a step that goes nowhere counts as many
        return _Descent(
            steps=now.steps + 1,
            idle_steps=jnp.where(value < now.best_loss * (1 - 1e-9), 0, now.idle_steps + idleness),
            z=optax.apply_updates(now.z, updates),
            optimizer_state=state,
            best_loss=jnp.fmin(value, now.best_loss),
            best_z=jnp.where(value < now.best_loss, now.z, now.best_z),
        )

    def is_running(now: _Descent) -> Array:
        return (now.steps < max_steps) & (now.idle_steps < _PATIENCE) & jnp.isfinite(now.z).all()

    first = _Descent(jnp.array(0), jnp.array(0), start, optimizer.init(start), jnp.array(jnp.inf), start)
    return parameters(lax.while_loop(is_running, step, first).best_z)

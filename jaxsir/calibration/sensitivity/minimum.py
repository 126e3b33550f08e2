"""Differentiates a fit in its quotes, by implicit differentiation of the condition that the loss is stationary."""

import dataclasses
import functools
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array
from jaxtyping import Bool, Float

from jaxsir.calibration.parametrisation.mapping import Parametrisation
from jaxsir.calibration.parametrisation.space import ParameterSpace
from jaxsir.calibration.residuals.losses import Loss
from jaxsir.calibration.residuals.objective import Objective, search_method
from jaxsir.calibration.residuals.problems import CalibrationProblem
from jaxsir.calibration.result.settings import FitSettings
from jaxsir.calibration.sensitivity.moves import SIZE, TERMS, MarketMove, ModelMap, PointAndMove
from jaxsir.calibration.solver.convergence import remaining_gain
from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.core.types import Real, RealLike
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose
from jaxsir.numerics.batches import padding
from jaxsir.pricing.prices import guarded_price


class Minimum(Protocol):
    """The minimum of a fit's loss, which knows how it moves with the quotes."""

    @property
    def x(self) -> Float[np.ndarray, " coordinates"]:
        """Return the coordinates of the minimum."""

    @property
    def parametrisation(self) -> ModelMap:
        """Return the pytree that is called with coordinates and returns a model."""

    @property
    def room(self) -> Float[np.ndarray, " coordinates"]:
        """Return how far each coordinate may move before the model changes greatly or becomes invalid."""

    def gradient_slope(
        self,
        x: Float[np.ndarray, " coordinates"],
        move: Float[np.ndarray, " moves"],
        dx: Float[np.ndarray, " coordinates"],
        dmove: Float[np.ndarray, " moves"],
    ) -> Float[np.ndarray, " coordinates"]:
        """Return the derivative of the loss's gradient along (dx, dmove), at x and the vector of a `MarketMove`."""

    def solve(self, right: Float[np.ndarray, " coordinates"]) -> Float[np.ndarray, " coordinates"]:
        """Return the change of the coordinates that changes the loss's gradient by `right`, to first order."""

    def remaining_gain(self) -> float:
        """Return the share of the loss that one more step of the search would remove."""

    def sensitivities(self) -> dict[str, Float[np.ndarray, " quotes"]]:
        """Return the derivative of each parameter, by name, in the price of each quote."""

    def risk(self, contracts: Contract, quantity: RealLike, method: Method | None) -> Float[np.ndarray, " quotes"]:
        """Return the derivative of a book's value in the price of each quote."""


@dataclasses.dataclass(frozen=True)
class ParametricMinimum:
    """The `Minimum` of a model with few parameters, whose Hessian is formed whole."""

    objective: Objective
    space: ParameterSpace
    is_interior: Bool[np.ndarray, " parameters"]
    """Which free parameters are not at a bound. The others stay where they are."""
    table: pl.DataFrame
    """The quotes, without the objective's padding."""

    @classmethod
    def of(
        cls, problem: CalibrationProblem, parameters: pl.DataFrame, loss: str, settings: FitSettings
    ) -> "ParametricMinimum":
        """Return the minimum at the problem's starting model, given the table of that fit's parameters."""
        status = dict(parameters.select("name", "status").rows())
        fixed = [name for name in status if status[name] == "fixed"]
        space = ParameterSpace(problem.start, fixed, settings.bounds)
        method = settings.method
        for contract in problem.contracts:
            method = choose(space.model, contract, method)
        assert method is not None
        measure = Loss(loss, settings.weights, previous=settings.previous, pull=settings.pull)
        objective = Objective.build(space, problem, search_method(method), measure)
        objective = dataclasses.replace(objective, knee=jax.device_put(np.array(settings.knee)))
        is_interior = np.array([status.get(name) != "at bound" for name in space.names], dtype=bool)
        return cls(objective, space, is_interior, problem.table)

    @property
    def x(self) -> Float[np.ndarray, " parameters"]:
        return self.space.start

    @property
    def parametrisation(self) -> Parametrisation:
        return self.space.parametrisation

    @property
    def room(self) -> Float[np.ndarray, " parameters"]:
        to_bound = np.minimum(self.x - self.space.low, self.space.high - self.x)
        within_bounds = np.where(self.is_interior & (to_bound > 0), 2 * to_bound, np.inf)
        return np.minimum(self.space.sizes(self.x), within_bounds)

    def gradient_slope(
        self,
        x: Float[np.ndarray, " parameters"],
        move: Float[np.ndarray, " moves"],
        dx: Float[np.ndarray, " parameters"],
        dmove: Float[np.ndarray, " moves"],
    ) -> Float[np.ndarray, " parameters"]:
        if not len(x):
            return x
        terms = {name: self.table[name].to_numpy()[padding(len(self.table))] for name in TERMS}
        return np.asarray(_gradient_slope(self.objective, terms, (x, move), (dx, dmove)), dtype=float)

    def solve(self, right: Float[np.ndarray, " parameters"]) -> Float[np.ndarray, " parameters"]:
        return self._inverse_hessian @ right

    @functools.cached_property
    def _inverse_hessian(self) -> Float[np.ndarray, "parameters parameters"]:
        """Return `_inverse` of the loss's Hessian, which is built from `gradient_slope` to save compiling a program."""
        no_move, size = np.zeros(SIZE), len(self.x)
        columns = [self.gradient_slope(self.x, no_move, dx, no_move) for dx in np.eye(size)]
        return self._inverse(np.reshape(columns, (size, size)))

    def remaining_gain(self) -> float:
        residuals, jacobian = self.objective.linearise(self.x)
        return remaining_gain(self.space, self.x, residuals, jacobian * self.is_interior, float(self.objective.scale()))

    @functools.cached_property
    def slopes(self) -> Float[np.ndarray, "parameters quotes"]:
        """Return the derivative of each coordinate in the price of each quote."""
        if not self.is_interior.any():
            return np.zeros((len(self.x), len(self.table)))
        hessian, mixed = (np.asarray(part, dtype=float) for part in _curvatures(self.objective, self.x))
        return -self._inverse(hessian) @ mixed[:, : len(self.table)]

    def _inverse(
        self, hessian: Float[np.ndarray, "parameters parameters"]
    ) -> Float[np.ndarray, "parameters parameters"]:
        """Return the pseudo-inverse of the Hessian among the interior parameters, with zeros for the others."""
        sizes = self.space.sizes(self.x)
        scales = np.outer(sizes, sizes)  # the cutoff of the pseudo-inverse must not depend on the parameters' units
        interior = np.ix_(self.is_interior, self.is_interior)
        inverse = np.zeros_like(hessian)
        inverse[interior] = np.linalg.pinv((hessian * scales)[interior], rcond=1e-13, hermitian=True)
        return inverse * scales

    def sensitivities(self) -> dict[str, Float[np.ndarray, " quotes"]]:
        return dict(zip(self.space.names, self.space.slopes(self.x) @ self.slopes, strict=True))

    def risk(self, contracts: Contract, quantity: RealLike, method: Method | None) -> Float[np.ndarray, " quotes"]:
        method = choose(self.space.model, contracts, method)
        gradient = _book_gradient(self.space.parametrisation, self.x, contracts, quantity, method)
        return np.asarray(gradient, dtype=float) @ self.slopes


@program
def _curvatures(
    objective: Objective, x: Float[Array, " parameters"]
) -> tuple[Float[Array, "parameters parameters"], Float[Array, "parameters padded_quotes"]]:
    """Return the second derivatives of the loss: twice in the parameters, and in a parameter and a quote."""

    def loss(x: Array, target: Array) -> Array:
        return dataclasses.replace(objective, target=target).loss(x)

    def gradients(x: Array) -> tuple[Array, Array]:
        return jax.grad(loss, (0, 1))(x, objective.target)

    hessian, mixed = jax.jacfwd(gradients)(x)
    return hessian, mixed.T


@program
def _gradient_slope(
    objective: Objective, terms: dict[str, Float[Array, " padded_quotes"]], at: PointAndMove, direction: PointAndMove
) -> Float[Array, " parameters"]:
    """Return the derivative of the loss's gradient at `at` along `direction`. `terms` holds the quotes' `TERMS`."""

    def loss(x: Array, vector: Array) -> Array:
        """Return the loss at the parameters x, after the market has moved by the `MarketMove` in `vector`."""
        move = MarketMove.of(vector)
        moved, changes = move.of_quotes(terms, objective.parametrisation.model.spot)
        return dataclasses.replace(
            objective,
            parametrisation=lambda x: move.of_model(objective.parametrisation(x)),  # type: ignore[arg-type]
            contracts=(objective.contracts[0].aged(move.elapsed),),
            market=objective.market and {name: moved[name] for name in objective.market},
            target=objective.target + changes,
        ).loss(x)

    return jax.jvp(jax.grad(loss), at, direction)[1]


@program
def _book_gradient(
    parametrisation: Parametrisation,
    x: Float[Array, " parameters"],
    contracts: Contract,
    quantity: Real,
    method: Method,
) -> Float[Array, " parameters"]:
    """Return the gradient of sum(quantity * price) in the coordinates x of the model, in forward mode."""
    with jax.numpy_rank_promotion("allow"):
        return jax.jacfwd(lambda x: jnp.sum(quantity * guarded_price(parametrisation(x), contracts, method)))(x)

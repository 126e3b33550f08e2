"""How a fit moves with its quotes, by implicit differentiation of the condition that the loss is stationary."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array
from jaxtyping import Bool, Float

from jaxsir._types import Real, RealLike
from jaxsir.calibration.convergence import remaining_gain
from jaxsir.calibration.losses import Loss
from jaxsir.calibration.objective import Objective, search_method
from jaxsir.calibration.parameters import Space
from jaxsir.calibration.problems import Problem
from jaxsir.calibration.settings import FitSettings
from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose
from jaxsir.pricing.prices import guarded_price


class Minimum(Protocol):
    """The minimum of a fit's loss, which knows how it moves with the quotes."""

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
    space: Space
    is_interior: Bool[np.ndarray, " parameters"]
    """Which free parameters are not at a bound. The others stay where they are."""
    count: int
    """The number of quotes, without the objective's padding."""

    @classmethod
    def of(cls, problem: Problem, parameters: pl.DataFrame, loss: str, settings: FitSettings) -> "ParametricMinimum":
        """Return the minimum at the problem's starting model, given the table of that fit's parameters."""
        status = dict(parameters.select("name", "status").rows())
        space = Space(problem.start, [name for name in status if status[name] == "fixed"], settings.bounds)
        method = settings.method
        for contract in problem.contracts:
            method = choose(space.model, contract, method)
        assert method is not None
        measure = Loss(loss, settings.weights, previous=settings.previous, pull=settings.pull)
        objective = Objective.build(space, problem, search_method(method), measure)
        objective = dataclasses.replace(objective, knee=jax.device_put(np.array(settings.knee)))
        is_interior = np.array([status.get(name) != "at bound" for name in space.names], dtype=bool)
        return cls(objective, space, is_interior, len(problem.prices))

    @property
    def x(self) -> Float[np.ndarray, " parameters"]:
        """The coordinates of the minimum."""
        return self.space.start

    def remaining_gain(self) -> float:
        residuals, jacobian = self.objective.linearise(self.x)
        return remaining_gain(self.space, self.x, residuals, jacobian * self.is_interior, float(self.objective.scale()))

    @functools.cached_property
    def slopes(self) -> Float[np.ndarray, "parameters quotes"]:
        """The derivative of each coordinate in the price of each quote."""
        if not self.is_interior.any():
            return np.zeros((len(self.x), self.count))
        hessian, mixed = (np.asarray(part, dtype=float) for part in _curvatures(self.objective, self.x))
        return -self._inverse(hessian) @ mixed[:, : self.count]

    def _inverse(self, hessian: Float[np.ndarray, "parameters parameters"]) -> np.ndarray:
        """Return the pseudo-inverse of the Hessian among the interior parameters, with zeros for the others."""
        sizes, interior = self.space.sizes(self.x), np.ix_(self.is_interior, self.is_interior)
        scales, inverse = np.outer(sizes, sizes), np.zeros_like(hessian)
        inverse[interior] = np.linalg.pinv((hessian * scales)[interior], rcond=1e-13, hermitian=True)
        return inverse * scales

    def sensitivities(self) -> dict[str, np.ndarray]:
        return dict(zip(self.space.names, self.space.slopes(self.x) @ self.slopes, strict=True))

    def risk(self, contracts: Contract, quantity: RealLike, method: Method | None) -> np.ndarray:
        method = choose(self.space.model, contracts, method)
        gradient = _book_gradient(self.space.chart, self.x, contracts, quantity, method)
        return np.asarray(gradient, dtype=float) @ self.slopes


@program
def _curvatures(objective: Objective, x: Array) -> tuple[Array, Array]:
    """Return the second derivatives of the loss: twice in the parameters, and in a parameter and a quote."""

    def gradients(x: Array) -> tuple[Array, Array]:
        return jax.grad(lambda x, target: dataclasses.replace(objective, target=target).loss(x), (0, 1))(
            x, objective.target
        )

    hessian, mixed = jax.jacfwd(gradients)(x)
    return hessian, mixed.T


@program
def _book_gradient(chart: Any, x: Array, contracts: Contract, quantity: Real, method: Method) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return jax.jacfwd(lambda x: jnp.sum(quantity * guarded_price(chart(x), contracts, method)))(x)

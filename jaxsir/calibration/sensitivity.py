"""How a fit moves with its quotes, by implicit differentiation of the condition that the loss is stationary."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir._types import Real, RealLike
from jaxsir.calibration.objective import Objective
from jaxsir.calibration.parameters import Space
from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose
from jaxsir.pricing.prices import guarded_price


class Solved(Protocol):
    """What a fit keeps in order to answer for its quotes."""

    def sensitivities(self) -> dict[str, np.ndarray]:
        """d parameter / d price, by the name of the parameter."""

    def risk(self, contracts: Contract, quantity: RealLike, method: Method | None) -> np.ndarray:
        """d (value of the book) / d price."""


@dataclasses.dataclass(frozen=True)
class Solution:
    objective: Objective
    space: Space
    x: np.ndarray
    count: int

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """d x/d price, of shape (parameters, quotes). A parameter at a bound stays there."""
        inner, sizes = ~self.space.at_bound(self.x), self.space.sizes(self.x)
        slopes = np.zeros((len(self.x), self.count))
        if inner.any():
            hessian, mixed = (np.asarray(part, dtype=float) for part in _curvatures(self.objective, self.x))
            inverse = np.linalg.pinv(
                (hessian * np.outer(sizes, sizes))[np.ix_(inner, inner)], rcond=1e-13, hermitian=True
            )
            slopes[inner] = -sizes[inner, None] * (inverse @ (sizes[:, None] * mixed[:, : self.count])[inner])
        return slopes

    def sensitivities(self) -> dict[str, np.ndarray]:
        return dict(zip(self.space.names, self.space.slopes(self.x) @ self.slopes, strict=True))

    def risk(self, contracts: Contract, quantity: RealLike, method: Method | None) -> np.ndarray:
        method = choose(self.space.model, contracts, method)
        return (
            np.asarray(_book_gradient(self.space.chart, self.x, contracts, quantity, method), dtype=float) @ self.slopes
        )


@program
def _curvatures(objective: Objective, x: Array) -> tuple[Array, Array]:
    """The second derivatives of the loss: twice in the parameters, and in a parameter and a quote."""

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

"""The residuals that a fit makes small, as a compiled function of the free parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir._fields import Real
from jaxsir.calibration.parameters import Chart, Space
from jaxsir.calibration.problems import Problem
from jaxsir.contracts.base import Contract
from jaxsir.methods.base import Method
from jaxsir.numerics.batches import padding
from jaxsir.pricing.prices import guarded_price


class Objective(eqx.Module):
    """Quotes are padded, with weight zero, to one of a few lengths, so that other chains reuse the program."""

    chart: Chart
    contracts: tuple[Contract, ...]
    method: Method
    target: Real
    weights: Real

    @classmethod
    def build(cls, space: Space, problem: Problem, method: Method) -> "Objective":
        count = len(problem.prices)
        index, contracts = np.arange(count), problem.contracts
        if len(contracts) == 1:
            index = padding(count)
            contracts = jax.tree.map(lambda x: np.broadcast_to(x, (count,))[index], contracts)
        weights = problem.weights[index] * (np.arange(len(index)) < count) / np.sqrt(count)
        return jax.device_put(cls(space.chart, contracts, method, problem.prices[index], weights))

    def residuals(self, x: Array) -> Array:
        """Their sum of squares is the loss."""
        model = self.chart(x)
        prices = jnp.concatenate([guarded_price(model, contract, self.method) for contract in self.contracts])
        return self.weights * (prices - self.target)

    def loss(self, x: Array) -> Array:
        return jnp.sum(self.residuals(x) ** 2)

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian. The residuals are NaN wherever either cannot be computed."""
        jacobian, residuals = (np.asarray(part, dtype=float) for part in _linearise(self, x))
        return (residuals if np.isfinite(jacobian).all() else np.full_like(residuals, np.nan)), jacobian


@jax.jit
def _linearise(objective: Objective, x: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (objective.residuals(x),) * 2, has_aux=True)(x)

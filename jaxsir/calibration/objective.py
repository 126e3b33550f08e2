"""The residuals that a fit makes small, as a compiled function of the free parameters."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir._fields import Real
from jaxsir.calibration.losses import Loss, option_vols
from jaxsir.calibration.parameters import Chart, Space
from jaxsir.calibration.problems import Problem
from jaxsir.contracts.base import Contract
from jaxsir.methods.base import Method
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.numerics.batches import padding
from jaxsir.pricing.prices import guarded_price, price
from jaxsir.pricing.rate_vols import normal_vol


class Objective(eqx.Module):
    """Quotes, with weight zero, and curves are padded to one of a few lengths, so other chains reuse the program."""

    chart: Chart
    contracts: tuple[Any, ...]
    method: Method
    market: Any
    """What turns prices into volatilities: the terms of options on a stock, or the curve for those on rates."""
    target: Real
    weights: Real
    previous: Real
    pull: Real
    knee: Real
    """The residual beyond which the loss grows linearly and not as a square. Infinite unless the loss is robust."""
    unit: str = eqx.field(static=True)

    @classmethod
    def build(cls, space: Space, problem: Problem, method: Method, loss: Loss) -> "Objective":
        contracts, index = padded_contracts(problem.contracts)
        weights = loss.scales(problem)[index] * (np.arange(len(index)) < len(problem.prices))
        market = (
            jax.tree.map(lambda x: x[index], problem.market) if isinstance(problem.market, dict) else problem.market
        )
        chart = dataclasses.replace(space.chart, model=padded_curves(space.chart.model))
        data = (
            market if loss.name == "vol" else None,
            problem.prices[index],
            weights,
            *loss.anchor(space),
            np.array(np.inf),
        )
        return jax.device_put(cls(chart, contracts, method, *data, "price" if loss.name == "spread" else loss.name))

    def measure(self, prices: Array) -> Array:
        """Prices in the unit of the loss."""
        if self.unit != "vol":
            return prices / self.target if self.unit == "relative" else prices
        if isinstance(self.market, dict):
            return option_vols(prices, self.market)
        parts = jnp.split(prices, np.cumsum([contract.shape[0] for contract in self.contracts])[:-1])
        return jnp.concatenate([normal_vol(x, self.market, c) for x, c in zip(parts, self.contracts, strict=True)])

    def residuals(self, x: Array) -> Array:
        """One for each quote, then one for each parameter. Their sum of squares is the loss."""
        model = self.chart(x)
        prices = jnp.concatenate([guarded_price(model, contract, self.method) for contract in self.contracts])
        errors = self.weights * (self.measure(prices) - self.measure(self.target))
        softened = errors * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (errors / self.knee) ** 2)))
        return jnp.concatenate([softened, self.pull * (x - self.previous)])

    def loss(self, x: Array) -> Array:
        return jnp.sum(self.residuals(x) ** 2)

    @jax.jit
    def scale(self) -> Array:
        """The size of a typical quote, in the unit of the residuals."""
        return jnp.linalg.norm(self.weights * self.measure(self.target))

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian. The residuals are NaN wherever either cannot be computed."""
        jacobian, residuals = (np.asarray(part, dtype=float) for part in _linearise(self, x))
        return (residuals if np.isfinite(jacobian).all() else np.full_like(residuals, np.nan)), jacobian


@jax.jit
def _linearise(objective: Objective, x: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (objective.residuals(x),) * 2, has_aux=True)(x)


def padded_contracts(contracts: tuple[Contract, ...]) -> tuple[tuple[Contract, ...], np.ndarray]:
    count = sum(contract.shape[0] for contract in contracts)
    if len(contracts) > 1:
        return contracts, np.arange(count)
    return jax.tree.map(lambda x: np.broadcast_to(x, (count,))[padding(count)], contracts), padding(count)


def padded_curves(model: Any) -> Any:
    """An equal model: a curve is constant after its last node, so more nodes there change nothing."""

    def pad(curve: Any) -> Any:
        if not isinstance(curve, ZeroCurve):
            return curve
        index = padding(len(curve.times))
        return ZeroCurve(
            times=np.asarray(curve.times)[index] + np.arange(len(index)) - index, rates=np.asarray(curve.rates)[index]
        )

    return jax.tree.map(pad, model, is_leaf=lambda node: isinstance(node, ZeroCurve))


def padded_prices(model: Any, contracts: tuple[Contract, ...], method: Method | None) -> np.ndarray:
    """`price`, at shapes that other chains share."""
    prices = [price(padded_curves(model), contract, method) for contract in padded_contracts(contracts)[0]]
    return np.concatenate(prices, dtype=float)[: sum(contract.shape[0] for contract in contracts)]

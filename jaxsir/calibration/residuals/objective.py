"""The residuals that a fit makes small, as a compiled function of the free parameters."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxsir.calibration.parametrisation.mapping import Parametrisation, padded_nodes
from jaxsir.calibration.parametrisation.space import ParameterSpace
from jaxsir.calibration.residuals.losses import Loss, option_vols
from jaxsir.calibration.residuals.problems import CalibrationProblem
from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.contracts.stock import European
from jaxsir.core.types import RealField
from jaxsir.methods.base import Method
from jaxsir.methods.fourier import Fourier, LooseFourier
from jaxsir.models.base import Model
from jaxsir.numerics.batches import padding
from jaxsir.pricing.prices import guarded_price, price, price_program
from jaxsir.pricing.rate_vols import normal_vol

# A clock that is off by a factor of e throughout costs as much as errors of this share of every quote.
_STIFFNESS = 1e-3
_SEARCH_NODES = 2**15  # a trial step that needs more than this is refused, instead of taking seconds


class Objective(eqx.Module):
    """Quotes, with weight zero, and curves are padded to one of a few lengths, so other chains reuse the program."""

    chart: Parametrisation
    contracts: tuple[Any, ...]
    method: Method
    market: Any
    """What turns prices into volatilities: the terms of options on a stock, or the curve for those on rates."""
    target: RealField
    weights: RealField
    previous: RealField
    pull: RealField
    rest: RealField
    stiffness: RealField
    """How strongly the logarithm of each parameter is pulled toward that of `rest`."""
    knee: RealField
    """The residual beyond which the loss grows linearly and not as a square. Infinite unless the loss is robust."""
    unit: str = eqx.field(static=True)

    @classmethod
    def build(cls, space: ParameterSpace, problem: CalibrationProblem, method: Method, loss: Loss) -> "Objective":
        contracts, index = padded_contracts(problem.contracts)
        weights = loss.scales(problem)[index] * (np.arange(len(index)) < len(problem.prices))
        market = (
            jax.tree.map(lambda x: x[index], problem.market) if isinstance(problem.market, dict) else problem.market
        )
        chart = space.chart.padded()
        resting = np.array([p.declared.rests_at or 0.0 for p in space.free])
        stiffness = _STIFFNESS * (resting > 0) / math.sqrt(np.count_nonzero(resting) or 1)
        previous, pull, rest, stiffness = (
            np.pad(x, (0, chart.width - len(x))) for x in (*loss.anchor(space), resting, stiffness)
        )
        target = problem.prices[index]
        volatilities = problem.table["implied_vol"].to_numpy()[index] if stiffness.any() else 0.0
        sizes = {"vol": volatilities, "relative": 1.0}.get(loss.unit, target)
        objective = cls(
            chart=chart,
            contracts=contracts,
            method=method,
            market=market if loss.unit == "vol" else None,
            target=target,
            weights=weights,
            previous=previous,
            pull=pull,
            rest=rest,
            stiffness=stiffness * np.linalg.norm(weights * sizes),
            knee=np.array(np.inf),
            unit=loss.unit,
        )
        return jax.device_put(objective)

    def measure(self, prices: Array) -> Array:
        """Prices in the unit of the loss."""
        if self.unit != "vol":
            return prices / self.target if self.unit == "relative" else prices
        if isinstance(self.market, dict):
            return option_vols(prices, self.market)
        parts = jnp.split(prices, np.cumsum([contract.shape[0] for contract in self.contracts])[:-1])
        return jnp.concatenate([normal_vol(x, self.market, c) for x, c in zip(parts, self.contracts, strict=True)])

    def residuals(self, x: Array) -> Array:
        """One for each quote, one for each parameter's `pull`, and one for its `rest`. The loss is their squares."""
        return self.residuals_and_prices(x)[0]

    def residuals_and_prices(self, x: Array) -> tuple[Array, Array]:
        model = self.chart(x)
        prices = jnp.concatenate([guarded_price(model, contract, self.method) for contract in self.contracts])
        errors = self.weights * (self.measure(prices) - self.measure(self.target))
        softened = errors * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (errors / self.knee) ** 2)))
        previous, pull, rest, stiffness = (y[: len(x)] for y in (self.previous, self.pull, self.rest, self.stiffness))
        ratio = jnp.where(stiffness > 0, x, 1.0) / jnp.where(stiffness > 0, rest, 1.0)
        return jnp.concatenate([softened, pull * (x - previous), stiffness * jnp.log(ratio)]), prices

    def loss(self, x: Array) -> Array:
        return jnp.sum(self.residuals(x) ** 2)

    @program
    def scale(self) -> Array:
        """The size of a typical quote, in the unit of the residuals."""
        return jnp.linalg.norm(self.weights * self.measure(self.target))

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian. The point is padded too, so that clocks of many lengths share a program."""
        count, size, width = len(self.weights), len(x), len(self.pull)
        jacobian, residuals, _ = self._evaluated(x)
        rows = np.r_[: count + size, count + width : count + width + size]
        return residuals[rows].astype(float), jacobian[rows, :size].astype(float)

    def prices(self, x: np.ndarray) -> np.ndarray:
        return self._evaluated(x)[2].astype(float)

    def _evaluated(self, x: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(y) for y in _linearise(self, np.concatenate([x, np.zeros(len(self.pull) - len(x))]))]

    def block(self, rows: Int[np.ndarray, " rows"], size: int) -> "Objective":
        """Return the objective of these quotes, padded to that size with weight zero. It needs a single contract."""
        index, is_real = np.pad(rows, (0, size - len(rows)), mode="edge"), np.arange(size) < len(rows)

        def selected(tree: Any) -> Any:
            return jax.tree.map(lambda x: np.asarray(x)[index], tree)

        (contract,), target, weights = selected((self.contracts, self.target, self.weights))
        if isinstance(contract, European):  # Expired options cost next to nothing.
            contract = contract.aged(np.where(is_real, 0.0, contract.expiry))
        market = selected(self.market) if isinstance(self.market, dict) else self.market
        changes = {"contracts": (contract,), "market": market, "target": target, "weights": is_real * weights}
        return jax.device_put(dataclasses.replace(self, **changes))


@program
def _linearise(objective: Objective, x: Array) -> tuple[Array, Array, Array]:
    """The Jacobian, the residuals and the prices."""

    def residuals(x: Array) -> tuple[Array, tuple[Array, Array]]:
        both = objective.residuals_and_prices(x)
        return both[0], both

    jacobian, both = jax.jacfwd(residuals, has_aux=True)(x)
    return jacobian, *both


def search_method(method: Method) -> Method:
    """Return the method as an `Objective` uses it, with a limit on the work of one evaluation."""
    return LooseFourier.of(method, _SEARCH_NODES) if isinstance(method, Fourier) else method


def padded_contracts(contracts: tuple[Contract, ...]) -> tuple[tuple[Contract, ...], np.ndarray]:
    count = sum(contract.shape[0] for contract in contracts)
    if len(contracts) > 1:
        return contracts, np.arange(count)
    return jax.tree.map(lambda x: np.broadcast_to(x, (count,))[padding(count)], contracts), padding(count)


def padded_prices(model: Model, contracts: tuple[Contract, ...], method: Method | None) -> np.ndarray:
    """`price`, at shapes that other chains share."""
    prices = [price(padded_nodes(model), contract, method) for contract in padded_contracts(contracts)[0]]
    return np.concatenate(prices, dtype=float)[: sum(contract.shape[0] for contract in contracts)]


def checked_prices(model: Model, contracts: tuple[Contract, ...], method: Method) -> tuple[np.ndarray, int]:
    """The same without a warning, and how many of them the method cannot vouch for."""
    results = [price_program(padded_nodes(model), contract, method) for contract in padded_contracts(contracts)[0]]
    flags = [np.broadcast_to(False if unreliable is None else unreliable, value.shape) for value, unreliable in results]
    count = sum(contract.shape[0] for contract in contracts)
    prices = np.concatenate([checked.result for checked in results], dtype=float)
    return prices[:count], int((np.concatenate(flags) | ~np.isfinite(prices))[:count].sum())

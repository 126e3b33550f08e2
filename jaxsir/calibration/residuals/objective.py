"""The residuals that a fit makes small, as a compiled function of the free parameters."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxsir.calibration.parametrisation.mapping import Parametrisation, padded_nodes
from jaxsir.calibration.parametrisation.space import ParameterSpace, Vector
from jaxsir.calibration.residuals.losses import Loss, option_vols
from jaxsir.calibration.residuals.problems import CalibrationProblem
from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.contracts.stock import European
from jaxsir.core.types import NumpyOrJaxArray, RealField
from jaxsir.methods.base import Method
from jaxsir.methods.fourier import Fourier, LooseFourier
from jaxsir.models.base import Model
from jaxsir.numerics.batches import padding
from jaxsir.pricing.prices import guarded_price, price, price_program
from jaxsir.pricing.rate_vols import normal_vol

# A clock that is off by a factor of e throughout costs as much as errors of this share of every quote.
_STIFFNESS = 1e-3
_SEARCH_NODES = 2**15  # A trial step that needs more Fourier nodes is refused, instead of taking seconds.


class Objective(eqx.Module):
    """The residuals of a fit as a pytree, which compiled programs take as an argument.

    Curves and quotes are padded to one of a few lengths, so that other chains reuse the program. The quotes that are
    padding have weight zero.
    """

    parametrisation: Parametrisation
    contracts: tuple[Any, ...]
    method: Method
    market: PyTree
    """What turns prices into volatilities: the terms of options on a stock, or the curve for those on rates."""
    target: RealField
    """The market's price of each quote."""
    weights: RealField
    """The factor on each quote's error."""
    previous: RealField
    pull: RealField
    """How strongly each parameter is pulled toward its value in `previous`."""
    rest: RealField
    """The prior value of each parameter, or zero if it has none."""
    stiffness: RealField
    """How strongly the logarithm of each parameter is pulled toward that of `rest`."""
    knee: RealField
    """The residual beyond which the loss grows linearly and not as a square. Infinite unless the loss is robust."""
    unit: str = eqx.field(static=True)

    @classmethod
    def build(cls, space: ParameterSpace, problem: CalibrationProblem, method: Method, loss: Loss) -> "Objective":
        """Return the padded objective of a problem under a loss, on the device."""
        contracts, index = padded_contracts(problem.contracts)
        weights = loss.scales(problem)[index] * (np.arange(len(index)) < len(problem.prices))
        market = (
            jax.tree.map(lambda x: x[index], problem.market) if isinstance(problem.market, dict) else problem.market
        )
        parametrisation = space.parametrisation.padded()
        resting = np.array([p.declared.prior_value or 0.0 for p in space.free])
        stiffness = _STIFFNESS * (resting > 0) / math.sqrt(np.count_nonzero(resting) or 1)
        previous, pull, rest, stiffness = (
            np.pad(x, (0, parametrisation.width - len(x))) for x in (*loss.anchor(space), resting, stiffness)
        )
        target = problem.prices[index]
        volatilities = problem.table["implied_vol"].to_numpy()[index] if stiffness.any() else 0.0
        sizes = {"vol": volatilities, "relative": 1.0}.get(loss.unit, target)
        objective = cls(
            parametrisation=parametrisation,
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

    def measure(self, prices: Float[Array, " quotes"]) -> Float[Array, " quotes"]:
        """Return the prices in the unit of the loss."""
        if self.unit != "vol":
            return prices / self.target if self.unit == "relative" else prices
        if isinstance(self.market, dict):
            return option_vols(prices, self.market)
        parts = jnp.split(prices, np.cumsum([contract.shape[0] for contract in self.contracts])[:-1])
        return jnp.concatenate([normal_vol(x, self.market, c) for x, c in zip(parts, self.contracts, strict=True)])

    def residuals(self, x: Float[Array, " parameters"]) -> Float[Array, " residuals"]:
        """Return one residual for each quote, then one for each parameter's `pull`, then one for each `rest`."""
        return self.residuals_and_prices(x)[0]

    def residuals_and_prices(
        self, x: Float[Array, " parameters"]
    ) -> tuple[Float[Array, " residuals"], Float[Array, " quotes"]]:
        """Return the `residuals` at the point x, and the model's prices of the quotes."""
        model = self.parametrisation(x)
        prices = jnp.concatenate([guarded_price(model, contract, self.method) for contract in self.contracts])
        errors = self.weights * (self.measure(prices) - self.measure(self.target))
        softened = errors * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (errors / self.knee) ** 2)))
        previous, pull, rest, stiffness = (y[: len(x)] for y in (self.previous, self.pull, self.rest, self.stiffness))
        ratio = jnp.where(stiffness > 0, x, 1.0) / jnp.where(stiffness > 0, rest, 1.0)
        return jnp.concatenate([softened, pull * (x - previous), stiffness * jnp.log(ratio)]), prices

    def loss(self, x: Float[Array, " parameters"]) -> Float[Array, ""]:
        """Return the sum of the squared residuals at the point x."""
        return jnp.sum(self.residuals(x) ** 2)

    @program
    def scale(self) -> Float[Array, ""]:
        """Return the size of a typical quote, in the unit of the residuals."""
        return jnp.linalg.norm(self.weights * self.measure(self.target))

    def linearise(self, x: Vector) -> tuple[Float[np.ndarray, " residuals"], Float[np.ndarray, "residuals parameters"]]:
        """Return the residuals at the point x, and their Jacobian.

        The point is padded for the evaluation, so that clocks of many lengths share a program.
        """
        count, size, width = len(self.weights), len(x), len(self.pull)
        jacobian, residuals, _ = self._evaluated(x)
        rows = np.r_[: count + size, count + width : count + width + size]
        return residuals[rows].astype(float), jacobian[rows, :size].astype(float)

    def prices(self, x: Vector) -> Float[np.ndarray, " quotes"]:
        """Return the model's prices of the quotes at the point x, padding included."""
        return self._evaluated(x)[2].astype(float)

    def _evaluated(self, x: Vector) -> list[np.ndarray]:
        """Return the Jacobian, the residuals and the prices at the point x, all still padded."""
        padded_x = np.concatenate([x, np.zeros(len(self.pull) - len(x))])
        return [np.asarray(y) for y in _linearise(self, padded_x)]

    def block(self, rows: Int[np.ndarray, " rows"], size: int) -> "Objective":
        """Return the objective of these quotes, padded to that size with weight zero. It needs a single contract."""
        index, is_real = np.pad(rows, (0, size - len(rows)), mode="edge"), np.arange(size) < len(rows)

        def selected(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda x: np.asarray(x)[index], tree)

        (contract,), target, weights = selected((self.contracts, self.target, self.weights))
        if isinstance(contract, European):  # Expired options cost next to nothing.
            elapsed: NumpyOrJaxArray = np.where(is_real, 0.0, contract.expiry)  # It stays a NumPy array, on the host.
            contract = contract.aged(elapsed)
        market = selected(self.market) if isinstance(self.market, dict) else self.market
        changes = {"contracts": (contract,), "market": market, "target": target, "weights": is_real * weights}
        return jax.device_put(dataclasses.replace(self, **changes))


@program
def _linearise(
    objective: Objective, x: Float[Array, " parameters"]
) -> tuple[Float[Array, "residuals parameters"], Float[Array, " residuals"], Float[Array, " quotes"]]:
    """Return the Jacobian of the residuals, the residuals and the prices, at the padded point x."""

    def residuals(x: Array) -> tuple[Array, tuple[Array, Array]]:
        both = objective.residuals_and_prices(x)
        return both[0], both

    jacobian, both = jax.jacfwd(residuals, has_aux=True)(x)
    return jacobian, *both


def search_method(method: Method) -> Method:
    """Return the method as an `Objective` uses it, with a limit on the work of one evaluation."""
    return LooseFourier.of(method, _SEARCH_NODES) if isinstance(method, Fourier) else method


def padded_contracts(contracts: tuple[Contract, ...]) -> tuple[tuple[Contract, ...], Int[np.ndarray, " padded"]]:
    """Return the contracts padded to one of a few lengths, and the index of the quote in each place.

    Only a single batch of contracts is padded. Several are returned as they are.
    """
    count = sum(contract.shape[0] for contract in contracts)
    if len(contracts) > 1:
        return contracts, np.arange(count)
    index = padding(count)
    return jax.tree.map(lambda x: np.broadcast_to(x, (count,))[index], contracts), index


def padded_prices(model: Model, contracts: tuple[Contract, ...], method: Method | None) -> Float[np.ndarray, " quotes"]:
    """Return the prices of all the contracts, computed at padded shapes that other chains share."""
    prices = [price(padded_nodes(model), contract, method) for contract in padded_contracts(contracts)[0]]
    return np.concatenate(prices, dtype=float)[: sum(contract.shape[0] for contract in contracts)]


def checked_prices(
    model: Model, contracts: tuple[Contract, ...], method: Method
) -> tuple[Float[np.ndarray, " quotes"], int]:
    """Return the prices of `padded_prices` without a warning, and how many are unreliable or not finite."""
    results = [price_program(padded_nodes(model), contract, method) for contract in padded_contracts(contracts)[0]]
    flags = [np.broadcast_to(False if unreliable is None else unreliable, value.shape) for value, unreliable in results]
    count = sum(contract.shape[0] for contract in contracts)
    prices = np.concatenate([checked.result for checked in results], dtype=float)
    return prices[:count], int((np.concatenate(flags) | ~np.isfinite(prices))[:count].sum())

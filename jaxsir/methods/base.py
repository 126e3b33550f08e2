"""What every pricing method offers."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir._fields import Real
from jaxsir.contracts.base import Contract
from jaxsir.contracts.bonds import ZeroBond
from jaxsir.contracts.stock import TerminalClaim
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel


class Estimate(NamedTuple):
    """A price and the size of its numerical error, in the same units and of the same shape."""

    value: Array
    error: Array


class Method(eqx.Module):
    converges: ClassVar[bool] = True
    """False for an approximation, which is never chosen by default."""

    remedy: ClassVar[str] = "Check the inputs for extreme values."
    """What to do when the method gives NaN for valid input."""

    @abc.abstractmethod
    def obstacle(self, model: Model, contract: Contract) -> str | None:
        """Why the method cannot price this, or None if it can."""

    @abc.abstractmethod
    def estimate(self, model: Any, contract: Any) -> Estimate:
        """The price and its error, broadcastable to the shape of model and contract. Needs no `obstacle`."""

    def price(self, model: Any, contract: Any) -> Array:
        return self.estimate(model, contract).value


class VanillaMethod(Method):
    """A method that prices European options, and so every claim that they and bonds replicate."""

    @abc.abstractmethod
    def model_obstacle(self, model: EquityModel) -> str | None:
        """Why the method cannot price a European option under this model, or None if it can."""

    @abc.abstractmethod
    def european(self, model: Any, strike: Real, expiry: Real, call: Any) -> Estimate: ...

    def obstacle(self, model: Model, contract: Contract) -> str | None:
        if isinstance(contract, ZeroBond):
            return None
        if isinstance(contract, TerminalClaim) and isinstance(model, EquityModel):
            return self.model_obstacle(model)
        return f"it does not price a {type(contract).__name__}"

    def estimate(self, model: Any, contract: Any) -> Estimate:
        if isinstance(contract, ZeroBond):
            return exact(jnp.exp(model.log_discount(contract.maturity)))
        strike, call, options, bonds = contract.replica()
        value, error = self.european(model, strike, contract.expiry, call)
        return Estimate(options * value + bonds * jnp.exp(model.log_discount(contract.expiry)), abs(options) * error)


def exact(value: Array) -> Estimate:
    return Estimate(value, jnp.zeros_like(value))

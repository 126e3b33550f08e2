"""What every pricing method offers."""

import abc
import numbers
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir._types import Flag, Real
from jaxsir.contracts.base import Contract
from jaxsir.contracts.bonds import ZeroBond
from jaxsir.contracts.paths import PathPayoff
from jaxsir.contracts.stock import ForwardStart, StockContract, TerminalClaim
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.cumulant import Cumulant

PROXY_REMEDY = "The proxy for E sqrt(r) does not exist for all parameters; sqrt_mean='exact' does."
_DOUBTFUL = 1e-4


class Estimate(NamedTuple):
    """A price and the size of its numerical error, in the same units and of the same shape.

    Attributes:
        value: the price.
        error: a bound, an estimate or a standard error, as the method's page says.

    Examples:
        >>> import jaxsir as js
        >>> model = js.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7, rates=0.05)
        >>> value, error = js.estimate(model, js.European(strike=100.0, expiry=1.0))
        >>> print(f"{value:.4f}", error < 1e-9)
        10.3619 True
    """

    value: Array
    error: Array


class Verdict(NamedTuple):
    """A result, and where its method cannot vouch for it."""

    result: Any
    doubtful: Array | None = None
    """Flags that broadcast to the shape of the prices. None from a method that never has doubts."""


class Method(eqx.Module):
    converges: ClassVar[bool] = True
    """False for an approximation, which is never chosen by default."""

    smooth_in_correlation: ClassVar[bool] = True
    """False if the price jumps at rho_sr = 0."""

    needs_float64: ClassVar[bool] = False

    is_costly: ClassVar[bool] = False
    """True if each further contract of a book may take a grid or a simulation of its own."""

    remedy: ClassVar[str] = "Check the inputs for extreme values."
    """What to do when the method gives NaN for valid input."""

    doubt: ClassVar[str] = ""
    """Why a price can be doubtful, and what to do then."""

    represents: ClassVar[frozenset[Part]] = frozenset()
    """The parts of a model that it prices rightly. It refuses a model with any other."""

    def obstacle(self, model: Model, contract: Contract) -> str | None:
        """Why the method cannot price this, or None if it can."""
        on_stock = isinstance(contract, StockContract | PathPayoff)
        return unrepresented(model, self.represents, on_stock) or self.contract_obstacle(model, contract)

    @abc.abstractmethod
    def contract_obstacle(self, model: Model, contract: Contract) -> str | None:
        """The same, for a model all of whose parts it represents."""

    @abc.abstractmethod
    def estimate(self, model: Model, contract: Contract) -> Estimate:
        """The price and its error, broadcastable to the shape of model and contract. Needs no `obstacle`."""

    def price(self, model: Model, contract: Contract) -> Array:
        return self.estimate(model, contract).value

    def judged_price(self, model: Model, contract: Contract) -> Verdict:
        """`price`, doubtful where it may be much further off than the method's settings suggest."""
        return Verdict(self.price(model, contract))

    def judged_estimate(self, model: Model, contract: Contract) -> Verdict:
        """`estimate`, doubtful where its error may be too small."""
        return Verdict(self.estimate(model, contract))

    def judged_for_greeks(self, model: Model, contract: Contract) -> Verdict:
        """`judged_price`, doubtful also where its derivatives are."""
        return self.judged_price(model, contract)


class Claims(NamedTuple):
    """An option as the right to exchange two claims, with their values today."""

    asset: Array
    strike: Array
    call: Flag
    life: Real
    """The time from the setting of the strike to the expiry."""
    start: Real | None = None
    """When the strike is set, if not today."""

    def cumulant(self, model: EquityModel) -> Cumulant:
        """Of the logarithm of the ratio of the two claims at expiry, over their ratio today."""
        return model.cumulant(self.life) if self.start is None else model.forward_law(self.start, self.life)[1]


class VanillaMethod(Method):
    """A method that prices an exchange of two claims, and so every contract that those and bonds replicate."""

    @abc.abstractmethod
    def model_obstacle(self, model: EquityModel, starts_later: bool) -> str | None:
        """Why the method cannot price an option under this model, or None if it can."""

    @abc.abstractmethod
    def option(self, model: EquityModel, claims: Claims, check: bool) -> Estimate:
        """Without `check` the error is only what comes for free. A method with a `doubt` judges its price by that."""

    def contract_obstacle(self, model: Model, contract: Contract) -> str | None:
        if isinstance(contract, ZeroBond):
            known = model.short_rate.dynamics.has_bond_formula or model.short_rate.dynamics is not model.short_rate
            return None if known else "the bond has no closed form"
        if not isinstance(contract, TerminalClaim | ForwardStart) or not isinstance(model, EquityModel):
            return f"it does not price {contract.label}"
        if isinstance(contract, ForwardStart) and not model.has_forward_law:
            return f"the {'stock' if model.has_custom_law else 'rate model'} has no formula for a later start"
        return self.model_obstacle(model, isinstance(contract, ForwardStart))

    def price(self, model: Model, contract: Contract) -> Array:
        return self._value(model, contract, check=False).value

    def estimate(self, model: Model, contract: Contract) -> Estimate:
        return self._value(model, contract, check=True)

    def judged_price(self, model: Any, contract: Contract) -> Verdict:
        if not self.doubt or isinstance(contract, ZeroBond):
            return super().judged_price(model, contract)
        value, error = self._value(model, contract, check=False)
        return Verdict(value, error > _DOUBTFUL * jnp.maximum(model.spot, value))

    def _value(self, model: Any, contract: Any, check: bool) -> Estimate:
        if isinstance(contract, ZeroBond):
            return exact(jnp.exp(model.log_discount(contract.maturity)))
        expiry = contract.expiry
        asset, log_bond = model.prepaid_forward(expiry), model.log_discount(expiry)
        if isinstance(contract, ForwardStart):
            start = contract.start
            log_bond += model.forward_law(start, expiry - start)[0] - model.log_discount(start)
            strike = contract.moneyness * model.prepaid_forward(start) * jnp.exp(log_bond)
            return self.option(model, Claims(asset, strike, contract.call, expiry - start, start), check)
        strike, call, options, bonds, shares = contract.replica()
        value, error = self.option(model, Claims(asset, strike * jnp.exp(log_bond), call, expiry), check)
        return Estimate(options * value + bonds * jnp.exp(log_bond) + shares * asset, abs(options) * error)


def unrepresented(model: Model, represents: frozenset[Part], on_stock: bool = True) -> str | None:
    """The parts of a model that are not among these, as an obstacle. Contracts on rates see nothing of the stock."""
    others = model.parts - represents
    missing = [part for part in Part if part in others and (on_stock or part is Part.CHANGED)]
    if not missing:
        return None
    changes = [f"{type(x).__name__}.{name}" for x in (model, *model.nested()) for name in sorted(x.changes())]
    return f"it cannot represent {' or '.join(missing)}" + (f" ({', '.join(changes)})" if changes else "")


def exact(value: Array) -> Estimate:
    return Estimate(value, jnp.zeros_like(value))


def check_counts(method: Any, **least: int) -> None:
    for name, smallest in least.items():
        value = getattr(method, name)
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < smallest:
            raise ValueError(
                f"{type(method).__name__}.{name} is {value!r}: it must be a whole number, {smallest} or more."
            )


def check_sqrt_mean(method: Any) -> None:
    if method.sqrt_mean not in ("exact", "proxy"):
        raise ValueError(f"{type(method).__name__}.sqrt_mean is {method.sqrt_mean!r}: it must be 'exact' or 'proxy'.")

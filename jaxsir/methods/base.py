"""This module defines what every pricing method offers."""

import abc
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.contracts.base import Contract
from jaxsir.contracts.bonds import ZeroBond
from jaxsir.contracts.paths import UserContract
from jaxsir.contracts.stock import Digital, European, ForwardStart, StockContract, TerminalClaim
from jaxsir.core.types import Flag, Real
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.cumulant import Cumulant

PROXY_REMEDY = "The proxy for E sqrt(r) does not exist for all parameters; sqrt_mean='exact' does."
_LARGEST_ERROR = 1e-4  # A price is flagged if its error exceeds this share of the larger of spot and price.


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


class CheckedResult(NamedTuple):
    """A result, with flags on the prices that its method cannot vouch for."""

    result: Any
    unreliable: Array | None = None
    """These flags broadcast to the shape of the prices. A method whose prices are always reliable gives None."""

    def also_flagged(self, flags: Array) -> "CheckedResult":
        """Return the same result, flagged also where `flags` is true."""
        return self._replace(unreliable=flags if self.unreliable is None else self.unreliable | flags)


class Method(eqx.Module):
    """The base class of pricing methods. A subclass says which contracts it supports, and estimates their prices."""

    converges: ClassVar[bool] = True
    """This is False for an approximation, which is never chosen by default."""

    smooth_in_correlation: ClassVar[bool] = True
    """This is False if the price jumps at rho_sr = 0."""

    needs_float64: ClassVar[bool] = False

    is_costly: ClassVar[bool] = False
    """This is True if each further contract of a book may take a grid or a simulation of its own."""

    bumps_parameters: ClassVar[bool] = False
    """This is True if some of the method's derivatives are finite differences, each of which repeats the work."""
    shares_devices: ClassVar[bool] = False
    """This is True if the work of a single price is shared among the devices of a mesh."""

    remedy: ClassVar[str] = "Check the inputs for extreme values."
    """This text tells the user what to do when the method gives NaN for valid input."""

    accuracy_warning: ClassVar[str] = ""
    """This text warns of an unreliable price. It says why that happens, and what to do then."""

    represents: ClassVar[frozenset[Part]] = frozenset()
    """The method prices these parts of a model correctly, and refuses a model with any other."""

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        """Return why the method cannot price this contract under this model, or None if it can."""
        on_stock = isinstance(contract, StockContract | UserContract)
        return unrepresented(model, self.represents, on_stock) or self.unsupported_contract(model, contract)

    @abc.abstractmethod
    def unsupported_contract(self, model: Model, contract: Contract) -> str | None:
        """Return `unsupported_reason` for a model all of whose parts the method represents."""

    @abc.abstractmethod
    def estimate(self, model: Model, contract: Contract) -> Estimate:
        """Return the price and its error for a supported contract. Both broadcast to the shape of the prices."""

    def price(self, model: Model, contract: Contract) -> Array:
        """Return the price of a supported contract, without its error."""
        return self.estimate(model, contract).value

    def checked_price(self, model: Model, contract: Contract) -> CheckedResult:
        """Return `price`, flagged where it may be much further off than the method's settings suggest."""
        return CheckedResult(self.price(model, contract))

    def checked_estimate(self, model: Model, contract: Contract) -> CheckedResult:
        """Return `estimate`, flagged where its error may be too small."""
        return CheckedResult(self.estimate(model, contract))

    def checked_for_greeks(self, model: Model, contract: Contract) -> CheckedResult:
        """Return `checked_price`, flagged also where its derivatives are unreliable."""
        return self.checked_price(model, contract)

    def comparisons(self) -> list[tuple["Method", float]]:
        """Return the method at other resolutions, each with the multiple of a result's change that covers its error."""
        return []

    def differentiates_solves(self, model: Model, contract: Contract) -> bool:
        """Return whether a derivative in any field, even in a curve's node, has to pass through a costly solve."""
        return False

    def without_second_derivatives(self, model: Model, contract: Contract) -> Any:
        """Return the arrays of the model and the contract in which second derivatives of the price are NaN."""
        return None

    def bumps_spot(self, model: Model, contract: Contract) -> bool:
        """Return whether delta is a finite difference, whose bumps also give gamma through `checked_after`."""
        return False

    def checked_after(
        self, model: Model, contract: Contract, elapsed: Real, spot_variance: Real = 0.0
    ) -> CheckedResult:
        """Return `checked_for_greeks` once `elapsed` years have passed. Contracts that share work still share it.

        `spot_variance` is zero. If the method `bumps_spot`, the derivative in it is half of gamma.
        """
        return self.checked_for_greeks(model.aged(elapsed), contract.aged(elapsed))


class Claims(NamedTuple):
    """An option, seen as the right to exchange two claims. `asset` and `strike` are their values today.

    A call receives the asset. The fields broadcast.
    """

    asset: Array
    strike: Array
    call: Flag
    life: Real
    """This is the time from the setting of the strike to the expiry."""
    start: Real | None = None
    """The strike is set at this time, or today if it is None."""

    def cumulant(self, model: EquityModel) -> Cumulant:
        """Return the cumulant function of ln(asset/strike) at expiry, less its value today."""
        return model.cumulant(self.life) if self.start is None else model.forward_distribution(self.start, self.life)[1]


class VanillaMethod(Method):
    """A method that prices an exchange of two claims, and so every contract that those and bonds replicate."""

    @abc.abstractmethod
    def unsupported_model(self, model: EquityModel, starts_later: bool) -> str | None:
        """Return why the method cannot price an option under this model, or None if it can.

        `starts_later` is True for a forward-start option.
        """

    @abc.abstractmethod
    def option(self, model: EquityModel, claims: Claims, check: bool) -> Estimate:
        """Return the option's price and error. Without `check`, the error is only what costs no more work.

        A method with an `accuracy_warning` flags its prices by that error.
        """

    def unsupported_contract(self, model: Model, contract: Contract) -> str | None:
        """Return why neither options nor bonds replicate the contract under this model, or None if they do."""
        if isinstance(contract, ZeroBond):
            known = model.short_rate.dynamics.has_bond_formula or model.short_rate.dynamics is not model.short_rate
            return None if known else "the bond has no closed form"
        if not isinstance(contract, TerminalClaim | ForwardStart | Digital) or not isinstance(model, EquityModel):
            return f"it does not price {contract.label}"
        if isinstance(contract, ForwardStart) and not model.has_forward_distribution:
            return f"the {'stock' if model.has_custom_transform else 'rate model'} has no formula for a later start"
        return self.unsupported_model(model, isinstance(contract, ForwardStart))

    def price(self, model: Model, contract: Contract) -> Array:
        return self._value(model, contract, check=False).value

    def estimate(self, model: Model, contract: Contract) -> Estimate:
        return self._value(model, contract, check=True)

    def checked_price(self, model: Any, contract: Contract) -> CheckedResult:
        """Return the price, flagged where its error exceeds 1e-4 of its scale if the method warns of that at all."""
        if not self.accuracy_warning or isinstance(contract, ZeroBond):
            return super().checked_price(model, contract)
        value, error = self._value(model, contract, check=False)
        scale = model.spot / contract.strike if isinstance(contract, Digital) else model.spot
        return CheckedResult(value, error > _LARGEST_ERROR * jnp.maximum(scale, value))

    def _value(self, model: Any, contract: Any, check: bool) -> Estimate:
        """Return a contract's price and error from the options, bonds and shares that replicate it.

        Without `check`, the error is only what costs no more work.
        """
        if isinstance(contract, ZeroBond):
            return exact(jnp.exp(model.log_discount(contract.maturity)))
        if isinstance(contract, Digital):
            return self._digital(model, contract, check)
        expiry = contract.expiry
        asset, log_bond = model.prepaid_forward(expiry), model.log_discount(expiry)
        if isinstance(contract, ForwardStart):
            start = contract.start
            log_bond += model.forward_distribution(start, expiry - start)[0] - model.log_discount(start)
            strike = contract.moneyness * model.prepaid_forward(start) * jnp.exp(log_bond)
            return self.option(model, Claims(asset, strike, contract.call, expiry - start, start), check)
        strike, call, options, bonds, shares = contract.replica()
        value, error = self.option(model, Claims(asset, strike * jnp.exp(log_bond), call, expiry), check)
        return Estimate(options * value + bonds * jnp.exp(log_bond) + shares * asset, abs(options) * error)

    def _digital(self, model: EquityModel, contract: Digital, check: bool) -> Estimate:
        """Return a digital's price and error. With `check`, the error includes the changes at other resolutions."""
        value, option = digital_from(lambda european: self._value(model, european, check), model, contract)
        comparisons = self.comparisons() if check else []
        changes = [multiple * abs(other.price(model, contract) - value) for other, multiple in comparisons]
        return Estimate(value, lax.stop_gradient(sum(changes, option.error / contract.strike)))


def digital_from(priced: Callable[[European], Any], model: EquityModel, contract: Digital) -> tuple[Array, Any]:
    """Return a digital's price, and the result of `priced` for the European option of the same terms.

    The price comes from the slope of that result's `.value` in the strike.
    """
    european = contract.european()

    def at_strike(strike: Array) -> Any:
        return priced(eqx.tree_at(lambda c: c.strike, european, strike))

    option, slope = jax.jvp(at_strike, (european.strike,), (jnp.ones_like(european.strike),))
    value = jnp.where(contract.call, -slope.value, slope.value)
    out_of_bounds = lax.stop_gradient(value - jnp.clip(value, 0.0, jnp.exp(model.log_discount(contract.expiry))))
    value -= jnp.where(abs(out_of_bounds) < 1e-7, out_of_bounds, 0.0)  # rounding must not give a negative price
    has_expired = contract.expiry == 0
    is_paid = jnp.where(contract.call, model.spot > contract.strike, model.spot < contract.strike)
    return jnp.where(has_expired, 1.0 * is_paid, value), option


def unrepresented(model: Model, represents: frozenset[Part], on_stock: bool = True) -> str | None:
    """Return a reason that names the parts beyond `represents`. Contracts on rates ignore the stock's parts."""
    others = model.parts - represents
    missing = [part for part in Part if part in others and (on_stock or part is Part.CHANGED)]
    if not missing:
        return None
    changes = [f"{type(x).__name__}.{name}" for x in (model, *model.nested()) for name in sorted(x.changes())]
    return f"it cannot represent {' or '.join(missing)}" + (f" ({', '.join(changes)})" if changes else "")


def exact(value: Array) -> Estimate:
    """Return the value as an `Estimate` whose error is zero."""
    return Estimate(value, jnp.zeros_like(value))


def check_counts(method: object, **least: int) -> None:
    """Raise unless each named setting of the method is a whole number of at least the given size."""
    for name, smallest in least.items():
        value = getattr(method, name)
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < smallest:
            raise ValueError(
                f"{type(method).__name__}.{name} is {value!r}: it must be a whole number, {smallest} or more."
            )


def check_sqrt_mean(method: Any) -> None:
    """Raise unless the method's `sqrt_mean` is "exact" or "proxy"."""
    if method.sqrt_mean not in ("exact", "proxy"):
        raise ValueError(f"{type(method).__name__}.sqrt_mean is {method.sqrt_mean!r}: it must be 'exact' or 'proxy'.")

"""The `IntegralEquation` method for American options."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.contracts.base import Contract
from jaxsir.contracts.stock import American
from jaxsir.methods.base import CheckedResult, Estimate, Method, check_counts
from jaxsir.methods.integral_equation.puts import NODES, Put
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel

_MOST_NODES = 24


class IntegralEquation(Method):
    """An `American` under a constant volatility, rate and dividend yield (Andersen, Lake and Offengenden, 2016).

    It solves for the boundary of exercise, and adds what exercise earns to the European price. Negative rates, which
    can give two boundaries, and a volatility of zero are included. The Greeks hold up to the boundary.

    At the default a price is ordinarily within 1e-6 of the larger of spot and strike. `estimate` compares it with a
    solve on half as many nodes again.

    Args:
        nodes: the number of nodes on the exercise boundary, from 6 to 24.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=36.0, sigma=0.2, rates=0.06)
        >>> print(f"{js.price(model, js.American(strike=40.0, expiry=1.0, call=False), js.IntegralEquation()):.5f}")
        4.48667
    """

    nodes: int = eqx.field(default=NODES, static=True, kw_only=True)

    needs_float64: ClassVar[bool] = True
    remedy: ClassVar[str] = "The boundary of exercise was not found for these parameters. Use FiniteDifference()."
    accuracy_warning: ClassVar[str] = (
        "A negative rate or yield compounds to more than 400 times. Use FiniteDifference()."
    )

    def __check_init__(self) -> None:
        check_counts(self, nodes=6)
        if self.nodes > _MOST_NODES:
            raise ValueError(f"IntegralEquation.nodes is {self.nodes}: it must be {_MOST_NODES} or fewer.")

    def unsupported_contract(self, model: Model, contract: Contract) -> str | None:
        if not isinstance(contract, American) or not isinstance(model, EquityModel):
            return f"it does not price {contract.label}"
        known = model.equity_dynamics.sigma is not None and model.has_flat_curves
        return None if known else "it needs a constant volatility, rate and dividend yield"

    def price(self, model: Any, contract: Contract) -> Array:
        return _put(model, contract).price(model.equity_dynamics.sigma, self.nodes)

    def estimate(self, model: Any, contract: Contract) -> Estimate:
        value = self.price(model, contract)
        put, sigma = lax.stop_gradient((_put(model, contract), model.equity_dynamics.sigma))
        finer = put.price(sigma, 3 * self.nodes // 2)
        # Two solves can agree by chance.
        least = 1e-7 * (NODES / self.nodes) ** 5 * put.can_gain * jnp.minimum(100 * finer, put.strike) * (put.t > 0)
        return Estimate(value, 2 * abs(lax.stop_gradient(value) - finer) + least)

    def comparisons(self) -> list[tuple[Method, float]]:
        nodes = 3 * self.nodes // 2 if 3 * self.nodes // 2 <= _MOST_NODES else 2 * self.nodes // 3
        return [(IntegralEquation(nodes=nodes), 2.0)]

    def checked_price(self, model: Model, contract: Contract) -> CheckedResult:
        return CheckedResult(self.price(model, contract), _put(model, contract).is_unreliable)

    def checked_estimate(self, model: Model, contract: Contract) -> CheckedResult:
        return CheckedResult(self.estimate(model, contract), _put(model, contract).is_unreliable)


def _put(model: Any, contract: Any) -> Put:
    """Return the put that is worth the same as an `American` contract under an equity model with flat curves."""
    r, q = -model.log_discount(1.0), -model.log_carry(1.0)
    return Put.of(model.spot, contract.strike, contract.expiry, r, q, contract.call)

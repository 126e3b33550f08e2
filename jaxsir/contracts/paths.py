"""Payoffs that depend on the whole path."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxsir._fields import RISING, TIME, parameter
from jaxsir._types import MaybeNone, Real, RealField
from jaxsir.compiled.traced import TracedFunction
from jaxsir.contracts.base import Contract
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel


class Paths(NamedTuple):
    """What `simulate` returns, and what the payoff of a `PathPayoff` gets for one path. Times are the last axis.

    Attributes:
        times: in years from today.
        stock: its price. None under a rate model.
        rate: the short rate, as a decimal.
        variance: of the stock, per year. None under a rate model.
        discount: exp of minus the integral of the short rate up to each time.

    Examples:
        >>> import jax
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> paths = js.simulate(model, [0.5, 1.0], paths=100, key=jax.random.key(0))
        >>> print(paths.stock.shape, paths.discount[0].round(4))
        (100, 2) [0.9753 0.9512]
    """

    times: Array
    stock: Array | MaybeNone
    rate: Array
    variance: Array | MaybeNone
    discount: Array


def _as_function(value: object, name: str) -> Any:
    if not callable(value):
        raise ValueError(f"{name} is of type {type(value).__name__}: it must be a function of one path.")
    return value if isinstance(value, jax.tree_util.Partial | TracedFunction) else jax.tree_util.Partial(value)


class PathPayoff(Contract):
    """Pays `payoff(path)` at the last of `times`, where `path` is one of `Paths` observed at those times.

    The payoff is a JAX function. It may return an array, such as one amount per strike. It is priced with the values
    that it reads at the time of the call, from globals, closures or attributes. Functions that differ only in such
    numbers share one compiled program, so a loop over strikes compiles once.

    Args:
        payoff: from one path to the amount that is paid, in the currency of the spot.
        times: increasing, in years from today.

    Examples:
        >>> import jax
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> asian = js.PathPayoff(payoff=lambda path: (path.stock.mean() - 100).clip(0), times=[0.5, 1.0])
        >>> print(f"{js.price(model, asian, js.MonteCarlo(paths=50_000, key=jax.random.key(0))):.0f}")
        8
    """

    payoff: Callable[[Paths], Real] = parameter(None, convert=_as_function)
    times: RealField = parameter(TIME, node_axes=1)

    dates: ClassVar = ("times",)
    joint_domains: ClassVar = {("times",): RISING}

    def __check_init__(self) -> None:
        if self.times.ndim != 1:
            raise ValueError(f"PathPayoff.times has shape {self.times.shape}: it must be one list of times.")

    def as_read_now(self, model: Model) -> "PathPayoff":
        dates = jax.ShapeDtypeStruct(self.times.shape, jnp.result_type(float))
        of_stock = dates if isinstance(model, EquityModel) else None
        example = Paths(dates, of_stock, dates, of_stock, dates)  # type: ignore[arg-type]
        with jax.numpy_rank_promotion("allow"):
            traced = TracedFunction.of(lambda payoff, path: payoff(path), self.payoff, example)
        return eqx.tree_at(lambda contract: contract.payoff, self, traced)

"""Payoffs that depend on the whole path."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsir.compiled.traced import TracedFunction
from jaxsir.contracts.base import Contract
from jaxsir.core.checks import RISING, TIME, as_flag
from jaxsir.core.fields import parameter
from jaxsir.core.types import Converted, FlagField, MaybeNone, Real, RealField
from jaxsir.models.base import Model
from jaxsir.models.component import Part


class Paths(NamedTuple):
    """What `simulate` returns, and what the payoff of a `PathPayoff` gets for one path. Times are the last axis.

    Attributes:
        times: the observation times, in years from today.
        stock: the stock's price. None under a rate model. Under a `MultiAsset` an axis of assets comes before the
            times.
        rate: the short rate, as a decimal.
        variance: the stock's instantaneous variance, per year, in the shape of `stock`. None under a rate model.
        discount: the exponential of minus the integral of the short rate up to each time.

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


def _as_function(value: object, name: str) -> jax.tree_util.Partial | TracedFunction:
    """Return a user's function as a pytree, so that a field can hold it. Raise an error if it is not callable."""
    if not callable(value):
        raise ValueError(f"{name} is of type {type(value).__name__}: it must be a function of one path.")
    return value if isinstance(value, jax.tree_util.Partial | TracedFunction) else jax.tree_util.Partial(value)


class UserContract(Contract):
    """A single contract whose amounts are the user's functions of one path."""

    times: RealField = parameter(TIME, node_axes=1)

    dates: ClassVar = ("times",)
    joint_domains: ClassVar = {("times",): RISING}

    def __check_init__(self) -> None:
        if self.times.ndim != 1:
            raise ValueError(f"{self._label('times')} has shape {self.times.shape}: it must be one list of times.")

    def _traced(self, model: Model, name: str, check: Callable[[Array], Array] = lambda x: x) -> Self:
        """Return the contract with the function in the field `name` traced for one path of `model`.

        `check` is applied to the function's result, and becomes a part of the traced function.
        """
        dates = jax.ShapeDtypeStruct(self.times.shape, jnp.result_type(float))
        assets = (len(model.stocks),) if Part.SEVERAL_ASSETS in model.parts else ()
        of_stock = jax.ShapeDtypeStruct(assets + dates.shape, dates.dtype) if model.stocks else None
        example = Paths(dates, of_stock, dates, of_stock, dates)  # type: ignore[arg-type]
        try:
            with jax.numpy_rank_promotion("allow"):
                traced = TracedFunction.of(lambda function, path: check(function(path)), getattr(self, name), example)
        except (TypeError, ValueError, AttributeError) as error:
            if of_stock is None and "None" in str(error):
                error.add_note(
                    "A rate model has no path.stock or path.variance. Put it in an equity model to read them."
                )
            raise
        return eqx.tree_at(lambda contract: getattr(contract, name), self, traced)


class PathPayoff(UserContract):
    """Pays `payoff(path)` at the last of `times`, where `path` is one of `Paths` observed at those times.

    The payoff is a JAX function. It may return an array, such as one amount per strike. It is priced with the values
    that it reads at the time of the call, from globals, closures or attributes. Functions that differ only in such
    numbers share one compiled program, so a loop over strikes compiles once.

    Args:
        payoff: a function from one path to the amount that is paid, in the currency of the spot.
        times: increasing times, in years from today.

    Examples:
        >>> import jax
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> asian = js.PathPayoff(payoff=lambda path: (path.stock.mean() - 100).clip(0), times=[0.5, 1.0])
        >>> print(f"{js.price(model, asian, js.MonteCarlo(paths=50_000, key=jax.random.key(0))):.0f}")
        8
    """

    payoff: Callable[[Paths], Real] = parameter(None, convert=_as_function)

    def as_read_now(self, model: Model) -> "PathPayoff":
        return self._traced(model, "payoff")


class Cashflows(UserContract):
    """A product of your own, which pays an amount at each of `times` and may be ended early.

    Both functions get one of `Paths`, observed at those times, and return a vector with an amount for each time. They
    are traced like the payoff of a `PathPayoff`. With `exercise`, no amount may depend on the path after its own time.

    Args:
        flows: a function from one path to the amounts that the holder receives, in the currency of the spot.
        times: increasing times, in years from today.
        exercise: a function from one path to the amounts that replace all later flows. The flow of that time is still
            paid, so at the last time an exercise adds to it. The default is no early exercise.
        exercisable: a flag for each time. The default allows exercise at all of them.
        issuer: whether the issuer chooses, and so minimises the value. By default the holder maximises it.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxsir as js
        >>> rates = js.HullWhite(curve=0.03, kappa=0.1, eta=0.01)
        >>> note = js.Cashflows(
        ...     flows=lambda path: jnp.array([4.0, 4.0, 104.0]),
        ...     times=[1.0, 2.0, 3.0],
        ...     exercise=lambda path: jnp.full(3, 100.0),
        ...     exercisable=[True, True, False],
        ...     issuer=True,
        ... )
        >>> print(f"{js.price(rates, note, js.MonteCarlo(paths=20_000, key=jax.random.key(0))):.0f}")
        101
    """

    flows: Callable[[Paths], Real] = parameter(None, convert=_as_function)
    exercise: Callable[[Paths], Real] | None = parameter(None, default=None, convert=_as_function)
    exercisable: Converted[Array | None, Any] = parameter(None, default=None, convert=as_flag, node_axes=1)
    issuer: FlagField = parameter(None, default=False, convert=as_flag)

    def __check_init__(self) -> None:
        if self.exercisable is not None and self.exercisable.shape != self.times.shape:
            raise ValueError(
                f"Cashflows.exercisable has shape {self.exercisable.shape}: give a flag for each of the "
                f"{len(self.times)} times."
            )
        if self.exercisable is not None and self.exercise is None:
            raise ValueError("Cashflows has exercisable but no exercise: give the amounts that an exercise pays.")
        if self.issuer.ndim:
            raise ValueError(f"Cashflows.issuer has shape {self.issuer.shape}: it must be True or False.")

    def as_read_now(self, model: Model) -> "Cashflows":
        """Return the contract with its functions traced as they are now, each giving one amount for every time."""

        def one_for_each_time(name: str, amounts: Real) -> Float[Array, " times"]:
            amounts = jnp.asarray(amounts, float)
            if amounts.shape not in ((), self.times.shape):
                raise ValueError(
                    f"Cashflows.{name} returns the shape {amounts.shape}: it must return an amount for each of the "
                    f"{len(self.times)} times, or one number for all."
                )
            return jnp.broadcast_to(amounts, self.times.shape)

        contract = self
        for name in ("flows",) if self.exercise is None else ("flows", "exercise"):
            contract = contract._traced(model, name, functools.partial(one_for_each_time, name))
        return contract

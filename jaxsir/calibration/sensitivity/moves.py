"""Defines small moves of the market that a chain shows: the spot, the date, the zero curve and implied volatilities."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxsir.core.checks import TIME
from jaxsir.core.types import NumpyOrJaxArray, Real
from jaxsir.methods.black import black
from jaxsir.models.base import Model, RateModel
from jaxsir.models.component import Component
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.models.rates.moved import MovedCurve

BUCKETS = {"1M": 1 / 12, "3M": 0.25, "6M": 0.5, "1Y": 1.0, "2Y": 2.0, "5Y": 5.0, "10Y": 10.0, "20Y": 20.0, "30Y": 30.0}
TENORS = np.array(list(BUCKETS.values()))
TERMS = ("forward", "discount", "strike", "expiry", "call", "implied_vol")
"""The columns of a chain's table that `MarketMove.of_quotes` needs."""

ModelMap = Callable[[Any], Model]
"""A parametrisation: a pytree that is called with a vector of coordinates and returns a model."""
PointAndMove = tuple[Float[Array, " coordinates"], Float[Array, " moves"]]
"""A model's coordinates and the vector of a `MarketMove`, or a direction in those two."""

_SAME_TIME = 1e-9


def bucket_of(expiry: Float[Array | np.ndarray, " quotes"]) -> Int[Array | np.ndarray, " quotes"]:
    """Return the index of the first tenor that is not before each expiry. The last bucket has no end."""
    return (expiry[:, None] > TENORS[None, :-1] + _SAME_TIME).sum(1)


class MarketMove(NamedTuple):
    """A change of the market, under which each quote keeps its implied volatility, zero rate and dividend yield.

    Only `rates` and `vols` change those. The same fields can also hold the derivatives of a value in these changes.
    """

    spot: Real
    """The change of the spot price."""
    elapsed: Real
    """The years that pass."""
    rates: Float[Array, " buckets"]
    """The shifts of the zero rates at `TENORS`, which are interpolated linearly."""
    vols: Float[Array, " buckets"]
    """The shifts of the implied volatilities of the quotes in each bucket."""

    @classmethod
    def of(cls, vector: NumpyOrJaxArray) -> "MarketMove":
        """Return the move whose numbers run along the first axis of an array, which has the length `SIZE`."""
        return cls(vector[0], vector[1], vector[2 : 2 + len(TENORS)], vector[2 + len(TENORS) :])

    def of_model(self, model: Any) -> Model:
        """Return the equity model with the moved spot and curves. Its parameters stay as they are."""
        model = _with_aged_nodes(model, self.elapsed)
        rates = MovedCurve(rates=model.rates, elapsed=self.elapsed, shifts=ZeroCurve(times=TENORS, rates=self.rates))
        dividend = model.dividend
        if isinstance(dividend, RateModel):
            dividend = MovedCurve(rates=dividend, elapsed=self.elapsed, shifts=ZeroCurve(times=TENORS[:1], rates=[0.0]))
        return model.replace(spot=model.spot + self.spot, rates=rates, dividend=dividend)

    def of_quotes(
        self, terms: dict[str, Float[Array, " quotes"]], spot: Real
    ) -> tuple[dict[str, Float[Array, " quotes"]], Float[Array, " quotes"]]:
        """Return the moved `TERMS` of some quotes, and the changes of their prices by Black's formula."""
        expiry = terms["expiry"] - self.elapsed
        share_left = expiry / terms["expiry"]
        carry = terms["forward"] * terms["discount"] / spot
        discount = terms["discount"] ** share_left * jnp.exp(-jnp.interp(expiry, TENORS, self.rates) * expiry)
        moved = terms | {
            "expiry": expiry,
            "discount": discount,
            "forward": (spot + self.spot) * carry**share_left / discount,
            "implied_vol": terms["implied_vol"] + self.vols[bucket_of(terms["expiry"])],
        }
        return moved, _black_prices(moved) - _black_prices(terms)


SIZE = 2 + 2 * len(TENORS)
"""The count of the numbers in a `MarketMove`."""


def _with_aged_nodes(part: Component, elapsed: Real) -> Component:
    """Return a model, or a part of one, with the time nodes of its clock or surface `elapsed` years nearer.

    A fit puts those nodes at the quotes' expiries, so they must come nearer as the expiries do.
    """
    changes = {}
    for name, value in part.items():
        if part.declared(name).domain is TIME and part.declared(name).node_axes:
            changes[name] = value - elapsed
        elif isinstance(value, Component) and not isinstance(value, RateModel):
            changes[name] = _with_aged_nodes(value, elapsed)
    return part.replace(**changes) if changes else part


def _black_prices(terms: dict[str, Float[Array, " quotes"]]) -> Float[Array, " quotes"]:
    """Return the quotes' prices by Black's formula, from their `TERMS`."""
    variance = terms["implied_vol"] ** 2 * terms["expiry"]
    return terms["discount"] * black(terms["forward"], terms["strike"], variance, terms["call"])

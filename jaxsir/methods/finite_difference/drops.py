"""Cash dividends on a grid that is fixed in the stock's price."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.models.equity.dividends import CashDividends
from jaxsir.numerics.grids import interpolate

_LEADS = np.array([1.3, 0.6, 0.25, 0.07, 0.015, 0.0, 0.0])
"""Dates before an ex-date, in mean steps. A drop can leave a kink, and is itself a step of no length."""


class Drops(NamedTuple):
    """By step: whether it is needed at all, whether a dividend is paid at its end, and how much of the spot."""

    needed: Array
    paid: Array
    shares: Array


def with_ex_dates(dates: Array, dividends: CashDividends, spot: Array) -> tuple[Array, Drops]:
    """Falling dates with more for each dividend. Those of a dividend after the first date gather at zero."""
    t, due = dates[0], dividends.due_by(dates[0])
    leads = _LEADS[:, None] * lax.stop_gradient(t) / len(dates)
    added = jnp.where(dividends.times < t, dividends.times, dividends.times + lax.stop_gradient(t - dividends.times))
    added = jnp.where(due & (added > leads), added - leads, 0.0)
    paid = (np.arange(len(_LEADS)) == len(_LEADS) - 2)[:, None] & due
    dates = jnp.append(added, dates[::-1])
    order = jnp.argsort(dates, stable=True)[::-1]
    paid, amounts = (jnp.pad(x.ravel(), (0, len(dates) - x.size))[order[1:]] for x in (paid, paid * dividends.amounts))
    return dates[order], Drops(dates[order[:-1]] > 0, paid, amounts / spot)


def before_drop(x: Array, inverse: Any, bounded: Any, values: Array, share: Array) -> Array:
    """The values, of shape (x, y), just before the stock drops. A top node that is a barrier stays one."""
    sign = jnp.where(inverse, -1.0, 1.0)
    stock = jnp.exp(sign * x)
    left = jnp.where(stock > share, stock - share, 0.0)
    found = interpolate(x, values, sign * jnp.log(jnp.where(left > 1e-100, left, 1e-100)))
    # In units of cash, an option is linear in the stock below the grid.
    below = jnp.minimum(left - stock[0], 0.0)[:, None] * ((values[1] - values[0]) / (stock[1] - stock[0]))[None]
    return jnp.where(inverse, found * (left / stock)[:, None], found + below).at[-1].multiply(~bounded)

"""A piecewise constant function of time."""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsir.core.checks import NONNEGATIVE, RISING, TIME, as_real
from jaxsir.core.fields import parameter
from jaxsir.core.types import Real, RealField
from jaxsir.models.component import Component


class Steps(Component):
    """A piecewise constant function of time, which `HullWhite` takes as `eta`.

    The function is `values[i]` on (`times[i-1]`, `times[i]`], and the last value from then on. The last time therefore
    has no effect, and may be left out. The last axis of both fields runs over the steps.

    Args:
        times: increasing times, in years from today.
        values: the value on each interval, in the unit of the field that takes them.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.HullWhite(curve=0.03, kappa=0.0, eta=js.Steps(times=[1.0, 2.0], values=[0.012, 0.008]))
        >>> swaption = js.Swaption(strike=0.03, expiry=[1.0, 2.0], tenor=5.0, period=1.0)
        >>> print((1e4 * js.normal_vol(js.price(rates, swaption), rates, swaption)).round())
        [124. 105.]
    """

    times: RealField = parameter(TIME, node_axes=1)
    values: RealField = parameter(NONNEGATIVE, node_axes=1, bounds=(0.0, 3.0))

    joint_domains: ClassVar = {("times",): RISING}
    formulas: ClassVar = ("weigh", "at")

    def __check_init__(self) -> None:
        if self.values.shape[-1] - self.times.shape[-1] not in (0, 1):
            raise ValueError(
                f"Steps has {self.times.shape[-1]} times and {self.values.shape[-1]} values: "
                "give one value for each time."
            )

    @property
    def changes_at(self) -> Float[Array, "*batch changes"]:
        """Return the times at which the value changes. There is one fewer of them than there are values."""
        return jnp.asarray(self.times)[..., : self.values.shape[-1] - 1]

    def at(self, t: Real) -> Array:
        """Return the value at the time `t`, which broadcasts against the batch."""
        passed = (jnp.asarray(t)[..., None] > self.changes_at).sum(-1, keepdims=True)
        return jnp.where(passed == jnp.arange(self.values.shape[-1]), self.values, 0.0).sum(-1)

    def weigh(self, total: Callable[[Array], Real], t: Real, power: int) -> Array:
        """Return the integral over [0, t] of value(s)^power k(t - s) ds, where `total` is the integral of k from 0."""
        changes = self.changes_at
        starts = jnp.concatenate([jnp.zeros((*changes.shape[:-1], 1)), changes], -1)

        def since(start: Array) -> Real:
            # A time belongs to the step on its left, the one that an expiry enters as time passes.
            return total(jnp.where((t > start) | (start == 0), t - start, 0.0))

        totals = jax.vmap(since, -1, -1)(starts)
        return -(self.values**power * jnp.diff(totals, append=0.0)).sum(-1)

    def after(self, now: Real) -> Self:
        """Return the function with time counted from `now`. The times that have passed become zero."""
        left = self.times - jnp.asarray(now)[..., None]
        return eqx.tree_at(lambda steps: steps.times, self, jnp.where(left >= 0, left, 0.0))


def real_or_steps(value: object, name: str) -> Array | Steps:
    """Return `Steps` unchanged, and any other value as a float array."""
    return value if isinstance(value, Steps) else as_real(value, name)

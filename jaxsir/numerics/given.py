"""A cumulant of which nothing is known but its values."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir._fields import Real, nan_unless
from jaxsir.numerics.cumulant import Cumulant
from jaxsir.numerics.nodes import Restack, unstack

_CIRCLE = np.exp(2j * np.pi * (np.arange(48) + 0.5) / 48)


class Given(Cumulant):
    """`formula(law, z, t)`, which is called with one z, one t and one member of the batch of laws."""

    formula: Callable[[Any, Array, Array], Array] = eqx.field(static=True)
    restack: Restack = eqx.field(static=True)
    fields: list[Real]
    t: Real

    @classmethod
    def of(cls, formula: Callable[[Any, Array, Array], Array], law: Any, t: Real) -> "Given":
        fields, restack = unstack(law)
        return cls(formula, restack, fields, t)

    def __call__(self, z: Array) -> Array:
        def one(z: Array, t: Array, *fields: Array) -> Array:
            # Today X is zero. A formula that divides by t is kept away from there.
            value = self.formula(self.restack(fields), z, jnp.where(t == 0, 1.0, t))
            return jnp.where(t == 0, 0j, value)

        return jnp.vectorize(one)(z + 0j, self.t, *self.fields)

    def vanishes_at(self, z: float) -> Array:
        """Whether the value at 0 or 1 is zero, to rounding. A formula that is 0/0 there is taken just inside."""
        slack = jnp.finfo(float).eps ** 0.5
        at, near, middle = (jnp.abs(self(jnp.array(x))) for x in (z, z + (1 - 2 * z) * slack, 0.5))
        return jnp.where(jnp.isfinite(at), at <= slack * (1 + middle), near <= 100 * slack * (1 + middle))

    def is_sound(self) -> Array:
        """Whether it is real and not positive at 1/2, as Jensen's inequality demands."""
        middle = self(jnp.array(0.5))
        slack = jnp.finfo(float).eps ** 0.5
        return (middle.real <= slack) & (jnp.abs(middle.imag) <= slack * (1 + jnp.abs(middle)))

    def spread(self) -> Array:
        valid = self.vanishes_at(0.0) & self.vanishes_at(1.0) & self.is_sound()
        return nan_unless(valid, jnp.maximum(super().spread(), 0.0))

    def bound(self, p: Array) -> Array:
        """A formula may give a plausible number beyond its poles. But a moment exists wherever the cumulant is
        analytic all the way from 1/2 (Lukacs, 1970), and then its integrals around that stretch vanish."""
        axes = max(jnp.ndim(x) for x in (p, self.t, *self.fields))
        turn = _CIRCLE.reshape(-1, *[1] * axes)
        values = self((p + 0.5) / 2 + (p - 0.5) / 2 * turn)
        residue = sum(jnp.abs((values * turn**power).mean(0)) for power in (1, 2))
        analytic = residue <= 1e3 * jnp.finfo(float).eps * (1 + jnp.abs(values).max(0))
        value = self(p).real
        return jnp.where(analytic & jnp.isfinite(value + residue), value, super().bound(p))

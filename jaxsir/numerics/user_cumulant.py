"""A cumulant of which nothing is known but its values."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxsir.compiled.traced import without_cached_traces
from jaxsir.core.checks import nan_unless
from jaxsir.core.types import Real
from jaxsir.numerics.cumulant import Cumulant
from jaxsir.numerics.nodes import Restack, unstack

_CIRCLE = np.exp(2j * np.pi * (np.arange(48) + 0.5) / 48)


def _slack() -> float:
    """Return the tolerance of the checks on a formula, which is half the digits of the precision in use."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5


class UserCumulant(Cumulant):
    """The cumulant `formula(model, z, t)` of a user's model. The formula gets one z, one t and one model at a time."""

    formula: Callable[[PyTree, Array, Array], Array] = eqx.field(static=True)
    restack: Restack = eqx.field(static=True)
    fields: list[Real]
    t: Real

    @classmethod
    def of(cls, formula: Callable[[PyTree, Array, Array], Array], model: PyTree, t: Real) -> "UserCumulant":
        """Return the cumulant at time t of a model, which may be a batch."""
        fields, restack = unstack(model)
        return cls(formula, restack, fields, t)

    def __call__(self, z: Array) -> Array:
        def one(z: Array, t: Array, *fields: Array) -> Array:
            # Today X is zero. A formula that divides by t is kept away from there.
            with without_cached_traces():
                value = self.formula(self.restack(fields), z, jnp.where(t == 0, 1.0, t))
            return jnp.where(t == 0, 0j, value)

        return jnp.vectorize(one)(z + 0j, self.t, *self.fields)

    def vanishes_at(self, z: float) -> Array:
        """Return whether the cumulant is zero at z = 0 or 1, to rounding. A 0/0 there is evaluated just inside."""
        slack = _slack()
        at, near, middle = (jnp.abs(self(jnp.array(x))) for x in (z, z + (1 - 2 * z) * slack, 0.5))
        return jnp.where(jnp.isfinite(at), at <= slack * (1 + middle), near <= 100 * slack * (1 + middle))

    def is_convex(self) -> Array:
        """Return whether the cumulant is real, convex and not positive on (0, 1), as it is if those moments exist."""
        values = self(self._leading(np.linspace(0.01, 0.99, 34)))
        slack = _slack() * (1 + jnp.abs(values).max(0))
        flaw = jnp.maximum(jnp.maximum(values.real, jnp.abs(values.imag)).max(0), -jnp.diff(values.real, 2, 0).min(0))
        return flaw <= slack

    def _is_continuous(self, variance: Array) -> Array:
        """Return whether the transform has no step on the line of integration, as from a logarithm's change of branch.

        The least smooth place on a grid is bisected until only a true step would be left.
        """

        def at(u: Array) -> Array:
            return jnp.nan_to_num(jnp.exp(self(0.5 + 1j * u)))

        u = self._leading(np.sinh(np.linspace(0, 4, 256))) / jnp.sqrt(jnp.maximum(variance, 1e-30))
        sharpest = jnp.abs(jnp.diff(at(u), 4, 0)).argmax(0)[None]

        def halve(_: Array, ends: Array) -> Array:
            three = jnp.stack([ends[0], ends.mean(0), ends[1]])
            left, right = jnp.abs(jnp.diff(at(three), axis=0))
            return jnp.where(left > right, three[:2], three[1:])

        ends = jnp.take_along_axis(u, jnp.concatenate([sharpest, sharpest + 4]), axis=0)
        low, high = at(lax.fori_loop(0, 40, halve, ends))
        return jnp.abs(high - low) <= _slack()

    def spread(self) -> Array:
        """Return the approximate variance of X, or NaN if the formula is not a valid cumulant at this time."""
        variance = jnp.maximum(super().spread(), 0.0)
        fixed = lax.stop_gradient(self)
        valid = fixed.vanishes_at(0.0) & fixed.vanishes_at(1.0) & fixed.is_convex()
        return nan_unless(valid & fixed._is_continuous(lax.stop_gradient(variance)), variance)

    def _leading(self, points: np.ndarray, *others: Array) -> Array:
        """Return the points along a new first axis, so that they broadcast against the fields, t and `others`."""
        fresh = jnp.asarray(points.copy())  # JAX 0.10 keeps an array's first precision
        return fresh.reshape(-1, *[1] * max(jnp.ndim(x) for x in (self.t, *self.fields, *others)))

    def bound(self, p: Array) -> Array:
        """Return the cumulant at real p where the moment can be shown to exist, and the default bound elsewhere.

        A formula may give a plausible number beyond its poles. But a moment exists wherever the cumulant is analytic
        all the way from 1/2 (Lukacs, 1970), and then its integrals around that stretch vanish.
        """
        turn = self._leading(_CIRCLE, p)
        values = self((p + 0.5) / 2 + (p - 0.5) / 2 * turn)
        residue = sum(jnp.abs((values * turn**power).mean(0)) for power in (1, 2))
        analytic = residue <= 1e3 * np.finfo(np.float64).eps * (1 + jnp.abs(values).max(0))  # float32 shows too little
        value = self(p).real
        return jnp.where(analytic & jnp.isfinite(value + residue), value, super().bound(p))

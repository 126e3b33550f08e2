"""Options on exp(-b X), where X has a scaled noncentral chi-square distribution.

The usual Poisson series needs ever more terms as the variance shrinks, and cannot be differentiated twice in the
degrees of freedom. So the Laplace transform is inverted along a hyperbola through the saddle point, at a fixed cost.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.core.types import Flag, Real
from jaxsir.numerics.elementary import exp, inverse
from jaxsir.numerics.quadrature import weighted_sum
from jaxsir.numerics.special import log_remainder

_NODES = 192
_TILT = math.pi / 8  # the contour's angle from the vertical, half of that at which a normal transform stops decaying


class ChiSquare(eqx.Module):
    """A scaled noncentral chi-square variable X, such as the future value of a square-root process.

    E exp(-s X) = (1 + scale s)^(-fresh/scale) exp(-carried s/(1 + scale s)). The mean is fresh + carried, where `fresh`
    comes from the degrees of freedom and `carried` from the noncentrality. The fields broadcast.
    """

    scale: Real
    fresh: Real
    carried: Real

    @property
    def variance(self) -> Real:
        return self.scale * (self.fresh + 2 * self.carried)

    def where(self, keep: Flag) -> "ChiSquare":
        """Return a copy whose fields are 1 wherever `keep` is false, so that no 0/0 reaches a gradient."""
        return ChiSquare(*(jnp.where(keep, x, 1.0) for x in (self.scale, self.fresh, self.carried)))

    def centred(self, s: Array) -> Array:
        """Return ln E exp(-s (X - mean)), without cancellation as the scale goes to zero."""
        y = self.scale * s
        return s * (self.fresh * log_remainder(y) + self.carried * y * inverse(1 + y))

    def wing(self, b: Real, gap: Real) -> Array:
        """Return the value of an out-of-the-money option on exp(-b X), struck at X = x = mean + gap.

        That is E |exp(-b (X - x)) - 1| over the side of x that is away from the mean. Both b and the variance must be
        positive. The arguments broadcast against the fields.
        """
        x = self.fresh + self.carried + gap
        reachable = x > 0
        gap, x = jnp.where(reachable, gap, 0.0), jnp.where(reachable, x, self.fresh + self.carried)
        centre, width, span = ChiSquare._contour(*lax.stop_gradient((self, b, gap, x)))

        def term(share: Array) -> Array:
            up = jnp.exp(share * span)
            sinh, cosh = (up - 1 / up) / 2, (up + 1 / up) / 2
            s = centre + width * lax.complex(math.sin(_TILT) * (1 - cosh), math.cos(_TILT) * sinh)
            slope = width * lax.complex(math.cos(_TILT) * cosh, math.sin(_TILT) * sinh)  # ds/dw over i
            return (exp(s * gap + self.centred(s)) * b * inverse(s * (s - b)) * slope).real

        total = weighted_sum(term, (np.arange(_NODES) + 0.5) / _NODES, np.full(_NODES, 1 / _NODES)) * span / math.pi
        return jnp.where(reachable, total, 0.0)

    def _contour(self, b: Real, gap: Array, x: Array) -> tuple[Array, Array, Array]:
        """Return the hyperbola for `wing`: its crossing of the real axis, its width, and the range of its parameter.

        It crosses near the saddle point, on the side of the poles at 0 and b that selects the out-of-the-money option.
        """
        below, c = gap < 0, self.scale

        def point(position: Array) -> tuple[Array, Array]:
            """Return s and 1 + c s, which cover that side of the poles as `position` runs over the real line."""
            e = jnp.exp(position) / jnp.sqrt(self.variance)
            return jnp.where(below, b + e, -e / (1 + c * e)), jnp.where(below, 1 + c * (b + e), 1 / (1 + c * e))

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            s, w = point(middle)
            slope = gap + c * s / w * (self.fresh + self.carried * (1 + 1 / w)) - 1 / s - 1 / (s - b)
            further = (slope < 0) == below
            return jnp.where(further, middle, ends[0]), jnp.where(further, ends[1], middle)

        far = jnp.full(jnp.broadcast_shapes(*map(jnp.shape, (b, x, c))), 40.0)
        position = lax.fori_loop(0, 14, halve, (-far, far))[0]
        # With few degrees of freedom the saddle hugs the branch point. Half way there loses little but resolves better.
        s, w = point(position)
        keep = jnp.minimum(0.5, c / x)
        s, w = jnp.where(w < keep, (keep - 1) / c, s), jnp.maximum(w, keep)
        curvature = c / w**2 * (self.fresh + 2 * self.carried / w) + 1 / s**2 + 1 / (s - b) ** 2
        width = jnp.minimum(1.5 / jnp.sqrt(curvature), w / c)
        return s, width, jnp.arcsinh(jnp.maximum(25.0, 90 / (width * x)))

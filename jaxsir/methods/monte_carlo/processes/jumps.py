"""The jumps of the stock between two dates. Given the variance factors their number is Poisson, so no step is needed.

A count has no derivative along a path. So it is drawn at a rate that is held fixed, and the path is weighted by the
likelihood ratio, which carries the derivatives in the intensity, the time and the variance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

from jaxsir.core.types import Real
from jaxsir.methods.monte_carlo import bits
from jaxsir.methods.monte_carlo.processes.factors import FactorState
from jaxsir.models.equity.dynamics import EquityDynamics
from jaxsir.models.equity.jumps import JumpClass, Jumps
from jaxsir.numerics.elementary import log
from jaxsir.numerics.special import safe_sqrt


class JumpIncrement(NamedTuple):
    """The jumps over some time, as arrays over paths. Without jumps the fields are scalars.

    Each field adds up over kinds of jumps and over time, except for `weight`, which multiplies.
    """

    log_mean: Real = 0.0
    """The log of the expected factor on the stock, compensator included, given the counts and the sizes drawn."""
    variance: Real = 0.0
    """The variance of the normal jump sizes that were not drawn."""
    sizes: Real = 0.0
    """The sum of the sizes that were drawn, in the logarithm of the stock."""
    surprise: Real = 0.0
    """A sum of the sizes less its mean, which serves as a control."""
    weight: Real = 1.0
    """The likelihood ratio of the true intensity to the one at which the jumps were drawn."""

    def then(self, other: "JumpIncrement") -> "JumpIncrement":
        """Return these jumps combined with `other`, which are of a later time or of another kind."""
        sums = (a + b for a, b in zip(self, other, strict=True))
        return JumpIncrement(*sums)._replace(weight=self.weight * other.weight)

    def weigh(self, amounts: Float[Array, "paths ..."]) -> Float[Array, "paths ..."]:
        """Return the amounts weighted by each path's likelihood ratio.

        Only the distance from the mean of the other paths is weighted. That changes no expectation, and keeps the
        size of the payoff out of the variance of the derivatives.
        """
        if jnp.ndim(self.weight) == 0:
            return amounts
        weight = jnp.reshape(self.weight, (-1, *[1] * (amounts.ndim - 1)))
        total, count = (x.sum(0) - x for x in (weight * amounts, weight))
        others = lax.stop_gradient(total / jnp.maximum(count, 1.0))
        return others + weight * (amounts - others)

    def with_controls(self, controls: list[Float[Array, " paths"]]) -> list[Float[Array, " paths"]]:
        """Return the given controls, which must not depend on the jumps, and one for the jumps, all weighted.

        The jumps' control is `surprise` and not their factor on the stock, whose variance can be infinite.
        """
        if jnp.ndim(self.weight) == 0 or not controls:
            return controls
        return [jnp.multiply(self.weight, control) for control in (*controls, self.surprise)]


def jump_distributions(equity: EquityDynamics) -> list[Jumps]:
    """Return the stock's sources of jumps: any of constant intensity, and then those of its variance factors."""
    return [jumps for jumps in (equity.jumps, *(factor.jumps for factor in equity.factors)) if jumps is not None]


def draw_jumps(
    equity: EquityDynamics,
    key: Array,
    span: tuple[Real, Real],
    before: FactorState,
    after: FactorState,
    least: Real,
    counts: Real,
    draws_sizes: bool,
) -> JumpIncrement:
    """Return the jumps in the interval `span`, over which the factors move from `before` to `after`.

    At least `least` jumps of each kind are expected on a path, or none if `counts` is 0 and not 1. Without
    `draws_sizes`, normal sizes are left to Black's formula.
    """
    if not jump_distributions(equity):
        return JumpIncrement()
    time = equity.business_time(span[1]) - equity.business_time(span[0]) + jnp.zeros_like(after.shared)
    exposures = [(equity.jumps, time)] + [
        (factor.jumps, jnp.maximum(end - start, 0.0))
        for factor, start, end in zip(equity.factors, before.factor_integrals, after.factor_integrals, strict=True)
    ]
    kinds = [(kind, jumps.intensity * x) for jumps, x in exposures if jumps is not None for kind in jumps.kinds()]
    total, seed = JumpIncrement(), bits.seed(key)
    for i, (kind, expected) in enumerate(kinds):
        one = _one_kind(seed + np.uint32(i), kind, counts * kind.share * expected, counts * least, draws_sizes)
        total = total.then(one)
    return total


def _one_kind(
    seed: UInt32[Array, " 2"], kind: JumpClass, expected: Float[Array, " paths"], least: Real, draws_sizes: bool
) -> JumpIncrement:
    """Return the jumps of one kind, whose true mean count is `expected`, drawn at a mean count of at least `least`."""
    drawn_at = lax.stop_gradient(jnp.maximum(expected, least))
    count = bits.poisson(bits.words(seed, 0, drawn_at.shape), drawn_at)
    ratio = jnp.where(count > 0, expected / jnp.where(count > 0, drawn_at, 1.0), 1.0)
    # The power is written out where the ratio is 0, so that its slope there is right.
    power = jnp.where(ratio > 0, jnp.exp(count * log(jnp.where(ratio > 0, ratio, 1.0))), ratio * (count == 1))
    variance = count * kind.variance
    if kind.exponential:
        sizes, growth = kind.mean * bits.gamma(seed, 1, count), kind.mean / (1 - kind.mean)
    else:
        sizes, growth = kind.mean * count, jnp.expm1(kind.mean + kind.variance / 2)
    surprise = sizes - expected * kind.mean
    if draws_sizes and not kind.exponential:
        sizes, variance = sizes + safe_sqrt(variance) * bits.normals(bits.words(seed, 1, count.shape)), 0 * variance
    log_mean = sizes + variance / 2 - expected * growth
    return JumpIncrement(log_mean, variance, sizes, surprise, power * jnp.exp(drawn_at - expected))

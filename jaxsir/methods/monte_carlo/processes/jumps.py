"""The jumps of the stock between two dates. Given the variance factors their number is Poisson, so no step is needed.

A count has no derivative along a path. So it is drawn at a rate that is held fixed, and the path is weighted by the
likelihood ratio, which carries the derivatives in the intensity, the time and the variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir._types import Real
from jaxsir.methods.monte_carlo.processes.factors import FactorState
from jaxsir.models.equity.jumps import Jumps, Kind
from jaxsir.models.equity.motion import Motion


class JumpIncrement(NamedTuple):
    """Arrays over paths. Each adds up over kinds of jumps and over time, but for `weight`, which multiplies."""

    log_mean: Real = 0.0
    """ln of the expected factor on the stock, given the counts and the sizes that are not normal."""
    variance: Real = 0.0
    """Of the sizes that are normal."""
    surprise: Real = 0.0
    """The sum of the sizes less its mean."""
    weight: Real = 1.0

    def then(self, other: "JumpIncrement") -> "JumpIncrement":
        sums = (a + b for a, b in zip(self, other, strict=True))
        return JumpIncrement(*sums)._replace(weight=self.weight * other.weight)

    def weigh(self, amounts: Array) -> Array:
        """The payoffs of the paths, along the first axis, with their weights.

        Only the distance from the mean of the other paths is weighted. That changes no expectation, and keeps the
        level of the payoff out of the noise of the derivatives.
        """
        if jnp.ndim(self.weight) == 0:
            return amounts
        weight = jnp.reshape(self.weight, (-1, *[1] * (amounts.ndim - 1)))
        total, count = (x.sum(0) - x for x in (weight * amounts, weight))
        others = lax.stop_gradient(total / jnp.maximum(count, 1.0))
        return others + weight * (amounts - others)

    def with_controls(self, controls: list[Array]) -> list[Array]:
        """Controls that do not depend on the jumps, weighted as the payoffs are, and with one for the jumps.

        That one is not their factor on the stock, whose variance can be infinite.
        """
        if jnp.ndim(self.weight) == 0 or not controls:
            return controls
        return [jnp.multiply(self.weight, control) for control in (*controls, self.surprise)]


def jump_laws(motion: Motion) -> list[Jumps]:
    return [jumps for jumps in (motion.jumps, *(factor.jumps for factor in motion.factors)) if jumps is not None]


def draw_jumps(
    motion: Motion,
    key: Array,
    span: tuple[Real, Real],
    before: FactorState,
    after: FactorState,
    least: Real,
    counts: Real,
) -> JumpIncrement:
    """Return the jumps in an interval, with at least `least` of each kind expected, or none if `counts` is 0."""
    if not jump_laws(motion):
        return JumpIncrement()
    time = motion.business_time(span[1]) - motion.business_time(span[0]) + jnp.zeros_like(after.shared)
    exposures = [(motion.jumps, time)] + [
        (factor.jumps, jnp.maximum(end - start, 0.0))
        for factor, start, end in zip(motion.factors, before.factor_integrals, after.factor_integrals, strict=True)
    ]
    kinds = [(kind, jumps.intensity * x) for jumps, x in exposures if jumps is not None for kind in jumps.kinds()]
    # JAX draws Poisson numbers with this generator only.
    key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    total = JumpIncrement()
    for kind_key, (kind, expected) in zip(jax.random.split(key, len(kinds)), kinds, strict=True):
        total = total.then(_one_kind(kind_key, kind, counts * kind.share * expected, counts * least))
    return total


def _one_kind(key: Array, kind: Kind, expected: Array, least: Real) -> JumpIncrement:
    count_key, size_key = jax.random.split(key)
    drawn_at = lax.stop_gradient(jnp.maximum(expected, least))
    count = jax.random.poisson(count_key, drawn_at).astype(float)
    ratio = jnp.where(count > 0, expected / jnp.where(count > 0, drawn_at, 1.0), 1.0)
    # The power is written out where the ratio is 0, so that its slope there is right.
    power = jnp.where(ratio > 0, jnp.where(ratio > 0, ratio, 1.0) ** count, ratio * (count == 1))
    if kind.exponential:
        sizes = kind.mean * jnp.where(count > 0, jax.random.gamma(size_key, jnp.maximum(count, 1.0)), 0.0)
        growth = kind.mean / (1 - kind.mean)
    else:
        sizes, growth = kind.mean * count, jnp.expm1(kind.mean + kind.variance / 2)
    variance = count * kind.variance
    log_mean = sizes + variance / 2 - expected * growth
    return JumpIncrement(log_mean, variance, sizes - expected * kind.mean, power * jnp.exp(drawn_at - expected))

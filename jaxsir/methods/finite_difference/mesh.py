"""A mesh has dates, an axis in the logarithm x of the stock, and axes in up to two factors."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.core.types import MaybeNone, Real
from jaxsir.methods.finite_difference.gaussian_axis import HermiteAxis, LeadingRate
from jaxsir.methods.system import FactorSystem, expected_jumps
from jaxsir.models.factors import LineFactor
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.grids import dense_at, interpolation

Values: TypeAlias = Float[Array, "payoffs second_factor first_factor stock"]
"""These are values at every node. An axis that the mesh lacks has length 1."""
Dates: TypeAlias = Float[Array, " dates"]
Nodes: TypeAlias = Float[Array, " nodes"]

FARTHEST = 20.0
"""No axis reaches further in x. Beyond, an option differs from its payoff by less than exp(-x) of the larger claim."""


class Resolution(NamedTuple):
    """The numbers of intervals along the stock, along a factor and in time."""

    stock: int
    factor: int
    steps: int


class FactorAxis(NamedTuple):
    """An axis of finite differences. A sum over its `weights` interpolates at the factor's value today."""

    nodes: Nodes
    weights: Nodes


class Mesh(NamedTuple):
    """The dates, which rise to the expiry, and the axes of a grid. A claim on the rate alone has no stock axis."""

    dates: Dates
    stock: Nodes | MaybeNone
    factors: tuple[FactorAxis | HermiteAxis, ...]

    @classmethod
    def of(
        cls, system: FactorSystem, dates: Dates, stock: Nodes | None, factor_intervals: int, counts: Sequence[int] = ()
    ) -> "Mesh":
        """Return the mesh whose factor axes cover all that matters up to the last date.

        `counts` are the intervals of each axis. By default they follow from `factor_intervals`.
        """
        factors, t = axis_factors(system), dates[-1]
        if not counts and len(factors) < 2:
            counts = [factor_intervals] * len(factors)
        elif not counts and system.rate is None:
            counts = [factor_intervals // 3] * 2
        elif not counts:  # prices are far smoother in a rate than in a variance
            counts = [3 * factor_intervals // 5, 3 + factor_intervals // 6]
        axes: list[FactorAxis | HermiteAxis] = []
        for place, (factor, count) in enumerate(zip(factors, counts, strict=True)):
            horizon = system.equity_dynamics.business_time(t) if place < len(system.equity_dynamics.factors) else t
            nodes = factor.grid(max(count, 5) + 1, horizon)
            axes.append(FactorAxis(nodes, weights_at(nodes, factor.initial())))
        if isinstance(system.rate, LeadingRate):
            axes.append(system.rate.second_axis(axes[0].nodes, t))
        return cls(dates, stock, tuple(axes))

    def weights(self, place: int) -> Nodes:
        """Return the weights that interpolate the first factor (0) or the second (1) at its value today."""
        return self.factors[place].weights if place < len(self.factors) else jnp.ones(1)

    def at_today(self, values: Array, place: int) -> Array:
        """Remove the axis of the first factor (0) or the second (1), by interpolating at that factor's value today."""
        return (jnp.moveaxis(values, -2 - place, -1) * self.weights(place)).sum(-1)


def weights_at(nodes: Nodes, point: Real) -> Nodes:
    """Return a weight for every node, such that the weighted sum of values interpolates them at `point`."""
    index, weights = interpolation(nodes, point)
    return jnp.zeros(len(nodes)).at[index].set(weights)


def axis_factors(system: FactorSystem) -> tuple[LineFactor, ...]:
    """Return the factors in the order of the mesh's axes: the variances, and then the rate."""
    assert system.rate is None or isinstance(system.rate, LineFactor)
    return (*system.equity_dynamics.variances, *(() if system.rate is None else (system.rate,)))


def factor_states(system: FactorSystem, by_axis: Sequence[Array]) -> tuple[Array | None, tuple[Array, ...]]:
    """Return the states of the rate and of the variances, as `FactorSystem` takes them, from one for each axis."""
    count = len(system.equity_dynamics.factors)
    return None if system.rate is None else by_axis[count], tuple(by_axis[:count])


def centred_axis(knee: Real, reach: Real, intervals: int) -> Nodes:
    """Return nodes within `reach` of zero, whose gaps grow in proportion to the distance beyond `knee`."""
    return lax.stop_gradient(knee * jnp.sinh(np.linspace(-1, 1, intervals + 1) * jnp.arcsinh(reach / knee)))


def strike_axis(system: FactorSystem, t: Real, intervals: int, margin: Real = 0.0) -> Nodes:
    """Return an axis in the stock over the strike, whose middle node is the strike.

    Coarser grids reach less far, so that comparing grids also shows what is lost at their ends.
    """
    typical, reach = stock_spread(system, t)
    reach = jnp.clip(reach * (intervals / 160) ** 0.15 + margin, 1e-3, FARTHEST)
    return centred_axis(0.75 * jnp.clip(typical, 1e-4, 2.0), reach, 2 * (intervals // 2))


def spot_axis(
    system: FactorSystem,
    spot: Array,
    t: Array,
    kinks: Array,
    barrier: Real,
    drift: Array,
    dividends: Array,
    intervals: int,
) -> tuple[Nodes, Array]:
    """Return an axis that is dense at the spot, at `kinks` and at the barrier, and whether its top node is the barrier.

    `kinks`, `barrier` and `drift` are distances in x, and `dividends` is the share of the spot that is paid in cash.
    """
    typical, reach = stock_spread(system, t, spot)
    typical, reach = jnp.clip(typical, 1e-4, 2.0), jnp.clip(reach * (intervals / 320) ** 0.1 + drift, 1e-3, FARTHEST)
    lowest = jnp.maximum(jnp.exp(-reach) - 1.5 * dividends, 1e-3 * dividends + np.exp(-FARTHEST))
    reach, early_spread = jnp.maximum(reach, -jnp.log(lowest)), typical
    if (surface := system.equity_dynamics.surface) is not None:  # gamma feels the finest detail of the first rows
        early_spread = jnp.clip(
            stock_spread(system, jnp.maximum(surface.times[0], t / 400), spot)[0], typical / 20, typical
        )
    in_reach = barrier < reach
    top = jnp.where(in_reach, barrier, lax.stop_gradient(reach))
    centres = jnp.stack([0.0, jnp.clip(kinks, -reach, top), jnp.where(in_reach, top, 0.0)])
    knees = jnp.stack([0.7 * early_spread, 0.7 * typical, jnp.where(in_reach, 0.2, 1.0) * typical])
    x = dense_at(*lax.stop_gradient((-reach, top, centres, knees)), intervals)
    return x + (top - lax.stop_gradient(top)), in_reach


def stock_spread(system: FactorSystem, t: Real, spot: Real | MaybeNone = None) -> tuple[Array, Array]:
    """Return a typical move of the log stock by t, and a distance that nearly all paths stay within.

    Both are scalars. Only a local volatility needs the spot.
    """
    equity, rate, life = system.equity_dynamics, system.rate, system.equity_dynamics.business_time(t)
    typical, extreme, tail = (jnp.zeros(()),) * 3
    if equity.surface is not None and not equity.factors:
        typical = extreme = jnp.sqrt(t)
    elif equity.sigma is not None:
        typical = extreme = equity.sigma * jnp.sqrt(life)
    for v in equity.variances:
        mean, deviation, beta = v.integral_mean(life), v.integral_deviation(life), system.beta
        beta = 0.0 if beta is None else beta
        # Under a large xi the variance soon sticks near zero, and the stock moves by about (v0 + kappa theta t)/xi.
        usual = 1 / (1 / jnp.sqrt(mean + 1e-30) + 0.5 * v.xi / (v.x0 + v.kappa * v.theta * life + 1e-30))
        typical = jnp.hypot(typical, usual)
        extreme = jnp.hypot(extreme, jnp.sqrt(mean + 3 * deviation) + beta * deviation)
        tail = jnp.maximum(tail, v.xi * v.memory(life) * (1 + beta * v.xi * v.memory(life)))
    if equity.surface is not None:  # the local volatility multiplies that of the factors
        variances = equity.surface.variance_at(t, spot), equity.surface.most_variance(t)
        at_spot, most = (jnp.sqrt(variance / jnp.maximum(t, 1e-30)) for variance in variances)
        typical, extreme, tail = at_spot * typical, most * extreme, at_spot * tail
    if isinstance(rate, LineFactor):
        usual = from_rate = rate.integral_deviation(t)
        if isinstance(rate, SquareRootProcess):
            usual = jnp.minimum(from_rate, -system.unshifted_log_discount(t))
            tail = jnp.maximum(tail, (rate.xi * rate.memory(t)) ** 2 / 2)
        typical, extreme = jnp.hypot(typical, usual), extreme + from_rate
    reach = jnp.maximum(5.5 * extreme + extreme**2 / 2, 6 * tail)

    for jumps, expected in expected_jumps(system, t):
        for kind in jumps.kinds():
            count, size = expected * kind.share, jnp.sqrt(kind.mean**2 + kind.variance)
            # The paths without a jump keep the payoff's kink sharp, so jumps widen the dense part only when frequent.
            typical = jnp.hypot(typical, size * jnp.sqrt(count) * -jnp.expm1(-count / 2))
            reach += size * ((8 if kind.exponential else 4) + 4 * jnp.sqrt(count) + count * size / 2)
    return typical, reach

"""Jumps are one dense matrix along the stock's axis, applied explicitly (in 't Hout and Toivanen, 2018)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.core.types import Flag, Real
from jaxsir.methods.black import black
from jaxsir.methods.finite_difference.mesh import Mesh, Nodes, stock_spread
from jaxsir.methods.finite_difference.operator import JumpTerm, Operator, along_factor, clock_speed
from jaxsir.methods.system import FactorSystem, expected_jumps
from jaxsir.models.equity.jumps import JumpClass, Jumps

_MOST_JUMPS = 0.75  # At most so many jumps are expected in one step. An explicit step is stable up to 1.


def with_jumps(operator: Operator, system: FactorSystem, mesh: Mesh, is_inverse: Flag = False) -> Operator:
    """Return the operator with the model's jumps. Where `is_inverse`, they are those of the stock's inverse.

    Where a step would hold too many jumps to be stable, as at the largest variances, the surplus becomes a diffusion
    that gives the logarithm of the stock the same mean. The surplus vanishes as the steps shrink.
    """
    equity = system.equity_dynamics
    sources: list[tuple[Jumps | None, Real]] = [(equity.jumps, 1.0)]
    sources += [(f.jumps, along_factor(mesh.factors[i].nodes, i)) for i, f in enumerate(equity.factors)]
    intensities, terms, log_variances = [], [], []
    for jumps, exposure in sources:
        if jumps is not None:
            kinds, mass = _in_numeraire(jumps, is_inverse)
            intensities.append(jumps.intensity * mass * exposure * clock_speed(system, mesh))
            terms.append(_jump_term(kinds, mesh.stock, is_inverse))
            log_variances.append(2 * sum(kind.share * (_mean_jump_factor(kind) - 1 - kind.mean) for kind in kinds))
    if not terms:
        return operator
    expected = sum(intensities) * lax.stop_gradient(jnp.diff(mesh.dates))[:, None, None, None]
    kept = _MOST_JUMPS / jnp.maximum(expected, _MOST_JUMPS)
    surplus = (1 - kept) * sum(rate * variance for rate, variance in zip(intensities, log_variances, strict=True))
    return operator._replace(
        variance=operator.variance + surplus,
        intensities=tuple(kept * rate for rate in intensities),
        jump_distributions=tuple(terms),
    )


def surplus_error(system: FactorSystem, t: Real, steps: int) -> Array:
    """Return the share of a price's scale that may be lost where a diffusion stands in for jumps.

    The diffusion lacks their skewness on every coarser grid too, so no comparison of grids shows it. The leading term
    of Edgeworth's series is at most 0.04 times the missing third cumulant over the variance, and this is 0.1 times.
    """
    sources = expected_jumps(system, t)
    surplus = 1 - _MOST_JUMPS * steps / jnp.maximum(sum(count for _, count in sources), _MOST_JUMPS * steps)
    kinds = [(kind, count * kind.share) for jumps, count in sources for kind in jumps.kinds()]
    cubes = sum(count * (6 if k.exponential else 1.6) * (k.mean**2 + k.variance) ** 1.5 for k, count in kinds)
    return 0.1 * surplus * cubes / jnp.maximum(stock_spread(system, t)[0] ** 2, 1e-100)


def _mean_jump_factor(kind: JumpClass) -> Real:
    """Return E[exp(Y)], where Y is the jump of this kind in the log stock."""
    return 1 / (1 - kind.mean) if kind.exponential else jnp.exp(kind.mean + kind.variance / 2)


def _in_numeraire(jumps: Jumps, is_inverse: Flag) -> tuple[list[JumpClass], Array]:
    """Return the kinds of jumps under the solve's numeraire, and the factor on their intensity.

    Where `is_inverse`, the numeraire is the stock, which weighs a jump Y by exp(Y), and the jumps are mirrored.
    """
    kinds = []
    for kind in jumps.kinds():
        mirrored = -kind.mean / (1 - kind.mean) if kind.exponential else -kind.mean - kind.variance
        share = kind.share * jnp.where(is_inverse, _mean_jump_factor(kind), 1.0)
        kinds.append(kind._replace(share=share, mean=jnp.where(is_inverse, mirrored, kind.mean)))
    mass = jnp.stack([kind.share for kind in kinds]).sum()
    return [kind._replace(share=kind.share / mass) for kind in kinds], mass


def _put(kind: JumpClass, log_strike: Array) -> Array:
    """Return E[max(strike - exp(Y), 0)] for a jump Y of this kind, in the shape of `log_strike`."""
    strike = jnp.exp(log_strike)
    if not kind.exponential:
        return black(_mean_jump_factor(kind), strike, kind.variance, False)
    is_above, size = log_strike > 0, jnp.abs(kind.mean)
    tail = strike * jnp.exp(-abs(log_strike) / jnp.maximum(size, 1e-100)) * size * _mean_jump_factor(kind)
    return is_above * (strike - _mean_jump_factor(kind)) + (is_above == (kind.mean > 0)) * tail


def _jump_term(kinds: list[JumpClass], x: Nodes, is_inverse: Flag) -> JumpTerm:
    """Return the transition matrix and the compensator of the jumps on the nodes x.

    The values at the nodes are taken as a sum of puts with those strikes. Such a sum is linear in the stock between the
    nodes, which would add variance to every jump. So each put is lowered by the mean gap between the puts' prices and
    their chords in its two cells, which Simpson's rule gives.

    A jump below the mesh stops at its lowest node, and the compensator allows for that. Above the mesh an option keeps
    its value in cash, as it does beyond a barrier. The two end nodes do not jump.
    """
    s, growth = jnp.exp(x), sum(kind.share * _mean_jump_factor(kind) for kind in kinds)
    widths, log_strikes = jnp.diff(s), jnp.concatenate([x, jnp.log((s[1:] + s[:-1]) / 2)])
    prices = s[:, None] * sum(kind.share * _put(kind, log_strikes - x[:, None]) for kind in kinds)
    puts: Float[Array, "stock stock"] = prices[:, : len(x)]
    gaps = 2 / 3 * widths * ((puts[:, 1:] + puts[:, :-1]) / 2 - prices[:, len(x) :])
    puts -= jnp.pad((gaps[:, 1:] + gaps[:, :-1]) / (widths[1:] + widths[:-1]), ((0, 0), (1, 1)))
    mean_distribution = jnp.diff(puts) / widths
    transition = jnp.diff(mean_distribution, prepend=0.0, append=1.0)
    call_at_top = puts[:, -1] + growth * s - s[-1]
    transition = transition.at[:, -1].add(is_inverse * call_at_top / s[-1])
    is_inner = np.arange(len(x)) % (len(x) - 1) > 0
    compensator = growth - 1 + puts[:, 0] / s
    return JumpTerm(jnp.where(is_inner[:, None], transition, jnp.eye(len(x))), jnp.where(is_inner, compensator, 0.0))

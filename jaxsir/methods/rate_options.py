"""Caps, floors and swaptions: bond options, Jamshidian (1989), and one integral for a second factor."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir._fields import nan_unless
from jaxsir.contracts.rates import CapOrFloor, OnSwap, Periodic, Schedule
from jaxsir.methods.bond_options import bond, bond_option, gaussian_form, square_root_option
from jaxsir.models.base import Model
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.roots import increasing_root
from jaxsir.numerics.special import normal_cdf, safe_sqrt

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(8)
_SERIES = (np.polynomial.hermite_e.hermevander(_NODES, 7)[:, [0, 6, 7]] / np.sqrt([1, 720, 5040])).T * _WEIGHTS
_SERIES /= _WEIGHTS.sum()
"""From a function's values at the nodes to its mean, and to the last two terms of its Hermite series."""


def schedule_of(model: Model, contract: Periodic) -> Schedule:
    return contract.schedule(max(len(model.shape), len(contract.shape)))


def cap_or_floor(model: Model, contract: CapOrFloor) -> Array:
    """A caplet is 1 + strike period puts on the period's bond."""
    start, end, live, _ = schedule_of(model, contract)
    growth = 1 + contract.strike * contract.accrual
    return (live * growth * bond_option(model, 1 / growth, start, end, not contract.pays_above)).sum(0)


def swaption(model: Model, contract: OnSwap) -> Array:
    """A receiver is a call at par on the bond that pays the fixed rate."""
    _, end, live, last = schedule_of(model, contract)
    par, lives = bond(model, contract.expiry), end - contract.expiry
    flows = (live * contract.strike * contract.accrual + last) * bond(model, end) / par
    sign = jnp.where(contract.payer, -1.0, 1.0)
    if (factors := gaussian_form(model)) is not None:
        return par * _gaussian(factors, contract.expiry, lives, flows, sign)
    process = model.short_rate.dynamics.square_root
    assert process is not None
    return par * _square_root(process, contract.expiry, lives, flows, sign)


def _gaussian(factors: GaussianFactors, expiry: Array, lives: Array, flows: Array, sign: Array) -> Array:
    """The state is turned so that one coordinate moves the swap, and to first order the other does not. The first is
    integrated exactly. The second moves the swap so little that a few Gauss-Hermite nodes integrate it."""
    x, y = factors.loadings(lives)
    rr, rb, bb = factors.state_moments(expiry)
    along_x, along_y = ((abs(flows) * loading).sum(0) / abs(flows).sum(0) for loading in (x, y))
    variance = along_x**2 * rr + 2 * along_x * along_y * rb + along_y**2 * bb
    live = variance > 1e-28
    deviation = jnp.sqrt(jnp.where(live, variance, 1.0))
    main = jnp.where(live, (x * (rr * along_x + rb * along_y) + y * (rb * along_x + bb * along_y)) / deviation, 1.0)
    reach = lax.stop_gradient(jnp.minimum(40.0 + main.max(0), 60 / abs(main).max(0)))
    if factors.mean is None:
        value = _beyond(_boundary(flows * jnp.exp(-(main**2) / 2), main, -reach, reach), flows, main, sign)
        return jnp.where(live, value, _intrinsic(flows, sign))

    other = (x * along_y - y * along_x) * safe_sqrt(rr * bb - rb**2) / deviation
    other, z = other[:, None], _NODES.reshape(-1, *[1] * (other.ndim - 1)).astype(other.dtype)
    values, main = flows[:, None] * jnp.exp(-other * z - other**2 / 2), main[:, None]
    centred = values * jnp.exp(-(main**2) / 2)
    turn, far, merged = (reach, 0.0, jnp.array([False])) if factors.mean.mu is None else _far_side(values, main, reach)
    given = _beyond(_boundary(centred, main, -reach, turn), values, main, sign) + far
    value, *last = jnp.tensordot(_SERIES.astype(given.dtype), given, 1, precision="highest")
    resolved = ~merged.any(0) | (abs(last[0]) + abs(last[1]) < 1e-6)  # where the boundaries merge there is a kink
    return jnp.where(live, nan_unless(resolved, value), _intrinsic(flows, sign))


def _beyond(edge: Array, values: Array, loadings: Array, sign: Array | float) -> Array:
    """The value of the swap on the side of the edge where its holder exercises."""
    return sign * ((values * normal_cdf(sign * (edge + loadings))).sum(0) - normal_cdf(sign * edge))


def _far_side(values: Array, loadings: Array, reach: Array) -> tuple[Array, Array, Array]:
    """Under a strong negative correlation some bonds can rise while the rest fall, so that the fixed leg comes back
    above par. Returns where it turns, what either side gains beyond that second boundary, and whether it stays above
    par throughout."""
    centred = values * jnp.exp(-(loadings**2) / 2)
    held, slopes = lax.stop_gradient((centred, loadings))
    last = held * jnp.exp(-slopes * reach)
    returns = (last.sum(0) > 1) & ((last * slopes).sum(0) < 0) & (held >= 0).all(0)
    end = jnp.broadcast_to(reach, returns.shape)

    def rise(z: Array) -> Array:
        terms = held * slopes * jnp.exp(-slopes * z)
        up, down = (jnp.maximum(side * terms, 1e-30).sum(0) for side in (-1, 1))
        return jnp.where(returns, jnp.log(up) - jnp.log(down), z)

    def found() -> tuple[Array, Array, Array]:
        turn = jnp.where(returns, increasing_root(rise, 0 * end, -end, end), end)
        edge = _boundary(centred, -loadings, -end, -turn)
        return turn, returns * _beyond(edge, values, -loadings, 1.0), returns & (edge == -turn)

    return lax.cond(returns.any(), found, lambda: (end, 0 * end, returns))


def _square_root(process: SquareRootProcess, expiry: Array, lives: Array, flows: Array, sign: Array) -> Array:
    law, loadings = process.forward_state(expiry), process.bond_loading(lives)
    live = law.variance > 1e-28
    law = law.where(live)
    deviation, unit = jnp.sqrt(law.variance), jnp.exp(-law.centred(loadings))
    reach = jnp.minimum(40 * (1 + (law.scale + law.fresh + law.carried) / deviation), 60 / (loadings[-1] * deviation))
    edge = _boundary(flows * unit, loadings * deviation, -reach, reach)
    # Options out of the money are summed, and parity gives the rest. That also holds where there is no boundary.
    strikes, calls = unit * jnp.exp(-loadings * deviation * edge), edge < 0
    wing = (flows * square_root_option(process, 1.0, strikes, expiry, lives, calls)).sum(0)
    return jnp.where(live, wing + ((sign > 0) != calls) * sign * (flows.sum(0) - 1), _intrinsic(flows, sign))


def _intrinsic(flows: Array, sign: Array) -> Array:
    value = sign * (flows.sum(0) - 1)
    return jnp.heaviside(value, 0.5) * value


def _boundary(values: Array, loadings: Array, low: Array, high: Array) -> Array:
    """The z at which the sum of values exp(-loadings z) is 1, or the nearer of `low` and `high` if it is beyond.

    At a negative strike all values but the last are negative. Comparing the logarithms of the two sides then still
    gives an increasing and nearly linear function.
    """

    def imbalance(z: Array) -> Array:
        top = lax.stop_gradient(jnp.maximum((-loadings * z).max(0), 0.0))
        terms = values * jnp.exp(-loadings * z - top)
        paid, received = (
            jnp.exp(-top) - jnp.where(values < 0, terms, 0.0).sum(0),
            jnp.where(values < 0, 0.0, terms).sum(0),
        )
        return jnp.log(paid) - jnp.log(received)

    zero = jnp.zeros(jnp.broadcast_shapes(values.shape[1:], loadings.shape[1:]))
    low, high = (lax.stop_gradient(end) + zero for end in (low, high))
    below, above = imbalance(low) >= 0, imbalance(high) <= 0
    start = jnp.where(below | above, 0.0, jnp.clip(zero, low + (high - low) / 8, high - (high - low) / 8))
    root = increasing_root(lambda z: jnp.where(below | above, z, imbalance(z)), start, low, high)
    return jnp.where(below, low, jnp.where(above, high, root))

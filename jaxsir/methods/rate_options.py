"""Caps, floors and swaptions: bond options, Jamshidian (1989), and one integral for a second factor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.contracts.rates import CapOrFloor, OnSwap, Periodic, Schedule
from jaxsir.core.fields import nan_unless
from jaxsir.methods.bond_options import bond, bond_option, gaussian_form, square_root_option
from jaxsir.models.base import Model
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.roots import increasing_root
from jaxsir.numerics.special import normal_cdf, normal_pdf, safe_sqrt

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
    legs = _Legs(*jnp.broadcast_arrays(flows, main, other, sign)[:3])
    zero = jnp.zeros((len(_NODES), *legs.main.shape[1:]), main.dtype)
    turn, far, merged = reach + zero, zero, zero > 0
    if factors.mean.mu is not None:
        may_return = (main < 0).any(0) & ((flows * jnp.exp(float(_NODES[-1]) * abs(other) - main * reach)).sum(0) > 1)
        turn, far, merged = lax.cond(may_return.any(), _far_side, lambda *_: (turn, far, merged), legs, reach + zero)
    edge = _boundary(legs.centred(), legs.main[:, None], -reach, turn)
    value, given = _exercised(edge, legs, sign)
    last = abs(_over_nodes(_SERIES[1:], lax.stop_gradient(given + far))).sum(0)
    resolved = ~merged.any(0) | (last < 1e-6)  # where the boundaries merge there is a kink
    return jnp.where(live, nan_unless(resolved, value + _over_nodes(_SERIES[0], far)), _intrinsic(flows, sign))


class _Legs(NamedTuple):
    """The fixed payments under two factors: their forward values, and how far each coordinate moves them."""

    flows: Array
    main: Array
    other: Array

    def nodes(self) -> Array:
        return jnp.asarray(_NODES, self.other.dtype).reshape(-1, *[1] * (self.other.ndim - 1))

    def growth(self) -> Array:
        """What the other coordinate multiplies the values by at each node, which is a new second axis."""
        return jnp.exp(-self.other[:, None] * self.nodes() - self.other[:, None] ** 2 / 2)

    def values(self) -> Array:
        """The forward values at each node."""
        return self.flows[:, None] * self.growth()

    def centred(self) -> Array:
        """The values at each node, where the main coordinate is zero."""
        return (self.flows * jnp.exp(-(self.main**2) / 2))[:, None] * self.growth()


def _over_nodes(weights: np.ndarray, values: Array) -> Array:
    return jnp.tensordot(weights.astype(values.dtype), values, 1, precision="highest")


def _beyond(edge: Array, values: Array, loadings: Array, sign: Array | float) -> Array:
    """The value of the swap on the side of the edge where its holder exercises."""
    return sign * ((values * normal_cdf(sign * (edge + loadings))).sum(0) - normal_cdf(sign * edge))


@jax.custom_jvp
def _exercised(edge: Array, legs: _Legs, sign: Array) -> tuple[Array, Array]:
    """The mean of `_beyond` over the nodes, and its value at each, which is not differentiated."""
    given = _beyond(edge, legs.values(), legs.main[:, None], sign)
    return _over_nodes(_SERIES[0], given), given


@_exercised.defjvp
@jax.numpy_rank_promotion("allow")
def _exercised_slopes(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The slopes are averaged before any tangent meets them. That in the edge is zero, as the swap is worth nothing
    there."""
    edge, legs, sign = primals
    growth, reached = legs.growth(), edge + legs.main[:, None]
    paid, weights = (
        sign * growth * normal_cdf(sign * reached),
        _SERIES[0].astype(edge.dtype).reshape(legs.nodes().shape),
    )
    given = (legs.flows[:, None] * paid).sum(0) - sign * normal_cdf(sign * edge)
    share, crossing, tilt = ((weights * x).sum(1) for x in (paid, growth * normal_pdf(reached), paid * legs.nodes()))
    slopes = share, legs.flows * crossing, -legs.flows * (tilt + legs.other * share)
    change = sum((slope * step).sum(0) for slope, step in zip(slopes, tangents[1], strict=True))
    return (_over_nodes(_SERIES[0], given), given), (change, jnp.zeros_like(given))


def _far_side(legs: _Legs, end: Array) -> tuple[Array, Array, Array]:
    """Under a strong negative correlation some bonds can rise while the rest fall, so that the fixed leg comes back
    above par. Returns where it turns, what either side gains beyond that second boundary, and whether it stays above
    par throughout."""
    centred, loadings = legs.centred(), legs.main[:, None]
    held, slopes = lax.stop_gradient((centred, loadings))
    last = held * jnp.exp(-slopes * end)
    returns = (last.sum(0) > 1) & ((last * slopes).sum(0) < 0) & (held >= 0).all(0)

    def rise(z: Array) -> Array:
        terms = held * slopes * jnp.exp(-slopes * z)
        up, down = (jnp.maximum(side * terms, 1e-30).sum(0) for side in (-1, 1))
        return jnp.where(returns, jnp.log(up) - jnp.log(down), z)

    turn = jnp.where(returns, increasing_root(rise, 0 * end, -end, end), end)
    edge = _boundary(centred, -loadings, -end, -turn)
    return turn, returns * _beyond(edge, legs.values(), -loadings, 1.0), returns & (edge == -turn)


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

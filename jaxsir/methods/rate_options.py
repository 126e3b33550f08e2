"""Caps, floors and swaptions: bond options, Jamshidian (1989), and one integral for a second factor.

For a swaption, `flows` are the forward values at expiry of the fixed leg's payments, with the notional in the last.
`lives` are the years from expiry to each payment, and `sign` is 1 for a receiver and -1 for a payer. Batch axes
broadcast.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.contracts.rates import CapOrFloor, OnSwap, Periodic, Schedule
from jaxsir.core.checks import nan_unless
from jaxsir.core.types import Real
from jaxsir.methods.bond_options import bond, bond_option, gaussian_form, square_root_option
from jaxsir.models.base import Model
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.roots import increasing_root
from jaxsir.numerics.special import normal_cdf, normal_pdf, safe_sqrt

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(8)
_SERIES = (np.polynomial.hermite_e.hermevander(_NODES, 7)[:, [0, 6, 7]] / np.sqrt([1, 720, 5040])).T * _WEIGHTS
_SERIES /= _WEIGHTS.sum()
"""The three rows turn a function's values at the nodes into its mean, and the last two terms of its Hermite series."""


def schedule_of(model: Model, contract: Periodic) -> Schedule:
    """Return the contract's periods, with enough batch axes to broadcast against the model."""
    return contract.schedule(max(len(model.shape), len(contract.shape)))


def cap_or_floor(model: Model, contract: CapOrFloor) -> Float[Array, "*batch"]:
    """Return the price of a cap or floor. A caplet is 1 + strike * accrual puts on the period's bond."""
    start, end, live, _ = schedule_of(model, contract)
    growth = 1 + contract.strike * contract.accrual
    return (live * growth * bond_option(model, 1 / growth, start, end, not contract.pays_above)).sum(0)


def swaption(model: Model, contract: OnSwap) -> Float[Array, "*batch"]:
    """Return the price of a European swaption. A receiver is a call at par on the bond that pays the fixed rate."""
    _, end, live, last = schedule_of(model, contract)
    par, lives = bond(model, contract.expiry), end - contract.expiry
    flows = (live * contract.strike * contract.accrual + last) * bond(model, end) / par
    sign = jnp.where(contract.payer, -1.0, 1.0)
    if (factors := gaussian_form(model)) is not None:
        return par * _gaussian_swaption(factors, contract.expiry, lives, flows, sign)
    process = model.short_rate.dynamics.square_root
    assert process is not None
    return par * _square_root_swaption(process, contract.expiry, lives, flows, sign)


def _gaussian_swaption(
    factors: GaussianFactors,
    expiry: Float[Array, "*batch"],
    lives: Float[Array, " periods *batch"],
    flows: Float[Array, " periods *batch"],
    sign: Float[Array, "*batch"],
) -> Float[Array, "*batch"]:
    """Return the forward value of a swaption under one or two Gaussian factors, or NaN if the nodes cannot resolve it.

    The state is rotated so that the main coordinate moves the swap, and to first order the other does not. The main one
    is integrated exactly. The other moves the swap so little that a few Gauss-Hermite nodes integrate it.
    """
    x, y = factors.loadings(lives)
    rr, rb, bb = factors.state_moments(expiry)
    along_x, along_y = ((abs(flows) * loading).sum(0) / abs(flows).sum(0) for loading in (x, y))
    variance = along_x**2 * rr + 2 * along_x * along_y * rb + along_y**2 * bb
    live = variance > 1e-28
    deviation = jnp.sqrt(jnp.where(live, variance, 1.0))
    main = jnp.where(live, (x * (rr * along_x + rb * along_y) + y * (rb * along_x + bb * along_y)) / deviation, 1.0)
    reach = lax.stop_gradient(jnp.minimum(40.0 + main.max(0), 60 / abs(main).max(0)))
    if factors.mean is None:
        edge = _exercise_boundary(flows * jnp.exp(-(main**2) / 2), main, -reach, reach)
        value = _exercise_value(edge, flows, main, sign)
        return jnp.where(live, value, _intrinsic(flows, sign))

    other = (x * along_y - y * along_x) * safe_sqrt(rr * bb - rb**2) / deviation
    legs = _Legs(*jnp.broadcast_arrays(flows, main, other, sign)[:3])
    zero = jnp.zeros((len(_NODES), *legs.main.shape[1:]), main.dtype)
    # Without a second boundary, the search for the first spans the whole reach and nothing is gained beyond it.
    turn, far, merged = reach + zero, zero, zero > 0
    if factors.mean.mu is not None:
        may_return = (main < 0).any(0) & ((flows * jnp.exp(float(_NODES[-1]) * abs(other) - main * reach)).sum(0) > 1)
        turn, far, merged = lax.cond(
            may_return.any(), _second_boundary, lambda *_: (turn, far, merged), legs, reach + zero
        )
    edge = _exercise_boundary(legs.centred(), legs.main[:, None], -reach, turn)
    value, given = _mean_exercise_value(edge, legs, sign)
    last = abs(_over_nodes(_SERIES[1:], lax.stop_gradient(given + far))).sum(0)
    resolved = ~merged.any(0) | (last < 1e-6)  # There is a kink where the boundaries merge.
    return jnp.where(live, nan_unless(resolved, value + _over_nodes(_SERIES[0], far)), _intrinsic(flows, sign))


class _Legs(NamedTuple):
    """The fixed payments under two factors: their forward values, and their loadings on two standard normals.

    `main` and `other` say how far the logarithm of each payment's value falls per unit of that coordinate.
    """

    flows: Float[Array, " periods *batch"]
    main: Float[Array, " periods *batch"]
    other: Float[Array, " periods *batch"]

    def nodes(self) -> Float[Array, " nodes *batch"]:
        """Return the Gauss-Hermite nodes of the other coordinate, shaped to broadcast against the batch."""
        return jnp.asarray(_NODES, self.other.dtype).reshape(-1, *[1] * (self.other.ndim - 1))

    def growth(self) -> Float[Array, "periods nodes *batch"]:
        """Return the factor by which the other coordinate multiplies each payment's value at each node."""
        return jnp.exp(-self.other[:, None] * self.nodes() - self.other[:, None] ** 2 / 2)

    def values(self) -> Float[Array, "periods nodes *batch"]:
        """Return each payment's forward value, given that the other coordinate is at each node."""
        return self.flows[:, None] * self.growth()

    def centred(self) -> Float[Array, "periods nodes *batch"]:
        """Return each payment's value at each node, where the main coordinate is zero."""
        return (self.flows * jnp.exp(-(self.main**2) / 2))[:, None] * self.growth()


def _over_nodes(
    weights: Float[np.ndarray, "*rows nodes"], values: Float[Array, " nodes *batch"]
) -> Float[Array, " ..."]:
    """Return the weighted sum of the values over the nodes, for each row of weights."""
    return jnp.tensordot(weights.astype(values.dtype), values, 1, precision="highest")


def _exercise_value(
    edge: Float[Array, "*batch"],
    values: Float[Array, " periods *batch"],
    loadings: Float[Array, " periods *batch"],
    sign: Array | float,
) -> Float[Array, "*batch"]:
    """Return the expected value of the swap over the side of the boundary `edge` on which its holder exercises.

    The payments have these forward values, and these loadings on the standard normal in which `edge` is measured.
    """
    return sign * ((values * normal_cdf(sign * (edge + loadings))).sum(0) - normal_cdf(sign * edge))


@jax.custom_jvp
def _mean_exercise_value(
    edge: Float[Array, " nodes *batch"], legs: _Legs, sign: Float[Array, "*batch"]
) -> tuple[Float[Array, "*batch"], Float[Array, " nodes *batch"]]:
    """Return the mean of `_exercise_value` over the nodes, and its value at each node, which is not differentiated."""
    given = _exercise_value(edge, legs.values(), legs.main[:, None], sign)
    return _over_nodes(_SERIES[0], given), given


@_mean_exercise_value.defjvp
@jax.numpy_rank_promotion("allow")
def _mean_exercise_value_jvp(
    primals: tuple[Array, _Legs, Array], tangents: tuple[Array, _Legs, Array]
) -> tuple[tuple[Array, Array], tuple[Real, Array]]:
    """Return the results of `_mean_exercise_value` and their tangents.

    The derivatives are averaged over the nodes before any tangent multiplies them. The derivative in the boundary is
    zero, because the swap is worth nothing there.
    """
    edge, legs, sign = primals
    growth, reached = legs.growth(), edge + legs.main[:, None]
    paid = sign * growth * normal_cdf(sign * reached)
    weights = _SERIES[0].astype(edge.dtype).reshape(legs.nodes().shape)
    given = (legs.flows[:, None] * paid).sum(0) - sign * normal_cdf(sign * edge)
    share, crossing, tilt = ((weights * x).sum(1) for x in (paid, growth * normal_pdf(reached), paid * legs.nodes()))
    slopes = share, legs.flows * crossing, -legs.flows * (tilt + legs.other * share)
    change = sum((slope * step).sum(0) for slope, step in zip(slopes, tangents[1], strict=True))
    return (_over_nodes(_SERIES[0], given), given), (change, jnp.zeros_like(given))


def _second_boundary(
    legs: _Legs, end: Float[Array, " nodes *batch"]
) -> tuple[Float[Array, " nodes *batch"], Float[Array, " nodes *batch"], Bool[Array, " nodes *batch"]]:
    """Return the turning point of the fixed leg, the gain beyond a second boundary, and whether the two merge.

    Under a strong negative correlation some bonds can rise while the rest fall, so that the fixed leg comes back above
    par. The turning point is in the main coordinate, and is `end` if the leg does not come back. The gain is the same
    for a payer and a receiver. The boundaries merge if the leg stays above par throughout.
    """
    centred, loadings = legs.centred(), legs.main[:, None]
    held, slopes = lax.stop_gradient((centred, loadings))
    last = held * jnp.exp(-slopes * end)
    returns = (last.sum(0) > 1) & ((last * slopes).sum(0) < 0) & (held >= 0).all(0)

    def rise(z: Array) -> Array:
        terms = held * slopes * jnp.exp(-slopes * z)
        up, down = (jnp.maximum(side * terms, 1e-30).sum(0) for side in (-1, 1))
        return jnp.where(returns, jnp.log(up) - jnp.log(down), z)

    turn = jnp.where(returns, increasing_root(rise, 0 * end, -end, end), end)
    edge = _exercise_boundary(centred, -loadings, -end, -turn)
    return turn, returns * _exercise_value(edge, legs.values(), -loadings, 1.0), returns & (edge == -turn)


def _square_root_swaption(
    process: SquareRootProcess,
    expiry: Float[Array, "*batch"],
    lives: Float[Array, " periods *batch"],
    flows: Float[Array, " periods *batch"],
    sign: Float[Array, "*batch"],
) -> Float[Array, "*batch"]:
    """Return the forward value of a swaption under a square-root rate, as Jamshidian's sum of bond options."""
    state, loadings = process.forward_state(expiry), process.bond_loading(lives)
    live = state.variance > 1e-28
    state = state.where(live)
    deviation, unit = jnp.sqrt(state.variance), jnp.exp(-state.centred(loadings))
    reach = jnp.minimum(
        40 * (1 + (state.scale + state.fresh + state.carried) / deviation), 60 / (loadings[-1] * deviation)
    )
    edge = _exercise_boundary(flows * unit, loadings * deviation, -reach, reach)
    # Options out of the money are summed, and parity gives the rest. That also holds where there is no boundary.
    strikes, calls = unit * jnp.exp(-loadings * deviation * edge), edge < 0
    wing = (flows * square_root_option(process, 1.0, strikes, expiry, lives, calls)).sum(0)
    return jnp.where(live, wing + ((sign > 0) != calls) * sign * (flows.sum(0) - 1), _intrinsic(flows, sign))


def _intrinsic(flows: Float[Array, " periods *batch"], sign: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return the forward value of a swaption without volatility: the swap's value if that is positive, or else 0."""
    value = sign * (flows.sum(0) - 1)
    return jnp.heaviside(value, 0.5) * value


def _exercise_boundary(
    values: Float[Array, " periods *batch"],
    loadings: Float[Array, " periods *batch"],
    low: Float[Array, "*batch"],
    high: Float[Array, "*batch"],
) -> Float[Array, "*batch"]:
    """Return the z at which sum(values * exp(-loadings * z)) is 1, or the nearer of `low` and `high` if it is beyond.

    At a negative strike all values but the last are negative. Comparing the logarithms of the two sides then still
    gives an increasing and nearly linear function.
    """

    def imbalance(z: Array) -> Array:
        top = lax.stop_gradient(jnp.maximum((-loadings * z).max(0), 0.0))
        terms = values * jnp.exp(-loadings * z - top)
        paid = jnp.exp(-top) - jnp.where(values < 0, terms, 0.0).sum(0)
        received = jnp.where(values < 0, 0.0, terms).sum(0)
        return jnp.log(paid) - jnp.log(received)

    zero = jnp.zeros(jnp.broadcast_shapes(values.shape[1:], loadings.shape[1:]))
    low, high = lax.stop_gradient((low, high))
    below, above = imbalance(low) >= 0, imbalance(high) <= 0  # Before broadcasting, an end needs fewer exponentials.
    low, high = low + zero, high + zero
    start = jnp.where(below | above, 0.0, jnp.clip(zero, low + (high - low) / 8, high - (high - low) / 8))
    root = increasing_root(lambda z: jnp.where(below | above, z, imbalance(z)), start, low, high)
    return jnp.where(below, low, jnp.where(above, high, root))

"""Caps, floors and swaptions: bond options, Jamshidian (1989), and one integral for a second factor."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.contracts.rates import CapOrFloor, Periodic, Schedule, Swaption
from jaxsir.methods.bond_options import bond, bond_option, gaussian_form, square_root_option
from jaxsir.models.base import Model
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.quadrature import weighted_sum
from jaxsir.numerics.roots import increasing_root
from jaxsir.numerics.special import normal_cdf, safe_sqrt

_HERMITE = np.polynomial.hermite_e.hermegauss(24)


def schedule_of(model: Model, contract: Periodic) -> Schedule:
    return contract.schedule(max(len(model.shape), len(contract.shape)))


def cap_or_floor(model: Model, contract: CapOrFloor) -> Array:
    """A caplet is 1 + strike period puts on the period's bond."""
    start, end, live, _ = schedule_of(model, contract)
    growth = 1 + contract.strike * contract.period
    return (live * growth * bond_option(model, 1 / growth, start, end, not contract.pays_above)).sum(0)


def swaption(model: Model, contract: Swaption) -> Array:
    """A receiver is a call at par on the bond that pays the fixed rate."""
    _, end, live, last = schedule_of(model, contract)
    par, lives = bond(model, contract.expiry), end - contract.expiry
    flows = (live * contract.strike * contract.period + last) * bond(model, end) / par
    sign = jnp.where(contract.payer, -1.0, 1.0)
    if (factors := gaussian_form(model)) is not None:
        return par * _gaussian(factors, contract.expiry, lives, flows, sign)
    process = model.short_rate.dynamics.square_root
    assert process is not None
    return par * _square_root(process, contract.expiry, lives, flows, sign)


def _gaussian(factors: GaussianFactors, expiry: Array, lives: Array, flows: Array, sign: Array) -> Array:
    """The state is turned so that one coordinate moves the longest bond, and the other does not. The first is
    integrated exactly. The second moves the swap so little that a few Gauss-Hermite nodes integrate it to rounding."""
    x, y = factors.loadings(lives)
    rr, rb, bb = factors.state_moments(expiry)
    variance = factors.state_variance(expiry, x[-1], y[-1])
    live = variance > 1e-28
    deviation = jnp.sqrt(jnp.where(live, variance, 1.0))
    main = jnp.where(live, (x * (rr * x[-1] + rb * y[-1]) + y * (rb * x[-1] + bb * y[-1])) / deviation, 1.0)
    other = (x * y[-1] - y * x[-1]) * safe_sqrt(rr * bb - rb**2) / deviation

    def given(z: Array | float) -> Array:
        values = flows * jnp.exp(-other * z - other**2 / 2)
        edge = _boundary(values * jnp.exp(-(main**2) / 2), main, 40.0 + main[-1])
        return sign * ((values * normal_cdf(sign * (edge + main))).sum(0) - normal_cdf(sign * edge))

    value = given(0.0) if factors.mean is None else weighted_sum(given, _HERMITE[0], _HERMITE[1] / np.sqrt(2 * np.pi))
    return jnp.where(live, value, _intrinsic(flows, sign))


def _square_root(process: SquareRootProcess, expiry: Array, lives: Array, flows: Array, sign: Array) -> Array:
    law, loadings = process.forward_state(expiry), process.bond_loading(lives)
    live = law.variance > 1e-28
    law = law.where(live)
    deviation, unit = jnp.sqrt(law.variance), jnp.exp(-law.centred(loadings))
    edge = _boundary(flows * unit, loadings * deviation, 40 * (1 + (law.scale + law.fresh + law.carried) / deviation))
    # Options out of the money are summed, and parity gives the rest. That also holds where there is no boundary.
    strikes, calls = unit * jnp.exp(-loadings * deviation * edge), edge < 0
    wing = (flows * square_root_option(process, 1.0, strikes, expiry, lives, calls)).sum(0)
    return jnp.where(live, wing + ((sign > 0) != calls) * sign * (flows.sum(0) - 1), _intrinsic(flows, sign))


def _intrinsic(flows: Array, sign: Array) -> Array:
    value = sign * (flows.sum(0) - 1)
    return jnp.heaviside(value, 0.5) * value


def _boundary(values: Array, loadings: Array, reach: Array) -> Array:
    """The z at which the sum of values exp(-loadings z) is 1, or the nearer of -reach and reach if it is beyond.

    At a negative strike all values but the last are negative. Comparing the logarithms of the two sides then still
    gives an increasing and nearly linear function.
    """

    def imbalance(z: Array) -> Array:
        top = jax.lax.stop_gradient(jnp.maximum((-loadings * z).max(0), 0.0))
        terms = values * jnp.exp(-loadings * z - top)
        paid, received = (
            jnp.exp(-top) - jnp.where(values < 0, terms, 0.0).sum(0),
            jnp.where(values < 0, 0.0, terms).sum(0),
        )
        return jnp.log(paid) - jnp.log(received)

    zero = jnp.zeros(jnp.broadcast_shapes(values.shape[1:], loadings.shape[1:]))
    reach = jax.lax.stop_gradient(jnp.minimum(reach, 60 / loadings[-1])) + zero
    low, high = imbalance(-reach) > 0, imbalance(reach) < 0
    root = increasing_root(lambda z: jnp.where(low | high, z, imbalance(z)), zero, -reach, reach)
    return jnp.where(low, -reach, jnp.where(high, reach, root))

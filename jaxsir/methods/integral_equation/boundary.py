"""The boundary of exercise B of a put of strike 1, against the time tau that is left.

The put's slope is -1 at the boundary. With d = d1(B(tau)/B(tau - s), s), that is

    exp(-q tau) N(d1(B(tau), tau)) + integral of exp(-q s) [q N(d) - (r/B(tau - s) - q) n(d)/(sigma sqrt(s))] ds = 0.

It is collocated in sqrt(tau) (Andersen, Lake and Offengenden, 2016), and solved by Newton's method. Where q < r < 0 the
put is exercised only above a second boundary too. Until the two meet, each solves an equation of its own (Andersen and
Lake, 2021): the lower one's has no first term, and -d and -n(d) in place of d and n(d).

Options run along the last axis.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int
from numpy.polynomial import chebyshev

from jaxsir.numerics.elementary import matmul, once
from jaxsir.numerics.quadrature import gauss_legendre, gauss_radau
from jaxsir.numerics.roots import implicit_root
from jaxsir.numerics.special import normal_pdf, quick_normal_cdf

SIDES = np.array([[1.0], [-1.0]])
"""The signs of the upper and the lower boundary."""

_SETTLED = 10.0  # the boundary is flat after this many of its time constants
_LAST_STEP = 1e-3  # Newton's method stops at this relative step, which leaves an error of about its square
_MOST_STEPS = 200


class BoundaryProblem(NamedTuple):
    """The coefficients of the equations of the upper and the lower boundary, along the first axis.

    Where there is no lower boundary, the upper one stands in for it.
    """

    r: Float[Array, "2 options"]
    q: Float[Array, "2 options"]
    sigma: Float[Array, "2 options"]
    side: Float[Array, "2 options"]
    """The sign of the boundary: 1 for an upper one and -1 for a lower one."""
    start: Float[Array, "2 options"]
    """The value of ln B at expiry."""
    pull: Float[Array, "2 options"]
    """The value of r/B at expiry."""

    @classmethod
    def of(
        cls, r: Float[Array, " options"], q: Float[Array, " options"], sigma: Float[Array, " options"]
    ) -> "BoundaryProblem":
        """Return the problem of puts with the rate r, the dividend yield q and the volatility sigma."""
        side = jnp.where(r < 0, SIDES, 1.0)
        inside = (side < 0) | (q > r)
        start = jnp.log(jnp.where(inside, r, 1.0) / jnp.where(inside, q, 1.0))
        return cls(*jnp.broadcast_arrays(r, q, sigma, side, start, jnp.where(inside, q, r)))


class Boundaries(NamedTuple):
    """The solved upper and lower exercise boundaries of puts."""

    horizon: Float[Array, " options"]
    """The time to expiry that the nodes cover. Beyond it the boundaries are flat, or have met."""
    met: Bool[Array, " options"]
    """Whether the two boundaries meet at the horizon."""
    depths: Float[Array, "2 nodes options"]
    """How far ln B is from its start at each node, over sigma sqrt(tau). It is NaN where the search failed."""


class _Quadrature(NamedTuple):
    """The collocation nodes for a horizon of 1, and the points s and weights of each node's integral."""

    root: Float[np.ndarray, "nodes 1"]
    """The value of sqrt(tau) at each node."""
    s: Float[np.ndarray, "nodes points 1"]
    weights: Float[np.ndarray, "nodes points 1"]
    earlier: Float[np.ndarray, "nodes points nodes"]
    """The matrix that maps the depths to sqrt(tau - s) times the depth at tau - s."""
    to_series: Float[np.ndarray, "nodes nodes"]
    """The matrix that maps the depths to their Chebyshev coefficients."""


@functools.cache
def _rule(nodes: int) -> _Quadrature:
    """Return the collocation nodes and their quadrature rules."""
    # These nodes make the error of the boundary orthogonal to its weight in the price. Chebyshev's lose a digit.
    root = gauss_radau(nodes, 2.5)[:, None]
    to_series = np.linalg.inv(chebyshev.chebvander(2 * root[:, 0] - 1, nodes - 1))
    share, weights = gauss_legendre(nodes + 2)
    before, since = root * np.cos(np.pi * share / 2), root * np.sin(np.pi * share / 2)
    earlier = before[..., None] * chebyshev.chebvander(2 * before - 1, nodes - 1) @ to_series
    return _Quadrature(root, since[..., None] ** 2, (np.pi * before * since * weights)[..., None], earlier, to_series)


def depth_at(
    depths: Float[Array, "2 nodes options"], root: Float[Array, "2 points options"]
) -> Float[Array, "2 points options"]:
    """Return the depth of each boundary where sqrt(tau/horizon) is `root`, by Clenshaw's recurrence."""
    terms, x = jnp.einsum("ij,sjn->isn", _rule(depths.shape[1]).to_series, depths, precision="highest"), 4 * root - 2
    last, before = terms[-1, :, None], jnp.zeros(())
    for i in range(len(terms) - 2, 0, -1):
        last, before = terms[i, :, None] + x * last - before, last
    return terms[0, :, None] + x / 2 * last - before


def _equation(
    p: BoundaryProblem, horizon: Float[Array, " options"], depths: Float[Array, "nodes options"]
) -> tuple[Float[Array, "nodes options"], Float[Array, "nodes nodes options"]]:
    """Return the residual of one boundary's equation at each node, and its Jacobian in the depths.

    The residual is the logarithm of the positive terms over the negative ones. `p` holds that one side only.
    """
    rule, nodes, upper = _rule(len(depths)), len(depths), p.side > 0
    v, q, pull, per_root = p.sigma * jnp.sqrt(horizon), p.q * horizon, p.pull * horizon, rule.s**-0.5
    per_v = 1 / v
    drift = (p.r * horizon - q) * per_v + v / 2

    earlier = matmul(rule.earlier.reshape(-1, nodes), depths).reshape(*rule.s.shape[:2], -1)
    d = (earlier - (rule.root * depths)[:, None]) * per_root + p.side * drift * rule.s**0.5
    d1 = p.start * per_v * (1 / rule.root) - depths + drift * rule.root
    first_density, first = _normal(d1, upper * jnp.exp(-q * rule.root**2))
    density, below = _normal(d, rule.weights * jnp.exp(-q * rule.s))
    rise = p.side * v * earlier
    rise = jnp.where(abs(rise) < 1e-5, rise + rise**2 / 2, jnp.exp(rise) - 1)  # expm1 is several times slower
    flux, gain = density * per_root, (pull - q + pull * rise) * per_v
    held, crossing = q * once(_total(below)), once(_total(gain * flux))
    plus = jnp.where(upper, first, crossing) + jnp.maximum(held, 0.0)
    minus = jnp.where(upper, crossing, 0.0) + jnp.maximum(held, 0.0) - held

    by_plus, by_minus = 1 / plus, -1 / minus
    by_held, by_crossing = jnp.where(q > 0, by_plus, -by_minus)[:, None], jnp.where(upper, by_minus, by_plus)[:, None]
    by_d = flux * (q * by_held - by_crossing * gain * d * per_root)
    by_earlier = by_d + by_crossing * p.side * (gain * v + q) * flux
    diagonal = once(rule.root * _total(by_d) + first_density * by_plus)
    jacobian = jnp.einsum("ilj,iln->ijn", rule.earlier, by_earlier, precision="highest")
    return jnp.log(-plus * by_minus), jacobian - np.eye(nodes)[..., None] * diagonal[:, None]


def _normal(d: Array, weights: Array) -> tuple[Array, Array]:
    """Return the normal density n(d) and the distribution function N(d), both times the weights."""
    return weights * normal_pdf(d), weights * quick_normal_cdf(d)


def _total(x: Array) -> Array:
    """Return the sum over the second axis. It is written out, so that it fuses with the code around it."""
    return functools.reduce(jnp.add, jnp.unstack(x, axis=1))


def _solve(
    matrix: Float[Array, "nodes nodes options"], right: Float[Array, "nodes columns options"]
) -> Float[Array, "nodes columns options"]:
    """Solve each option's linear system by Gauss-Jordan. The matrix is nearly triangular, and needs no pivots."""

    def eliminate(i: Array, rows: Array) -> Array:
        row = rows[i] / rows[i, i]
        return jnp.where((np.arange(len(rows)) == i)[:, None, None], row, rows - rows[:, i][:, None] * row)

    return lax.fori_loop(0, len(matrix), eliminate, jnp.concatenate([matrix, right], 1))[:, len(matrix) :]


def _guess(p: BoundaryProblem, horizon: Float[Array, " options"], nodes: int) -> Float[Array, "2 nodes options"]:
    """Return a first guess of the depths: their form near expiry, reduced where the drift matters."""
    r, q, sigma, _, start, pull = (x[:, None] for x in p)
    root = jnp.sqrt(horizon) * _rule(nodes).root
    drift = abs(r - q) * root / sigma
    gain = (pull != q) * drift + 2 * abs(pull) * root**2
    short = jnp.maximum(jnp.sqrt(2 * jnp.log(1.3 + 0.2 / gain)) + start / (sigma * root), 0.64)
    return short * lax.rsqrt(1 + 4 * short**2 * (drift**2 + jnp.maximum(r, 0.0) * root**2))


class _NewtonState(NamedTuple):
    """The state of the search for the boundaries."""

    steps: Int[Array, ""]
    found: Boundaries
    lower: Bool[Array, " options"]
    """Whether the next step works on the lower boundary, and not on the upper one."""
    done: Bool[Array, " options"]


def _search(p: BoundaryProblem, t: Float[Array, " options"], nodes: int) -> Boundaries:
    """Return the boundaries of puts with the expiries t, by Newton's method. The search cannot be differentiated.

    Two boundaries take turns, while the horizon rises to where they meet. The upper one ceases to exist soon after.
    """
    has_two, r, sigma = p.side[1] < 0, p.r[0], p.sigma[0]
    pace = ((r - p.q[0]) / sigma - sigma / 2) ** 2 / 2 + r
    longest, gap = jnp.where(pace * t > _SETTLED, _SETTLED / pace, t), -p.start[1] / sigma
    end_slope = chebyshev.chebval(1.0, chebyshev.chebder(_rule(nodes).to_series, scl=2)) + np.eye(nodes)[-1]

    def step(state: _NewtonState) -> _NewtonState:
        """Return the state after a Newton step on one boundary of each put, the lower one where `lower` is true."""
        count, (horizon, _, depths), lower, done = state
        chosen, at = jax.tree.map(lambda x: jnp.where(lower, x[1], x[0]), (p, depths))
        residual, jacobian = _equation(chosen, horizon, at)
        change = _solve(jacobian, residual[:, None])[:, 0]
        solved = functools.reduce(jnp.logical_and, jnp.unstack(abs(change) < _LAST_STEP * at))
        moves = ~done & ((SIDES[..., None] < 0) == lower)
        depths = jnp.where(moves, at - jnp.clip(change, -at / 2, at / 2), depths)

        # The gap closes as a concave function of sqrt(tau), so Newton's steps stay short of the meeting.
        both = depths[0] + depths[1]
        slope = jnp.maximum(_total((end_slope[:, None] * both)[None])[0], 1e-3 * both[-1])
        growth = jnp.minimum(1 + (gap * lax.rsqrt(horizon) - both[-1]) / slope, 2.0)
        met = has_two & (growth < 1 + 1e-5)
        done |= solved & (~has_two | lower & (met | (horizon == longest)))
        horizon = jnp.where(solved & lower & ~done, jnp.minimum(horizon * growth**2, longest), horizon)
        return _NewtonState(count + 1, Boundaries(horizon, met, depths), lower ^ solved, done)

    none, horizon = jnp.zeros(t.shape, bool), jnp.where(has_two, jnp.minimum((gap / 8) ** 2, longest), longest)
    first = _NewtonState(jnp.array(0), Boundaries(horizon, none, _guess(p, horizon, nodes)), none, none)
    last = lax.while_loop(lambda state: (state.steps < _MOST_STEPS) & ~state.done.all(), step, first)
    horizon, met, depths = last.found
    return Boundaries(horizon, met, jnp.where(last.done, jnp.where(has_two, depths, depths[0]), jnp.nan))


def boundaries(p: BoundaryProblem, t: Float[Array, " options"], nodes: int) -> Boundaries:
    """Return the exercise boundaries, with their implicit derivatives. The puts must have one: r > 0, or q < r."""
    found = _search(*lax.stop_gradient((p, t)), nodes)
    horizon = jnp.where(found.horizon < t, found.horizon, t)
    depths = implicit_root(_both_equations, found.depths, (p, horizon), jax.vmap(_solve_by_inverse))
    return Boundaries(horizon, found.met, depths)


def _both_equations(
    depths: Float[Array, "2 nodes options"], parameters: tuple[BoundaryProblem, Float[Array, " options"]]
) -> tuple[Float[Array, "2 nodes options"], Float[Array, "2 nodes nodes options"]]:
    """Return the residuals of both boundaries and their Jacobians in the depths, given the problem and its horizon."""
    p, horizon = parameters
    return jax.vmap(_equation, (0, None, 0))(p, horizon, depths)


def _solve_by_inverse(
    matrix: Float[Array, "nodes nodes options"], right: Float[Array, "nodes options"]
) -> Float[Array, "nodes options"]:
    """Solve each option's linear system as a product with the inverse, which reverse mode can transpose."""
    inverse = _solve(matrix, jnp.broadcast_to(np.eye(len(right))[..., None], matrix.shape))
    return (inverse * right).sum(1)

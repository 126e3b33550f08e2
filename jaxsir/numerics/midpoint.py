"""The midpoint rule for m(k) = E[min(exp(X), exp(k))], to a set tolerance.

With f(z) = E[exp(z X)] on the line z = 1/2 + iu (Lewis, 2001),

    m(k) = (1/pi) integral over u > 0 of Re[exp((1 - z) k) f(z) / (z (1 - z))] du.

The midpoint rule with step h errs only by copies of m at distances L = 2 pi/h (Poisson's formula). Where those fall, m
is min(1, exp(k)) to within the tolerance, so they form a geometric series, which is added back exactly. That also
holds on a shifted line, even beyond the poles at 0 and 1. `contour` chooses the line and L. Nodes are taken in blocks
until f has decayed, so a slowly decaying transform gets the range it needs and the others do not pay.
`tails` says when that is.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int, Shaped

from jaxsir.numerics.contour import ALIASING, Contour
from jaxsir.numerics.cumulant import Decay
from jaxsir.numerics.elementary import abs2, inverse, once, sinpi
from jaxsir.numerics.integrands import Task, innermost, integrands, prepare
from jaxsir.numerics.tails import Lookahead, taper

_BLOCK = 32  # nodes per pass of the loop
_UNUSABLE = 1e-6  # if more than this is left out, in the units of the tolerance, the result is NaN
_FIRST_SWEEP = 2048  # nodes, for a transform of unknown decay


class QuadratureLimits(NamedTuple):
    """The error at which an inversion may stop, and the number of nodes at which it gives up."""

    tolerance: Float[Array, ""]
    nodes: Shaped[Array, ""]


class _Sweep(NamedTuple):
    """The result of one run of the midpoint rule with a limit on its nodes."""

    limit: Int[Array, ""]
    """The most nodes that the run could take."""
    sums: list[Float[Array, "tiles integrands points"]]
    error: Float[Array, "tiles points"]


class _Progress(NamedTuple):
    """The state of the loop over blocks of nodes."""

    nodes: Int[Array, ""]
    sums: list[Float[Array, "tiles integrands points"]]
    phase: Float[Array, "tiles 2 1 points"]
    """The cosine and the sine of u k at the first node of the next block."""
    tail: Float[Array, "tiles 1"]
    """A bound on what lies beyond the nodes so far."""
    faded: Float[Array, "tiles 1"]
    """A bound on what the taper has taken from the nodes so far."""


def _turned(
    phases: Float[Array, "tiles 2 1 points"], by: Float[Array, "tiles 2 1 points"]
) -> Float[Array, "tiles 2 1 points"]:
    """Return the cosine and the sine of the sum of two angles, each given by its cosine and sine along axis 1."""
    return phases * by[:, :1] + phases[:, ::-1] * (np.array([-1.0, 1.0])[None, :, None, None] * by[:, 1:])


def _block_sum(
    c: Complex[Array, "integrands tiles nodes"],
    step: Float[Array, "tiles 2 1 points"],
    phase: Float[Array, "tiles 2 1 points"],
) -> Float[Array, "tiles integrands points"]:
    """Return the real part of the sum of c[j] exp(i u[j] k) over a block of nodes.

    `phase` holds the cosine and the sine of u[0] k, and `step` those of the angle from one node to the next.

    Horner's rule, unrolled, is a single loop over the points. It runs as a few interleaved rules, on which a processor
    works at the same time.
    """
    shape = (c.shape[1], len(c), step.shape[-1])
    nodes = zip(*(jnp.unstack(once(part).swapaxes(0, 1), axis=-1) for part in (c.real, c.imag)), strict=True)
    terms = [[lax.broadcast_in_dim(x, shape, (0, 1)) for x in node] for node in nodes]
    w, first = ([jnp.broadcast_to(x[:, part], shape) for part in (0, 1)] for x in (step, phase))

    def times(a: list[Array], b: list[Array]) -> list[Array]:
        return [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]

    def horner(terms: list[list[Array]], w: list[Array]) -> list[Array]:
        total = terms[-1]
        for term in terms[-2::-1]:
            total = [term[0] + total[0] * w[0] - total[1] * w[1], term[1] + total[0] * w[1] + total[1] * w[0]]
        return total

    w2 = times(w, w)
    w4 = times(w2, w2)
    return times(horner([horner(terms[j::4], w4) for j in range(4)], w), first)[0]


def _until_settled(
    limits: QuadratureLimits,
    sweep: Callable[[Array], tuple[list[Array], Array]],
    zeros: list[Array],
    unit: Float[Array, "tiles points"],
    revives: Bool[Array, ""],
) -> _Sweep:
    """Run sweeps of doubling length until the error is small or the nodes run out, and return the last sweep.

    A transform that decays as a power needs far more nodes for its bound to be small than for the tapered sums to
    agree.

    Args:
        sweep: returns the sums over at most a given number of nodes, and a bound on what they leave out.
        zeros: the sums over no nodes.
        unit: turns a sum into the units of the tolerance.
        revives: whether the transform rises again. Its sums could agree too early, so it gets one full sweep.
    """

    def longer(before: _Sweep) -> _Sweep:
        limit = jnp.where(before.limit > 0, 2 * before.limit, _FIRST_SWEEP)
        limit = jnp.where(revives | (limit > limits.nodes // 2), limits.nodes, limit)
        sums, bound = sweep(limit)
        change = jnp.where(before.limit > 0, 4 * unit * jnp.abs(sums[0][:, 0] - before.sums[0][:, 0]), jnp.inf)
        return _Sweep(limit, sums, jnp.minimum(bound, change))

    def unsettled(last: _Sweep) -> Array:
        return (last.limit < limits.nodes) & (last.error > 2 * limits.tolerance).any()

    return lax.while_loop(unsettled, longer, _Sweep(jnp.array(0), zeros, jnp.ones_like(unit)))


def midpoint(
    task: Task, leaves: list[Array], k: Float[Array, "tiles points"], limits: QuadratureLimits
) -> tuple[list[Float[Array, "tiles integrands points"]], Float[Array, "tiles points"]]:
    """Return the integrals of each of the task's groups at the log-strikes k, and a bound on the error of m.

    A leaf of the cumulant has the shape (tiles, 1), or (1, 1) if all tiles share it.
    """
    tiles, tolerance = len(k), limits.tolerance
    prepared = prepare(task, leaves, task.rounds)
    cumulant = innermost(prepared)
    variance, inside, period, shift, lift, growth = Contour.of(cumulant, k, tolerance)
    x, h = jnp.where(inside, k, 0.0), 2 * jnp.pi / period
    # Phases have the axes (tiles, cosine or sine, nodes, points). Each block rotates them further.
    quarter, turns = np.array([0.5, 0.0])[None, :, None, None], (h / math.pi * x)[:, None, None]
    multiples = np.array([0.5, 1, _BLOCK])[None, None, :, None]  # of h: the first node, the next one, the next block
    first, step, stride = jnp.split(once(sinpi(multiples * turns + quarter)), 3, axis=2)
    last = slice(_BLOCK - 4, _BLOCK)

    decay, active = cumulant.decay, inside.any(1, keepdims=True)
    ahead = Lookahead.of(cumulant, variance, tolerance) if decay is Decay.UNKNOWN else None

    def add_block(limit: Array, carry: _Progress) -> _Progress:
        """Add the next block of nodes to the sums, and update the bounds on what is left out."""
        nodes = carry.nodes + (np.arange(_BLOCK) + 0.5)[None]
        u = h * nodes
        z, end = lax.complex(0.5 + shift + 0 * u, -u), u[:, last][:, -1:]
        groups = [once(f) for f in integrands(task, prepared, z, task.rounds)]
        if ahead is not None:
            # Where it no longer matters, a user's formula may overflow, or take the logarithm of zero.
            spent = (carry.tail <= tolerance) | (abs2(groups[0][0]) < jnp.finfo(u.dtype).tiny ** 0.5)
            groups = [jnp.where(spent[None], 0.0, f) for f in groups]
        kept = jnp.ones((1, 1)) if decay is Decay.STEADY else taper(nodes / limit)
        weight = kept * inverse(z * (1 - z))
        sums = [_block_sum(weight[None] * f, step, carry.phase) for f in groups]
        if decay is Decay.STEADY:
            tail = lift * jnp.sqrt(abs2(groups[0][0, :, last]).max(1, keepdims=True)) / (jnp.pi * end)
        elif ahead is None:
            tail = cumulant.envelope(z)[:, last].max(1, keepdims=True) / (jnp.pi * end)
        else:
            tail = ahead.tail(end, jnp.sqrt(abs2(groups[0][0]).max(1, keepdims=True)), carry.tail, h * _BLOCK)
        tail = jnp.where(active, tail, 0.0)
        faded = carry.faded + (1 - kept.min()) * jnp.maximum(carry.tail - tail, 0.0)
        sums = jax.tree.map(jnp.add, carry.sums, sums)
        return _Progress(carry.nodes + _BLOCK, sums, _turned(stride, carry.phase), tail, faded)

    zeros = [jnp.zeros((tiles, group.size, k.shape[1])) for group in task.groups]

    def sweep(limit: Array) -> tuple[list[Array], Array]:
        """Return the sums over at most `limit` nodes, and a bound on what they leave out."""
        done = lax.while_loop(
            lambda carry: (carry.nodes < limit) & (carry.tail > tolerance).any(),
            functools.partial(add_block, limit),
            _Progress(jnp.array(0), zeros, first, jnp.where(active, 1.0, 0.0), jnp.zeros((tiles, 1))),
        )
        return done.sums, done.tail + done.faded

    if ahead is None:
        sums, tail = sweep(limits.nodes)
    else:
        unit = jnp.where(inside, h / jnp.pi, 0.0)
        limit, sums, tail = _until_settled(limits, sweep, zeros, unit, ahead.revives.any())
        tail += jnp.where(inside, ahead.lost(h * limit), 0.0)

    root, above = jnp.exp(k / 2)[:, None], jnp.heaviside(k, 0.5)[:, None]
    failed = jnp.isnan(variance) | ~(tail <= jnp.maximum(_UNUSABLE, tolerance))
    scale = (jnp.exp((0.5 - shift) * x) * h / jnp.pi)[:, None]
    from_0, from_1 = (1 / (jnp.exp((0.5 + side * shift) * period) + 1)[:, None] for side in (1, -1))
    values = []
    for total, group in zip(sums, task.groups, strict=True):
        left, right = group.at_0 * root**2, group.at_1
        copies = left * from_0 + right * from_1
        m = jnp.where(inside[:, None], total * scale + copies, above * right + (1 - above) * left)
        values.append(jnp.where(failed[:, None], jnp.nan, m))
    # Rounding can push m itself just past its bounds. Its derivatives are left as they are.
    values[0] = jnp.clip(values[0], 0.0, jnp.minimum(1.0, root**2))
    rounding = (10 + 20 * jnp.minimum(jnp.abs(k), 2.0)) * jnp.finfo(k.dtype).eps  # that of the phases grows with k
    error = root[:, 0] * (tail + cumulant.uncertainty() + 2 * ALIASING * tolerance + growth * rounding)
    return values, jnp.where(variance > 1e-30, error, 0 * variance)  # NaN for an invalid distribution

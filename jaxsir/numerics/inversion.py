"""m(k) = E[min(exp(X), exp(k))] from the cumulant of X, to a set tolerance.

With f(z) = E[exp(z X)] on the line z = 1/2 + iu (Lewis, 2001),

    m(k) = (1/pi) integral over u > 0 of Re[exp((1 - z) k) f(z) / (z (1 - z))] du.

The midpoint rule with step h errs only by copies of m at distances L = 2 pi/h (Poisson's formula). Where those fall, m
is min(1, exp(k)) to within the tolerance, so they form a geometric series, which is added back exactly. That also
holds on a shifted line, even beyond the poles at 0 and 1. `contour` chooses the line and L. Nodes are taken in blocks
until f has decayed, so a slowly decaying transform gets the range it needs and the others do not pay.
`tails` says when that is.

A loop of unknown length cannot be differentiated in reverse, so the derivative rule asks for more `integrands`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsir._fields import Real
from jaxsir.numerics.batches import Layout
from jaxsir.numerics.contour import ALIASING, Contour
from jaxsir.numerics.cumulant import Cumulant, Decay
from jaxsir.numerics.elementary import abs2, inverse, once, sinpi
from jaxsir.numerics.integrands import Task, integrands, prepare, residues_of
from jaxsir.numerics.tails import Lookahead, taper
from jaxsir.numerics.tiles import map_tiles

_BLOCK = 32  # nodes per pass of the loop
_POINTS = 512  # in the tiles that pass through that loop together
_UNUSABLE = 1e-6  # if more than this is left out, in the units of the tolerance, the result is NaN
_FIRST_SWEEP = 2048  # nodes, for a transform of unknown decay


class _Limits(NamedTuple):
    tolerance: Array
    nodes: Array


class _Progress(NamedTuple):
    nodes: Array
    sums: list[Array]
    phase: Array
    tail: Array
    """A bound on what lies beyond the nodes so far."""
    faded: Array
    """A bound on what the taper has taken from them."""


def expected_minimum(
    cumulant: Cumulant, k: Array, labels: Sequence[Array], *, tolerance: Real, max_nodes: Real
) -> tuple[Array, Array]:
    """m(k), and a bound on its error.

    Args:
        cumulant: its leaves broadcast against k and to the common shape of the labels.
        labels: arrays such that points with equal labels have equal cumulants.
        tolerance: the error allowed, in units of exp(k/2).
        max_nodes: where to give up. The error bound then says how much was left out, or the result is NaN.
    """
    leaves, structure = jax.tree.flatten(cumulant)
    layout = Layout(jnp.broadcast_shapes(*(jnp.shape(x) for x in (*leaves, *labels))), k.shape)
    if 0 in layout.shape:
        return jnp.zeros(layout.shape), jnp.zeros(layout.shape)
    tolerance = lax.stop_gradient(jnp.maximum(jnp.asarray(tolerance, k.dtype), jnp.finfo(k.dtype).eps / 8))
    task = Task(structure, cumulant.costly)
    arrays = (jnp.asarray(x, k.dtype) for x in leaves)
    inputs = [*(x.reshape(1) if x.size == 1 else layout.rows(x) for x in arrays), layout.table(k)]
    values, error = _integrals(
        task, inputs, [layout.rows(lax.stop_gradient(x)) for x in labels], _Limits(tolerance, jnp.asarray(max_nodes))
    )
    return layout.restore(values[0][:, 0]), layout.restore(error)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrals(task: Task, inputs: list[Array], labels: list[Array], limits: _Limits) -> tuple[list[Array], Array]:
    """m and groups of its partial derivatives, each of shape (rows, integrands, columns), and the error bound of m."""
    *leaves, k = inputs
    rows, columns = k.shape
    size = min(rows, max(task.tile // columns, 1)) if columns < 8 else 1

    @jax.jit  # traced once, although the loop over tiles asks for its shapes first
    def some_tiles(entries: Array) -> tuple[list[Array], Array]:
        tiles = len(entries)
        own = [
            x[None] if len(x) == 1 and not task.costly else jnp.broadcast_to(x, rows)[entries[:, :1]] for x in leaves
        ]
        values, error = _midpoint(task, own, k[entries].reshape(tiles, -1), limits)
        return [x.reshape(tiles, -1, size, columns).swapaxes(1, 2) for x in values], error.reshape(tiles, size, columns)

    return map_tiles(some_tiles, labels, size, batch=max(_POINTS // max(size * columns, task.tile), 1))


@functools.partial(_integrals.defjvp, symbolic_zeros=True)
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _integrals_jvp(task: Task, primals: Any, tangents: Any) -> tuple[Any, Any]:
    moved = {i: dx for i, dx in enumerate(tangents[0]) if not isinstance(dx, SymbolicZero)}
    groups, error = _integrals(dataclasses.replace(task, derivatives=(*task.derivatives, tuple(moved))), *primals)
    by_k = moved.pop(task.structure.num_leaves, None)
    count = len(groups) // (1 + bool(moved) + (by_k is not None))
    changes = []
    for own, *others in (groups[i::count] for i in range(count)):
        partials = jnp.split(others[0], len(moved), axis=1) if moved else []
        terms = [x * dx[:, None, None] for x, dx in zip(partials, moved.values(), strict=True)]
        changes.append(sum(terms, jnp.zeros_like(own) if by_k is None else others[-1] * by_k[:, None]))
    return (groups[:count], error), (changes, jnp.zeros_like(error))


def _turned(phases: Array, by: Array) -> Array:
    """The addition theorem."""
    return phases * by[:, :1] + phases[:, ::-1] * (np.array([-1.0, 1.0])[None, :, None, None] * by[:, 1:])


def _block_sum(c: Array, step: Array, phase: Array) -> Array:
    """Re of the sum of c[j] exp(i u[j] k) over a block, from the first node's `phase` and the `step` to the next.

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
    limits: _Limits,
    sweep: Callable[[Any], tuple[list[Array], Array]],
    zeros: list[Array],
    unit: Array,
    revives: Array,
) -> tuple[list[Array], Array]:
    """Sweeps of doubling length, and their errors. A transform that decays as a power needs far more nodes for its
    bound to be small than for the tapered sums to agree. One that `revives` could agree early, and gets one sweep.

    Args:
        unit: turns a sum into the units of the tolerance.
    """

    def longer(carry: tuple[Array, list[Array], Array]) -> tuple[Array, list[Array], Array]:
        before, earlier, _ = carry
        limit = jnp.where(before > 0, 2 * before, _FIRST_SWEEP)
        limit = jnp.where(revives | (limit > limits.nodes // 2), limits.nodes, limit)
        sums, bound = sweep(limit)
        change = jnp.where(before > 0, 4 * unit * jnp.abs(sums[0][:, 0] - earlier[0][:, 0]), jnp.inf)
        return limit, sums, jnp.minimum(bound, change)

    def unsettled(carry: tuple[Array, list[Array], Array]) -> Array:
        return (carry[0] < limits.nodes) & (carry[2] > 2 * limits.tolerance).any()

    return lax.while_loop(unsettled, longer, (jnp.array(0), zeros, jnp.ones_like(unit)))[1:]


def _midpoint(task: Task, leaves: list[Array], k: Array, limits: _Limits) -> tuple[list[Array], Array]:
    """The integrals for k of shape (tiles, points). A leaf has shape (tiles, 1), or (1, 1) if all tiles share it."""
    tiles, tolerance = len(k), limits.tolerance
    cumulant = prepared = prepare(task, leaves, len(task.derivatives))
    for _ in task.derivatives:
        cumulant = cumulant[0]
    variance, inside, period, shift, lift, growth = Contour.of(cumulant, k, tolerance)
    x, h = jnp.where(inside, k, 0.0), 2 * jnp.pi / period
    # Phases have the axes (tiles, cosine or sine, nodes, points). Every block uses one table.
    quarter, turns = np.array([0.5, 0.0])[None, :, None, None], (h / math.pi * x)[:, None, None]
    first, step, stride = jnp.split(
        once(sinpi(np.array([0.5, 1, _BLOCK])[None, None, :, None] * turns + quarter)), 3, 2
    )
    residues, last = residues_of(task), slice(_BLOCK - 4, _BLOCK)

    decay, active = cumulant.decay, inside.any(1, keepdims=True)
    ahead = Lookahead.of(cumulant, variance, tolerance) if decay is Decay.UNKNOWN else None

    def add_block(limit: Any, carry: _Progress) -> _Progress:
        nodes = carry.nodes + (np.arange(_BLOCK) + 0.5)[None]
        u = h * nodes
        z, end = lax.complex(0.5 + shift + 0 * u, -u), u[:, last][:, -1:]
        groups = [once(f) for f in integrands(task, prepared, z, len(task.derivatives))]
        if ahead is not None:
            # Where it no longer matters, a formula of unknown make may overflow, or take the logarithm of zero.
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

    zeros = [jnp.zeros((tiles, size, k.shape[1])) for size, _, _ in residues]

    def sweep(limit: Any) -> tuple[list[Array], Array]:
        """The sums over at most that many nodes, and a bound on what they leave out."""
        done = lax.while_loop(
            lambda carry: (carry.nodes < limit) & (carry.tail > tolerance).any(),
            functools.partial(add_block, limit),
            _Progress(jnp.array(0), zeros, first, jnp.where(active, 1.0, 0.0), jnp.zeros((tiles, 1))),
        )
        return done.sums, done.tail + done.faded

    if ahead is None:
        sums, tail = sweep(limits.nodes)
    else:
        sums, tail = _until_settled(limits, sweep, zeros, jnp.where(inside, h / jnp.pi, 0.0), ahead.revives.any())

    root, above = jnp.exp(k / 2)[:, None], jnp.heaviside(k, 0.5)[:, None]
    failed = jnp.isnan(variance) | ~(tail <= jnp.maximum(_UNUSABLE, tolerance))
    scale = (jnp.exp((0.5 - shift) * x) * h / jnp.pi)[:, None]
    from_0, from_1 = (1 / (jnp.exp((0.5 + side * shift) * period) + 1)[:, None] for side in (1, -1))
    values = []
    for total, (_, at_0, right) in zip(sums, residues, strict=True):
        left = at_0 * root**2
        copies = left * from_0 + right * from_1
        m = jnp.where(inside[:, None], total * scale + copies, above * right + (1 - above) * left)
        values.append(jnp.where(failed[:, None], jnp.nan, m))
    # Rounding can push m itself just past its bounds. Its derivatives are left as they are.
    values[0] = jnp.clip(values[0], 0.0, jnp.minimum(1.0, root**2))
    rounding = (10 + 20 * jnp.minimum(jnp.abs(k), 2.0)) * jnp.finfo(k.dtype).eps  # that of the phases grows with k
    error = root[:, 0] * (tail + cumulant.uncertainty() + 2 * ALIASING * tolerance + growth * rounding)
    return values, jnp.where(variance > 1e-30, error, 0.0)

"""m(k) = E[min(exp(X), exp(k))] from the cumulant of X, to a set tolerance.

With f(z) = E[exp(z X)] on the line z = 1/2 + iu (Lewis, 2001),

    m(k) = (1/pi) integral over u > 0 of Re[exp((1 - z) k) f(z)] / (u^2 + 1/4) du.

The midpoint rule with step h errs only by copies of m at distances L = 2 pi/h (Poisson's formula). Outside an
interval that Chernoff's bound gives, m is min(1, exp(k)) to within the tolerance. So L need only span that
interval; the copies then form a geometric series, which is added back exactly. Nodes are taken in blocks
until f has decayed, so a slowly decaying transform gets the range it needs and the others do not pay.

A loop of unknown length cannot be differentiated in reverse, but the derivative of the integral is the same
integral of another integrand. The derivative rule appends those integrands, and all share one set of phases.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsir.numerics.batches import Layout
from jaxsir.numerics.cumulant import Cumulant
from jaxsir.numerics.elementary import abs2, exp
from jaxsir.numerics.tiles import map_tiles

_BLOCK = 32  # nodes per pass of the loop
_TILE = 128  # points that share one evaluation of the transform, when labels come as a flat array
_COSTLY_TILE = 1024
_UNUSABLE = 1e-6  # if more than this is left out, in the units of the tolerance, the result is NaN
_PROBES = 12  # moments tried on each side for Chernoff's bound


@dataclasses.dataclass(frozen=True)
class _Task:
    """What to integrate. Each entry of `derivatives` lists the inputs of one more round of differentiation:
    leaves of the cumulant by index, and k as the index after the last leaf."""

    structure: Any
    tolerance: float
    max_nodes: int
    tile: int
    derivatives: tuple[tuple[int, ...], ...] = ()


def expected_minimum(
    cumulant: Cumulant, k: Array, labels: Sequence[Array], *, tolerance: float, max_nodes: int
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
    tolerance = max(tolerance, float(jnp.finfo(k.dtype).eps) / 8)
    task = _Task(structure, tolerance, max_nodes, _COSTLY_TILE if cumulant.costly else _TILE)
    inputs = [*(layout.rows(jnp.asarray(x, k.dtype)) for x in leaves), layout.table(k)]
    values, error = _integrals(task, inputs, [layout.rows(lax.stop_gradient(x)) for x in labels])
    return layout.restore(values[:, 0]), layout.restore(error)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrals(task: _Task, inputs: list[Array], labels: list[Array]) -> tuple[Array, Array]:
    """m and its partial derivatives, shape (rows, integrands, columns), and the error bound of m."""
    *leaves, k = inputs
    rows, columns = k.shape
    size = min(rows, max(task.tile // columns, 1)) if columns < 8 else 1

    @jax.jit  # traced once, although the loop over tiles asks for its shapes first
    def some_tiles(entries: Array) -> tuple[Array, Array]:
        tiles = len(entries)
        values, error = _midpoint(task, [x[entries[:, :1]] for x in leaves], k[entries].reshape(tiles, -1))
        return values.reshape(tiles, -1, size, columns).swapaxes(1, 2), error.reshape(tiles, size, columns)

    # A CPU wants its tiles in cache; an accelerator wants as many at once as it can get.
    points = 2**9 if jax.default_backend() == "cpu" else 2**18
    return map_tiles(some_tiles, labels, size, batch=max(points // max(size * columns, task.tile), 1))


@functools.partial(_integrals.defjvp, symbolic_zeros=True)
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _integrals_jvp(task: _Task, primals: Any, tangents: Any) -> tuple[Any, Any]:
    moved = {i: dx for i, dx in enumerate(tangents[0]) if not isinstance(dx, SymbolicZero)}
    stacked, error = _integrals(dataclasses.replace(task, derivatives=(*task.derivatives, tuple(moved))), *primals)
    values, *partials = jnp.split(stacked, len(moved) + 1, axis=1)
    changes = (x * dx.reshape(len(dx), 1, -1) for x, dx in zip(partials, moved.values(), strict=True))
    return (values, error), (sum(changes, jnp.zeros_like(values)), jnp.zeros_like(error))


def _prepare(task: _Task, leaves: list[Array], depth: int) -> Any:
    """The prepared cumulant, paired `depth` times over with its derivatives in the inputs of that round."""
    if depth == 0:
        return task.structure.unflatten(leaves).prepare()
    moved = [i for i in task.derivatives[depth - 1] if i < len(leaves)]

    def shifted(shifts: list[Array]) -> Any:
        by_index = dict(zip(moved, shifts, strict=True))
        return _prepare(task, [x + by_index[i] if i in by_index else x for i, x in enumerate(leaves)], depth - 1)

    if not moved:
        return shifted([]), None
    origin = list(jnp.zeros(len(moved)))
    return jax.vmap(lambda e: jax.jvp(shifted, (origin,), (list(e),)), out_axes=(None, 0))(jnp.eye(len(moved)))


def _integrands(task: _Task, prepared: Any, z: Array, depth: int) -> Array:
    """f(z) and its derivatives, stacked along a new first axis in the order of `task.derivatives`."""
    if depth == 0:
        return prepared.transform(z)[None]
    base, slopes = prepared
    inner = functools.partial(_integrands, task, z=z, depth=depth - 1)
    if slopes is None:
        parts = [inner(base)]
    else:
        f, partials = jax.vmap(lambda slope: jax.jvp(inner, (base,), (slope,)), out_axes=(None, 0))(slopes)
        parts = [f, partials.reshape(-1, *z.shape)]
    if task.structure.num_leaves in task.derivatives[depth - 1]:
        parts.append((1 - z)[None] * parts[0])
    return jnp.concatenate(parts)


def _residues(task: _Task, k_index: int) -> tuple[np.ndarray, np.ndarray]:
    """Each integrand at z = 0 and z = 1, where f is 1 whatever its parameters are."""
    at_0 = at_1 = np.ones(1)
    for moved in task.derivatives:
        at_0 = np.concatenate([at_0, *(at_0 * (i == k_index) for i in moved)])
        at_1 = np.concatenate([at_1, *(0 * at_1 for _ in moved)])
    return at_0[None, :, None], at_1[None, :, None]


def _support(cumulant: Cumulant, tiles: int, tolerance: float) -> tuple[Array, Array, Array]:
    """Where m differs from min(1, exp(k)): lower and upper edges, and a variance that gives the scale of X.

    The difference is below f(p) exp((1 - p) k) for every p outside (0, 1) that has a moment.
    """
    depth = -math.log(tolerance)
    variance = cumulant.spread()
    # A normal law's best distance from 1/2 is the top of this ladder. Fatter tails need a lower rung.
    top = jnp.sqrt(2 * depth / jnp.clip(variance, 1e-30, 2 * depth))
    distance = 0.5 * (2 * top) ** np.tile(np.linspace(0, 1, _PROBES), 2)[None]
    p = 0.5 + distance * np.repeat([-1.0, 1.0], _PROBES)[None]
    edge = jnp.fmin((cumulant.bound(p) + depth) / distance, 2 * depth).reshape(tiles, 2, _PROBES).min(-1)
    return -edge[:, :1], edge[:, 1:], variance


def _midpoint(task: _Task, leaves: list[Array], k: Array) -> tuple[Array, Array]:
    """The integrals for some tiles. Leaves have shape (tiles, 1) and k has shape (tiles, points)."""
    tiles = len(k)
    cumulant = prepared = _prepare(task, leaves, len(task.derivatives))
    for _ in task.derivatives:
        cumulant = cumulant[0]
    lower, upper, variance = _support(cumulant, tiles, task.tolerance)
    inside = (k > lower) & (k < upper) & (variance > 1e-30)
    x = jnp.where(inside, k, 0.0)
    period = jnp.maximum(x.max(1, keepdims=True) - lower, upper - x.min(1, keepdims=True))
    h = 2 * jnp.pi / period
    # exp(i j h k) over one block. Every block uses this table, turned by `phase`.
    table = exp(1j * (np.arange(_BLOCK)[None, :, None] * (h * x)[:, None]))
    stride = exp(1j * (_BLOCK * h * x))[:, None]
    at_0, at_1 = _residues(task, len(leaves))

    def add_block(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        done, total, phase, _ = carry
        u = h * (done + 0.5 + np.arange(_BLOCK)[None])
        f = _integrands(task, prepared, 0.5 - 1j * u, len(task.derivatives))
        c = (f * (1 / (u**2 + 0.25))[None]).swapaxes(0, 1)
        total += (phase * jnp.matmul(c, table, precision="highest")).real
        tail = jnp.sqrt(abs2(f[0, :, -4:]).max(1, keepdims=True)) / (
            jnp.pi * u[:, -1:]
        )  # bounds the rest while |f| keeps falling
        tail = jnp.where(inside.any(1, keepdims=True), tail, 0.0)
        return done + _BLOCK, total, phase * stride, tail

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        return (carry[0] < task.max_nodes) & (carry[3] > task.tolerance).any()

    start = jnp.zeros((tiles, at_0.size, k.shape[1])), exp(0.5j * (h * x))[:, None], jnp.ones((tiles, 1))
    _, total, _, tail = lax.while_loop(unfinished, add_block, (jnp.array(0), *start))

    root = jnp.exp(k / 2)[:, None]
    left, right = at_0 * root**2, at_1
    copies = (left + right) / (jnp.exp(period / 2) + 1)[:, None]
    m = root * total * (h / jnp.pi)[:, None] + copies
    step = jnp.heaviside(k, 0.5)[:, None]
    m = jnp.where(inside[:, None], m, step * right + (1 - step) * left)
    # Rounding can push m itself just past its bounds. Its derivatives are left as they are.
    m = m.at[:, 0].set(jnp.clip(m[:, 0], 0.0, jnp.minimum(1.0, root[:, 0] ** 2)))
    error = root[:, 0] * (tail + cumulant.uncertainty() + 2 * task.tolerance + 8 * jnp.finfo(k.dtype).eps)
    failed = jnp.isnan(variance) | ~(tail <= max(_UNUSABLE, task.tolerance))
    return m * jnp.where(failed, jnp.nan, 1.0)[:, None], jnp.where(variance > 1e-30, error, 0.0)

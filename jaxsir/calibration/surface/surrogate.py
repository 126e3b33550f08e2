"""A cheap stand-in for the model's prices: Dupire's equation on a coarse grid, with deterministic rates.

In units of the forward, dp/dT = sigma^2 x^2 p_xx/2. A fit steers by its derivatives and adds what the real method says
beyond it, so its own error leaves the result nearly alone.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxsir.calibration.surface.chain import PutQuotes
from jaxsir.calibration.surface.nodes import Nodes
from jaxsir.compiled.programs import program
from jaxsir.numerics.grids import interpolation
from jaxsir.numerics.tridiagonal import Tridiagonal, evolve

_INTERVALS = 140
_GROWTH = 0.25  # the most that a step adds to ln of the time
_FIRST = np.array([0.01, 0.04, 0.1, 0.2, 0.32, 0.46, 0.62, 0.8, 1.0])  # the steps to the first expiry


class Surrogate(eqx.Module):
    payoff: Any
    below: Any
    above: Any
    """The weights of a node's neighbours in x^2 p_xx/2."""
    lengths: Any
    rows: Any
    """By step, that of the surface."""
    blend: Any
    """By step, the matrix that takes that row to the grid."""
    last: Any
    """By row, its last step."""
    quote_rows: Any
    index: Any
    weights: Any
    offset: Any
    """With those two, it makes a quote's price from the puts of its row."""

    @classmethod
    def of(cls, chain: PutQuotes, nodes: Nodes, log_forward: Any) -> "Surrogate":
        """`log_forward` is a function of time."""
        times, width = nodes.times, np.ptp(nodes.moneyness, axis=1)
        knee, reach = width[0] / 8, 1.5 * abs(nodes.moneyness).max() + width[-1] / 2
        x = knee * np.sinh(np.linspace(-1, 1, _INTERVALS + 1) * np.arcsinh(min(reach, 20.0) / knee))
        s, gaps = np.exp(x), np.diff(np.exp(x))
        below, above = (np.pad(s[1:-1] ** 2 / (gap * (gaps[:-1] + gaps[1:])), 1) for gap in (gaps[:-1], gaps[1:]))
        payoff = np.maximum(s - 1, 0.0)
        payoff[_INTERVALS // 2] = x[_INTERVALS // 2 + 1] / 12

        counts = np.ceil(np.diff(np.log(times)) / _GROWTH).astype(int)
        later = (np.geomspace(a, b, n + 1)[1:] for a, b, n in zip(times, times[1:], counts, strict=False))
        ends, counts = np.concatenate([[0.0], times[0] * _FIRST, *later]), np.append(len(_FIRST), counts)
        rows = np.repeat(np.arange(len(times)), counts)
        behind = log_forward((ends[1:] + ends[:-1]) / 2) - log_forward(times)[rows]
        each = np.eye(nodes.moneyness.shape[1])
        blend = [[np.interp(x + b, nodes.moneyness[r], one) for one in each] for r, b in zip(rows, behind, strict=True)]

        index, weights = map(np.asarray, _interpolation(x, np.log(chain.strike)))
        offset = (chain.strike > 1) * (weights * (s[index] - 1)).sum(1)
        steps = np.diff(ends), rows, np.array(blend), np.cumsum(counts) - 1
        return jax.device_put(
            cls(payoff, below, above, *steps, np.searchsorted(times, chain.expiry), index, weights, offset)
        )

    def prices(self, log_vols: Array) -> Array:
        def step(puts: Array, inputs: Any) -> tuple[Array, Array]:
            puts = self._step(puts, *inputs)
            return puts, puts

        puts = lax.scan(step, self.payoff, (log_vols[self.rows], self.blend, self.lengths))[1]
        return (puts[self.last[self.quote_rows][:, None], self.index] * self.weights).sum(1) - self.offset

    def _step(self, puts: Array, log_vols: Array, blend: Array, length: Array) -> Array:
        variance = jnp.matmul(jnp.exp(log_vols), blend, precision="highest") ** 2
        below, above = ((variance * weight)[:, None] for weight in (self.below, self.above))
        return evolve(Tridiagonal(below, -below - above, above), puts[:, None], length, 1)[:, 0]

    @program
    def _step_jacobians(self, log_vols: Array) -> tuple[Array, Array]:
        def step(puts: Array, inputs: Any) -> tuple[Array, Any]:
            return self._step(puts, *inputs), tuple(jax.jacfwd(self._step, i)(puts, *inputs) for i in (0, 1))

        jacobians = lax.scan(step, self.payoff, (log_vols[self.rows], self.blend, self.lengths))[1]
        # Products of the tiny entries would be subnormal numbers, which are slow.
        return jax.tree.map(lambda x: jnp.where(abs(x) < 1e-20, 0.0, x), jacobians)

    def curvature(self, log_vols: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """J' diag(weights) J, for the Jacobian J of the prices.

        A row moves only the later puts, so the chain rule over the steps takes far less than a tangent for each node.
        """
        carried, fresh = map(np.asarray, self._step_jacobians(log_vols))
        rows, last, quote_rows, index = map(np.asarray, (self.rows, self.last, self.quote_rows, self.index))
        (count, stencil), points, levels = index.shape, len(self.payoff), log_vols.shape[1]
        starts = stencil * np.arange(count + 1)
        reading = sparse.csr_array((np.ravel(self.weights), index.ravel(), starts), shape=(count, points))
        # Backwards: the curvature in the puts after each step, of the quotes at its end and later.
        pulls, later = np.zeros((len(rows), levels, points)), np.zeros((points, points))
        for step in range(len(rows) - 1, -1, -1):
            if step == last[rows[step]]:
                readings = reading[chosen := np.flatnonzero(quote_rows == rows[step])].toarray()
                later += readings.T @ (weights[chosen, None] * readings)
            pulls[step] = fresh[step].T @ later
            later = carried[step].T @ later @ carried[step]
        # Forwards: the slopes of the puts in all the rows so far.
        slopes, half = np.zeros((points, log_vols.size)), np.zeros((log_vols.size, log_vols.size))
        for step, row in enumerate(rows):
            this_row, so_far = slice(row * levels, (row + 1) * levels), slice((row + 1) * levels)
            slopes[:, so_far] = carried[step] @ slopes[:, so_far]
            slopes[:, this_row] += fresh[step] / 2  # a step meets itself once in `half` and once in its transpose
            half[this_row, so_far] += pulls[step] @ slopes[:, so_far]
            slopes[:, this_row] += fresh[step] / 2
        return half + half.T


_interpolation = program(jax.numpy_rank_promotion("allow")(interpolation))

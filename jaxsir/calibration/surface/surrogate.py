"""Provides a cheap stand-in for the model's prices: Dupire's equation on a coarse grid, with deterministic rates.

For a strike x and a price p in units of the forward, dp/dT = sigma^2 x^2 p_xx/2. A fit follows the surrogate's
derivatives but corrects its prices to those of the accurate method, so the surrogate's error hardly affects the result.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from scipy import sparse

from jaxsir.calibration.surface.chain import PutQuotes
from jaxsir.calibration.surface.nodes import Nodes
from jaxsir.compiled.programs import program
from jaxsir.core.types import NumpyOrJaxArray
from jaxsir.numerics.grids import interpolation
from jaxsir.numerics.tridiagonal import Tridiagonal, evolve

_INTERVALS = 140
_GROWTH = 0.25  # the most that a step adds to ln of the time
_FIRST_STEPS = np.array([0.01, 0.04, 0.1, 0.2, 0.32, 0.46, 0.62, 0.8, 1.0])  # their ends, as shares of the first expiry


class Surrogate(eqx.Module):
    """Prices all the quotes of a chain in one forward pass of Dupire's equation over a grid of strikes."""

    payoff: Float[Array | np.ndarray, " points"]
    """The puts' prices at time 0."""
    below: Float[Array | np.ndarray, " points"]
    """The weight of each grid point's lower neighbour in x^2 p_xx/2."""
    above: Float[Array | np.ndarray, " points"]
    """The weight of each grid point's upper neighbour in x^2 p_xx/2."""
    step_lengths: Float[Array | np.ndarray, " steps"]
    step_rows: Int[Array | np.ndarray, " steps"]
    """For each time step, the index of the surface row that applies."""
    to_grid: Float[Array | np.ndarray, "steps levels points"]
    """Each time step has a matrix that interpolates local volatilities from the surface's levels of the stock to the
    points of the finite-difference grid."""
    last_steps: Int[Array | np.ndarray, " times"]
    """For each surface row, the index of the time step that ends at its expiry."""
    quote_rows: Int[Array | np.ndarray, " quotes"]
    """For each quote, the surface row of its expiry."""
    stencil_points: Int[Array | np.ndarray, "quotes stencil"]
    """For each quote, the grid points from which its price is interpolated."""
    stencil_weights: Float[Array | np.ndarray, "quotes stencil"]
    intrinsic: Float[Array | np.ndarray, " quotes"]
    """The interpolated intrinsic value of each put. Subtracting it gives the option that is out of the money."""

    @classmethod
    def of(cls, chain: PutQuotes, nodes: Nodes, log_forward: Callable[[np.ndarray], np.ndarray]) -> "Surrogate":
        """Return the surrogate for these quotes and nodes. `log_forward` maps a vector of times to ln(forward)."""
        times = nodes.times

        # The grid of log strikes is densest at the money, on the scale of the first expiry.
        widths = np.ptp(nodes.moneyness, axis=1)
        knee = widths[0] / 8
        reach = 1.5 * abs(nodes.moneyness).max() + widths[-1] / 2
        log_strikes = knee * np.sinh(np.linspace(-1, 1, _INTERVALS + 1) * np.arcsinh(min(reach, 20.0) / knee))
        strikes = np.exp(log_strikes)
        gaps = np.diff(strikes)
        both_gaps = gaps[:-1] + gaps[1:]
        below = np.pad(strikes[1:-1] ** 2 / (gaps[:-1] * both_gaps), 1)
        above = np.pad(strikes[1:-1] ** 2 / (gaps[1:] * both_gaps), 1)
        payoff = np.maximum(strikes - 1, 0.0)
        payoff[_INTERVALS // 2] = log_strikes[_INTERVALS // 2 + 1] / 12  # this smooths the kink at the money

        later_counts = np.ceil(np.diff(np.log(times)) / _GROWTH).astype(int)
        later_ends = [np.geomspace(a, b, n + 1)[1:] for a, b, n in zip(times, times[1:], later_counts, strict=False)]
        ends = np.concatenate([[0.0], times[0] * _FIRST_STEPS, *later_ends])
        step_counts = np.append(len(_FIRST_STEPS), later_counts)
        step_rows = np.repeat(np.arange(len(times)), step_counts)

        # The grid is relative to the forward at mid-step, but a row's moneyness to the forward at its expiry.
        shifts = log_forward((ends[1:] + ends[:-1]) / 2) - log_forward(times)[step_rows]
        unit_vectors = np.eye(nodes.moneyness.shape[1])
        to_grid = [
            [np.interp(log_strikes + shift, nodes.moneyness[row], unit) for unit in unit_vectors]
            for row, shift in zip(step_rows, shifts, strict=True)
        ]

        points, weights = map(np.asarray, _interpolation(log_strikes, np.log(chain.strike)))
        surrogate = cls(
            payoff=payoff,
            below=below,
            above=above,
            step_lengths=np.diff(ends),
            step_rows=step_rows,
            to_grid=np.array(to_grid),
            last_steps=np.cumsum(step_counts) - 1,
            quote_rows=np.searchsorted(times, chain.expiry),
            stencil_points=points,
            stencil_weights=weights,
            intrinsic=(chain.strike > 1) * (weights * (strikes[points] - 1)).sum(1),
        )
        return jax.device_put(surrogate)

    def prices(self, log_vols: Float[Array, "times levels"]) -> Float[Array, " quotes"]:
        """Return the quotes' prices under these log local volatilities, in the units of `PutQuotes`."""

        def step(puts: NumpyOrJaxArray, inputs: tuple[NumpyOrJaxArray, ...]) -> tuple[Array, Array]:
            puts = self._step(puts, *inputs)
            return puts, puts

        _, puts_by_step = lax.scan(step, self.payoff, (log_vols[self.step_rows], self.to_grid, self.step_lengths))
        quote_steps = self.last_steps[self.quote_rows]
        puts_around = puts_by_step[quote_steps[:, None], self.stencil_points]
        return (puts_around * self.stencil_weights).sum(1) - self.intrinsic

    def _step(
        self,
        puts: Float[Array, " points"],
        log_vols: Float[Array, " levels"],
        to_grid: Float[Array, "levels points"],
        length: Float[Array, ""],
    ) -> Float[Array, " points"]:
        """Return the puts' prices one time step later, under one row of log local volatilities."""
        variance = jnp.matmul(jnp.exp(log_vols), to_grid, precision="highest") ** 2
        below = (variance * self.below)[:, None]
        above = (variance * self.above)[:, None]
        return evolve(Tridiagonal(below, -below - above, above), puts[:, None], length, 1)[:, 0]

    @program
    def _step_jacobians(
        self, log_vols: Float[Array, "times levels"]
    ) -> tuple[Float[Array, "steps points points"], Float[Array, "steps points levels"]]:
        """Return the Jacobians of each step's result: in the puts before the step, and in its row of `log_vols`."""

        def step(puts: NumpyOrJaxArray, inputs: tuple[NumpyOrJaxArray, ...]) -> tuple[Array, tuple[Array, Array]]:
            next_puts = self._step(puts, *inputs)
            in_puts = jax.jacfwd(self._step, 0)(puts, *inputs)
            in_vols = jax.jacfwd(self._step, 1)(puts, *inputs)
            return next_puts, (in_puts, in_vols)

        _, jacobians = lax.scan(step, self.payoff, (log_vols[self.step_rows], self.to_grid, self.step_lengths))
        # Products of the tiny entries would be subnormal numbers, which are slow.
        return jax.tree.map(lambda x: jnp.where(abs(x) < 1e-20, 0.0, x), jacobians)

    def curvature(
        self, log_vols: Float[np.ndarray, "times levels"], weights: Float[np.ndarray, " quotes"]
    ) -> Float[np.ndarray, "nodes nodes"]:
        """Return J' diag(weights) J, where J is the Jacobian of `prices` in the flattened log volatilities.

        A row moves only the later puts, so the chain rule over the steps costs far less than a tangent for each node.
        """
        in_puts, in_vols = map(np.asarray, self._step_jacobians(log_vols))
        rows, last_steps, quote_rows = map(np.asarray, (self.step_rows, self.last_steps, self.quote_rows))
        stencil_points = np.asarray(self.stencil_points)
        quotes, stencil = stencil_points.shape
        points, levels = len(self.payoff), log_vols.shape[1]
        starts = stencil * np.arange(quotes + 1)
        grid_to_quotes = sparse.csr_array(
            (np.ravel(self.stencil_weights), stencil_points.ravel(), starts), shape=(quotes, points)
        )

        # Going backwards, `later` is the curvature in the puts after a step, from the quotes that expire then or later.
        later = np.zeros((points, points))
        vols_by_puts = np.zeros((len(rows), levels, points))
        for step in range(len(rows) - 1, -1, -1):
            if step == last_steps[rows[step]]:
                expiring = np.flatnonzero(quote_rows == rows[step])
                to_quotes = grid_to_quotes[expiring].toarray()
                later += to_quotes.T @ (weights[expiring, None] * to_quotes)
            vols_by_puts[step] = in_vols[step].T @ later
            later = in_puts[step].T @ later @ in_puts[step]

        # Going forwards, `slopes` holds the derivatives of the puts in the nodes of all the rows so far.
        slopes = np.zeros((points, log_vols.size))
        half = np.zeros((log_vols.size, log_vols.size))
        for step, row in enumerate(rows):
            this_row, so_far = slice(row * levels, (row + 1) * levels), slice((row + 1) * levels)
            slopes[:, so_far] = in_puts[step] @ slopes[:, so_far]
            slopes[:, this_row] += in_vols[step] / 2  # a step meets itself once in `half` and once in its transpose
            half[this_row, so_far] += vols_by_puts[step] @ slopes[:, so_far]
            slopes[:, this_row] += in_vols[step] / 2
        return half + half.T


_interpolation = program(jax.numpy_rank_promotion("allow")(interpolation))

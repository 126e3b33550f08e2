"""A local volatility, by the weak second-order scheme of Platen (Kloeden and Platen, 1992).

A step adds a z + b z^2 to ln S, less what keeps the discounted stock a martingale. The a and b of each step are
tabulated in the stock once for all paths, from the surface's variance over the step. The steps are even in the cube
root of time, since a surface changes fastest at first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxsir.core.types import MaybeNone, Real
from jaxsir.methods.monte_carlo.limits import SamplingLimits
from jaxsir.methods.monte_carlo.processes import factors
from jaxsir.methods.monte_carlo.processes.base import Chunk, Observation, Process, SimulationPlan
from jaxsir.methods.monte_carlo.processes.factors import FactorState
from jaxsir.methods.monte_carlo.sampling import Sampler
from jaxsir.methods.monte_carlo.settings import Request, SimulationSettings
from jaxsir.methods.monte_carlo.timeline import CurveValues, Timeline, log_shift
from jaxsir.methods.system import FactorSystem
from jaxsir.models.equity.dynamics import EquityDynamics, VarianceFactor
from jaxsir.models.equity.surface import VolSurface
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.elementary import log, once
from jaxsir.numerics.special import safe_sqrt

_STEPS = 256  # for 100,000 paths
_POINTS = 768  # the nodes of the tables in the stock
_REACH = 20.0  # how far the tables reach, in the logarithm of the stock over its spot
_MOST_SKEW = 0.1  # the cap on b. Beyond 1/8 a step has no fourth moment
_MOST_CURVATURE = 6e-4  # the `_curvature` at which the bias reaches the standard error of 100,000 paths
_CONTROLS = (0.2, 0.4, 0.6, 0.75, 0.9, 1.0)  # the shares of the steps after which the stock is a control


class _Axis(NamedTuple):
    """The tables' axis in the log stock: centre + knee sinh(u), for evenly spaced u from -reach to reach."""

    centre: Float[Array, ""]
    knee: Float[Array, ""]
    reach: Float[Array, ""]

    def nodes(self) -> Float[Array, " points"]:
        """Return the logarithms of the stock at which the tables hold values."""
        return once(self.centre + self.knee * jnp.sinh(np.linspace(-1, 1, _POINTS) * self.reach))

    def read(self, table: Float[Array, "points ..."], x: Float[Array, " paths"]) -> Float[Array, "paths ..."]:
        """Return the table interpolated linearly at the logarithms x of the stock, and constant beyond its ends."""
        u = (x - self.centre) / self.knee
        share = jnp.sign(u) * log(abs(u) + jnp.sqrt(1 + u * u)) / self.reach
        place = once((jnp.clip(share, -1.0, 1.0) + 1) * (_POINTS - 1) / 2)
        left = jnp.minimum(place.astype(int), _POINTS - 2)
        low, high = (table.at[left + i].get(mode="clip") for i in (0, 1))
        return low + (high - low) * (place - left).reshape(x.shape + (1,) * (table.ndim - 1))


class _LocalState(NamedTuple):
    """The state of a chunk of paths after a step, with that of its stream of random numbers."""

    factors: FactorState
    stream: Array | None
    share_left: Float[Array, " paths"] | None
    """The share of the stock that cash dividends have left."""


class LocalProcess(Process):
    """The process that simulates a `LocalVol`.

    Its steps meet every date but an option's expiry, to which Black's formula leads from the step before.
    """

    axis: _Axis
    edges: Float[Array, " edges"]
    """The times at which the steps start and end, from today on."""
    marks: Int[Array, " dates"]
    """For each date, the index of the last edge up to it."""
    log_drift: Float[Array, " edges"]
    """ln S is this, plus ln of the spot and of the discounted stock's growth, plus the integral of the random rate."""
    table: Float[Array, "steps points 2"]
    """The coefficients a and b of each step, at each node of `axis`."""
    dividends: Float[Array, " steps"] | MaybeNone
    """The cash dividend that is paid at the start of each step."""
    has_light_stock: Bool[Array, ""]
    """Whether the discounted stock's tail is light enough for a control variate."""

    @classmethod
    def plan(
        cls, model: Any, timeline: Timeline, curves: CurveValues, settings: SimulationSettings, request: Request
    ) -> SimulationPlan:
        """Return the process of one model with a surface, and flag default steps that are too long for the model."""
        system, surface, dates = FactorSystem.of(model), model.equity_dynamics.typical_surface, curves.times
        step_dates = lax.stop_gradient(jnp.maximum(dates.max(), 1e-12))[None] if request.is_option else dates
        marks, steps = step_marks(step_dates, settings)
        edges = edges_at(marks, step_dates, steps + 1)
        if request.is_option:
            marks = jnp.clip(jnp.searchsorted(edges, dates, method="compare_all") - 1, 0, steps - 1)

        held, end = lax.stop_gradient((model, step_dates[-1]))
        first = jnp.minimum(jnp.maximum(held.equity_dynamics.surface.times[0], end / 400), end)
        first_variance = held.equity_dynamics.typical_surface.variance_at(first, held.spot)
        knee = once(0.5 * jnp.clip(jnp.sqrt(first_variance), 1e-3, 0.2))
        axis = _Axis(jnp.log(held.spot), knee, once(jnp.arcsinh(_REACH / knee)))
        x, spans = axis.nodes(), jnp.diff(surface.spans(edges), axis=0)
        middle = safe_sqrt(jnp.matmul(spans, surface.in_every_row(x) ** 2, precision="highest"))
        log_carry = once(model.log_carry(edges))
        ahead = x + once(jnp.diff(log_carry - model.log_discount(edges)))[:, None] - middle**2 / 2
        up, down = (jax.vmap(axis.read)(middle, ahead + side * middle) for side in (1, -1))
        typical = jnp.stack(coefficients(middle, up, down), -1)
        table = cls.tabulated(system.equity_dynamics.surface, edges, x, typical)

        limits = _limits(held, settings, end)
        paid = None if curves.dividends is None else jnp.zeros(len(edges)).at[marks].set(curves.dividends)[:-1]
        at_edges, at_dates = jnp.split(once(log_shift(model, once(jnp.append(edges, dates)))), [len(edges)])
        curves = curves._replace(log_shift=at_dates)
        common = model.spot, system, timeline, curves, limits.bursts(end), settings, request
        is_light = limits.serves_as_control(limits.stock_moment(4, end))
        process = cls(*common, axis, edges, marks, log_carry - at_edges, table, paid, is_light)
        if settings.steps:
            return SimulationPlan(process, limits, jnp.array(False))
        bend = (up + down - 2 * middle) / 4
        curvature = lax.stop_gradient(process)._curvature(held, *lax.stop_gradient((middle, bend, typical)))
        paces = jnp.array([factor.pace(end, settings.euler) for factor in lax.stop_gradient(system).factors])
        has_fast_factor = jnp.diff(edges).max() * paces.max(initial=0.0) > 0.3
        is_too_curved = jnp.interp(dates if request.is_option else end, edges[1:], curvature) > _MOST_CURVATURE
        return SimulationPlan(process, limits, has_fast_factor | is_too_curved)

    @classmethod
    def tabulated(
        cls,
        surface: VolSurface | MaybeNone,
        edges: Float[Array, " edges"],
        x: Float[Array, " points"],
        of_typical: Float[Array, "steps points 2"],
    ) -> Float[Array, "steps points 2"]:
        """Return the `table` at the logarithms x of the stock, given the a and b of the typical volatility."""
        return of_typical

    def step_inputs(self) -> PyTree:
        """Return what `diffused` takes for each step, with the steps as the first axis."""
        return self.table

    def init(self, sampler: Sampler, key: Array) -> tuple[_LocalState, PyTree]:
        """Return today's state, and each step's times, drift, table and cash dividend, with the source of normals."""
        sums_key, steps_key = jax.random.split(key)
        steps, rows = len(self.table), factors.normals_per_step(self.system)
        sums = sampler.stretch_sums(sums_key, rows, 1, steps)
        sums = None if sums is None else sums[0]
        start = factors.initial_state(self.system, sampler.chunk)
        stream = sampler.stream(steps_key, rows, 0, steps, sums)
        share_left = None if self.dividends is None else jnp.ones(sampler.chunk)
        inputs = jnp.arange(steps), self.edges[:-1], jnp.diff(self.edges), self.log_drift[:-1], self.step_inputs()
        draw = jax.tree_util.Partial(stream.normals)
        return _LocalState(start, stream.state, share_left), (*inputs, self.dividends, draw)

    def step(self, sampler: Sampler, state: _LocalState, inputs: PyTree) -> _LocalState:
        """Return the state after one step: pay any cash dividend, and then diffuse from the stock that is left."""
        j, start, h, log_drift, table, paid, draw = inputs
        now, stream, left = state
        log_stock = jnp.log(self.spot) + log_drift + now.shared + now.rate_integral
        if paid is not None:
            left = jnp.maximum(left - paid * jnp.exp(-jnp.maximum(log_stock, -40.0)), 1e-12)
            log_stock += jnp.log(left)
        stream, normals = draw(stream, j)
        return _LocalState(self.diffused(now, log_stock, start, h, table, normals), stream, left)

    def diffused(
        self,
        now: FactorState,
        log_stock: Float[Array, " paths"],
        start: Float[Array, ""],
        h: Float[Array, ""],
        inputs: PyTree,
        normals: Float[Array, "rows paths"],
    ) -> FactorState:
        """Return the state after a step of length h. The first row of `normals` is the stock's, the rest the rate's."""
        system, z = self.system, normals[0]
        if system.rate is not None:
            move = system.rate.after(start).advance(now.rate, h, normals[1:], self.settings.euler)
            now = now._replace(rate=move.state, rate_integral=now.rate_integral + move.integral)
            if system.rho_sr is not None:
                shared = move.brownian / jnp.sqrt(jnp.where(h > 0, h, 1.0))
                z = system.rho_sr * shared + safe_sqrt(1 - system.rho_sr**2 * move.revealed) * z
        a, b = once(self.axis.read(inputs, log_stock).T)
        variance_integral = now.variance_integral + a**2 + 2 * b**2
        return now._replace(shared=now.shared + log_return(a, b, z), variance_integral=variance_integral)

    def observe(self, start: _LocalState, states: _LocalState) -> Chunk:
        """Return the paths at the product's dates, with their controls, from the state after each step."""
        stepped, marks = states.factors, self.marks
        controls = self.factor_controls(jax.tree.map(lambda x: x[-1], stepped), self.edges[-1])
        if self.settings.controls:
            growths = (stepped.shared[max(round(share * len(self.table)) - 1, 0)] for share in _CONTROLS)
            controls += [jnp.where(self.has_light_stock, jnp.expm1(growth), 0.0) for growth in growths]
        if not self.request.is_option:
            at_dates = jax.tree.map(lambda x: x[marks - 1], stepped)
            path = self.with_variances(self.observation(at_dates, at_dates.shared))
            return Chunk(self.at_product_dates(path), controls)
        # An option's paths stop at the edge before its expiry, and leave the rest of that step to Black's formula.
        before = jax.tree.map(lambda x, y: jnp.where(marks[:, None] > 0, y[marks - 1], x), start.factors, stepped)
        left, length = (self.curves.times - self.edges[marks])[:, None], jnp.diff(self.edges)[marks, None]
        rate_integral = before.rate_integral + self.system.unshifted_rate(before.rate, ()) * left
        path = self.observation(before._replace(rate_integral=rate_integral), before.shared)
        variance = (stepped.variance_integral[marks] - before.variance_integral) * left / length
        return Chunk(path._replace(variance_left=variance), controls)

    def with_variances(self, path: Observation) -> Observation:
        """Return the observation with the stock's variance at each date, and its integral since the date before."""
        surface: Any = self.system.equity_dynamics.surface
        after, before = (
            surface.at(path.times, jnp.log(jnp.maximum(x, 1e-30))) ** 2 for x in (path.stock, path.stock_before)
        )
        mean = (jnp.concatenate([after[:1], after[:-1]]) + before) / 2
        clock, variance = self.clock_and_variance(path)
        return path._replace(variance=after * variance, step_variance=jnp.diff(clock, axis=0, prepend=0.0) * mean)

    def clock_and_variance(self, path: Observation) -> tuple[Float[Array, "dates paths_or_1"], Real]:
        """Return the integral and the value of the variance that the square of the surface multiplies."""
        return path.times[:, None], 1.0

    def _curvature(
        self,
        model: Any,
        middle: Float[Array, "steps points"],
        bend: Float[Array, "steps points"],
        table: Float[Array, "steps points 2"],
    ) -> Float[Array, " steps"]:
        """Return how much the surface bends within a step's reach, averaged over the steps up to each one.

        The average is weighted by a normal distribution of the log stock. It measures the scheme's bias.

        Args:
            middle: each step's standard deviation at each node.
            bend: a quarter of its second difference, over one standard deviation up and down.
            table: the coefficients a and b of the typical volatility.
        """
        x, ends = self.axis.nodes(), self.edges[1:]
        gaps = jnp.asarray(jnp.gradient(x))
        variance = model.equity_dynamics.typical_surface.variance_at(ends, model.spot) + 1e-12
        if self.system.rate is not None:
            variance += jax.vmap(self.system.rate.integral_deviation)(ends) ** 2
        apart = x - (model.log_forward(ends) - variance / 2)[:, None]
        weights = jax.nn.softmax(jnp.log(gaps) - apart**2 / (2 * variance[:, None]))
        a, b = jnp.moveaxis(table, -1, 0)
        # A narrow dip lies between the points that a step looks at. It shows in the distance measured in volatilities.
        pace = gaps / (middle + 1e-9)
        distance = jnp.cumsum(pace, 1) - pace / 2
        up, down = (jax.vmap(self.axis.read)(distance, x + side * middle) for side in (1, -1))
        unseen = jnp.maximum(bend**2 + b**4 / (a**2 + 1e-30), 0.1 * a**2 * jnp.clip((up - down) / 2 - 1, 0, 2) ** 2)
        bends, sizes = (jnp.cumsum((weights * each).sum(1)) for each in (unseen, a**2))
        return bends / (sizes + 1e-30) * self.settings.sampler.precision**0.5


def step_marks(dates: Float[Array, " dates"], settings: SimulationSettings) -> tuple[Int[Array, " dates"], int]:
    """Return the index of each date among the edges of the steps, and the number of steps. Each date ends one step."""
    shared = settings.steps or round(_STEPS * max(settings.sampler.precision, 1.0) ** 0.25)
    roots = _cube_roots(dates)
    before = once(jnp.round((shared - 1) * roots / jnp.maximum(roots[-1], 1e-30)).at[-1].set(shared - 1))
    return before.astype(int) + np.arange(len(dates)) + 1, shared - 1 + len(dates)


def edges_at(marks: Int[Array, " dates"], dates: Float[Array, " dates"], count: int) -> Float[Array, " edges"]:
    """Return `count` edges of steps from today, which meet the dates at `marks` and are even in between in t^(1/3)."""
    return once(jnp.interp(np.arange(count), jnp.append(0, marks), jnp.append(0.0, _cube_roots(dates))) ** 3)


def _cube_roots(t: Float[Array, " dates"]) -> Float[Array, " dates"]:
    """Return the cube root of each positive time, and 0 with a finite derivative for any other."""
    return jnp.cbrt(jnp.where(t > 0, t, 1.0)) * (t > 0)


def coefficients(middle: Array, up: Array, down: Array) -> tuple[Array, Array]:
    """Return the a and b of a step, which adds a z + b z^2 to the log stock. The arguments broadcast.

    `middle` is the step's standard deviation at its start. `up` and `down` are those that far above and below its mean.
    """
    bend, skew = (up + down - 2 * middle) / 4, (up - down) / 4
    return middle + bend - skew * middle, jnp.clip(skew, -_MOST_SKEW, _MOST_SKEW)


def log_return(
    a: Float[Array, " paths"], b: Float[Array, " paths"], z: Float[Array, " paths"], share: Real = 1.0
) -> Float[Array, " paths"]:
    """Return what a step adds to the log discounted stock, if the normal z has `share` times its expected variance."""
    return z * (a + b * z) - share * (a**2 / (2 - 4 * b) - log(1 - 2 * b) / 2)


def _limits(model: Any, settings: SimulationSettings, t: Float[Array, ""]) -> SamplingLimits:
    """Return the limits of a model with a constant in place of its surface.

    That constant bounds a local volatility above the spot, where the stock's tail is made. A leverage is large mostly
    where the variance is small, so it takes the geometric mean of that bound and the value at the spot.
    """
    system, surface = FactorSystem.of(model), model.equity_dynamics.surface
    at_spot = surface.variance_at(t, model.spot) / jnp.maximum(t, 1e-30)
    most = jnp.maximum(surface.most_variance(t, model.spot) / jnp.maximum(t, 1e-30), at_spot)
    equity = EquityDynamics(sigma=safe_sqrt(most))
    if (v := model.equity_dynamics.variance) is not None:
        square = safe_sqrt(most * at_spot)
        scaled = SquareRootProcess(square * v.x0, v.kappa, square * v.theta, safe_sqrt(square) * v.xi)
        equity = EquityDynamics(factors=(VarianceFactor(scaled, model.equity_dynamics.rho),))
    return SamplingLimits.of(FactorSystem(system.rate, equity, True, system.rho_sr), settings.sampler)

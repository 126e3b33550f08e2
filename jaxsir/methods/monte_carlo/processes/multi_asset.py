"""Several assets with correlated Brownian motions and one short rate.

A step advances the rate, draws the stocks' correlated Brownian increments W, and advances each asset by the scheme that
it has alone. The increments of an asset's variances are built from its W and from independent numbers, so that they
have the asset's own correlations with its stock and none with the rate. Each asset therefore keeps its distribution.

All assets share the steps of a local volatility. Those with square-root variances and no surface cross each step in
common substeps, whose increments add up to the step's. Jumps are drawn afterwards, once for each interval of the dates.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxsir.core.types import MaybeNone
from jaxsir.methods.monte_carlo.limits import FEW_BURSTS, JointLimits, SamplingLimits
from jaxsir.methods.monte_carlo.processes import factors
from jaxsir.methods.monte_carlo.processes.asset import SimulatedAsset, diffuse, jumps_by_date, plan_asset
from jaxsir.methods.monte_carlo.processes.base import BY_ASSET, Chunk, Observation, Process, SimulationPlan
from jaxsir.methods.monte_carlo.processes.brownian import (
    loadings_by_step,
    rows_to_split,
    stock_increments,
)
from jaxsir.methods.monte_carlo.processes.factors import FactorState
from jaxsir.methods.monte_carlo.processes.jumps import JumpIncrement, jump_distributions
from jaxsir.methods.monte_carlo.processes.local import edges_at, step_marks
from jaxsir.methods.monte_carlo.sampling import Sampler
from jaxsir.methods.monte_carlo.settings import Request, SimulationSettings
from jaxsir.methods.monte_carlo.timeline import CurveValues, Timeline
from jaxsir.methods.system import FactorSystem
from jaxsir.models.multi_asset import MultiAsset
from jaxsir.numerics.correlation import SINGULAR, rounding_of, smallest_eigenvalue
from jaxsir.numerics.special import safe_sqrt

_CONTROLS = (0.5, 0.75, 1.0)  # the shares of the steps after which each stock is a control


class _MultiAssetState(NamedTuple):
    """The state of a chunk of paths after a step: of the rate, of the random numbers and of each asset."""

    rate: FactorState
    stream: Array | None
    assets: tuple[PyTree, ...]
    """An asset with a volatility surface has the state of its `LocalProcess`. Any other has a `FactorState`, whose
    field `shared` holds the whole diffusion of the stock's logarithm."""
    jumps_key: Array


class MultiAssetProcess(Process):
    """The process that simulates a `MultiAsset`. Its `spot` is a vector, and its `system` holds only the rate."""

    assets: tuple[SimulatedAsset, ...]
    correlations: Float[Array, " pairs"]
    marks: Int[Array, " dates"]
    """For each date, the index of its edge."""
    substeps: Int[Array, " steps"] | MaybeNone
    """For each step, the number of its substeps. It is None where no step is divided."""
    spot_shares: Float[Array, " assets"]
    """The size of each spot's bump, as a share of the usual one. It is smaller for a stock that moves little."""
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """The places of `correlations` in the matrix whose first row is the rate's."""
    steps: int = eqx.field(static=True)

    @classmethod
    def plan(
        cls, model: MultiAsset, timeline: Timeline, curves: CurveValues, settings: SimulationSettings, request: Request
    ) -> SimulationPlan:
        """Return the process of several assets, with steps and substeps that suit the most demanding one."""
        models = [model.on_shared_rate(i) for i in range(len(model.assets))]
        systems, dates = [FactorSystem.of(each) for each in models], lax.stop_gradient(timeline.dates)
        is_exact = all(factors.is_exact(system) and system.equity_dynamics.surface is None for system in systems)
        marks, steps = step_marks(dates, settings._replace(steps=settings.steps or (1 if is_exact else None)))
        edges = edges_at(marks, dates, steps + 1)
        plans = [plan_asset(each, timeline, edges, settings, request) for each in models]
        assets, each_limits, counts, too_few = zip(*plans, strict=True)
        is_divided = any(asset.takes_substeps for asset in assets) and not settings.steps
        substeps = jnp.stack(counts).max(0) if is_divided else None

        pairs = [(0, 1 + i) for i, asset in enumerate(model.assets) if model.is_correlated(asset)]
        pairs += [(1 + i, 1 + j) for i in range(len(models)) for j in range(i + 1, len(models))]
        matrix = model.joint_correlation
        correlations = matrix[*np.array(pairs, int).reshape(-1, 2).T]
        is_regular = 1.0 * (smallest_eigenvalue(matrix) > SINGULAR)
        correlations += jnp.sqrt(0 * correlations + is_regular) - is_regular  # at a singular matrix the slope is 0/0

        limits, system = JointLimits(each_limits), FactorSystem(systems[0].rate)
        deviations = jnp.stack([each.stock_deviation(dates[-1]) for each in each_limits])
        spots = jnp.stack([each.spot for each in models])
        bursts = SamplingLimits.of(system, settings.sampler).bursts(dates[-1])
        common = spots, system, timeline, curves, bursts, settings, request
        shares = jnp.clip(deviations / 0.3, 0.01, 1.0)
        process = cls(*common, assets, correlations, marks, substeps, shares, tuple(pairs), steps)
        return SimulationPlan(process, limits, jnp.stack(too_few).any())

    @property
    def _matrix(self) -> Float[Array, "assets+1 assets+1"]:
        """The correlation matrix of the Brownian motions of the rate and then of the stocks."""
        size, places = len(self.assets) + 1, np.array(self.pairs, int).reshape(-1, 2).T
        upper = jnp.zeros((size, size)).at[*places].set(self.correlations)
        return upper + upper.T + jnp.eye(size)

    @property
    def _is_correlated_with_rate(self) -> bool:
        """Whether any stock is correlated with the rate."""
        return any(row == 0 for row, _ in self.pairs)

    @property
    def _rows(self) -> list[int]:
        """The counts of a step's normal numbers: for the rate, for the stocks, and for each asset's variances."""
        for_rate = factors.normals_per_step(self.system) + self._is_correlated_with_rate
        return [for_rate, len(self.assets), *(rows_to_split(asset.equity_dynamics) for asset in self.assets)]

    def _alone(self, index: int, with_rate: bool = False) -> Any:
        """Return a process of one asset. It gives that asset's observations, and for a surface also its steps."""
        asset = self.assets[index]
        system = FactorSystem(self.system.rate if with_rate else None, asset.equity_dynamics, True)
        fields = {
            "spot": jnp.asarray(self.spot)[index],
            "system": system,
            "curves": asset.curves,
            "bursts": asset.bursts,
        }
        return dataclasses.replace(self if asset.tables is None else asset.tables, timeline=self.timeline, **fields)

    def init(self, sampler: Sampler, key: Array) -> tuple[_MultiAssetState, PyTree]:
        """Return today's state, and each step's span, source of normals, loadings, substeps and assets' own inputs."""
        sums_key, steps_key, substeps_key, jumps_key = jax.random.split(key, 4)
        rows = sum(self._rows)
        sums = sampler.stretch_sums(sums_key, rows, 1, self.steps)
        stream = sampler.stream(steps_key, rows, 0, self.steps, None if sums is None else sums[0])
        edges = edges_at(self.marks, self.timeline.dates, self.steps + 1)
        states, inputs = [], []
        for i, asset in enumerate(self.assets):
            if asset.tables is None:
                states.append(factors.initial_state(FactorSystem(None, asset.equity_dynamics), sampler.chunk))
                inputs.append(jnp.maximum(jnp.diff(asset.equity_dynamics.business_time(edges)), 0.0))
            else:
                state, (*of_steps, _) = self._alone(i).init(sampler, key)
                states.append(state._replace(stream=None))
                inputs.append(of_steps)
        loadings = loadings_by_step(self._matrix, [asset.equity_dynamics.clock for asset in self.assets], edges)
        spans = jnp.arange(self.steps), edges[:-1], jnp.diff(edges)
        division = self.substeps, jax.random.split(substeps_key, self.steps)
        start = _MultiAssetState(
            factors.initial_state(self.system, sampler.chunk), stream.state, tuple(states), jumps_key
        )
        return start, (spans, jax.tree_util.Partial(stream.normals), loadings, division, inputs)

    def step(self, sampler: Sampler, state: _MultiAssetState, inputs: PyTree) -> _MultiAssetState:
        """Return the state after one step of the rate and then of every asset, on correlated Brownian increments."""
        (j, start, h), draw, loadings, (substeps, key), own_inputs = inputs
        stream, normals = draw(state.stream, j)
        for_rate, for_stocks, *for_variances = jnp.split(normals, np.cumsum(self._rows)[:-1])
        rate, rate_increment = self._rate_step(state.rate, start, h, for_rate)
        increments, moved = stock_increments(loadings, rate_increment, for_stocks), list(state.assets)
        for i, (asset, now) in enumerate(zip(self.assets, state.assets, strict=True)):
            if asset.tables is not None:
                rows, _ = increments[i].split(asset.equity_dynamics, now.factors.variances, h, for_variances[i])
                now = now._replace(factors=now.factors._replace(rate_integral=state.rate.rate_integral))
                # The asset's own step draws from a stream, so it gets one that yields these rows.
                given = functools.partial(lambda rows, stream, _: (stream, rows), rows)
                moved[i] = self._alone(i).step(sampler, now, (*own_inputs[i], given))
            elif not asset.takes_substeps:
                sigma, length = asset.equity_dynamics.sigma, own_inputs[i]
                variance = sigma**2 * length
                growth = now.shared + safe_sqrt(length) * sigma * increments[i].whole - variance / 2
                moved[i] = now._replace(shared=growth, variance_integral=now.variance_integral + variance)
        divided = {i: moved[i] for i, asset in enumerate(self.assets) if asset.takes_substeps}
        if divided:
            sums = jnp.concatenate([jnp.zeros((1, sampler.chunk)), normals[self._rows[0] :]])
            business = {i: own_inputs[i] for i in divided}
            results = self._substeps(sampler, divided, business, loadings, sums, substeps, key)
            for i, (after, exposure) in results.items():
                moved[i] = after._replace(shared=moved[i].shared + after.shared + exposure * rate_increment)
        return _MultiAssetState(rate, stream, tuple(moved), state.jumps_key)

    def _rate_step(
        self, now: FactorState, start: Float[Array, ""], h: Float[Array, ""], normals: Float[Array, "rows paths"]
    ) -> tuple[FactorState, Float[Array, " paths"]]:
        """Return the rate's state after a step, and its Brownian increment as a standard normal number on each path."""
        increment = jnp.zeros_like(now.rate_integral)
        if self.system.rate is None:
            return now, increment
        rate = self.system.rate
        move = rate.after(start).advance(now.rate, h, normals[: rate.normals], self.settings.euler)
        if self._is_correlated_with_rate:
            increment = (
                move.brownian / jnp.sqrt(jnp.where(h > 0, h, 1.0)) + safe_sqrt(1.0 - move.revealed) * normals[-1]
            )
        return now._replace(rate=move.state, rate_integral=now.rate_integral + move.integral), increment

    def _substeps(
        self,
        sampler: Sampler,
        states: dict[int, FactorState],
        business: dict[int, Float[Array, ""]],
        loadings: Float[Array, "assets assets+1"],
        sums: Float[Array, "rows paths"],
        count: Int[Array, ""] | None,
        key: Array,
    ) -> dict[int, tuple[FactorState, Float[Array, " paths"]]]:
        """Advance some assets by one step of that much business time, in `count` substeps whose normals add to `sums`.

        The dictionaries go by the index of the asset. The first row of `sums` is zero in place of the rate's increment,
        which keeps the rate's derivatives out of a loop that no reverse pass can cross.

        Returns:
            For each asset, its state, whose `shared` holds only this step's growth, and the multiple of the rate's
            increment that has to be added to that growth.
        """
        factor_rows, parts = np.cumsum([0, *self._rows[2:]]), 1 if count is None else count
        stream = sampler.stream(key, len(sums), int(factor_rows[-1]), parts, sums[None])

        def substep(with_bursts: bool, k: Array, carry: tuple[Array | None, PyTree]) -> tuple[Array | None, PyTree]:
            """Return the stream's state and the assets' states and exposures to the rate, after substep k."""
            left, current = carry
            left, normals = (left, sums) if count is None else stream.normals(left, k)
            for_rate, for_stocks, for_variances = jnp.split(normals, [1, 1 + len(self.assets)])
            increments = stock_increments(loadings, for_rate[0], for_stocks)
            uniforms, moved = stream.uniforms(k), {}
            for i, (now, exposure) in current.items():
                asset, rows = self.assets[i], slice(factor_rows[i], factor_rows[i + 1])
                bursts = (asset.bursting, uniforms[rows][1:]) if with_bursts else None
                after, to_rate = diffuse(
                    asset.equity_dynamics,
                    now,
                    business[i] / parts,
                    increments[i],
                    for_variances[rows],
                    self.settings.euler,
                    bursts,
                )
                moved[i] = after, exposure + to_rate / jnp.sqrt(parts)
            return left, moved

        def loop(with_bursts: bool) -> PyTree:
            zero = jnp.zeros(sampler.chunk)
            start = stream.state, {i: (state._replace(shared=zero), zero) for i, state in states.items()}
            return lax.fori_loop(0, parts, functools.partial(substep, with_bursts), start)[1]

        if self.settings.euler:
            return loop(False)
        needs_bursts = jnp.concatenate([self.assets[i].bursting for i in states]).any()
        return lax.cond(needs_bursts, lambda: loop(True), lambda: loop(False))

    def observe(self, start: _MultiAssetState, states: _MultiAssetState) -> Chunk:
        """Return all assets' paths at the product's dates, with their controls. The jumps are drawn here."""
        end, jumps, paths = self.timeline.dates[-1], JumpIncrement(), []
        controls = self.factor_controls(jax.tree.map(lambda x: x[-1], states.rate), end)
        for i, (asset, state) in enumerate(zip(self.assets, states.assets, strict=True)):
            stepped, alone = state if asset.tables is None else state.factors, self._alone(i, with_rate=True)
            controls += self._controls(i, stepped)
            stepped = stepped._replace(rate=states.rate.rate, rate_integral=states.rate.rate_integral)
            at_dates = jax.tree.map(lambda x: x[self.marks - 1], stepped)
            growth = at_dates.shared
            if jump_distributions(asset.equity_dynamics):
                key = jax.random.fold_in(start.jumps_key, i)
                by_date = jumps_by_date(asset.equity_dynamics, at_dates, self.timeline.dates, self.request, key)
                growth += jnp.cumsum(by_date.log_mean, 0)
                in_all = JumpIncrement(*(x.sum(0) for x in by_date))._replace(weight=jnp.prod(by_date.weight, 0))
                jumps = jumps.then(in_all)
            path = alone.observation(at_dates, growth)
            paths.append(path if asset.tables is None else alone.with_variances(path))
        return Chunk(self.at_product_dates(_joined(paths)), controls, jumps)

    def _controls(self, index: int, stepped: FactorState) -> list[Float[Array, " paths"]]:
        """Return one asset's controls, from its states after every step, whose arrays have the shape (steps, paths)."""
        if not self.settings.controls:
            return []
        asset, last = self.assets[index], jax.tree.map(lambda x: x[-1], stepped)
        is_usable = asset.has_light_stock & (asset.bursts > FEW_BURSTS).all()
        steps = sorted({max(round(share * self.steps) - 1, 0) for share in _CONTROLS})
        growths = [jnp.where(is_usable, jnp.expm1(stepped.shared[j]), 0.0) for j in steps]
        return Process.factor_controls(self._alone(index), last, self.timeline.dates[-1]) + growths

    def bump_sizes(self) -> Self:
        """Return the bump sizes, which cover all that enters the steps of a square-root variance.

        That includes the dates, the clocks and the correlations.
        """
        sizes, end = super().bump_sizes(), self.timeline.times[-1]
        if not (with_variance := [i for i, asset in enumerate(self.assets) if asset.equity_dynamics.factors]):
            return sizes

        def in_steps(process: "MultiAssetProcess") -> list[PyTree]:
            equities = [asset.equity_dynamics for asset in process.assets]
            clocks = [equity.clock for equity in equities if equity.clock is not None]
            variances = [factor for i in with_variance for factor in equities[i].factors]
            return [*clocks, *(x for factor in variances for x in (factor.process, factor.rho))]

        sizes = eqx.tree_at(in_steps, sizes, factors.bump_sizes(in_steps(self), end))
        life, room = jnp.where(end > 0, end, 0.25), jnp.clip(4 * smallest_eigenvalue(self._matrix), 0.01, 1.0)
        in_time = lambda p: (p.timeline.times, p.timeline.ex_dates, p.timeline.elapsed)  # noqa: E731
        return dataclasses.replace(eqx.tree_at(in_time, sizes, (life,) * 3), correlations=room)

    def allows(self, original: Self) -> Bool[Array, ""]:
        """Return whether this bumped process is valid, in every asset and in its correlation matrix."""
        matrix = self._matrix
        systems = [
            FactorSystem(None, asset.equity_dynamics, True, matrix[0, 1 + i]) for i, asset in enumerate(self.assets)
        ]
        is_valid = jnp.stack([system.is_valid() for system in systems]).all()
        return super().allows(original) & is_valid & (smallest_eigenvalue(matrix) >= -rounding_of(matrix))


def _joined(paths: list[Observation]) -> Observation:
    """Return one observation of all assets, whose fields of `BY_ASSET` are tuples, from those of each."""
    all_factors = paths[0].factors._replace(
        variances=sum((path.factors.variances for path in paths), ()),
        factor_integrals=sum((path.factors.factor_integrals for path in paths), ()),
    )
    by_asset: dict[str, Any] = {name: tuple(getattr(path, name) for path in paths) for name in BY_ASSET}
    return paths[0]._replace(factors=all_factors, **by_asset)

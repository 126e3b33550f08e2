"""One asset in a simulation of several: what is planned for it, and its diffusion and jumps over a step."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxsir.core.types import MaybeNone
from jaxsir.methods.monte_carlo.limits import SamplingLimits
from jaxsir.methods.monte_carlo.processes import factors
from jaxsir.methods.monte_carlo.processes.brownian import StockIncrement
from jaxsir.methods.monte_carlo.processes.factors import FactorState, PathStep
from jaxsir.methods.monte_carlo.processes.jumps import draw_jumps
from jaxsir.methods.monte_carlo.processes.local import LocalProcess
from jaxsir.methods.monte_carlo.processes.stochastic_local import StochasticLocalProcess
from jaxsir.methods.monte_carlo.settings import Request, SimulationSettings
from jaxsir.methods.monte_carlo.timeline import CurveValues, Timeline
from jaxsir.methods.system import FactorSystem
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.equity.dynamics import EquityDynamics
from jaxsir.numerics.special import safe_sqrt

_LEAST_STEPS = 32  # the fewest steps of a variance over the whole life, before they are fitted into the common steps


class SimulatedAsset(eqx.Module):
    """What the simulation needs of one asset, beside its spot."""

    equity_dynamics: EquityDynamics
    curves: CurveValues
    bursts: Float[Array, " factors"]
    bursting: Bool[Array, " factors"]
    has_light_stock: Bool[Array, ""]
    tables: LocalProcess | MaybeNone
    """An asset with a local volatility or a leverage function keeps the `LocalProcess` that would simulate it alone.
    Its spot, system, timeline, curves and bursts are None, and are filled in for use. Any other asset has None here."""

    @property
    def takes_substeps(self) -> bool:
        """Whether the asset has square-root variances and no surface, and so crosses each step in substeps."""
        return bool(self.equity_dynamics.factors) and self.tables is None


def plan_asset(
    model: EquityModel,
    timeline: Timeline,
    edges: Float[Array, " edges"],
    settings: SimulationSettings,
    request: Request,
) -> tuple[SimulatedAsset, SamplingLimits, Int[Array, " steps"], Bool[Array, ""]]:
    """Return one asset, its limits, the substeps that it needs in each step, and whether its steps are too few."""
    system, curves, end = FactorSystem.of(model), CurveValues.of(model, timeline, request.reads_rate), edges[-1]
    substeps, bursting = jnp.ones(len(edges) - 1, int), jnp.zeros(len(system.equity_dynamics.factors), bool)
    if system.equity_dynamics.surface is not None:
        kind: type[LocalProcess] = StochasticLocalProcess if system.equity_dynamics.factors else LocalProcess
        process, limits, too_few = kind.plan(model, timeline, curves, settings, request)
        tables = dataclasses.replace(process, spot=None, system=None, timeline=None, curves=None, bursts=None)
        is_light = process.has_light_stock
    else:
        limits, tables, too_few = SamplingLimits.of(system, settings.sampler), None, jnp.array(False)
        is_light = limits.serves_as_control(limits.diffusion_moment(4, end, False))
        if settings.steps:
            bursting = limits.bursting(0.0, end, len(substeps))
        elif not factors.has_exact_factors(system):
            without_rate = SamplingLimits.of(FactorSystem(None, system.equity_dynamics, True), settings.sampler)
            grid, too_few = without_rate.default_grid(0.0, end, _LEAST_STEPS, settings.euler)
            business = jnp.asarray(without_rate.system.equity_dynamics.business_time(edges))
            shares = jnp.diff(business) / jnp.maximum(business[-1], 1e-30)
            substeps, bursting = jnp.maximum(jnp.ceil(grid.steps * shares), 1).astype(int), grid.bursting
            if system.rate is not None:
                too_few |= jnp.diff(edges).max() * limits.system.factors[0].pace(end, settings.euler) > 0.3
    bursts = limits.bursts(end)[system.rate is not None :]
    return SimulatedAsset(system.equity_dynamics, curves, bursts, bursting, is_light, tables), limits, substeps, too_few


def diffuse(
    equity: EquityDynamics,
    now: FactorState,
    length: Float[Array, ""],
    increment: StockIncrement,
    normals: Float[Array, "rows paths"],
    euler: bool,
    bursts: tuple[Array, Array] | None,
) -> tuple[FactorState, Float[Array, " paths"]]:
    """Advance an asset with square-root variances by `length` of business time, drawing its own diffusion too.

    Returns:
        The asset's state, and the derivative of its log growth in the rate's standard normal increment on each path.
    """
    rows, rho_sr = increment.split(equity, now.variances, length, normals)
    before = now._replace(own_variance=jnp.zeros_like(now.shared))
    after = factors.advance(
        FactorSystem(None, equity, True), before, PathStep(0.0, length, length), rows[1:], euler, bursts
    )
    own_variance = jnp.maximum(after.own_variance, 0.0)
    growth = after.shared + safe_sqrt(own_variance) * rows[0] - own_variance / 2
    return after._replace(shared=growth), safe_sqrt(own_variance) * rho_sr


def jumps_by_date(
    equity: EquityDynamics, at_dates: FactorState, dates: Float[Array, " dates"], request: Request, key: Array
) -> Any:
    """Return an asset's `JumpIncrement` in each interval that ends at a date, with arrays of shape (dates, paths)."""
    before = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]]), at_dates)
    draw = functools.partial(draw_jumps, equity, least=request.least_jumps / len(dates), counts=1.0, draws_sizes=True)
    intervals = jax.random.split(key, len(dates)), (jnp.append(0.0, dates[:-1]), dates), before, at_dates
    return lax.map(lambda interval: draw(*interval), intervals)

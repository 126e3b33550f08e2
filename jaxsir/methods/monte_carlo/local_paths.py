"""Paths under a local volatility, by the weak second-order scheme of Platen (Kloeden and Platen, 1992).

A step adds a z + b z^2 to ln S, less what keeps the discounted stock a martingale. The a and b of each step are
tabulated in the stock once for all paths, from the surface's variance over the step.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.methods.monte_carlo import steps as stepping
from jaxsir.methods.monte_carlo.jumps import Leap
from jaxsir.methods.monte_carlo.limits import Limits
from jaxsir.methods.monte_carlo.paths import Simulation
from jaxsir.methods.monte_carlo.paying import PayingSimulation, with_ex_dates
from jaxsir.methods.monte_carlo.settings import Settings
from jaxsir.methods.monte_carlo.steps import State
from jaxsir.methods.system import System
from jaxsir.models.base import Model
from jaxsir.models.equity.motion import Motion
from jaxsir.numerics.special import safe_sqrt

_STEPS = 256  # for 100,000 paths
_POINTS, _REACH = 768, 20.0  # of the tables, in ln of the stock over its spot
_MOST_SKEW = 0.1  # of b. Beyond 1/8 a step has no fourth moment
_ROUGH = 6e-4  # the roughness at which the bias reaches the standard error of 100,000 paths


class _Axis(NamedTuple):
    centre: Array
    knee: Array

    def nodes(self) -> Array:
        return self.centre + self.knee * jnp.sinh(np.linspace(-1, 1, _POINTS) * jnp.arcsinh(_REACH / self.knee))

    def read(self, table: Array, x: Array) -> Array:
        """The first axis of the table at x."""
        u = (x - self.centre) / self.knee
        share = jnp.sign(u) * jnp.log(abs(u) + jnp.sqrt(1 + u * u)) / jnp.arcsinh(_REACH / self.knee)
        place = (jnp.clip(share, -1.0, 1.0) + 1) * (_POINTS - 1) / 2
        left = jnp.minimum(place.astype(int), _POINTS - 2)
        low, high = (table.at[left + i].get(mode="clip") for i in (0, 1))
        return low + (high - low) * (place - left).reshape(x.shape + (1,) * (table.ndim - 1))


@dataclasses.dataclass
class LocalSimulation(Simulation):
    """Its steps are even in the cube root of time, since a surface changes fastest at first. They meet every date."""

    amounts: Array | None = None
    """Cash dividends by date. They move the volatility, but are left in the stock that is drawn."""

    @classmethod
    def of(cls, model: Model, times: Array, settings: Settings) -> "LocalSimulation":
        dates, amounts, _ = with_ex_dates(model, times)
        return cls(model, System.of(model), dates, settings, None, amounts=amounts)

    def __post_init__(self) -> None:
        super().__post_init__()
        model, surface, dates = self.model, self.system.motion.surface, len(self.times)
        assert surface is not None
        shared = self.settings.steps or round(_STEPS * max(_precision(self.settings), 1.0) ** 0.25)
        roots = jnp.cbrt(jnp.where(self.times > 0, self.times, 1.0)) * (self.times > 0)
        before = jnp.round((shared - 1) * roots / jnp.maximum(roots[-1], 1e-30)).astype(int).at[-1].set(shared - 1)
        self.marks = before + np.arange(dates) + 1
        self.edges = jnp.interp(np.arange(shared + dates), jnp.append(0, self.marks), jnp.append(0.0, roots)) ** 3

        first = jnp.minimum(jnp.maximum(surface.times[0], self.times[-1] / 400), self.times[-1])
        knee = 0.5 * jnp.clip(jnp.sqrt(surface.variance_at(first, model.spot)), 1e-3, 0.2)
        self.axis = _Axis(*lax.stop_gradient((jnp.log(model.spot), knee)))
        x, spans = self.axis.nodes(), jnp.diff(surface.spans(self.edges), axis=0)
        # ln S is this, plus ln of the discounted stock over its value today, plus the integral of the factor's rate.
        self.base = jnp.log(model.prepaid_forward(self.edges)) - self.log_shift_at(self.edges)
        middle = safe_sqrt(jnp.matmul(spans, surface.in_every_row(x) ** 2, precision="highest"))
        ahead = x + jnp.diff(model.log_forward(self.edges))[:, None] - middle**2 / 2
        up, down = (jax.vmap(self.axis.read)(middle, ahead + side * middle) for side in (1, -1))
        self.middle, self.bend, skew = middle, (up + down - 2 * middle) / 4, (up - down) / 4
        self.table = jnp.stack([middle + self.bend - skew * middle, jnp.clip(skew, -_MOST_SKEW, _MOST_SKEW)], -1)

    def walk(self, key: Array) -> State:
        """One chunk at every edge of a step, today included."""
        system, (sums_key, steps_key), steps = self.system, jax.random.split(key), len(self.table)
        sums = self.sampler.stretch_sums(sums_key, stepping.normals_per_step(system), 1, steps)
        stream = self.sampler.stream(steps_key, system, steps, None if sums is None else sums[0])

        def step(carry: tuple[State, Any, Any], inputs: Any) -> tuple[tuple[State, Any, Any], State]:
            (state, noise, left), (j, h, base, table, paid) = carry, inputs
            log_stock = base + state.shared + state.rate_integral
            if paid is not None:
                left = jnp.maximum(left - paid * jnp.exp(-jnp.maximum(log_stock, -40.0)), 1e-12)
                log_stock += jnp.log(left)
            noise, normals = stream.normals(noise, j)
            z, rate, rate_integral = normals[0], None, state.rate_integral
            if system.rate is not None:
                factor = system.rate.after(self.edges[j])
                rate, integral, shared, revealed = factor.advance(state.rate, h, normals[1:], self.settings.euler)
                rate_integral += integral
                if system.rho_sr is not None:
                    shared /= jnp.sqrt(jnp.where(h > 0, h, 1.0))
                    z = system.rho_sr * shared + safe_sqrt(1 - system.rho_sr**2 * revealed) * z
            a, b = self.axis.read(table, log_stock).T
            change = z * (a + b * z) - a**2 / (2 - 4 * b) + jnp.log(1 - 2 * b) / 2
            state = state._replace(
                rate=rate,
                rate_integral=rate_integral,
                shared=state.shared + change,
                variance_integral=state.variance_integral + a**2 + 2 * b**2,
            )
            return (state, noise, left), state

        start = stepping.initial_state(system, self.sampler.chunk)
        paid = None if self.amounts is None else jnp.zeros(steps + 1).at[self.marks].set(self.amounts)[:-1]
        inputs = jnp.arange(steps), jnp.diff(self.edges), self.base[:-1], self.table, paid
        states = lax.scan(step, (start, stream.state, None if paid is None else jnp.ones_like(start.shared)), inputs)[1]
        return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, states)

    def draw_weighted(self, key: Array, least_jumps: float) -> tuple[State, Array, Leap, Array]:
        states = jax.tree.map(lambda x: x[self.marks], self.walk(key))
        stock = jnp.exp(states.shared)
        return states, stock, Leap(), stock[-1]

    def variance(self, states: State, stock: Array) -> Array:
        return self.model.motion.surface.at(self.times, jnp.log(jnp.maximum(stock.T, 1e-30))).T ** 2

    def is_unreliable(self, t: Array) -> Array:
        """Whether the default steps up to each t leave a bias above the standard error."""
        if self.settings.steps:
            return jnp.zeros(jnp.shape(t), bool)
        rate, longest = self.system.rate, jnp.diff(self.edges).max()
        quick = False if rate is None else longest * rate.pace(self.times[-1], self.settings.euler) > 0.3
        return quick | (self._roughness(t) * _precision(self.settings) ** 0.5 > _ROUGH)

    def _roughness(self, t: Array) -> Array:
        """How much the surface bends within a step's reach, weighted by a normal guess of the stock's law."""
        x, surface = self.axis.nodes(), self.model.motion.surface
        gaps = jnp.asarray(jnp.gradient(x))
        ends = self.edges[1:]
        variance = surface.variance_at(ends, self.model.spot) + 1e-12
        if self.system.rate is not None:
            variance += jax.vmap(self.system.rate.integral_deviation)(ends) ** 2
        apart = x - (self.model.log_forward(ends) - variance / 2)[:, None]
        weights = jax.nn.softmax(jnp.log(gaps) - apart**2 / (2 * variance[:, None]))
        a, b = jnp.moveaxis(self.table, -1, 0)
        # A narrow dip lies between the points that a step looks at. It shows in the distance measured in volatilities.
        pace = gaps / (self.middle + 1e-9)
        distance = jnp.cumsum(pace, 1) - pace / 2
        up, down = (jax.vmap(self.axis.read)(distance, x + side * self.middle) for side in (1, -1))
        unseen = jnp.maximum(
            self.bend**2 + b**4 / (a**2 + 1e-30), 0.1 * a**2 * jnp.clip((up - down) / 2 - 1, 0, 2) ** 2
        )
        bends, sizes = (jnp.cumsum((weights * each).sum(1)) for each in (unseen, a**2))
        return jnp.interp(t, ends, bends / (sizes + 1e-30))


def _precision(settings: Settings) -> float:
    return settings.sampler.paths * (10 if settings.sampler.kind == "sobol" else 1) / 1e5


def simulation(model: Model, times: Array, settings: Settings, grids: Any) -> Simulation:
    """Of the kind that the model needs. The grids are for the intervals of `with_ex_dates`."""
    system, (dates, amounts, places) = System.of(model), with_ex_dates(model, times)
    local = system.motion.surface is not None
    run = LocalSimulation.of(model, times, settings) if local else Simulation(model, system, dates, settings, grids)
    if amounts is None:
        return run
    return PayingSimulation(model, system, times, settings, None, unpaid=run, amounts=amounts, places=places)


def limits_of(model: Any, settings: Settings, t: Array) -> Limits:
    """A surface counts as the constant volatility that bounds it above the spot, where the stock's tail is made."""
    system = System.of(model)
    if (surface := system.motion.surface) is not None:
        variance = jnp.maximum(surface.most_variance(t, model.spot), surface.variance_at(t, model.spot))
        system = System(system.rate, Motion(sigma=safe_sqrt(variance / jnp.maximum(t, 1e-30))), True, system.rho_sr)
    return Limits.of(system, settings.sampler)

"""Options on the stock, now or from a later start.

Everything is in units of the prepaid forward, and the curves only scale the strike. An option is then the exchange of
two claims: the discounted stock, of mean 1, and the discounted strike. Either can have a tail too heavy to average.
Parity takes such a claim out of the payoff: the put is bounded by the strike, and the smaller claim by both.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.black import black
from jaxsir.methods.monte_carlo import steps as stepping
from jaxsir.methods.monte_carlo.jumps import LEAST_JUMPS, leap, sources
from jaxsir.methods.monte_carlo.limits import FEW_BURSTS, Limits
from jaxsir.methods.monte_carlo.regression import Sample, with_rounding
from jaxsir.methods.monte_carlo.secants import Experiment, same_side
from jaxsir.methods.monte_carlo.settings import Settings
from jaxsir.methods.monte_carlo.steps import Grid
from jaxsir.methods.system import System
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.batches import by_law
from jaxsir.numerics.special import safe_sqrt


class _Law(NamedTuple):
    """All that the distribution of the payoff depends on, but the strike."""

    system: System
    start: Array | None
    expiry: Array

    @property
    def dates(self) -> list[Array]:
        return [0 * self.expiry, *([] if self.start is None else [self.start]), self.expiry]


class _Plan(NamedTuple):
    """The choices for one law. They are held while it is differentiated."""

    grids: list[Grid]
    """Between the dates. Where the settings fix their steps, those are None here."""
    keeps_stock: Array
    """By strike: the payoff has the stock's part of a call, not that of a put."""
    keeps_strike: Array
    """By strike: the payoff has the strike's part of a put, not that of a call."""
    light_stock: Array
    light_discount: Array
    bursts: Array
    variance_bursts: Array


def option(settings: Settings, model: EquityModel, contract: Any, key: Array) -> CheckedResult:
    expiry, start = contract.expiry, getattr(contract, "start", None)
    dynamics, asset = model.short_rate.dynamics, model.prepaid_forward(expiry)

    def log_shift(t: Array) -> Array:
        return model.log_discount(t) - (dynamics.unshifted_log_discount(t) if dynamics.is_random else 0.0)

    if start is None:
        strike, call, options, bonds, shares = contract.replica()
        cash = strike * jnp.exp(log_shift(expiry))
        rest = bonds * jnp.exp(model.log_discount(expiry)) + shares * asset
    else:
        cash = contract.moneyness * model.prepaid_forward(start) * jnp.exp(log_shift(expiry) - log_shift(start))
        call, options, rest = contract.call, 1.0, 0.0
    labels = [model.law_index(), expiry, *([] if start is None else [start])]
    law = _Law(System.of(model), start, expiry)
    per_unit = functools.partial(_per_unit_of_stock, settings)
    value, error, unreliable = by_law(per_unit, law, [cash / asset, call], labels, key)
    return CheckedResult(Estimate(options * asset * value + rest, abs(options) * asset * error), unreliable > 0)


def _fixed_steps(settings: Settings, law: _Law) -> int | None:
    if settings.steps:
        return -(-settings.steps // (len(law.dates) - 1))
    return 1 if stepping.is_exact(law.system) else None


def _plan(settings: Settings, limits: Limits, law: _Law, call: Array) -> tuple[_Plan, Array]:
    """Also where no choice is good enough."""
    t, clock, fixed = law.expiry, law.system.motion.business_time, _fixed_steps(settings, law)
    grids, unreliable = [], jnp.zeros_like(call)
    for a, b in itertools.pairwise(law.dates):
        if fixed:
            grids.append(Grid(None, limits.bursting(a, b, fixed)))
            continue
        least = jnp.clip(jnp.round(80 * jnp.maximum(b - a, clock(b) - clock(a)) ** 0.8), 32, 2048)
        grid, too_few = limits.default_grid(a, b, least, settings.euler)
        grids, unreliable = [*grids, grid], unreliable | too_few
    light_stock = limits.serves_as_control(limits.diffusion_moment(4, t, settings.conditional))
    light_discount = limits.serves_as_control(limits.discount_moment(4, t))
    keeps_stock = call & limits.serves_as_control(limits.stock_moment(4, t))
    if law.start is None:
        keeps_stock &= not settings.controls
        keeps_strike = ~keeps_stock & light_discount
        if law.system.rho_sr is not None:  # the two tails can then coincide
            moments = limits.discount_moment(2, t), limits.diffusion_moment(2, t, settings.conditional)
            unreliable |= (law.system.rho_sr < 0) & ~limits.can_average(jnp.minimum(*moments))
    else:  # the strike is the stock at the start, discounted from then on, and its value is not known
        keeps_strike, discount = ~call, limits.discount_moment(2, t) - limits.discount_moment(2, law.start)
        unreliable |= ~limits.can_average(limits.diffusion_moment(2, law.start, True) + keeps_strike * discount)
    choices = keeps_stock, keeps_strike, light_stock, light_discount, limits.bursts(t), limits.variance_bursts(t)
    return _Plan(grids, *choices), unreliable


def _per_unit_of_stock(settings: Settings, law: _Law, points: list[Array], key: Array) -> Array:
    """The value, its error and its flag, for a stock that is worth 1 and pays nothing, under the unshifted rate."""
    strike, call = points[0], points[1] > 0.5  # `by_law` passes flags as numbers
    system, held = law.system, lax.stop_gradient(law)
    limits = Limits.of(system, settings.sampler)
    plan, unreliable = _plan(settings, limits, held, call)
    mean, error = _mean_payoff(settings, law, strike, plan, key)

    # Parity adds back the parts of the payoff that the plan left out, whose values are known: 1 and `cash`.
    cash = strike * jnp.exp(system.unshifted_log_discount(law.expiry) - system.unshifted_log_discount(law.dates[-2]))
    stock_left_out, cash_left_out = 1.0 * call - plan.keeps_stock, 1.0 * ~call - plan.keeps_strike
    value = mean + stock_left_out + cash_left_out * cash

    lesser_claim = jnp.minimum(cash, 1.0)
    error = with_rounding(error**2, jnp.maximum(value, lesser_claim))
    if system.factors or sources(system.motion) or not settings.conditional:  # else all paths are alike
        expected_minimum = jnp.where(call, 1.0, cash) - value
        to_nearer_bound = jnp.minimum(expected_minimum, lesser_claim - expected_minimum)
        rare_payoff = jnp.minimum(cash, jnp.sqrt(cash) * limits.stock_deviation(held.expiry))
        error = limits.with_unseen(error, to_nearer_bound, rare_payoff, plan.variance_bursts < 100)
    return jnp.stack([value, lax.stop_gradient(error), unreliable])


def _mean_payoff(settings: Settings, law: _Law, strike: Array, plan: _Plan, key: Array) -> Estimate:
    """Derivatives in the strike follow the paths. Those in the law do under exact steps, and else are differences."""

    def sample(differenced: _Law | None, pathwise: tuple[_Law | None, Array], plan: _Plan) -> Sample:
        exact_law, strike = pathwise
        given = differenced or exact_law
        assert given is not None
        return _sample(settings, given, strike, plan)

    experiment = Experiment(settings.sampler, sample, _allows)
    if stepping.is_exact(law.system):
        return experiment.mean(None, (law, strike), plan, key)
    return experiment.mean(law, (None, strike), plan, key)


def _allows(law: _Law, original: _Law) -> Array:
    dates, clock = jnp.stack(law.dates), law.system.motion.clock
    allowed = law.system.is_valid() & (jnp.diff(dates) >= 0).all()
    if clock is None or (old := original.system.motion.clock) is None:
        return allowed
    return allowed & same_side(dates, clock.times, jnp.stack(original.dates), old.times)


def _sample(settings: Settings, law: _Law, strike: Array, plan: _Plan) -> Sample:
    (system, start, expiry), sampler, fixed = law, settings.sampler, _fixed_steps(settings, law)
    spans = list(itertools.pairwise(law.dates))
    known_bond = settings.controls and start is None and system.rate is not None
    log_bond = system.unshifted_log_discount(expiry) if known_bond else None

    def sample(key: Array) -> tuple[Array, list[Array]]:
        sums_key, stock_key, *keys = jax.random.split(key, 2 + len(spans))
        states = [stepping.initial_state(system, sampler.chunk)]
        all_sums = sampler.stretch_sums(sums_key, stepping.normals_per_step(system), len(spans), fixed)
        for i, (span, planned) in enumerate(zip(spans, plan.grids, strict=True)):
            grid = planned._replace(steps=fixed) if fixed else planned
            stream = sampler.stream(keys[i], system, grid.steps, None if all_sums is None else all_sums[i])
            states.append(stepping.run(system, states[-1], span, grid, stream, settings.euler))
        before, last = states[-2:]
        # Jumps before a later start scale the stock and the strike alike, by a factor of mean 1.
        jumps = leap(system.motion, jax.random.fold_in(stock_key, 1), spans[-1], before, last, LEAST_JUMPS)
        log_diffusion, log_stock = last.shared, last.shared + jumps.log_mean
        log_cash = before.shared + before.rate_integral - last.rate_integral
        independent_variance = jnp.maximum(last.independent_variance - before.independent_variance, 0.0)
        variance = independent_variance + jumps.variance
        if not settings.conditional:
            z = sampler.normals(stock_key, 1)[0]
            log_diffusion += safe_sqrt(independent_variance) * z - independent_variance / 2
            log_stock, variance = log_stock + safe_sqrt(variance) * z - variance / 2, jnp.zeros_like(variance)

        blur = (0.125 * sampler.reach * _finest_scale(lax.stop_gradient(log_stock - log_cash))) ** 2
        claims = jnp.exp(log_stock)[:, None], jnp.exp(log_cash)[:, None] * strike, variance[:, None]
        amounts = _exchange(*claims, blur, plan.keeps_stock, ~plan.keeps_strike)

        controls = settings.factor_controls(system, last, expiry, plan.bursts)
        if settings.controls:
            # The shared noise is a martingale, so its square less its variance has mean zero too.
            known = last.variance_integral - last.independent_variance
            noise = last.shared + known / 2
            stock_control = jnp.where(plan.light_stock, jnp.expm1(log_diffusion), noise)
            controls += [jnp.where(plan.variance_bursts > FEW_BURSTS, stock_control, 0.0)]
            controls += [jnp.where(plan.variance_bursts > 4 * FEW_BURSTS, noise**2 - known, 0.0)]
        if log_bond is not None:
            controls += [jnp.where(plan.light_discount, jnp.expm1(log_cash - log_bond), 0.0)]
        return jumps.weigh(amounts), jumps.with_controls(controls)

    return sample


def _finest_scale(x: Array) -> Array:
    """The shortest range that holds a quarter of the first few values. An atom does not take it to zero."""
    x, quarter = jnp.sort(x[:256]), -(-min(len(x), 256) // 4)
    return jnp.maximum((x[quarter:] - x[:-quarter]).min(initial=jnp.ptp(x)), 0.02 * jnp.abs(x - x.mean()).mean())


@jax.custom_jvp
def _exchange(stock: Array, cash: Array, variance: Array, blur: Array, call: Array, as_call: Array) -> Array:
    """Black's formula. Its curvature is taken at a variance of at least `blur`, or a kink would make gamma zero."""
    return black(stock, cash, variance, call, as_call)


@_exchange.defjvp
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _exchange_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    stock, cash, variance, blur, *sides = primals
    blurred = variance + lax.stop_gradient(jnp.maximum(blur - variance, 0.0))
    claims = jnp.broadcast_arrays(stock, cash, variance, blurred)
    slopes = jax.grad(lambda *claims: black(*claims, *sides).sum(), (0, 1, 2))
    sharp, (*soft, by_variance) = slopes(*lax.stop_gradient(claims[:3])), slopes(*claims[:2], claims[3])
    by_stock, by_cash = (x + lax.stop_gradient(exact - x) for x, exact in zip(soft, sharp, strict=False))
    return _exchange(*primals), by_stock * tangents[0] + by_cash * tangents[1] + by_variance * tangents[2]

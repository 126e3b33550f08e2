"""Options on the stock, now or from a later start, as the exchange of the discounted stock for the discounted strike.

Either claim can have a tail too heavy to average. Parity then takes it out of the payoff: a put is bounded by the
strike, and the smaller claim by both. Black's formula integrates what the process has left undrawn.
"""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.contracts.stock import ForwardStart, Replica
from jaxsir.core.types import Real
from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.black import black
from jaxsir.methods.monte_carlo.expectation import Product, expectation
from jaxsir.methods.monte_carlo.processes.affine import AffineProcess
from jaxsir.methods.monte_carlo.processes.base import Observation
from jaxsir.methods.monte_carlo.processes.choice import plan_for
from jaxsir.methods.monte_carlo.processes.jumps import jump_distributions
from jaxsir.methods.monte_carlo.products.payoffs import Path, mean_on_paths, vanilla, with_unseen_paths
from jaxsir.methods.monte_carlo.regression import with_rounding
from jaxsir.methods.monte_carlo.settings import Request, SimulationRun
from jaxsir.methods.monte_carlo.timeline import CurveValues, Timeline, log_shift
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import FactorSystem
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.batches import by_distribution

if TYPE_CHECKING:
    from jaxsir.models.equity.local_vol import SurfaceModel

_REQUEST = Request(is_option=True, is_smooth=True, reads_rate=False)


class Exchange(Product):
    """Options to exchange the discounted stock and the discounted strike, with one expiry or with one each."""

    strike: Float[Array, " options"]
    keeps_stock: Bool[Array, " options"]
    """Whether the payoff has the stock's part of a call, and not that of a put."""
    keeps_strike: Bool[Array, " options"]
    """Whether the payoff has the strike's part of a put, and not that of a call."""
    starts_later: bool = eqx.field(default=False, static=True)
    blur: Real | None = None
    """The least standard deviation at which gamma is taken, relative to the finest scale in the stock's density."""

    @property
    def has_one_amount(self) -> bool:
        return len(self.strike) == 1 and not self.is_differentiated_forwards

    @property
    def is_differentiated_forwards(self) -> bool:
        return self.blur is not None  # only options that `by_distribution` prices are blurred

    def cashflows(self, path: Observation, system: FactorSystem) -> Float[Array, "paths options"]:
        """Return each option's discounted value on each path, by Black's formula for the undrawn variance."""
        log_stock, log_cash, variance = (
            jnp.transpose(x) for x in (path.log_stock, path.log_discount, path.variance_left)
        )
        if self.starts_later:
            log_stock, log_cash, variance = log_stock[:, 1:], log_stock[:, :1] + jnp.diff(log_cash), variance[:, 1:]
        blur: Real = 0.0
        if self.blur is not None:
            log_forward = lax.stop_gradient(log_stock - log_cash)[:, 0]
            blur = (self.blur * _finest_scale(log_forward)) ** 2
        claims = jnp.exp(log_stock), jnp.exp(log_cash) * self.strike, variance
        return _exchange(*claims, blur, self.keeps_stock, ~self.keeps_strike)


def scales_with_spot(model: Model) -> bool:
    """Return whether the paths are proportional to the spot, as they are without a surface or cash dividends."""
    return model.parts.isdisjoint({Part.SURFACE, Part.CASH_DIVIDENDS})


def option(run: SimulationRun, model: EquityModel, contract: Any) -> CheckedResult:
    """Return the estimate for a `TerminalClaim` or a `ForwardStart`."""
    starts_later, aged = isinstance(contract, ForwardStart), contract.aged(run.elapsed)
    if starts_later:
        replica = Replica(contract.moneyness, contract.call)
    else:
        replica = contract.replica() if model.cash_dividends is None else contract.replica_in_cash()
    times = tuple(getattr(contract, name) for name in contract.dates)
    strike, call, options, bonds, shares = map(jnp.asarray, replica)
    if scales_with_spot(model):
        found = _by_distribution(run, model, [t - run.elapsed for t in times], strike, call)
    elif starts_later or model.cash_dividends is not None:
        found = for_each_model(lambda *each: _on_paths(run, *each), model, times, (strike, call))
    else:
        found = for_each_model(
            lambda one, _, terms: _all_at_once(run, one, *terms), model, (), (aged.expiry, strike, call)
        )
    rest = bonds * jnp.exp(model.log_discount(aged.expiry)) + shares * model.prepaid_forward(aged.expiry)
    value, error = found.result
    return found._replace(result=Estimate(options * value + rest, abs(options) * error))


def _by_distribution(
    run: SimulationRun, model: EquityModel, times: list[Array], strike: Array, call: Array
) -> CheckedResult:
    """Return the prices of options under models whose paths scale with the spot. The arguments broadcast.

    In units of the prepaid forward the curves only scale the strike, so each distribution and expiry takes one run.
    `times` holds the expiry, after the start if the options start later.
    """
    asset, cash = model.prepaid_forward(times[-1]), strike * jnp.exp(log_shift(model, times[-1]))
    if len(times) > 1:
        cash *= model.prepaid_forward(times[0]) * jnp.exp(-log_shift(model, times[0]))
    distribution, labels = (FactorSystem.of(model), times), [model.distribution_index(), *times]
    held = SimulationRun(run.settings, run.key, widening=run.widening)
    value, error, unreliable = by_distribution(_per_unit, distribution, [cash / asset, call], labels, held)
    return CheckedResult(Estimate(asset * value, asset * error), unreliable > 0)


def _per_unit(
    distribution: tuple[FactorSystem, list[Array]], points: list[Float[Array, " options"]], run: SimulationRun
) -> Float[Array, "3 options"]:
    """Return values, errors and flags for a stock that is worth 1 and pays nothing, under the unshifted rate.

    `distribution` is the system with the options' times, and `points` are the strikes and the call flags.
    """
    system, times = distribution
    strike, call = points[0], points[1] > 0.5  # `by_distribution` passes flags as numbers
    settings = run.settings
    timeline, starts_later = Timeline.of(jnp.stack(times), system.equity_dynamics.clock), len(times) > 1
    process, limits, unreliable = AffineProcess.plan(
        1.0, system, timeline, CurveValues.of(None, timeline), settings, _REQUEST
    )
    start, t = lax.stop_gradient((times[0], times[-1]))
    keeps_stock = call & limits.serves_as_control(limits.stock_moment(4, t))
    cash = strike * jnp.exp(system.unshifted_log_discount(times[-1]))
    if starts_later:  # the strike is the stock at the start, discounted from then on, and its value is not known
        keeps_strike, discount = ~call, limits.discount_moment(2, t) - limits.discount_moment(2, start)
        unreliable |= ~limits.can_average(limits.diffusion_moment(2, start, True) + keeps_strike * discount)
        cash /= jnp.exp(system.unshifted_log_discount(times[0]))
    else:
        keeps_stock &= not settings.controls
        keeps_strike = ~keeps_stock & process.has_light_discount
        if system.rho_sr is not None:  # the two tails can then coincide
            moments = limits.discount_moment(2, t), limits.diffusion_moment(2, t, settings.conditional)
            unreliable |= (system.rho_sr < 0) & ~limits.can_average(jnp.minimum(*moments))
    product = Exchange(strike, keeps_stock, keeps_strike, starts_later, 0.125 * run.reach)
    mean, error = expectation(process, product, run)

    # Parity adds back the parts that the payoff left out, whose values are known: 1 and `cash`.
    value = mean + (1.0 * call - keeps_stock) + (1.0 * ~call - keeps_strike) * cash
    lesser_claim = jnp.minimum(cash, 1.0)
    error = with_rounding(error**2, jnp.maximum(value, lesser_claim))
    paths_differ = system.factors or jump_distributions(system.equity_dynamics) or not settings.conditional
    if paths_differ:
        expected_minimum = jnp.where(call, 1.0, cash) - value
        to_nearer_bound = jnp.minimum(expected_minimum, lesser_claim - expected_minimum)
        rare_payoff = jnp.minimum(cash, jnp.sqrt(cash) * limits.stock_deviation(t))
        error = limits.with_unseen(error, to_nearer_bound, rare_payoff, limits.variance_bursts(t) < 100)
    return jnp.stack([value, lax.stop_gradient(error), unreliable | jnp.zeros_like(call)])


def _all_at_once(
    run: SimulationRun,
    model: "SurfaceModel",
    t: Float[Array, " options"],
    strike: Float[Array, " options"],
    call: Bool[Array, " options"],
) -> CheckedResult:
    """Return the prices of options under one model with a surface, from one set of paths for all expiries t.

    The paths price the option that is out of the money, or the one with the lighter tail, and parity gives the other.
    """
    process, limits, unreliable = plan_for(model, Timeline.of(t, model), run.settings, _REQUEST)
    asset, cash = model.prepaid_forward(t), strike * jnp.exp(model.log_discount(t))
    has_heavy_discount = ~limits.can_average(limits.discount_moment(2, t.max()))
    as_call = process.has_light_stock & ((cash > asset) | has_heavy_discount)
    mean, error = expectation(process, Exchange(strike, as_call, ~as_call), run)
    deviation = jnp.sqrt(model.equity_dynamics.typical_surface.variance_at(t, model.spot))
    error = limits.with_unseen(error, mean, jnp.minimum(cash, jnp.sqrt(cash * asset) * deviation))
    unreliable |= (has_heavy_discount & ~process.has_light_stock) | jnp.zeros_like(call)
    return CheckedResult(Estimate(mean + (1.0 * call - as_call) * (asset - cash), error), unreliable)


def _on_paths(
    run: SimulationRun,
    model: EquityModel,
    times: tuple[Array, ...],
    terms: tuple[Float[Array, " options"], Bool[Array, " options"]],
) -> CheckedResult:
    """Return the prices of options under one model, from their plain payoffs on the paths.

    `times` holds the expiry, after the start if the options start later. `terms` are the strikes and the call flags.
    """

    def payoff(terms: tuple[Array, Array], path: Path) -> Array:
        strike = terms[0] * (path.stock[0] if len(times) > 1 else 1.0)
        return path.discount[-1] * vanilla(path.stock[-1] - strike, terms[1])

    found, plan = mean_on_paths(run, model, Timeline.of(jnp.stack(times), model, run.elapsed), payoff, terms, Request())
    return with_unseen_paths(found, plan, terms[0])


def _finest_scale(x: Float[Array, " paths"]) -> Float[Array, ""]:
    """Return the shortest range that holds a quarter of the first 256 values, with a floor against an atom."""
    x, quarter = jnp.sort(x[:256]), -(-min(len(x), 256) // 4)
    return jnp.maximum((x[quarter:] - x[:-quarter]).min(initial=jnp.ptp(x)), 0.02 * jnp.abs(x - x.mean()).mean())


@jax.custom_jvp
def _exchange(stock: Array, cash: Array, variance: Array, blur: Array, call: Array, as_call: Array) -> Array:
    """Return Black's formula, whose curvature is taken at a variance of `blur` or more, so that gamma is not zero.

    The arguments broadcast. `call` and `as_call` choose a call's or a put's part for the stock and for the cash.
    """
    return black(stock, cash, variance, call, as_call)


@_exchange.defjvp
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _exchange_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Return the value and its tangent. The slopes in stock and cash are exact, but their derivatives are blurred."""
    stock, cash, variance, blur, *sides = primals
    blurred = variance + lax.stop_gradient(jnp.maximum(blur - variance, 0.0))
    claims = jnp.broadcast_arrays(stock, cash, variance, blurred)
    slopes = jax.grad(lambda *claims: black(*claims, *sides).sum(), (0, 1, 2))
    sharp = slopes(*lax.stop_gradient(claims[:3]))
    *soft, by_variance = slopes(*claims[:2], claims[3])
    by_stock, by_cash = (x + lax.stop_gradient(exact - x) for x, exact in zip(soft, sharp, strict=False))
    return _exchange(*primals), by_stock * tangents[0] + by_cash * tangents[1] + by_variance * tangents[2]

"""The contracts on bonds and rates, from what they pay on a path. None of this uses their closed forms."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc
from jaxtyping import Float, Int

from jaxsir.contracts import bonds, rates
from jaxsir.contracts.base import Contract
from jaxsir.core.types import Real
from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.monte_carlo.expectation import Product, expectation
from jaxsir.methods.monte_carlo.least_squares import Exercisable, Offer, exercised_mean
from jaxsir.methods.monte_carlo.processes.affine import AffineProcess
from jaxsir.methods.monte_carlo.processes.base import Observation
from jaxsir.methods.monte_carlo.processes.factors import initial_state
from jaxsir.methods.monte_carlo.products.payoffs import vanilla
from jaxsir.methods.monte_carlo.settings import Request, SimulationRun
from jaxsir.methods.monte_carlo.timeline import CurveValues, Timeline, log_shift
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import FactorSystem
from jaxsir.models.base import Model, RateModel
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.devices import map_pieces
from jaxsir.numerics.special import safe_sqrt

RATE_CONTRACTS = (
    *(bonds.ZeroBond, bonds.BondForward, bonds.BondFutures),
    *(bonds.BondOption, bonds.BondForwardOption, bonds.BondFuturesOption),
    *(rates.Cap, rates.Floor, rates.Swaption, rates.BermudanSwaption),
)
_PER_STRIKE = ("strike", "call", "payer")


class RateProduct(Product):
    """A contract on bonds or rates without early exercise, for several strikes at once."""

    contract: Any
    """The contract has scalar dates, and vectors for its strike and its call or payer flag."""
    short_rate: RateModel

    def cashflows(self, path: Observation, system: FactorSystem) -> Float[Array, "paths strikes"]:
        """Return the contract's amount on each path for each strike. It is discounted, except for a futures price."""
        c, discount = self.contract, path.discount[0][:, None]

        def bond(maturity: Real, date: int | Array = 0, delivery: Real | None = None) -> Float[Array, "paths 1"]:
            return _bond(self.short_rate, path, system, maturity, date, delivery)[:, None]

        match c:
            case bonds.ZeroBond():
                return discount
            case bonds.BondForward():
                return discount * bond(c.maturity) / jnp.exp(self.short_rate.log_discount(c.delivery))
            case bonds.BondFutures():
                return bond(c.maturity)
            case bonds.BondOption():
                return discount * vanilla(bond(c.maturity) - c.strike, c.call)
            case bonds.BondForwardOption():
                return discount * vanilla(bond(c.maturity) - c.strike * bond(c.delivery), c.call)
            case bonds.BondFuturesOption():
                return discount * vanilla(bond(c.maturity, 0, c.delivery) - c.strike, c.call)
        _, ends, live, last = c.schedule(2)
        if isinstance(c, rates.CapOrFloor):
            owed = jax.vmap(bond)(ends.ravel(), jnp.arange(len(ends))) * (1 + c.strike * c.accrual)
            return (live * path.discount[..., None] * vanilla(1 - owed, c.pays_above)).sum(0)
        payments = jax.vmap(bond)(ends.ravel())
        annuity, final = (live * c.accrual * payments).sum(0), (last * payments).sum(0)
        return discount * vanilla(1 - final - c.strike * annuity, c.payer)


class _Swaptions(Exercisable):
    """Bermudan swaptions with one schedule. Exercise on a date gives the swap over the remaining periods."""

    contract: rates.BermudanSwaption
    short_rate: RateModel

    def offer(self, terms: dict[str, Array], path: Observation, system: FactorSystem) -> Offer:
        """Return the discounted value of the remaining swap at each date. The swap's value is the main regressor."""
        _, ends, live, last = self.contract.schedule(1)
        periods = jnp.arange(len(ends))

        @jax.checkpoint
        def swap(date: Int[Array, ""]) -> Float[Array, " paths"]:
            maturities = ends[jnp.maximum(periods, date), 0]
            payments = jax.vmap(lambda end: _bond(self.short_rate, path, system, end, date))(maturities)
            coupons = live * (periods >= date)[:, None] * self.contract.accrual * terms["strike"]
            return jnp.where(terms["payer"], 1.0, -1.0) * (1 - ((coupons + last) * payments).sum(0))

        values = map_pieces(swap, periods)
        return Offer(jnp.stack([jnp.zeros_like(values), path.discount * values]), live[:, 0], [values], [])


def _bond(
    short_rate: RateModel,
    path: Observation,
    system: FactorSystem,
    maturity: Real,
    date: int | Array,
    delivery: Real | None = None,
) -> Float[Array, " paths"]:
    """Return each path's zero-coupon bond price at the date with that index, or its futures price for `delivery`."""
    now = path.times[date]
    rate, variances = jax.tree.map(lambda x: x[date], (path.factors.rate, path.factors.variances))
    start, wait = (now, None) if delivery is None else (delivery, delivery - now)
    shift = log_shift(short_rate, maturity) - log_shift(short_rate, start)
    log_bond = system.unshifted_log_bond(rate, variances, maturity - start, wait, horizon=now) + shift
    return jnp.exp(log_bond) + jnp.zeros_like(path.discount[0])


def on_rates(run: SimulationRun, model: Model, contract: Contract) -> CheckedResult:
    """Return the simulated price of any of `RATE_CONTRACTS`, with its error and its flag."""
    fields = dict(contract.items())
    points = {name: fields.pop(name) for name in _PER_STRIKE if name in fields}

    def one(model: Model, terms: dict[str, Array], points: dict[str, Array]) -> CheckedResult:
        values = terms | points
        single = eqx.tree_at(lambda c: [getattr(c, name) for name in values], contract, list(values.values()))
        return _one_model(run, model, single)

    return for_each_model(one, model, fields, points)


def _one_model(run: SimulationRun, model: Model, contract: Any) -> CheckedResult:
    """Return the prices under one model of a rate contract with scalar dates and a vector of strikes."""
    if isinstance(contract, rates.CapOrFloor | rates.BermudanSwaption):  # two of its even dates stand for all
        fixings = contract.schedule(0).start
        timeline = Timeline.of(fixings[jnp.array([0, -1])], None, run.elapsed, between=lax.stop_gradient(fixings))
    else:
        timeline = Timeline.of(getattr(contract, contract.dates[0])[None], None, run.elapsed)
    system, curves = FactorSystem.of(model, with_stock=False), CurveValues.of(model.short_rate, timeline)
    plan = AffineProcess.plan(None, system, timeline, curves, run.settings, Request(is_smooth=True))
    process, limits, unreliable = plan
    product = RateProduct(contract.aged(run.elapsed), model.short_rate)
    if isinstance(contract, rates.BermudanSwaption):
        swaptions = _Swaptions(
            {"strike": contract.strike, "payer": contract.payer}, 1.0, product.contract, model.short_rate
        )
        (value, error), is_poor = exercised_mean(run, plan, swaptions)[0]
        unreliable = jnp.asarray(is_poor)
    else:
        value, error = expectation(process, product, run)

    far = contract.schedule(0).end[-1] if isinstance(contract, rates.Periodic) else contract.maturity
    far, last = lax.stop_gradient((far, curves.times[-1]))
    moment = limits.discount_moment(2, far) - limits.discount_moment(2, far - last)
    if hasattr(contract, "strike"):
        if isinstance(system.rate, SquareRootProcess) and not isinstance(contract, rates.BermudanSwaption):
            unreliable |= _bias_at_zero(*lax.stop_gradient((process, product))) > error
        error = limits.with_unseen(error, value, safe_sqrt(moment) * jnp.exp(model.log_discount(last)))
    return CheckedResult(
        Estimate(value, error), jnp.broadcast_to(unreliable | ~limits.can_average(moment), value.shape)
    )


def _bias_at_zero(process: Any, product: RateProduct) -> Float[Array, " strikes"]:
    """Return the approximate bias of a payoff with a kink within one step's reach of a zero rate.

    `process` is the `AffineProcess` of a square-root rate, whose steps are coarse there.
    """
    rate, times, shares = process.system.rate, process.curves.times, jnp.linspace(0, 1, 512)
    steps = process.least_steps if process.grids.steps is None else process.grids.steps
    width = 0.6 * rate.xi**2 * (jnp.diff(times, prepend=0.0) / steps).max()
    state = initial_state(process.system, len(shares))._replace(rate=width * shares)
    states = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(times), len(shares))), state)
    path = process.observation(states, states.shared)._replace(discount=states.shared + 1)
    paid = product.cashflows(path, process.system)
    bend = jnp.abs(paid - paid[0] - shares[:, None] * (paid[-1] - paid[0])).max(0)
    # Near zero the rate has a gamma distribution of this shape and scale.
    shape, scale = 2 * rate.kappa * rate.theta / rate.xi**2, rate.xi**2 * rate.memory(times[-1]) / 2
    there = jnp.exp(-rate.x0 * jnp.exp(-rate.kappa * times[-1]) / scale) * gammainc(shape, width / scale)
    return jnp.where(shape < 1, shape * there * bend, 0.0)

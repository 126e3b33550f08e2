"""`FiniteDifference`."""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.contracts.base import Contract
from jaxsir.contracts.bonds import ZeroBond
from jaxsir.contracts.stock import American, TerminalClaim
from jaxsir.methods.base import Estimate, Method, check_counts
from jaxsir.methods.finite_difference.solver import Early, Resolution, Solution, line_factor, remaining_times, solve
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import System, dynamics_obstacle
from jaxsir.models.base import Model
from jaxsir.models.factors import LineFactor
from jaxsir.numerics.batches import by_law
from jaxsir.numerics.grids import evolve, generator, interpolate

_COARSEST = Resolution(6, 5, 2)


class Surface(NamedTuple):
    """Today's `value`, of shape (spot, factor), where `factor` is today's short rate or Heston's variance."""

    spot: Array
    factor: Array
    value: Array


class FiniteDifference(Method):
    """Second-order alternating directions in the stock and one factor, with the mixed term.

    The factor is any one-factor rate under `BlackScholes`, or the variance of `Heston` with deterministic or
    `VarianceLinked` rates. It prices `American` options, zero-coupon bonds, and whatever a European option replicates.
    The grid is sized from the model, and one solve serves all strikes. Where a square-root factor is zero, the boundary
    condition is the equation itself. `estimate` compares three grids, each half as fine as the last, and reports
    typically three to six times the error.

    Args:
        stock_points, factor_points: intervals of the grid.
        steps: time steps. `American` takes twice as many steps and stock points, and 8 times without a factor.
    """

    stock_points: int = eqx.field(default=160, static=True, kw_only=True)
    factor_points: int = eqx.field(default=80, static=True, kw_only=True)
    steps: int = eqx.field(default=80, static=True, kw_only=True)

    needs_float64: ClassVar[bool] = True
    remedy: ClassVar[str] = "The grid is too coarse for these parameters. Raise the settings of FiniteDifference(...)."

    def __check_init__(self) -> None:
        check_counts(self, stock_points=12, factor_points=10, steps=4)

    def own_obstacle(self, model: Model, contract: Contract) -> str | None:
        if not isinstance(contract, ZeroBond | TerminalClaim | American):
            return f"it does not price a {type(contract).__name__}"
        if obstacle := dynamics_obstacle(model):
            return obstacle
        system = System.of(model, with_stock=not isinstance(contract, ZeroBond))
        factors = system.factors
        return (
            None
            if len(factors) < 2 and all(isinstance(f, LineFactor) for f in factors)
            else "the model has more than one factor"
        )

    def price(self, model: Any, contract: Any) -> Array:
        return _value(model, contract, Resolution(self.stock_points, self.factor_points, self.steps))

    def estimate(self, model: Any, contract: Any) -> Estimate:
        sizes = self.stock_points, self.factor_points, self.steps
        value, half, quarter = (
            _value(model, contract, Resolution(*(max(n // k, m) for n, m in zip(sizes, _COARSEST, strict=True))))
            for k in (1, 2, 4)
        )
        # The error changes sign with the strike, so any two grids agree by chance at some strikes.
        return Estimate(value, jnp.maximum(jnp.abs(value - half), jnp.abs(half - quarter) / 4))

    def surface(self, model: Any, contract: Any) -> Surface:
        """For one model and one contract on the stock."""
        resolution, system = Resolution(self.stock_points, self.factor_points, self.steps), System.of(model)
        american = isinstance(contract, American)
        strike, call, options, bonds, shares = (
            (contract.strike, contract.call, 1, 0, 0) if american else contract.replica()
        )
        solution, growth, log_shift = _solve_model(model, contract.expiry, call, resolution, american)
        y = solution.factor
        spot = strike * solution.stock / jnp.exp(growth)
        log_bond = model.log_discount(contract.expiry) - system.own_log_discount(contract.expiry)
        bond = jnp.exp(log_bond + system.own_log_bond(y, (y,), contract.expiry))
        value = (
            options * strike * jnp.exp(log_shift) * solution.values
            + bonds * bond
            + shares * (spot * jnp.exp(model.log_carry(contract.expiry)))[:, None]
        )
        today = -eqx.filter_grad(model.log_discount)(jnp.zeros(()))
        if (factor := line_factor(system)) is None:
            return Surface(spot, today[None], value)
        offset = 0.0 if system.rate is None else today - factor.value(factor.initial())
        return Surface(spot, factor.value(y) + offset, value)


def _value(model: Any, contract: Any, resolution: Resolution) -> Array:
    if isinstance(contract, ZeroBond):
        t, system = contract.maturity, System.of(model, with_stock=False)
        ratio = by_law(functools.partial(_bond_ratio, resolution), (system, t), [0.0], [model.law_index(), t], None)[0]
        return ratio * jnp.exp(model.log_discount(t))
    t = contract.expiry
    if isinstance(contract, American):
        without_spot = eqx.tree_at(lambda m: m.spot, model, 1.0)
        return for_each_model(
            functools.partial(_american, resolution), without_spot, (t, contract.call), (model.spot, contract.strike)
        )
    strike, call, options, bonds, shares = contract.replica()
    asset, bond = model.prepaid_forward(t), jnp.exp(model.log_discount(t))
    cash = jnp.where(strike > 0, strike, 1.0) * bond
    put = by_law(
        functools.partial(_put, resolution), (System.of(model), t), [asset / cash], [model.law_index(), t], None
    )[0]
    option = jnp.where(strike > 0, cash * put, 0.0) + jnp.where(call, asset - strike * bond, 0.0)
    return options * option + bonds * bond + shares * asset


def _yield(system: System, t: Array) -> Array:
    """Of the factor's own bond."""
    t = jnp.where(t > 0, t, 1e-6)
    return -system.own_log_discount(t) / t


def _put(resolution: Resolution, law: Any, points: list[Array], _: None) -> Array:
    """With the factor's own yield taken off its rate the bond is 1, and the stock is forward over strike."""
    (system, t), (s,) = law, points
    solution = solve(system, t, _yield(system, t), -1.0, resolution)
    # The grid's own bond differs a little from 1. Scaling by it keeps parity from spoiling the calls.
    bond = solution.at(jnp.zeros(()), system)
    return _at_least(solution.at(s * bond, system) / bond, 1 - s, t)[None]


def _solve_model(
    model: Any, t: Array, call: Array, resolution: Resolution, american: bool
) -> tuple[Solution, Array, Array]:
    """The solution, and ln of the factors from spot over strike to its stock, and from its values to prices."""
    system, sign = System.of(model), jnp.where(call, 1.0, -1.0)
    if american:  # the boundary of exercise costs accuracy, which is cheap to buy back in one dimension
        stock, steps = (2, 2) if line_factor(system) else (8, 8)
        resolution = resolution._replace(stock=stock * resolution.stock, steps=steps * resolution.steps)
    level, dates = _yield(system, t), jnp.append(t, t - remaining_times(t, resolution) if american else jnp.zeros(0))
    own = 0.0 if model.short_rate.factor is not None else model.log_discount(dates) - system.own_log_discount(dates)
    log_shift, carry = own - level * dates, model.log_carry(dates) + 0 * dates
    if not american:
        return solve(system, t, level, sign, resolution), carry[0] - log_shift[0], log_shift[0]
    early = Early(-jnp.diff(carry - log_shift), jnp.exp(log_shift[1:] - log_shift[0]))
    return solve(system, t, level, sign, resolution, early), jnp.zeros(()), log_shift[0]


def _american(resolution: Resolution, model: Any, terms: tuple[Array, Array], points: tuple[Array, Array]) -> Array:
    (t, call), (spot, strike) = terms, points
    solution, _, log_shift = _solve_model(model, t, call, resolution, american=True)
    unit = jnp.maximum(strike, 1e-12 * spot)
    value = unit * jnp.exp(log_shift) * solution.at(spot / unit, System.of(model))
    return _at_least(value, jnp.where(call, spot - strike, strike - spot), t)


def _at_least(value: Array, exercise: Array, t: Array) -> Array:
    """Interpolation can dip a hair below the payoff, which is also the exact value at expiry."""
    payoff = jnp.heaviside(exercise, 0.5) * exercise
    return jnp.where((t == 0) | (value < payoff), payoff, value)


def _bond_ratio(resolution: Resolution, law: Any, points: list[Array], _: None) -> Array:
    """The grid's bond over the model's own, which is the same at all points."""
    (system, t), ones = law, jnp.ones_like(points[0])[None]
    if (factor := line_factor(system)) is None:
        return ones
    y = factor.grid(8 * resolution.factor + 1, t)  # one dimension is cheap
    drift, diffusion = (x[:, None] for x in factor.coefficients(y))
    operator = generator(y, drift, diffusion**2, (system.own_rate(y, (y,)) - _yield(system, t))[:, None])
    return ones * interpolate(y, evolve(operator, jnp.ones_like(drift), t, 4 * resolution.steps), factor.initial())

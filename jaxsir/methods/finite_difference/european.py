"""Where prices scale with the spot, one solve prices the claims at an expiry for all strikes.

What is solved is a put of strike 1 on the forward, in units of the bond, which is bounded. A call follows by parity.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxsir.contracts.stock import TerminalClaim
from jaxsir.core.types import Real
from jaxsir.methods.finite_difference.dates import european_dates
from jaxsir.methods.finite_difference.error_control import GridPlan, GridResult, compare_grids, sample
from jaxsir.methods.finite_difference.gaussian_axis import grid_system
from jaxsir.methods.finite_difference.jumps import surplus_error, with_jumps
from jaxsir.methods.finite_difference.mesh import (
    Mesh,
    Nodes,
    Resolution,
    factor_states,
    stock_spread,
    strike_axis,
)
from jaxsir.methods.finite_difference.operator import Coefficient, Operator, mean_rate, short_rate
from jaxsir.methods.finite_difference.rollback import Scheme, rollback
from jaxsir.methods.finite_difference.solution import Solution
from jaxsir.methods.system import FactorSystem, expected_jumps
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.factors import LineFactor
from jaxsir.models.rates.gaussian_steps import OneGaussianFactor
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.batches import by_distribution


def european_claim(model: EquityModel, contract: TerminalClaim, plan: GridPlan) -> GridResult:
    """Return claims at expiry in the broadcast shape, with one solve for each distinct model and expiry."""
    distribution = grid_system(model), contract.expiry
    labels = [model.distribution_index(), contract.expiry]
    puts = functools.partial(_checked_puts, plan)

    def unit_puts(forward: Array) -> GridResult:
        return GridResult(*by_distribution(puts, distribution, [forward], labels, None))

    return claim_from_puts(model, contract, unit_puts)


def claim_from_puts(
    model: EquityModel, contract: TerminalClaim, unit_puts: Callable[[Array], GridResult]
) -> GridResult:
    """Return a claim at expiry, from a function that gives puts of strike 1, in bonds, for any forwards."""
    t = contract.expiry
    strike, call, options, bonds, shares = contract.replica()
    asset, bond = model.prepaid_forward(t), jnp.exp(model.log_discount(t))
    cash = jnp.maximum(jnp.where(strike > 0, strike, 1.0) * bond, 1e-100 * asset)
    found = unit_puts(asset / cash).times(options * jnp.where(strike > 0, cash, 0.0))
    rest = options * jnp.where(call, asset - strike * bond, 0.0) + bonds * bond + shares * asset
    scale = jnp.maximum(jnp.maximum(model.spot, strike), jnp.where(call, 0.0, cash))
    return found._replace(value=found.value + rest, scale=jnp.abs(options) * scale)


def put_bounds(forward: Array) -> tuple[Array, Real]:
    """Return the lower and upper no-arbitrage bounds of puts of strike 1 on these forwards, in units of the bond."""
    return jnp.heaviside(1 - forward, 0.5) * (1 - forward), 1.0


def kink_correction(x: Nodes, kink: Real) -> Nodes:
    """Return what to add to the samples of max(x - kink, 0), so that the leading error of sampling a kink cancels.

    An array of kinks has a last axis of length 1, which becomes that of the nodes.
    """
    cell = jnp.clip(jnp.searchsorted(x, kink, side="right", method="compare_all") - 1, 0, len(x) - 2)
    width = x[cell + 1] - x[cell]
    a, node = (kink - x[cell]) / width, jnp.arange(len(x))
    size = jnp.where((a >= 0) & (a < 1), width * (a * (a - 1) + 1 / 6) / 2, 0.0)
    return size * ((node == cell) * (1 - a) + (node == cell + 1) * a)


def widened(found: GridResult, system: FactorSystem, t: Array, steps: int) -> GridResult:
    """Return the result with a wider error where grids converge slowly, so that their change understates it.

    A factor that mostly sticks at zero keeps the kink sharp. Frequent jumps may be smaller than a cell.
    """
    if sources := expected_jumps(system, t):
        count = lax.stop_gradient(sum(count for _, count in sources))
        slowness = 1 + jnp.minimum(count / 50, 4.0)
        found = found._replace(change=slowness * found.change, error=slowness * found.error)
        found = found.with_error_at_least((1e-7 * (slowness - 1) + surplus_error(system, t, steps)) * found.scale)
    equity = system.equity_dynamics
    lives = [(v, equity.business_time(t)) for v in equity.variances] + [(system.rate, t)]
    bursts = lax.stop_gradient(sum(f.burstiness(life) for f, life in lives if isinstance(f, LineFactor)))
    return found._replace(error=found.error * (1 + jnp.minimum(bursts / 20, 3.0)))


def solve_put(resolution: Resolution, system: FactorSystem, t: Float[Array, ""]) -> Solution:
    """Return today's values of the put of strike 1 and expiry t on the forward, in units of the bond."""
    calm = _calmness(system, t)
    x = strike_axis(system, t, resolution.stock)
    mesh = Mesh.of(system, european_dates(system, t, resolution.steps, calm), x, resolution.factor)
    operator = Operator.of(system, mesh)
    lacks_bond_formula = not isinstance(system.rate, SquareRootProcess | OneGaussianFactor | None)
    if lacks_bond_formula:
        rate = short_rate(system, mesh) - mean_rate(system, t)
        operator = operator._replace(growth=rate, discount_rate=rate)
    elif system.has_random_rate:
        operator = operator.under_forward_measure(_bond_loadings(system, mesh))
    operator = with_jumps(operator, system, mesh)
    payoff = jnp.maximum(-jnp.expm1(x), 0.0) + kink_correction(x, 0.0)
    values = mesh.at_today(rollback(operator, mesh, payoff, (), _scheme(operator, calm))[0], 1)

    def in_bonds(line: Nodes) -> Nodes:
        """Return one line of values along the stock, converted to puts on the forward in units of the bond.

        The solve's numeraire grew at a constant rate. The grid's own bond is the put on a stock of zero.
        """
        put = Solution(Mesh(mesh.dates, x, ()), line[None])
        bond = put.at(jnp.zeros(()))
        return put.at(jnp.exp(x) * bond) / bond

    return Solution(mesh, jax.vmap(in_bonds)(values) if lacks_bond_formula else values)


def _bond_loadings(system: FactorSystem, mesh: Mesh) -> list[Coefficient]:
    """Return minus the slope of the bond's logarithm in each factor. The bond is affine, so one node gives it."""
    lives = mesh.dates[-1] - (mesh.dates[1:] + mesh.dates[:-1]) / 2
    slope = jax.grad(lambda states, life: system.unshifted_log_bond(*factor_states(system, states), life))
    slopes = jax.vmap(slope, (None, 0))([axis.nodes[0] for axis in mesh.factors], lives)
    first_rate_axis = 0 if system.rate is None else len(system.equity_dynamics.factors)
    return [None if i < first_rate_axis else -slope[:, None, None, None] for i, slope in enumerate(slopes)]


def _checked_puts(
    plan: GridPlan, distribution: tuple[FactorSystem, Array], points: list[Array], _: None
) -> Float[Array, "6 points"]:
    """Return puts of strike 1 on the forwards `points[0]`, as the stacked fields of a `GridResult`.

    `distribution` holds one system and one expiry. The values are in units of the bond.
    """
    system, t = distribution
    forwards = jnp.append(points[0], 1.0)  # the last is at the money
    probes, scale = plan.around(forwards, stock_spread(system, t)[0] / 2), jnp.maximum(forwards, 1.0)
    samples = [sample(solution, probes, plan.checks_greeks) for solution in plan.solve(solve_put, system, t)]
    found = compare_grids(plan, samples, put_bounds(forwards), scale, t == 0, usual_gamma=abs(samples[0][-1, -1, 0]))
    # Far from the money all grids can agree on a tiny error. The change at the money, capped, serves as a floor.
    least = jnp.minimum(found.change[-1], 3e-7)
    return jnp.stack(widened(found, system, t, plan.grids[0].steps).with_error_at_least(least))[:, :-1]


def _calmness(system: FactorSystem, t: Float[Array, ""]) -> Float[Array, ""]:
    """Return 1 where Heston's variance does little before t and diffuses more than it drifts, and 0 far from that.

    The steps can then be made for accuracy rather than for stability.
    """
    equity = system.equity_dynamics
    if equity.parts or system.rate is not None or not equity.factors:
        return jnp.zeros(())
    (v,) = equity.variances
    activity = (v.kappa + v.xi) * t + 4 * v.integral_mean(t)
    feller = 2 * v.kappa * v.theta / (v.xi**2 + 1e-30)
    return lax.stop_gradient(jnp.clip(jnp.minimum((6.5 - activity) / 4, 2 - feller / 4), 0.0, 1.0))


def _scheme(operator: Operator, calm: Float[Array, ""]) -> Scheme:
    """Return the time-stepping scheme for a European put. `calm`, from 0 to 1, is the result of `_calmness`.

    Where diffusion prevails, only a strong correlation needs the usual weight of the implicit stages.
    """
    if operator.jump_distributions:
        return Scheme(upwind_order=3)
    if len(operator.factors) != 1 or (terms := operator.factors[0]).covariance is None:
        return Scheme()
    correlation = jnp.max(abs(terms.covariance) / jnp.sqrt(operator.variance * terms.variance + 1e-300))
    least = lax.stop_gradient(jnp.maximum(0.36, 0.23 * (1 + correlation)))
    return Scheme(theta=(1 - calm) * Scheme().theta + calm * least)

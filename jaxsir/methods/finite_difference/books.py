"""This module decides which options with step conditions share a solve, and checks their prices."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxsir.contracts.stock import American, Barrier, Bermudan, TerminalClaim
from jaxsir.core.types import MaybeNone, Real
from jaxsir.methods.black import black
from jaxsir.methods.finite_difference.error_control import GridPlan, GridResult, Sample, compare_grids, sample
from jaxsir.methods.finite_difference.european import widened
from jaxsir.methods.finite_difference.gaussian_axis import grid_system
from jaxsir.methods.finite_difference.mesh import Resolution, stock_spread
from jaxsir.methods.finite_difference.options import GridOptions, Knock, refined, scales_with_spot, solve_options
from jaxsir.methods.rows import for_each_group, label
from jaxsir.methods.system import FactorSystem
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.devices import map_pieces

_POINTS = 2048  # the most strikes that read one solution
_BOUND_TOLERANCE = 2e-4  # A European price serves as a bound if its error is within this share of its scale.
COLUMNS = 4  # the most options that are columns of one solve


def claim_by_backward_solve(
    model: EquityModel, contract: TerminalClaim, unaged: TerminalClaim, plan: GridPlan
) -> GridResult:
    """Return claims at expiry under a model whose prices do not scale with the spot, in the broadcast shape.

    `unaged` is the contract before theta moved its dates. Its expiries say which elements share a solve.
    """
    strike, call, options, bonds, _ = contract.replica_in_cash()
    terms = {"strike": strike, "expiry": contract.expiry, "call": call}
    found = _solve_in_groups(plan, model, terms, [label(unaged.expiry), call])
    return found.times(options)._replace(
        value=options * found.value + bonds * jnp.exp(model.log_discount(contract.expiry))
    )


def takes_premium_only(model: EquityModel) -> bool:
    """Return whether the grid gives only the premium for early exercise, on top of the European price.

    That doubles the work on a grid. It pays under jumps, whose error it cancels, and on a third axis, which is coarse.
    """
    return scales_with_spot(model) and (Part.JUMPS in model.parts or len(FactorSystem.of(model).factors) > 1)


def early_exercise(
    model: EquityModel, contract: American | Bermudan, unaged: Any, plan: GridPlan, european: GridResult | None
) -> GridResult:
    """Return American or Bermudan options, which are worth at least the `european` ones if those are given.

    `unaged` is the contract before theta moved its dates. Its dates say which elements share a solve.
    """
    dates = label(unaged.expiry) if isinstance(contract, American) else label(unaged.times, node_axes=1)
    terms = {"strike": contract.strike, "expiry": contract.expiry, "call": contract.call, "rights": contract}
    if european is None:
        return _solve_in_groups(plan, model, terms, [dates, contract.call])
    if takes_premium_only(model):
        found = _solve_in_groups(plan, model, terms | {"european": european.value}, [dates, contract.call])
        found = found._replace(change=found.change + european.change, error=found.error + european.error)
    else:
        found = _solve_in_groups(plan, model, terms, [dates, contract.call])
    is_known = european.change <= _BOUND_TOLERANCE * found.scale
    shortfall = lax.stop_gradient(jnp.where(is_known & (european.value > found.value), european.value - found.value, 0))
    return found._replace(value=found.value + shortfall).with_error_at_least(shortfall)


def _solve_in_groups(
    plan: GridPlan, model: EquityModel, terms: dict[str, PyTree], labels: list[ArrayLike]
) -> GridResult:
    """Return the options that `terms` describe, with one solve for as many of them as can share it.

    `terms` holds "strike", "expiry" and "call". For early exercise it holds the contract as "rights", and perhaps the
    European prices as "european". All broadcast with the model. Only options with equal `labels` share a solve.
    """
    # The spot travels with the terms, so its derivative comes from reading the solution and not from moving the mesh.
    terms = terms | {"spot": model.spot}
    without_spot = eqx.tree_at(lambda m: m.spot, model, lax.stop_gradient(model.spot))
    if not scales_with_spot(model):
        return for_each_group(functools.partial(_checked_group, plan), without_spot, terms, labels, COLUMNS)
    unit_model = eqx.tree_at(lambda m: m.spot, model, jnp.ones(()))
    strike = jnp.maximum(terms["strike"], 1e-12 * model.spot)
    per_strike = {name: terms[name] / strike for name in ("spot", "european") if name in terms}
    terms |= per_strike | {"strike": 1.0}
    return for_each_group(functools.partial(_checked_group, plan), unit_model, terms, labels, _POINTS).times(strike)


def _checked_group(plan: GridPlan, model: EquityModel, terms: dict[str, PyTree]) -> GridResult:
    """Return the values and errors of options that share one model, one expiry and one type.

    `terms` holds "spot", "strike", "expiry" and "call". For early exercise it holds the contract as "rights", and
    perhaps the European prices as "european". Each has a first axis of options, as the results do.
    """
    spots, strikes, t, call = terms["spot"], terms["strike"], terms["expiry"][0], terms["call"][0]
    rights, european = terms.get("rights"), terms.get("european")
    options = GridOptions(
        strikes=jnp.ones(1) if scales_with_spot(model) else strikes,
        expiry=t,
        call=call,
        is_inverse=call,
        exercise_times=rights.times[0] if isinstance(rights, Bermudan) else None,
        is_american=isinstance(rights, American),
        with_european=european is not None,
    )
    samples = plan.solve(functools.partial(_sample_options, plan), model, options, spots)
    lower, upper, scale = _bounds(model, strikes, call, spots, t)
    own = [own for own, _ in samples]
    if rights is None:
        return _compare_option_grids(plan, model, options, own, (lower, upper), scale)

    times = t * np.linspace(0, 1, 17) if options.exercise_times is None else options.exercise_times
    intrinsic = (times[0] <= 0) * black(spots, strikes, 0.0, call)
    if options.with_european:
        own = _with_control_variate(own, [twin for _, twin in samples], terms["european"], intrinsic, scale)
    if options.exercise_times is not None:  # exercise today is a right, and no breach of a bound
        is_exercised = (times[0] <= 0) & (own[0][0, :, :1] < intrinsic[:, None])
        own = [grid.at[0].set(jnp.where(is_exercised, intrinsic[:, None], grid[0])) for grid in own]
    found = _compare_option_grids(
        plan, model, options, own, (jnp.where(lower > intrinsic, lower, intrinsic), np.inf), scale
    )
    # Exercise on a date that is chosen today is a bound too. It shows a boundary that lies beyond the mesh.
    model, strikes, spots, times = lax.stop_gradient((model, strikes, spots, times))
    best = jnp.nanmax(_bounds(model, strikes, call, spots, times[:, None])[0], axis=0)
    return found.with_error_at_least(2 * (best - found.value))


def _compare_option_grids(
    plan: GridPlan,
    model: EquityModel,
    options: GridOptions,
    samples: list[Sample],
    bounds: tuple[Real, Real],
    scale: Float[Array, " options"],
) -> GridResult:
    """Return the finest grid's values, with errors that also allow for what no comparison of grids shows."""
    system, t = grid_system(model), options.expiry
    found = compare_grids(plan, samples, bounds, scale, has_expired=t == 0, usual_gamma=0.3 * scale)
    return widened(found, system, t, refined(plan.grids[0], system, options).steps)


def _with_control_variate(
    own: list[Sample],
    twins: list[Sample],
    european: Float[Array, " options"],
    intrinsic: Float[Array, " options"],
    scale: Float[Array, " options"],
) -> list[Sample]:
    """Return each grid's values, corrected by its error in the European price, most of which they share.

    `own` and `twins` hold each grid's samples with and without early exercise. The correction fades out towards the
    exercise boundary, where the price does not depend on the European one.
    """
    value, twin = own[0][0], twins[0][0]
    time_value, premium = (jnp.maximum(value[:, :1] - x, 0.0) for x in (intrinsic[:, None], twin[:, :1]))
    weight = time_value / (time_value + premium + 1e-9 * scale[:, None])
    exact = twin.at[:, 0].set(european)
    return [grid.at[0].add(weight * (exact - twin[0])) for grid, twin in zip(own, twins, strict=True)]


def _sample_options(
    plan: GridPlan, resolution: Resolution, model: EquityModel, options: GridOptions, spots: Float[Array, " options"]
) -> tuple[Sample, Sample | MaybeNone]:
    """Return one grid's sample of the options at their spots, and that of their European twins or None."""
    probes = plan.around(spots, stock_spread(grid_system(model), options.expiry, model.spot)[0])
    solution = solve_options(resolution, model, options)

    def of_column(index: Array | int, probes: Array) -> tuple[Sample, Sample | None]:
        own = sample(solution.column(index), probes, plan.checks_greeks and not options.is_american)
        twin = sample(solution.european_column(index), probes, False) if options.with_european else None
        # Gamma jumps at a barrier, so the Greeks are compared at the spot alone.
        return own.at[1:, :, 1:].set(0.0), twin

    if len(options.strikes) == 1:
        return of_column(0, probes)
    by_column = jax.vmap(of_column, out_axes=1)(jnp.arange(len(spots)), probes[:, None])
    return jax.tree.map(lambda x: x[:, :, 0], by_column)


def _bounds(model: EquityModel, strikes: Array, call: Array, spots: Array, t: Array) -> tuple[Array, Array, Array]:
    """Return the lower bound, the upper bound and the price scale of options exercised at t. The arrays broadcast."""
    asset, cash = spots * jnp.exp(model.log_carry(t)), strikes * jnp.exp(model.log_discount(t))
    # A stock that falls to zero pays less than its cash dividends, so its forward is known only within a range.
    lower = black(asset - call * model.dividends_worth(t), cash, 0.0, call)
    return lower, jnp.where(call, asset, cash), jnp.maximum(jnp.maximum(spots, strikes), jnp.where(call, 0, cash))


def barrier_options(model: EquityModel, contract: Barrier, unaged: Any, plan: GridPlan) -> GridResult:
    """Return barrier options in the broadcast shape. Those of one expiry, barrier and type share a solve.

    `unaged` is the contract before theta moved its dates. Its terms say which elements are alike.
    """
    without_spot = eqx.tree_at(lambda m: m.spot, model, lax.stop_gradient(model.spot))
    labels = [label(unaged.expiry), label(unaged.barrier), contract.up, contract.call]
    checked = functools.partial(_checked_barriers, plan)
    return for_each_group(checked, without_spot, (contract, model.spot), labels, COLUMNS)


def _checked_barriers(
    plan: GridPlan, model: EquityModel, terms: tuple[Barrier, Float[Array, " options"]]
) -> GridResult:
    """Return the values and errors of barrier options that share one model, expiry, barrier and type.

    `terms` holds the contracts and their spots, along one axis of options. A knock-in option is the plain option less a
    knock-out one, whose payoff at the expiry is reduced by the rebate.
    """
    contract, spots = terms
    strikes, rebate, knock_in = contract.strike, contract.rebate, contract.knock_in
    t, call, up = contract.expiry[0], contract.call[0], contract.up[0]
    distance = jnp.where(up, 1.0, -1.0) * jnp.log(contract.barrier[0] / model.spot)
    knock_out = GridOptions(strikes, t, call, ~up, Knock(distance, ~knock_in * rebate, knock_in * rebate))
    plain = GridOptions(strikes, t, call, call, Knock(jnp.array(np.inf), 0 * rebate, 0 * rebate))
    parts = jax.tree.map(lambda *both: jnp.stack(both), knock_out, plain)
    signs = jnp.stack([jnp.where(knock_in, -1.0, 1.0) * (distance > 0), 1.0 * knock_in])
    nothing = jnp.zeros((1 + 2 * plan.checks_greeks, *plan.around(spots, 0.0).shape))

    def on_grid(resolution: Resolution, model: EquityModel, parts: GridOptions, spots: Array) -> Sample:
        """Return the signed sum of the knock-out and the plain options. A part that no option needs is skipped."""

        def signed_part(part: tuple[GridOptions, Array]) -> Sample:
            options, sign = part

            def solved() -> Sample:
                return sign[:, None] * _sample_options(plan, resolution, model, options, spots)[0]

            return lax.cond(sign.any(), solved, lambda: nothing)

        return map_pieces(signed_part, (parts, signs)).sum(0)

    is_paid_now = jnp.where(knock_in, (distance > 0) & (t == 0), distance <= 0)
    samples = [grid.at[0].add((is_paid_now * rebate)[:, None]) for grid in plan.solve(on_grid, model, parts, spots)]
    lower, upper, scale = _bounds(model, strikes, call, spots, t)
    most_rebate = 2 * rebate * jnp.maximum(jnp.exp(model.log_discount(t)), 1.0)  # negative rates raise its value
    least = (t == 0) * signs.sum(0) * lower + is_paid_now * rebate
    bounds = least, upper + most_rebate
    return _compare_option_grids(plan, model, plain, samples, bounds, scale + rebate)

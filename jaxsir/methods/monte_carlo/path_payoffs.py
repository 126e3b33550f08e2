"""A `PathPayoff`. Its function is examined for two things: whether it can jump, and whether it grows with the stock."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Var, jaxprs_in_params

from jaxsir.contracts.paths import PathPayoff, Paths
from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.monte_carlo.jumps import LEAST_JUMPS
from jaxsir.methods.monte_carlo.limits import FEW_BURSTS
from jaxsir.methods.monte_carlo.local_paths import LocalSimulation, limits_of, simulation
from jaxsir.methods.monte_carlo.paths import planned_grids
from jaxsir.methods.monte_carlo.paying import with_ex_dates
from jaxsir.methods.monte_carlo.regression import Sample
from jaxsir.methods.monte_carlo.secants import Experiment, same_side
from jaxsir.methods.monte_carlo.settings import Settings
from jaxsir.methods.monte_carlo.tangents import across_jumps, rough_and_smooth
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import System, time_nodes
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel

_STEPPED = ("sign", "floor", "ceil", "round", "rem")


class Dates(NamedTuple):
    """Dates that all move with one number, so that theta takes one difference."""

    times: Any
    pace: Any
    """By date, how far it moves with `end`."""
    last: Any
    """`end`, as it is at `times`."""
    end: Any

    @property
    def all(self) -> Array:
        return self.times + self.pace * (self.end - self.last)


class _Inputs(NamedTuple):
    model: Any
    dates: Dates
    numbers: list[Array]
    """Those in the payoff."""


def on_paths(settings: Settings, model: Model, contract: PathPayoff, key: Array) -> CheckedResult:
    def one(model: Model, *_: Any) -> list[Array]:
        last = lax.stop_gradient(contract.times[-1])
        dates = Dates(contract.times, 1.0, last, last - contract.elapsed)
        return [x[None] for x in along_paths(settings, model, contract.payoff, dates, key)]

    value, error, unreliable = for_each_model(one, model, (), ())
    return CheckedResult(Estimate(value, error), unreliable)


def along_paths(
    settings: Settings, model: Any, payoff: Any, when: Dates, key: Array, sees_drops: bool = False
) -> tuple[Array, Array, Array]:
    """For one model: the values, their errors and the flags of unreliable ones, in the shape of the payoff.

    Args:
        sees_drops: the path also has the stock just before and just after each cash dividend.
    """

    def seen(model: EquityModel, when: Dates) -> Array:
        if not sees_drops or model.cash_dividends is None:
            return when.all
        drops = jnp.where(model.cash_dividends.times < when.all[-1], model.cash_dividends.times, when.all[-1])
        just_before = jnp.maximum(drops * (1 - 8 * jnp.finfo(drops.dtype).eps) - 1e-11, 0.0)
        return jnp.sort(jnp.concatenate([just_before, drops, when.all]))

    system, dates = System.of(model), lax.stop_gradient(seen(model, when))
    limits = limits_of(model, settings, dates[-1])
    ones, end = jnp.ones_like(dates), dates[-1]
    stock, variance = (model.spot * ones, 0.04 * ones) if system.has_stock else (None, None)
    example = lax.stop_gradient(Paths(dates, stock, 0.03 * ones, variance, ones))
    # The payoff's arguments and whatever it closes over become inputs, so that a derivative rule can see them.
    traced = jax.make_jaxpr(lambda path: path.discount[-1] * payoff(path))(example)
    program, numbers, shape = traced.jaxpr, traced.consts, traced.out_avals[0].shape
    can_jump = any(map(_is_stepped, _equations(program)))
    literals = {id(x) for x in getattr(payoff, "literals", {}).values()}  # nobody can be differentiating these
    real = [jnp.issubdtype(jnp.result_type(x), jnp.floating) and id(x) not in literals for x in numbers]
    others, numbers = ([x for x, r in zip(numbers, real, strict=True) if r == wanted] for wanted in (False, True))

    def paid(numbers: list[Array], others: list[Array], path: Paths) -> Array:
        lists = iter(others), iter(numbers)
        return jax.core.eval_jaxpr(program, [next(lists[r]) for r in real], *jax.tree.leaves(path))[0].ravel()

    def each(arguments: Any, paths: Paths) -> Array:
        axes: Any = None, None, Paths(None, 0, 0, 0, 0)  # type: ignore[arg-type]
        return jax.vmap(paid, axes)(arguments[0], arguments[1], paths)

    inputs, in_reverse = _Inputs(model, when, numbers), model.has_many_nodes
    if in_reverse:
        rough, smooth = rough_and_smooth(inputs, model, numbers if can_jump else None)
    else:
        rough, smooth = eqx.partition(inputs, _Inputs(True, True, can_jump))  # type: ignore[arg-type]
    if in_reverse and can_jump:
        read = {x for equation in program.eqns for x in equation.invars if isinstance(x, Var)}
        each = functools.partial(
            across_jumps, each, tuple(n for n, x in zip(Paths._fields, program.invars, strict=True) if x in read)
        )

    def sample(rough: _Inputs, smooth: _Inputs, fixed: Any) -> Sample:
        (others, grids, bursts, light), given = fixed, eqx.combine(rough, smooth)
        run = simulation(given.model, seen(given.model, given.dates), settings, grids)

        def chunk(key: Array) -> tuple[Array, list[Array]]:
            states, stock, jumps, diffusion = run.draw_weighted(key, LEAST_JUMPS)
            amounts = each((given.numbers, others), run.observe(states, stock))
            controls = settings.factor_controls(
                run.system, jax.tree.map(lambda x: x[-1], states), run.times[-1], bursts
            )
            if settings.controls and light is not None:
                controls += [jnp.where(light, diffusion - 1, 0.0)]
            return jumps.weigh(amounts), jumps.with_controls(controls)

        return chunk

    (grids, unreliable), light = (
        planned_grids(settings, limits, with_ex_dates(lax.stop_gradient(model), dates)[0]),
        None,
    )
    probe = lax.stop_gradient(numbers), others
    heavy_discount = ~limits.can_average(limits.discount_moment(2, end))
    if system.has_stock:
        light = limits.serves_as_control(limits.diffusion_moment(4, end, False))
        light &= limits.variance_bursts(end) > FEW_BURSTS
        unreliable |= ~limits.can_average(limits.stock_moment(2, end)) & _grows(lambda p: paid(*probe, p), example)
    if system.motion.surface is not None:
        unreliable |= LocalSimulation.of(lax.stop_gradient(model), dates, settings).is_unreliable(end)
    experiment = Experiment(settings.sampler, sample, _allows, 0.2 if can_jump else 0.1)
    value, error = experiment.mean(rough, smooth, (others, grids, limits.bursts(end), light), key)
    unreliable = jnp.broadcast_to(unreliable | heavy_discount, value.shape)
    return value.reshape(shape), error.reshape(shape), unreliable.reshape(shape)


def _equations(program: Any) -> Iterator[Any]:
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _is_stepped(equation: Any) -> bool:
    """Whether it rounds real numbers, or turns them into a flag or an index."""
    reads, writes = (
        any(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in side if hasattr(x.aval, "dtype"))
        for side in (equation.invars, equation.outvars)
    )
    return reads and (not writes or equation.primitive.name in _STEPPED)


def _grows(paid: Callable[[Paths], Array], path: Paths) -> Array:
    """For each amount, whether it is without bound as the stock soars: from the start, halfway, or at the end."""
    count = len(path.times)
    later = jnp.arange(count)[None] >= jnp.array([0, count // 2, count - 1])[:, None]

    def at(factor: float) -> Array:
        return jnp.abs(jax.vmap(lambda on: paid(path._replace(stock=path.stock * jnp.where(on, factor, 1.0))))(later))

    return (at(1e8) > 100 * at(1e4)).any(0)


def _allows(moved: _Inputs, original: _Inputs) -> Array:
    if moved.dates.times is None:  # they are differentiated along the paths
        return moved.model.is_valid()
    dates, before = moved.dates.all, original.dates.all
    in_order = (dates[0] >= 0) & (jnp.diff(dates) >= 0).all()
    kinks = same_side(dates, time_nodes(moved.model), before, time_nodes(original.model))
    near = (jnp.abs(dates[-1] - (life := before[-1])) <= 0.1 * life) | (life == 0)
    if (dividends := getattr(moved.model, "cash_dividends", None)) is not None:
        of_contract = np.s_[:] if jnp.ndim(moved.dates.pace) == 0 else np.s_[-1:]  # the others are not the contract's
        kinks &= (
            dividends.due_by(dates[of_contract]) == original.model.cash_dividends.due_by(before[of_contract])
        ).all()
    return moved.model.is_valid() & in_order & kinks & near

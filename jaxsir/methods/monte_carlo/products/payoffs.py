"""Products that are a function of one path: a user's `PathPayoff`, and the built-in ones that are written like it.

The function is traced once, and examined for which inputs can make it jump, and for whether it grows with the stock.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Bool, Float, PyTree

from jaxsir.contracts.paths import PathPayoff, Paths
from jaxsir.contracts.stock import Bermudan
from jaxsir.core.types import Flag, MaybeNone, Real
from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.monte_carlo.expectation import Product, expectation
from jaxsir.methods.monte_carlo.processes.base import Observation, SimulationPlan
from jaxsir.methods.monte_carlo.processes.choice import plan_for
from jaxsir.methods.monte_carlo.settings import Request, SimulationRun
from jaxsir.methods.monte_carlo.slopes import Fields, Payoff, on_paths
from jaxsir.methods.monte_carlo.timeline import Timeline
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import FactorSystem
from jaxsir.models.base import Model
from jaxsir.models.component import Part

if TYPE_CHECKING:
    from jaxsir.contracts.exotics import Asian, Autocallable

_STEPPED = ("sign", "floor", "ceil", "round", "rem")  # the JAX primitives that jump between real numbers


class Path(NamedTuple):
    """One path, with the fields of an `Observation` that a payoff may read. Each is a vector over the dates.

    Under several assets, the fields that describe a stock hold a tuple with such a vector for each.
    """

    times: Float[Array, " dates"]
    stock: Float[Array, " dates"] | MaybeNone
    rate: Float[Array, " dates"]
    variance: Float[Array, " dates"] | MaybeNone
    discount: Float[Array, " dates"]
    stock_before: Float[Array, " dates"] | MaybeNone
    step_variance: Float[Array, " dates"] | MaybeNone
    jump: Float[Array, " dates"] | MaybeNone

    def for_user(self) -> Paths:
        """Return the fields that a user's function may read."""
        stock, variance = (jnp.stack(x) if isinstance(x, tuple) else x for x in (self.stock, self.variance))
        return Paths(self.times, stock, self.rate, variance, self.discount)


def _by_name(path: Path | Observation) -> Fields:
    """Return those arrays of a path or an observation that a payoff may read, in the order of a `Path`'s leaves."""
    leaves = jax.tree.leaves_with_path(Path(*(getattr(path, name) for name in Path._fields)))
    return {jax.tree_util.keystr(place, simple=True, separator="."): x for place, x in leaves}


class PathProduct(Product):
    """A product that is a traced function of one path, for a vector of contracts."""

    numbers: dict[int, Array]
    """What the function closes over, by its place among the inputs of `program`."""
    terms: dict[int, Array]
    """The contracts' terms, each a vector over the contracts, by their places among the inputs of `program`."""
    program: Any = eqx.field(static=True)
    """The traced function, as a jaxpr."""
    fields: tuple[tuple[int, str], ...] = eqx.field(static=True)
    """The place and the name of each field of the path that the function reads."""
    jumps_in: frozenset[int] = eqx.field(static=True)
    """The places of the inputs that can make the amounts jump."""
    reach: Real
    """The width of the differences across the payoff's jumps, relative to the usual one for 100,000 paths."""

    @classmethod
    def of(cls, function: Callable[[PyTree, Path], Array], terms: PyTree, example: Path, reach: Real) -> Self:
        """Return the product of `function(terms, path)`, traced on an example path. `terms` is a pytree of vectors."""
        traced = jax.make_jaxpr(function)(jax.tree.map(lambda x: x[0], terms), example)
        program, numbers = traced.jaxpr, dict(enumerate(traced.consts))
        terms = dict(enumerate(jax.tree.leaves(terms), len(numbers)))
        names = list(_by_name(example))
        causes = _causes_of_jumps(program)
        jumps_in = frozenset(i for i, x in enumerate([*program.constvars, *program.invars]) if x in causes)
        operands = [x for equation in program.eqns for x in equation.invars]
        read = {x for x in [*operands, *program.outvars] if isinstance(x, Var)}
        first = len(numbers) + len(terms)
        fields = [(i, name) for i, name in enumerate(names, first) if program.invars[i - len(numbers)] in read]
        return cls(numbers, terms, program, tuple(fields), jumps_in, reach)

    @property
    def can_jump(self) -> bool:
        return any(i in self.jumps_in for i, _ in self.fields)

    @property
    def has_one_amount(self) -> bool:
        return self.program.outvars[0].aval.size == 1 and all(len(x) == 1 for x in self.terms.values())

    def cashflows(self, path: Observation, system: FactorSystem | None, weights: Array | None = None) -> Array:
        """Return the payoff's discounted amounts on a chunk of paths, of shape (paths, amounts).

        If `weights` of shape (amounts, paths) are given, each path's amounts are multiplied by them and added up, and
        the result has the shape (paths, 1).
        """
        program, places, count = self.program, self.fields, len(self.program.constvars)

        def function(numbers: dict[int, Array], path: Fields) -> Array:
            given = numbers | {i: path[name] for i, name in places}
            inputs = [given.get(i) for i in range(count + len(program.invars))]
            amounts = jax.core.eval_jaxpr(program, inputs[:count], *inputs[count:])[0]
            if "weights" not in path:
                return amounts
            return jnp.where(path["weights"] != 0, path["weights"] * amounts, 0.0).sum()

        seen = _by_name(path._replace(times=jnp.broadcast_to(path.times[:, None], path.discount.shape)))
        fields = {name: seen[name] for _, name in places} | ({} if weights is None else {"weights": weights})
        payoff = Payoff(function, frozenset(name for i, name in places if i in self.jumps_in))
        one = lambda terms: on_paths(payoff, self.numbers | terms, fields, self.reach)  # noqa: E731
        amounts = jax.vmap(one)(self.terms) if self.terms else one({})
        return amounts.reshape(-1, amounts.shape[-1]).T

    def bump_sizes(self) -> Self:
        def sizes(inputs: dict[int, Array]) -> dict[int, Any]:
            return {i: i in self.jumps_in and jnp.maximum(abs(x), 0.25) for i, x in inputs.items()}

        return dataclasses.replace(self, numbers=sizes(self.numbers), terms=sizes(self.terms), reach=False)

    def grows(self, example: Path) -> Bool[Array, " #amounts"]:
        """Return whether each amount is unbounded as the stock soars: from the start, from halfway, or at the end.

        Several stocks soar one at a time, and all together.
        """
        if example.stock is None:
            return jnp.array(False)
        stocks, structure = jax.tree.flatten(example.stock)
        count = len(example.times)
        groups = np.unique(np.vstack([np.eye(len(stocks)), np.ones(len(stocks))]), axis=0).astype(bool)
        is_late = np.arange(count)[:, None] >= np.array([0, count // 2, count - 1])
        soars = (groups.T[:, None, :, None] & is_late[:, None]).reshape(len(stocks), count, -1)
        factors = np.concatenate([np.where(soars, size, 1.0) for size in (1e4, 1e8)], -1)
        stock = jax.tree.unflatten(structure, [x[:, None] * factor for x, factor in zip(stocks, factors, strict=True)])
        paths: Any = jax.tree.map(lambda x: jnp.broadcast_to(x[:, None], factors.shape[1:]), example)
        amounts = abs(self.cashflows(paths._replace(times=example.times, stock=stock, stock_before=stock), None))
        high, higher = jnp.split(amounts, 2)
        return (higher > 100 * high).any(0)


def planned(
    run: SimulationRun,
    model: Model,
    timeline: Timeline,
    function: Callable[[PyTree, Path], Array],
    terms: PyTree,
    request: Request,
) -> tuple[PathProduct, SimulationPlan, Path]:
    """Return the product of `function(terms, path)`, the plan that simulates what it reads, and an example path."""
    dates = lax.stop_gradient(timeline.dates)
    dates = dates if request.sees_ex_dates else dates[timeline.places[len(timeline.ex_dates) :]]
    ones = jnp.ones_like(dates)
    stocks: Any = tuple(lax.stop_gradient(each.spot) * ones for each in model.stocks)
    jump = None
    if Part.SEVERAL_ASSETS not in model.parts:
        stocks = stocks[0] if stocks else None
        jump = ones if Part.JUMPS in model.parts else None
    variances = jax.tree.map(lambda _: 0.04 * ones, stocks)
    example = Path(dates, stocks, 0.03 * ones, variances, ones, stocks, variances, jump)
    product = PathProduct.of(function, terms, example, run.reach)
    request = request._replace(reads_rate="rate" in dict(product.fields).values())
    return product, plan_for(model, timeline, run.settings, request), example


def mean_on_paths(
    run: SimulationRun,
    model: Model,
    timeline: Timeline,
    function: Callable[[PyTree, Path], Array],
    terms: PyTree,
    request: Request,
) -> tuple[CheckedResult, SimulationPlan]:
    """Return the mean of `function(terms, path)` under one model, which gives discounted amounts, and the plan.

    `terms` is a tree of vectors over contracts, or None. The results have that axis, and then those of the function.
    """
    product, plan, example = planned(run, model, timeline, function, terms, request)
    found = expectation(plan.process, product, run)
    unreliable = plan.has_too_few_steps | has_heavy_tails(plan, lax.stop_gradient(product).grows(example))
    shape = ((-1,) if product.terms else ()) + product.program.outvars[0].aval.shape
    checked = CheckedResult(found, jnp.broadcast_to(unreliable, found.value.shape))
    return jax.tree.map(lambda x: x.reshape(shape), checked), plan


def has_heavy_tails(plan: SimulationPlan, grows_with_stock: Array) -> Array:
    """Return whether the mean of an amount rests on paths that are too rare to draw.

    `grows_with_stock` says whether each amount is unbounded in the stock, and the result broadcasts with it.
    """
    limits, end = plan.limits, lax.stop_gradient(plan.process.timeline.dates[-1])
    is_heavy = ~limits.can_average(limits.discount_moment(2, end))
    if plan.process.spot is None:
        return is_heavy
    return is_heavy | (grows_with_stock & ~limits.can_average(limits.stock_moment(2, end)))


def for_each_schedule(
    function: Callable[..., CheckedResult],
    run: SimulationRun,
    model: Model,
    contract: "Asian | Autocallable | Bermudan",
) -> CheckedResult:
    """Apply `function(model, timeline, terms)` to each model and list of `times`. The other fields are the terms."""

    def one(model: Model, times: list[Array], terms: dict[str, Array]) -> CheckedResult:
        shared = contract.times.reshape(-1) if is_shared else jnp.stack(times)
        return function(model, Timeline.of(shared, model, run.elapsed), terms)

    is_shared, terms = contract.times.size == contract.times.shape[-1], dict(contract.items())
    times = terms.pop("times")
    for name in terms:  # a term with an axis of assets becomes one for each asset
        terms[name] = tuple(jnp.moveaxis(terms[name], -1, 0)) if contract.declared(name).node_axes else terms[name]
    return for_each_model(one, model, [times[..., 0]] if is_shared else list(jnp.moveaxis(times, -1, 0)), terms)


def path_payoff(run: SimulationRun, model: Model, contract: PathPayoff) -> CheckedResult:
    """Return the simulated price of a user's `PathPayoff`, with its error and its flag."""
    return mean_for_user(run, model, contract.times, lambda path: path.discount[-1] * contract.payoff(path))


def mean_for_user(
    run: SimulationRun, model: Model, times: Float[Array, " dates"], function: Callable[[Paths], Array]
) -> CheckedResult:
    """Return the mean of a discounted amount, which is a function of one path at `times`, under each model."""

    def discounted(_: None, path: Path) -> Array:
        return function(path.for_user())

    def one(model: Model, *_: object) -> CheckedResult:
        timeline = Timeline.of(times, model, run.elapsed)
        return jax.tree.map(lambda x: x[None], mean_on_paths(run, model, timeline, discounted, None, Request())[0])

    return for_each_model(one, model, (), ())


def with_unseen_paths(found: CheckedResult, plan: SimulationPlan, strike: Float[Array, " options"]) -> CheckedResult:
    """Return an option's estimate, with an error that allows for rare paths that were not drawn."""
    (value, error), limits = found.result, plan.limits
    deviation = jnp.minimum(limits.stock_deviation(plan.process.timeline.times[-1]), 1.0)
    size = jnp.maximum(plan.process.spot, strike) * deviation
    return found._replace(result=Estimate(value, limits.with_unseen(error, value, size)))


def vanilla(value: Array, call: Flag) -> Array:
    """Return the payoff of an option to receive `value`, or for a put to pay it. The arguments broadcast."""
    return jnp.maximum(jnp.where(call, value, -value), 0.0)


def _causes_of_jumps(program: Jaxpr) -> set[Var]:
    """Return the variables that reach a comparison or a rounding, other than through `stop_gradient`."""
    causes: set[Var] = set()
    for equation in reversed(program.eqns):
        if equation.primitive.name != "stop_gradient" and (_has_step(equation) or causes & set(equation.outvars)):
            causes |= {x for x in equation.invars if isinstance(x, Var) and _is_real(x)}
    return causes


def _has_step(equation: JaxprEqn) -> bool:
    """Return whether an equation, or one inside it, rounds real numbers or turns them into a flag or an index."""
    reads, writes = (any(map(_is_real, side)) for side in (equation.invars, equation.outvars))
    inner = (each for program in jaxprs_in_params(equation.params) for each in program.eqns)
    return (reads and (not writes or equation.primitive.name in _STEPPED)) or any(map(_has_step, inner))


def _is_real(variable: Var | Literal) -> bool:
    """Return whether a variable of a traced program holds floating-point numbers."""
    return hasattr(variable.aval, "dtype") and jnp.issubdtype(variable.aval.dtype, jnp.inexact)

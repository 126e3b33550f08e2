"""Simulated paths, and the error of a delta hedge along them."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxsir.compiled.programs import program
from jaxsir.contracts.paths import Paths
from jaxsir.contracts.stock import TerminalClaim
from jaxsir.core.caller import warn_caller
from jaxsir.core.checks import RISING, TIME, as_nodes, is_traced, nan_unless, require
from jaxsir.core.meshes import on_any_mesh
from jaxsir.core.types import RealLike
from jaxsir.methods.base import Method, unrepresented
from jaxsir.methods.choice import choose
from jaxsir.methods.monte_carlo.method import MonteCarlo
from jaxsir.methods.monte_carlo.processes.affine import DEFAULT_STEPS, AffineProcess
from jaxsir.methods.monte_carlo.processes.base import Observation, Process, SimulationPlan
from jaxsir.methods.monte_carlo.processes.choice import plan_for
from jaxsir.methods.monte_carlo.processes.factors import has_exact_factors
from jaxsir.methods.monte_carlo.settings import Request
from jaxsir.methods.monte_carlo.timeline import Timeline
from jaxsir.methods.system import unsupported_dynamics
from jaxsir.models import as_model
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.devices import map_pieces

if TYPE_CHECKING:
    from jaxsir.models.equity.affine import AffineModel


def simulate(
    model: Model | RealLike,
    times: RealLike,
    *,
    paths: int,
    key: Array,
    steps: int | None = None,
    scheme: str = "quadratic-exponential",
) -> Paths:
    """Risk-neutral paths of the stock, the short rate, the variance and the discount factor.

    Args:
        model: one equity or rate model, and not a batch.
        times: increasing times, in years from today. The first may be 0.
        paths: how many.
        key: a JAX key, such as `jax.random.key(0)`. The same key gives the same numbers.
        steps: the number of time steps in all, shared evenly among the intervals. The default is 256, or exact steps
            where there are. If that is far too few, a warning says how many to take.
        scheme: as for `MonteCarlo`.

    Returns:
        `Paths`, of shape (paths, times). Under a `MultiAsset`, `stock` and `variance` are (paths, assets, times).

    Examples:
        >>> import jax
        >>> import jaxsir as js
        >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
        >>> paths = js.simulate(rates, [1.0, 5.0], paths=20_000, key=jax.random.key(0))
        >>> print(f"{paths.discount[:, -1].mean():.2f} for {js.discount(rates, 5.0):.2f}")
        0.83 for 0.83
    """
    model, times = as_model(model), as_nodes([times] if isinstance(times, int | float) else times, "times")
    for domain in (TIME, RISING):
        require(domain, times=times)
    model, engine = _single(model), _engine(paths, key, steps, scheme)
    result, wanted = _simulate(int(paths), model, times, engine)
    if not is_traced(wanted) and wanted:
        message = f"The default steps are too few for these parameters, so the paths are biased. Pass steps={wanted}."
        warn_caller(message, RuntimeWarning)
    return result


def hedging_error(
    model: EquityModel,
    contract: TerminalClaim,
    method: Method | None = None,
    *,
    rebalances: int,
    paths: int,
    key: Array,
) -> Array:
    """What is left at expiry from selling `contract` and hedging it with the stock and the bank account.

    Nothing hedges the rate or the variance.

    Args:
        model: one equity model, and not a batch.
        contract: a `European`, a `Convertible` or a `MertonDebt`.
        method: the method that gives the premium, and the deltas from the state of each path.
        rebalances: how many times the hedge is set, evenly spaced from today.
        paths: how many.
        key: a JAX key, such as `jax.random.key(0)`. The same key gives the same numbers.

    Returns:
        The gain on each path, in the currency of the spot at expiry.

    Examples:
        >>> import jax
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> call = js.European(strike=100.0, expiry=1.0)
        >>> left = js.hedging_error(model, call, rebalances=52, paths=4000, key=jax.random.key(0))
        >>> print(f"{left.std():.0f}")
        1
    """
    if not isinstance(contract, TerminalClaim) or contract.shape:
        raise ValueError("contract must be a single European, Convertible or MertonDebt. Use jax.vmap for a batch.")
    if not isinstance(rebalances, int) or rebalances < 1:
        raise ValueError(f"rebalances is {rebalances!r}: it must be a whole number, 1 or more.")
    method = choose(_single(as_model(model)), contract, method)
    if Part.SURFACE in model.parts:
        raise ValueError("hedging_error would need a grid for each path and date under LocalVol. Use another model.")
    if Part.CASH_DIVIDENDS in model.parts:
        raise ValueError("hedging_error would need a grid for each path and date under CashDividends. Use a yield.")
    engine = _engine(paths, key, None)
    return _hedging_error(rebalances, int(paths), model, contract, method, engine)


def _single(model: Model) -> Model:
    """Return the model, or raise an error if it is a batch or cannot be simulated."""
    if model.shape:
        raise ValueError(f"The model is a batch of shape {model.shape}. Pass a single one, or use jax.vmap.")
    if reason := unrepresented(model, MonteCarlo.represents) or unsupported_dynamics(model):
        raise ValueError(f"Cannot simulate {model.label}: {reason}.")
    return model


def _engine(paths: int, key: Array, steps: int | None, scheme: str = "quadratic-exponential") -> MonteCarlo:
    """Return the `MonteCarlo` method with these settings, which checks them. It has at least 32 paths."""
    few = isinstance(paths, int) and 1 <= paths < 32  # too few for a standard error, but none is wanted here
    return MonteCarlo(paths=32 if few else paths, key=key, steps=steps, scheme=scheme)


def _plans(engine: MonteCarlo, model: Model, times: Array) -> tuple[SimulationPlan, SimulationPlan]:
    """Return the plan to simulate with, and the plan that a price would use. They may be the same object.

    The first has a fixed number of steps, so that reverse-mode derivatives can pass through it.
    """
    timeline, settings = Timeline.of(times, model), engine._settings
    priced = plan_for(model, timeline, settings, Request(least_jumps=0.0))
    if settings.steps or not isinstance(priced.process, AffineProcess) or has_exact_factors(priced.process.system):
        return priced, priced
    return plan_for(model, timeline, settings._replace(steps=DEFAULT_STEPS), priced.process.request), priced


def _over_chunks(
    model: Model, process: Process, key: Array, paths: int, function: Callable[[Observation], PyTree]
) -> PyTree:
    """Simulate the paths in chunks, apply `function` to each, and join its arrays along their first axis of paths."""
    sampler = process.settings.sampler
    chunks = jnp.arange(math.ceil(paths / sampler.chunk))
    results = map_pieces(lambda i: function(process.simulate(sampler, jax.random.fold_in(key, i)).path), chunks)
    return jax.tree.map(lambda x: nan_unless(model.is_valid(), x.reshape(-1, *x.shape[2:])[:paths]), results)


def _with_paths_first(path: Observation) -> list[Array | None]:
    """Return the stock, the rate, the variance and the discount factor, with axes of paths, any assets, and times."""
    fields = jax.tree.map(jnp.transpose, path[1:5])
    return [jnp.stack(x, 1) if isinstance(x, tuple) else x for x in fields]


@functools.partial(program, fixed=1)
@on_any_mesh
def _simulate(paths: int, model: Model, times: Array, engine: MonteCarlo) -> tuple[Paths, Int[Array, ""]]:
    """Return the paths, and the steps that a price would take if those are over four times as many, or else 0."""
    with jax.numpy_rank_promotion("allow"):
        used, priced = (plan.process for plan in _plans(engine, model, times))
        fields = _over_chunks(model, used, engine.key, paths, _with_paths_first)
        if used is priced:
            return Paths(times, *fields), jnp.array(0)
        wanted = priced.grids.steps.max()
        return Paths(times, *fields), jnp.where(wanted > 4 * used.least_steps, len(priced.grids.steps) * wanted, 0)


@functools.partial(program, fixed=2)
@on_any_mesh
def _hedging_error(
    rebalances: int, paths: int, model: "AffineModel", contract: TerminalClaim, method: Method, engine: MonteCarlo
) -> Float[Array, " paths"]:
    """Return the gain at expiry on each path from selling the contract and delta hedging it at even intervals."""
    expiry = contract.expiry
    with jax.numpy_rank_promotion("allow"):
        process = _plans(engine, model, expiry * jnp.arange(rebalances + 1) / rebalances)[0].process
        times, log_shift, carry = process.curves[:3]

        def delta(inputs: tuple[PyTree, ...]) -> Float[Array, " paths"]:
            """Return each path's delta at one date, from the date's index and the stock, rate and variances there."""
            # The model restarts from that state, with flat rates in place of what is left of its curves.
            i, stock, rate, variances = inputs
            now = times[i]
            shift, dividend = ((x[i] - x[-1]) / (expiry - now) for x in (log_shift, carry))
            later = model.restarted(now, rate, variances, shift, dividend)

            def at_spot(spot: Array) -> Array:
                return method.price(eqx.tree_at(lambda m: m.spot, later, spot), contract.aged(now))

            return jax.jvp(at_spot, (stock,), (jnp.ones_like(stock),))[1]

        def errors(path: Observation) -> Array:
            """Return the hedged position's gain at expiry on each path of one chunk."""
            inputs = jnp.arange(rebalances + 1), path.stock, path.factors.rate, path.factors.variances
            deltas = map_pieces(delta, jax.tree.map(lambda x: x[:-1], inputs))
            # Dividends buy more shares until the next rebalancing.
            value = path.stock * path.discount
            gains = (deltas * (value[1:] * jnp.exp(-jnp.diff(carry))[:, None] - value[:-1])).sum(0)
            strike, call, options, bonds, shares = contract.replica()
            last = path.stock[-1]
            payoff = options * jnp.maximum(jnp.where(call, last - strike, strike - last), 0.0) + bonds + shares * last
            return (method.price(model, contract) + gains) / path.discount[-1] - payoff

        return _over_chunks(model, process, engine.key, paths, errors)

"""An `Autocallable`."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxsir.contracts.exotics import Autocallable
from jaxsir.methods.base import CheckedResult
from jaxsir.methods.monte_carlo.products.payoffs import Path, for_each_schedule, mean_on_paths
from jaxsir.methods.monte_carlo.settings import Request, SimulationRun
from jaxsir.methods.monte_carlo.timeline import Timeline
from jaxsir.models.base import Model


def autocallable(run: SimulationRun, model: Model, contract: Autocallable) -> CheckedResult:
    """Return the simulated price of `Autocallable` notes, with its error and its flag."""

    def one(model: Model, timeline: Timeline, terms: dict[str, Array]) -> CheckedResult:
        return mean_on_paths(run, model, timeline, _paid, terms, Request())[0]

    return for_each_schedule(one, run, model, contract)


def _paid(terms: dict[str, PyTree], path: Path) -> Float[Array, ""]:
    """Return the discounted coupons and principal of one note on one path. Several stocks count by the worst."""
    performances = jax.tree.leaves(jax.tree.map(jnp.divide, path.stock, terms["initial"]))
    worst = functools.reduce(jnp.minimum, performances)
    number = jnp.arange(1, len(path.times) + 1)
    barrier = terms["trigger"] if terms["coupon_barrier"] is None else terms["coupon_barrier"]
    has_coupon, is_triggered = worst >= barrier, worst >= terms["trigger"]
    last = jnp.where(is_triggered, number, number[-1]).min()
    coupons_so_far = lax.cummax(has_coupon * number)
    coupons = jnp.where(terms["memory"], jnp.diff(coupons_so_far, prepend=0), has_coupon)
    principal = jnp.where(is_triggered | (worst >= terms["protection"]), 1.0, worst)
    return (path.discount * ((number <= last) * terms["coupon"] * coupons + (number == last) * principal)).sum()

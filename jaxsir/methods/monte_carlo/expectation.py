"""`expectation`: the mean of a product's cash flows under a process, with the engine's one rule for derivatives.

Derivatives follow the paths, so one reverse pass gives any number of them. The few inputs that a process or a product
names in its `bump_sizes` are bumped on the same random numbers instead.
"""

import abc
import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxsir._types import Real
from jaxsir.methods.base import Estimate
from jaxsir.methods.monte_carlo.bumps import bumped_derivatives
from jaxsir.methods.monte_carlo.processes.base import Observation, Process
from jaxsir.methods.monte_carlo.regression import Average, average
from jaxsir.methods.monte_carlo.settings import Run
from jaxsir.methods.system import System
from jaxsir.numerics.derivatives import moving_leaves, with_leaves


class Product(eqx.Module):
    """What a contract gives the engine. It knows no model, and its functions close over no array."""

    @abc.abstractmethod
    def cashflows(self, path: Observation, system: System) -> Float[Array, "paths amounts"]:
        """Return the discounted amounts on a chunk of paths. `system` gives bonds from the factors' states."""

    @property
    def can_jump(self) -> bool:
        """Whether the amounts can jump as the path or an input moves."""
        return False

    @property
    def has_one_amount(self) -> bool:
        """Whether one reverse pass in each chunk should give all pathwise derivatives, whoever asks for them."""
        return False

    def bump_sizes(self) -> Self:
        """Return this tree with the typical size of each input whose derivative is a bump, and with False elsewhere."""
        return jax.tree.map(lambda _: False, self)


class _Estimator(eqx.Module):
    process: Process
    product: Product

    def sample(self, key: Array) -> tuple[Float[Array, "paths regressors"], Float[Array, "paths amounts"]]:
        """Return 1 and the controls of one chunk, and its amounts, weighted for the jumps that were drawn too often."""
        sampler = self.process.settings.sampler
        path, controls, jumps = self.process.simulate(sampler, key)
        regressors = jnp.stack([jnp.ones(sampler.chunk), *jumps.with_controls(controls)], 1)
        return regressors, jumps.weigh(self.product.cashflows(path, self.process.system))


def expectation(process: Process, product: Product, run: Run) -> Estimate:
    """Return the mean of each of the product's amounts, and its standard error, which has no derivative."""
    estimator = jax.tree.map(jnp.asarray, _Estimator(process, product))
    return _mean(estimator, run.spot_variance, run.key)


def _average(estimator: _Estimator, key: Array) -> Average:
    return average(estimator.process.settings.sampler, lambda _, key: estimator.sample(key), key)


@jax.custom_jvp
def _mean(estimator: _Estimator, spot_variance: Real, key: Array) -> Estimate:
    return _average(estimator, key).estimate


@functools.partial(_mean.defjvp, symbolic_zeros=True)
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _mean_jvp(primals: Any, tangents: Any) -> tuple[Estimate, Estimate]:
    (estimator, _, key), leaves, moves = primals, jax.tree.leaves(primals[0]), moving_leaves(tangents[0])
    sizes = jax.tree.leaves((estimator.process.bump_sizes(), estimator.product.bump_sizes()))
    wants_gamma = estimator.process.spot is not None and not isinstance(tangents[1], SymbolicZero)
    if wants_gamma:  # the spot is the first leaf
        moves = {0: jnp.zeros_like(leaves[0])} | moves

    pathwise = {i: leaves[i] for i in moves if sizes[i] is False}
    if estimator.product.has_one_amount and pathwise:
        sampler = estimator.process.settings.sampler
        found = average(sampler, lambda values, key: with_leaves(estimator, values).sample(key), key, pathwise)
        change = sum((found.gradient[i] * moves[i]).sum() for i in pathwise) + jnp.zeros(1)
    else:
        along_paths = lambda values: _average(with_leaves(estimator, values), key)  # noqa: E731
        found, changes = jax.jvp(along_paths, (pathwise,), ({i: moves[i] for i in pathwise},))
        change = changes.estimate.value
    if bumped := {i: sizes[i] for i in sorted(moves.keys() - pathwise.keys())}:
        slopes, curvatures = bumped_derivatives(estimator, bumped, found, key, _mean)
        change += jnp.tensordot(jnp.concatenate([moves[i].ravel() for i in bumped]), slopes, 1, precision="highest")
        change += tangents[1] * curvatures[0] / 2 if wants_gamma else 0.0
    return found.estimate, Estimate(change, jnp.zeros_like(change))

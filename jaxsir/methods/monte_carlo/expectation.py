"""`expectation`: the mean of a product's cash flows under a process, with the engine's one rule for derivatives.

Derivatives follow the paths, so one reverse pass gives any number of them. The few inputs that a process or a product
names in its `bump_sizes` are bumped on the same random numbers instead.
"""

import abc
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxsir.core.types import Real
from jaxsir.methods.base import Estimate
from jaxsir.methods.monte_carlo.bumps import bumped_derivatives, derivatives_in_spots
from jaxsir.methods.monte_carlo.processes.base import Chunk, Observation, Process
from jaxsir.methods.monte_carlo.regression import Average, average
from jaxsir.methods.monte_carlo.settings import SimulationRun
from jaxsir.methods.system import FactorSystem
from jaxsir.numerics.derivatives import moving_leaves, with_derivatives_of, with_leaves
from jaxsir.numerics.devices import within_budget


class Product(eqx.Module):
    """What a contract gives the engine. It knows no model, and its functions close over no array."""

    @abc.abstractmethod
    def cashflows(self, path: Observation, system: FactorSystem) -> Float[Array, "paths amounts"]:
        """Return the discounted amounts on a chunk of paths. `system` gives bonds from the factors' states."""

    @property
    def can_jump(self) -> bool:
        """Whether the amounts can jump as the path or an input moves."""
        return False

    @property
    def has_one_amount(self) -> bool:
        """Whether one reverse pass in each chunk should give all pathwise derivatives, whoever asks for them."""
        return False

    @property
    def is_differentiated_forwards(self) -> bool:
        """Whether no reverse pass can reach the mean, so that a second derivative is just another forward pass."""
        return False

    def bump_sizes(self) -> Self:
        """Return this tree with the typical size of each input whose derivative is a bump, and with False elsewhere."""
        return jax.tree.map(lambda _: False, self)


class _Estimator(eqx.Module):
    """A process and a product, as one pytree whose leaves are all inputs of the mean. Any spot is its first leaf."""

    process: Process
    product: Product
    reach: Real
    """The width of the bumps, relative to the usual one for 100,000 paths."""

    def sample(self, key: Array) -> tuple[Float[Array, "paths regressors"], Float[Array, "paths amounts"]]:
        """Return the regressors and the amounts of one chunk."""
        chunk = self.process.simulate(self.process.settings.sampler, key)
        return self.regressors(chunk), self.amounts(chunk)

    def regressors(self, chunk: Chunk) -> Float[Array, "paths regressors"]:
        """Return 1 and the controls."""
        return jnp.stack([jnp.ones(self.process.settings.sampler.chunk), *chunk.jumps.with_controls(chunk.controls)], 1)

    def amounts(self, chunk: Chunk) -> Float[Array, "paths amounts"]:
        """Return the product's discounted amounts, weighted for the jumps that were drawn too often."""
        return chunk.jumps.weigh(self.product.cashflows(chunk.path, self.process.system))


def expectation(process: Process, product: Product, run: SimulationRun) -> Estimate:
    """Return the mean of each of the product's amounts, and its standard error, which has no derivative."""
    estimator = jax.tree.map(jnp.asarray, _Estimator(process, product, run.reach))
    return _mean(estimator, run.spot_variance, run.key)


def _average(estimator: _Estimator, key: Array, inputs: dict[int, Array] | None = None) -> Average:
    """Return the average over all paths. `inputs` replace leaves by index, and ask for the gradient in them."""
    sampler = estimator.process.settings.sampler
    return average(sampler, lambda values, key: with_leaves(estimator, values or {}).sample(key), key, inputs)


@jax.custom_jvp
def _mean(estimator: _Estimator, spot_variance: Real, key: Array) -> Estimate:
    """Return the mean of each amount and its standard error. `spot_variance` matters only to the derivative."""
    return within_budget(_average, estimator, key).estimate


@functools.partial(_mean.defjvp, symbolic_zeros=True)
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _mean_jvp(
    primals: tuple[_Estimator, Real, Array], tangents: tuple[_Estimator, Real, Array]
) -> tuple[Estimate, Estimate]:
    """Return the estimate and its tangent, which adds up pathwise derivatives and finite differences."""
    estimator, _, key = primals
    estimator_tangent, variance_tangent, _ = tangents
    leaves, moves = jax.tree.leaves(estimator), moving_leaves(estimator_tangent)
    sizes = jax.tree.leaves((estimator.process.bump_sizes(), estimator.product.bump_sizes(), False))
    wants_gamma = estimator.process.spot is not None and not isinstance(variance_tangent, SymbolicZero)
    if wants_gamma:  # the spot is the first leaf
        moves = {0: jnp.zeros_like(leaves[0])} | moves

    pathwise = {i: leaves[i] for i in moves if sizes[i] is False}
    is_forward_only = estimator.product.is_differentiated_forwards
    held, values = (estimator, pathwise) if is_forward_only else lax.stop_gradient((estimator, pathwise))
    if pathwise and not estimator.product.has_one_amount:
        along_paths = lambda values: _average(with_leaves(held, values), key)  # noqa: E731
        found, changes = jax.jvp(along_paths, (values,), ({i: moves[i] for i in pathwise},))
        change = changes.estimate.value
        if not is_forward_only:  # these zeros carry the second derivatives
            slopes = {i: jnp.zeros((len(change), *x.shape)) for i, x in values.items()}
            slopes = with_derivatives_of(_pathwise_slopes, slopes, estimator, key, pathwise)
            change += _directional_derivative(jax.tree.map(lambda x: x - lax.stop_gradient(x), slopes), moves)
    else:
        found = within_budget(_average, held, key, values or None)
        change = jnp.zeros_like(found.estimate.value)
        if pathwise:
            slopes = {i: found.gradient[i][None] for i in pathwise}
            slopes = with_derivatives_of(_pathwise_slopes, slopes, estimator, key, pathwise)
            change += _directional_derivative(slopes, moves)

    bumped = {i: sizes[i] for i in sorted(moves.keys() - pathwise.keys())}
    has_several_spots = estimator.process.spot is not None and jnp.ndim(estimator.process.spot) > 0
    if 0 in bumped and has_several_spots:
        delta, gamma = derivatives_in_spots(estimator, found, key, _mean)
        change += jnp.tensordot(moves[0], delta, 1, precision="highest")
        change += jnp.tensordot(variance_tangent, gamma, 2, precision="highest") / 2 if wants_gamma else 0.0
        del bumped[0]
        wants_gamma = False
    bumped = {i: size for i, size in bumped.items() if leaves[i].size}
    if bumped:
        quotients, curvatures = bumped_derivatives(estimator, bumped, found, key, _mean)
        change += jnp.tensordot(jnp.concatenate([moves[i].ravel() for i in bumped]), quotients, 1, precision="highest")
        change += variance_tangent * curvatures[0] / 2 if wants_gamma else 0.0
    return with_derivatives_of(_mean, found.estimate, *primals), Estimate(change, jnp.zeros_like(change))


def _directional_derivative(slopes: dict[int, Array], moves: dict[int, Array]) -> Float[Array, " amounts"]:
    """Return the change of each amount as the leaves move by `moves`.

    Both dictionaries go by the index of the leaf. A slope has a first axis of amounts, and then the leaf's shape.
    """
    return jnp.stack([(slope * moves[i]).reshape(len(slope), -1).sum(1) for i, slope in slopes.items()]).sum(0)


def _pathwise_slopes(estimator: _Estimator, key: Array, inputs: dict[int, Array]) -> dict[int, Array]:
    """Return the derivatives in the inputs, each with a first axis of amounts, in a form that can be differentiated."""

    def of_amount(weights: Array) -> dict[int, Array]:
        def sample(values: dict[int, Array], key: Array) -> tuple[Array, Array]:
            regressors, amounts = with_leaves(estimator, values).sample(key)
            return regressors, (amounts * weights).sum(1, keepdims=True)

        return average(estimator.process.settings.sampler, sample, key, inputs).gradient

    return lax.map(of_amount, jnp.eye(jax.eval_shape(_Estimator.sample, estimator, key)[1].shape[1]))

"""`estimate_greeks`: the Greeks with their errors."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.core.meshes import on_any_mesh
from jaxsir.core.types import NumpyOrJaxArray, RealLike
from jaxsir.methods.base import CheckedResult, Estimate, Method
from jaxsir.methods.choice import choose, default_method
from jaxsir.methods.monte_carlo.method import ErrorBatch, MonteCarlo
from jaxsir.models import as_model
from jaxsir.models.base import Model
from jaxsir.pricing.greeks import Greeks, greeks_program_for, warn_if_singular
from jaxsir.pricing.padding import call_padded
from jaxsir.pricing.prices import estimate_program, run

Figures = TypeVar("Figures")

_BATCHES = 32
_ROUNDING = 1e-13  # the relative rounding error of a Greek, in a method that is not exact


def estimate_greeks(
    model: Model | RealLike, contract: Contract, method: Method | None = None, sensitivities: bool = True
) -> Estimate:
    """Return the price and the Greeks of a contract, together with an estimate of the numerical error of each.

    Under `MonteCarlo` an error is the standard error, combined in quadrature with the bias of any finite difference. It
    does not include the bias of the time steps. Under the other methods it is the change at another resolution, and
    for an approximation the distance from the method that converges.

    Args:
        model: an equity model, a rate model, or a number for a constant rate.
        contract: what to price.
        method: how to price. The default is the fastest deterministic method that converges.
        sensitivities: whether to differentiate in every field of the model too.

    Returns:
        An `Estimate` whose `.value` and `.error` are both `Greeks`. The value is what `greeks` returns.

    Examples:
        >>> import jax
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> digital = js.Digital(strike=100.0, expiry=1.0)
        >>> method = js.MonteCarlo(paths=100_000, key=jax.random.key(0))
        >>> value, error = js.estimate_greeks(model, digital, method, sensitivities=False)
        >>> print(f"{value.delta:.3f} +/- {error.delta:.4f}")
        0.019 +/- 0.0002
    """
    value = run(greeks_program_for(sensitivities), model, contract, method, derivatives=1)
    if sensitivities:
        warn_if_singular(model)
    model = as_model(model)
    chosen, contract = choose(model, contract, method), contract.as_read_now(model)
    arguments = (model, contract, chosen)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
        arguments = lax.stop_gradient(arguments)
    price = call_padded(estimate_program, *arguments).result  # a grid may find it by another solve than the Greeks' one
    error = _errors(*arguments, value, sensitivities)._replace(price=price.error + abs(price.value - value.price))
    # A figure that is NaN, as an unreliable one is under `jit`, must not have a small error.
    return Estimate(value, lax.stop_gradient(jax.tree.map(lambda e, x: e + 0 * x, error, value)))


def _errors(model: Model, contract: Contract, method: Method, value: Greeks, sensitivities: bool) -> Greeks:
    """Return the numerical errors of the Greeks in `value`, which `method` has computed."""

    def by(other: Method) -> Greeks:
        return call_padded(greeks_program_for(sensitivities), model, contract, other).result

    if isinstance(method, MonteCarlo):
        return call_padded(functools.partial(_simulated_errors, sensitivities), model, contract, method).result
    return deterministic_errors(by, value, model, contract, method)


def deterministic_errors(
    by: Callable[[Method], Figures], value: Figures, model: Model, contract: Contract, method: Method
) -> Figures:
    """Return the errors of a tree of figures, which `by` computes with any method and `value` holds for this one."""
    if not method.converges:
        if (exact := default_method(model, contract)) is None:
            raise ValueError(
                f"The error of {type(method).__name__} is unknown, since no deterministic method converges for "
                f"{contract.label} under {model.label}. Use MonteCarlo(paths=..., key=...)."
            )
        converged = by(exact)
        own = deterministic_errors(by, converged, model, contract, exact)
        return jax.tree.map(lambda x, y, error: abs(x - y) + error, value, converged, own)
    error = jax.tree.map(jnp.zeros_like, value)
    for other, multiple in method.comparisons():
        covering = functools.partial(_covering, multiple)
        error = jax.tree.map(covering, error, value, by(other))
    return error


def _covering(multiple: float, error: Array, value: Array, other: Array) -> Array:
    """Return the larger of `error` and a multiple of the distance from `value` to `other`, plus rounding."""
    return jnp.maximum(error, multiple * abs(value - other) + _ROUNDING * abs(value))


@functools.partial(program, fixed=1)
@on_any_mesh
def _simulated_errors(sensitivities: bool, model: Model, contract: Contract, method: MonteCarlo) -> CheckedResult:
    """Return the errors of the Greeks from small batches of paths, as `error_from_batches` takes them."""

    def one(inputs: tuple[Array, Array]) -> Greeks:
        batch = ErrorBatch.of(method, _BATCHES, *inputs)
        return greeks_program_for(sensitivities)(model, contract, batch).result

    keys = jax.random.split(jax.random.fold_in(method.key, 2**31 + 1), _BATCHES)
    share = ErrorBatch.of(method, _BATCHES, method.key, 1.0).paths / method.paths
    results = lax.map(one, (jnp.concatenate([keys, keys]), jnp.repeat(jnp.array([1.0, 2.0]), _BATCHES)))
    return CheckedResult(jax.tree.map(functools.partial(error_from_batches, share), results))


def error_from_batches(share: float, results: NumpyOrJaxArray) -> Array:
    """Return the error of a whole simulation from batches that each have `share` of its paths.

    The first axis of `results` holds the batches with the usual differences, and then the same ones with twice as wide
    differences. A central difference has a bias of second order, so that of the usual one is a third of the change.
    """
    usual, wide = results.reshape(2, -1, *results.shape[1:])
    biases = (wide - usual) / 3
    squared_bias = jnp.maximum(biases.mean(0) ** 2 - biases.var(0, ddof=1) / len(usual), 0.0)
    rounding = 10 * jnp.finfo(usual.dtype).eps * usual.mean(0)
    return jnp.sqrt(share * usual.var(0, ddof=1) + squared_bias + rounding**2)

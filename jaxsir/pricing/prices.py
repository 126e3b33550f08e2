"""`price` and `estimate`: the one function that joins a model, a contract and a method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.core.caller import warn_caller
from jaxsir.core.checks import common_shape, is_traced, nan_unless
from jaxsir.core.meshes import on_any_mesh
from jaxsir.core.types import RealLike
from jaxsir.methods.base import CheckedResult, Estimate, Method
from jaxsir.methods.choice import check_types, choose, estimate_with
from jaxsir.models import as_model
from jaxsir.models.base import Model
from jaxsir.numerics.derivatives import on_derivative
from jaxsir.pricing.padding import call_padded


def price(model: Model | RealLike, contract: Contract, method: Method | None = None) -> Array:
    """Today's value of `contract` under `model`.

    The function is compiled once per shape, and books of similar lengths share a shape. It works under `jit`, `grad`
    and `vmap`. A traced value outside its domain gives NaN. A price that the method cannot vouch for comes with a
    warning. Under `jit` or `vmap`, where nothing can warn, it is NaN.

    Args:
        model: an equity model, a rate model, or a number for a constant rate.
        contract: what to price.
        method: how to price. The default is the fastest deterministic method that converges.

    Returns:
        Prices in the shape to which the fields of model and contract broadcast. They are in the currency of the spot,
        or per unit of notional for a contract on rates.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(js.price(model, js.European(strike=[90.0, 100.0], expiry=1.0)).round(4))
        [16.6994 10.4506]
    """
    return run(price_program, model, contract, method)


def estimate(model: Model | RealLike, contract: Contract, method: Method | None = None) -> Estimate:
    """Return the price of `contract` under `model`, together with the size of the method's numerical error.

    Args:
        model: an equity model, a rate model, or a number for a constant rate.
        contract: what to price.
        method: how to price. The default is the fastest deterministic method that converges.

    Returns:
        An `Estimate`, whose `.value` and `.error` have the units and the shape of the prices.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> put = js.American(strike=100.0, expiry=1.0, call=False)
        >>> result = js.estimate(model, put)
        >>> print(f"{result.value:.4f}", result.error < 1e-3)
        6.0904 True
    """
    return run(estimate_program, model, contract, method)


def run(
    compiled: Callable[..., CheckedResult],
    model: Model | RealLike,
    contract: Contract,
    method: Method | None,
    derivatives: int = 0,
) -> PyTree:
    """Call a compiled verb and return its result, with a warning of prices that are unreliable or not finite.

    The prices are the result or its first field. Where nothing can warn, under `jit` or `vmap`, unreliable ones become
    NaN. The verb chooses the method while it is traced, so that later calls do not pay for the choice.

    Args:
        derivatives: the order of the derivatives in the model's parameters that the verb itself takes.
    """
    model = as_model(model)
    check_types(contract, method)
    if is_traced((model, contract)):
        limited = choose(model, contract, method).without_second_derivatives(model, contract)
        if limited is not None:
            on_derivative(2 - derivatives, _warn_of_second_derivatives, limited)
    result, unreliable = call_padded(compiled, model, contract.as_read_now(model), method)
    if isinstance(unreliable, jax.core.Tracer):
        return _nan_where(unreliable, result)
    warn_of_failures(CheckedResult(result, unreliable), model, contract, method)
    return result


def _warn_of_second_derivatives() -> None:
    """Warn that the second derivatives of a price with early exercise are NaN under this method."""
    warn_caller(
        "This method cannot give the second derivatives of a price with early exercise in the model's parameters or "
        "the expiry, so they are NaN. Take differences of first derivatives instead, over a bump such as two "
        "volatility points. Gamma and the first derivatives of delta are not affected.",
        RuntimeWarning,
    )


def warn_of_failures(checked: CheckedResult, model: Model, contract: Contract, method: Method | None) -> None:
    """Warn the caller of a verb of prices that are unreliable or not finite. They are the result or its first field."""
    result, unreliable = checked
    if unreliable is not None and (flags := np.asarray(unreliable)).any():
        warn_of_unreliable(int(flags.sum()), flags.size, choose(model, contract, method))
    value = result[0] if isinstance(result, tuple) else result
    if not isinstance(value, jax.core.Tracer) and not (finite := np.isfinite(np.asarray(value))).all():
        with jax.numpy_rank_promotion("allow"):
            valid = model.is_valid().all() and contract.is_valid().all()
        cause = (
            choose(model, contract, method).remedy
            if valid
            else "Some fields of the model or contract lie outside their domain or exceed max_periods."
        )
        message = f"{finite.size - finite.sum()} of {finite.size} prices are not finite. {cause}"
        warn_caller(message, RuntimeWarning)


def accuracy_message(count: int, total: int, method: Method) -> str:
    """Return the warning that `count` of `total` prices are unreliable, with the method's cause and remedy."""
    cause = method.accuracy_warning or method.remedy
    return f"{type(method).__name__} cannot vouch for {count} of {total} prices. {cause}"


def warn_of_unreliable(count: int, total: int, method: Method) -> None:
    """Warn that `count` of `total` prices are unreliable."""
    warn_caller(accuracy_message(count, total, method), RuntimeWarning)


def _nan_where(unreliable: Array, result: PyTree) -> PyTree:
    """Return the result with NaN at the unreliable prices. Each of its arrays starts with the axes of the prices."""

    def blank(x: Array) -> Array:
        return nan_unless(~unreliable.reshape(unreliable.shape + (1,) * (x.ndim - unreliable.ndim)), x)

    return jax.tree.map(blank, result)


def flags_of(checked: CheckedResult, prices: Array) -> Array | None:
    """Return the flags of unreliable prices in the prices' shape. Prices that are not finite have their own warning."""
    return None if checked.unreliable is None else checked.unreliable & jnp.isfinite(prices)


def guard(model: Model, contract: Contract) -> Array:
    """Return 1 where model and contract are valid and NaN elsewhere, in the full shape of their prices."""
    shapes = {type(model).__name__: model.shape, type(contract).__name__: contract.shape}
    ones = jnp.ones(common_shape(**shapes))
    return nan_unless(model.is_valid() & contract.is_valid(), ones)


def masked(mask: Array, value: Array) -> Array:
    """Return the value times the mask from `guard`. A `PathPayoff` or a sensitivity may add axes after the mask's."""
    return value * mask.reshape(mask.shape + (1,) * (value.ndim - mask.ndim))


def guarded_price(model: Model, contract: Contract, method: Method | None) -> Array:
    """Return the price without the cost of checking it, for a search whose result is checked afterwards."""
    method = choose(model, contract, method)
    # Fields broadcast against each other by contract, whatever JAX is set to allow in the user's own code.
    with jax.numpy_rank_promotion("allow"):
        return masked(guard(model, contract), method.price(model, contract))


def checked_price(model: Model, contract: Contract, method: Method | None) -> CheckedResult:
    """Return the prices, which are NaN for invalid inputs, with flags on the unreliable ones."""
    method = choose(model, contract, method)
    with jax.numpy_rank_promotion("allow"):
        mask, checked = guard(model, contract), method.checked_price(model, contract)
        value = masked(mask, checked.result)
        return CheckedResult(value, flags_of(checked, value))


price_program = program(on_any_mesh(checked_price))
"""The compiled program of `price`, for a caller that reports unreliable prices itself."""


@program
@on_any_mesh
def estimate_program(model: Model, contract: Contract, method: Method | None) -> CheckedResult:
    """Return the prices and their errors as an `Estimate`, with flags on the unreliable ones. It is compiled."""
    method = choose(model, contract, method)
    with jax.numpy_rank_promotion("allow"):
        mask, checked = guard(model, contract), estimate_with(method, model, contract)
        result = Estimate(*(masked(mask, x) for x in checked.result))
        return CheckedResult(result, flags_of(checked, result.value))

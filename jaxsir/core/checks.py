"""Convert arguments to arrays and check their domains.

A concrete bad value raises an error that names it. A traced one cannot, so it turns the result into NaN.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxsir.core.types import NumpyOrJaxArray, Real, RealLike


class Domain(NamedTuple):
    """The values that a field may take: a test, and the advice that ends the error message when the test fails.

    `holds` uses operators only, so that it works on NumPy arrays and on tracers alike.
    """

    holds: Callable[..., NumpyOrJaxArray]
    remedy: str


FINITE = Domain(lambda x: abs(x) < np.inf, "it must be a finite number")
NONNEGATIVE = Domain(lambda x: (x >= 0) & (x < np.inf), "it must be finite, and zero or more")
POSITIVE = Domain(lambda x: (x > 0) & (x < np.inf), "it must be finite and above zero")
CORRELATION = Domain(lambda x: abs(x) <= 1, "a correlation must lie between -1 and 1")
TIME = Domain(NONNEGATIVE.holds, "it must be a time in years from today, zero or more")


def _rising(times: Float[Array, "*batch nodes"]) -> Bool[Array, "*batch nodes"]:
    """Return whether each time is later than the one before it. The first time always passes."""
    node = np.broadcast_to(np.arange(times.shape[-1]), times.shape)
    previous = times[..., np.arange(times.shape[-1]) - 1]
    return (node == 0) | (times > previous)


RISING = Domain(_rising, "times must increase, so sort them and drop repeats")


def is_traced(tree: PyTree) -> bool:
    """Return whether any leaf of a pytree is a JAX tracer, whose value is therefore unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_real(value: object, name: str) -> Array:
    """Return `value` as a strongly typed float array, or raise an error that names the argument `name`.

    The strong type lets 1, 1.0 and an array all reuse one compiled program.
    """
    if isinstance(value, jax.Array) and value.dtype == jnp.result_type(float) and not jax.typeof(value).weak_type:
        return value  # even a conversion that changes nothing takes a gradient off the caller's mesh
    if isinstance(value, jax.Array) or (isinstance(value, list | tuple) and is_traced(value)):
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(value)
            if not jnp.iscomplexobj(array):
                return jnp.asarray(array, dtype=float)
    else:
        try:
            host = np.asarray(value)
            if host.dtype.kind in "iuf" or (host.dtype.kind == "O" and None not in host):
                return _frozen(host.astype(np.float64))
        except (TypeError, ValueError):
            pass
    raise ValueError(f"{name} is {_brief(value)}: it must be a real number or an array of real numbers.")


def as_nodes(value: object, name: str) -> Float[Array, "*batch nodes"]:
    """Return `value` as a float array, or raise an error unless its last axis holds at least one node."""
    nodes = as_real(value, name)
    if nodes.ndim == 0 or nodes.shape[-1] == 0:
        raise ValueError(f"{name} must list at least one node, as in [1.0].")
    return nodes


def as_flag(value: object, name: str) -> Array:
    """Return `value` as a boolean array of the same shape, or raise an error that names the argument `name`."""
    flag = value if isinstance(value, jax.Array) else _frozen(np.array(value))
    if flag.dtype != bool and flag.size:
        raise ValueError(f"{name} is {_brief(value)}: it must be True, False or an array of them.")
    return flag


def _frozen(array: np.ndarray) -> Array:
    """Make a NumPy array read-only, and return it typed as a JAX array. It stays on the host, to save a transfer."""
    array.flags.writeable = False
    return cast(Array, array)


def _brief(value: object) -> str:
    """Return the `repr` of a value on one line of at most 60 characters, for an error message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."


def require(domain: Domain, **values: RealLike) -> None:
    """Raise if the values are concrete and leave the domain, naming the first offending element."""
    if is_traced(values):
        return
    arrays = np.broadcast_arrays(*(np.asarray(value) for value in values.values()))
    good = np.asarray(domain.holds(*arrays))
    if not good.all():
        at = np.unravel_index(np.argmin(good), good.shape)
        index = str([int(i) for i in at]) if at else ""
        named = " and ".join(f"{name}{index} is {x[at]}" for name, x in zip(values, arrays, strict=True))
        raise ValueError(f"{named}: {domain.remedy}.")


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape to which the named shapes broadcast, or raise an error that lists them."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"These shapes do not broadcast: {listed}. Give them equal lengths, or add an axis "
            "(x[:, None]) to get every combination."
        ) from None


def nan_unless(valid: Array | bool, value: Real) -> Array:
    """Return `value` where `valid` is true, and NaN elsewhere. The arguments broadcast.

    The NaN enters by a product, so that the derivatives are NaN as well.
    """
    return value * jnp.where(valid, 1.0, jnp.nan)

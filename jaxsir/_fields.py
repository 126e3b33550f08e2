"""Immutable pytrees whose fields declare their own domain.

One declaration serves three purposes: a concrete bad value raises at construction, a traced bad value turns
the result into NaN, and calibration learns which fields it may move and how far.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Real: TypeAlias = Any
"""A number, a sequence of numbers or an array. Fields store it as a floating-point array."""


class Domain(NamedTuple):
    """`holds` uses operators only, so that it works on NumPy arrays and on tracers alike."""

    holds: Callable[..., Any]
    remedy: str


FINITE = Domain(lambda x: abs(x) < np.inf, "it must be a finite number")
NONNEGATIVE = Domain(lambda x: (x >= 0) & (x < np.inf), "it must be finite, and zero or more")
POSITIVE = Domain(lambda x: (x > 0) & (x < np.inf), "it must be finite and above zero")
CORRELATION = Domain(lambda x: abs(x) <= 1, "a correlation must lie between -1 and 1")
TIME = Domain(NONNEGATIVE.holds, "it must be a time in years from today, zero or more")


def _rising(times: Any) -> Any:
    node = np.broadcast_to(np.arange(times.shape[-1]), times.shape)
    return (node == 0) | (times > times[..., np.arange(times.shape[-1]) - 1])


RISING = Domain(_rising, "times must increase, so sort them and drop repeats")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_real(value: Real, name: str) -> Real:
    """A strongly typed float array, so that 1, 1.0 and an array all reuse one compiled program."""
    if isinstance(value, jax.Array | list | tuple) and (isinstance(value, jax.Array) or is_traced(value)):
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


def as_nodes(value: Any, name: str) -> Real:
    nodes = as_real(value, name)
    if nodes.ndim == 0 or nodes.shape[-1] == 0:
        raise ValueError(f"{name} must list at least one node, as in [1.0].")
    return nodes


def as_flag(value: Any, name: str) -> Any:
    flag = value if isinstance(value, jax.Array) else _frozen(np.array(value))
    if flag.dtype != bool and flag.size:
        raise ValueError(f"{name} is {_brief(value)}: it must be True, False or an array of them.")
    return flag


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."


def require(domain: Domain, **values: Real) -> None:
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
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"These shapes do not broadcast: {listed}. Give them equal lengths, or add an axis "
            "(x[:, None]) to get every combination."
        ) from None


def parameter(
    domain: Domain | None,
    *,
    default: Any = dataclasses.MISSING,
    convert: Callable[[Any, str], Any] = as_real,
    bounds: tuple[float, float] | None = None,
    curve_only: bool = False,
) -> Any:
    """Declare a keyword-only field of a `Checked` class.

    Args:
        domain: the values it may take.
        convert: turns the argument into what is stored; it gets the field's name for its errors.
        bounds: the default range of a calibration. A field without bounds is never fitted.
        curve_only: the field moves today's curve and nothing else, so a fit to a given curve skips it.
    """
    metadata = {"domain": domain, "convert": convert, "bounds": bounds, "curve_only": curve_only}
    return eqx.field(default=default, kw_only=True, metadata=metadata)


class Checked(eqx.Module):
    """Base of models and contracts: converts, checks and shows the fields declared with `parameter`."""

    joint_domains: ClassVar[dict[tuple[str, ...], Domain]] = {}
    """Conditions that tie several fields together, by the names of those fields."""

    node_axes: ClassVar[int] = 0
    """How many trailing axes of each field describe one object and so do not broadcast."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "convert" in field.metadata and not (value is None and field.default is None):
                setattr(self, field.name, field.metadata["convert"](value, self._label(field.name)))

    def __check_init__(self) -> None:
        _ = self.shape
        for domain, values in self._conditions():
            require(domain, **{self._label(name): value for name, value in values.items()})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape to which all fields broadcast."""
        shapes = {}
        for name, value in self.items():
            if isinstance(value, Checked):
                shapes[self._label(name)] = value.shape
            elif eqx.is_array_like(value):
                shapes[self._label(name)] = np.shape(value)[: max(np.ndim(value) - self.node_axes, 0)]
        return common_shape(**shapes)

    def items(self) -> Iterator[tuple[str, Any]]:
        fields = (field for field in dataclasses.fields(self) if not field.metadata.get("static"))
        return ((field.name, getattr(self, field.name)) for field in fields)

    def replace(self, **changes: Any) -> Any:
        """A checked copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def is_valid(self) -> Array:
        """Where every field, nested ones included, lies in its domain."""
        nodes = tuple(range(-self.node_axes, 0))
        flags = [jnp.all(domain.holds(*values.values()), axis=nodes) for domain, values in self._conditions()]
        flags += [value.is_valid() for _, value in self.items() if isinstance(value, Checked)]
        return functools.reduce(jnp.logical_and, flags, jnp.array(True))

    def _conditions(self) -> Iterator[tuple[Domain, dict[str, Any]]]:
        single = {(field.name,): field.metadata.get("domain") for field in dataclasses.fields(self)}
        for names, domain in [*single.items(), *self.joint_domains.items()]:
            values = {name: getattr(self, name) for name in names}
            if domain and not any(v is None or isinstance(v, Checked) for v in values.values()):
                yield domain, values

    @classmethod
    def _label(cls, name: str) -> str:
        return f"{cls.__name__}.{name}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={_show(x)}' for name, x in self.items())})"


def map_fields(function: Callable[[Any, int], Any], tree: Any, node_axes: int = 0) -> Any:
    """The tree with `function(field, node_axes)` in place of each array."""
    if isinstance(tree, Checked):
        return jax.tree.map(lambda x: map_fields(function, x, tree.node_axes), tree, is_leaf=lambda x: x is not tree)
    return None if tree is None else function(tree, node_axes)


def _show(value: Any) -> str:
    if not eqx.is_array(value) or is_traced(value):
        return repr(value)
    text = np.array2string(np.asarray(value), separator=", ", threshold=8, formatter={"float": "{:.8g}".format})
    return " ".join(text.split())


def nan_unless(valid: Array | bool, value: Real) -> Array:
    """`value` where valid and NaN elsewhere. It multiplies, so that the derivatives are NaN as well."""
    return value * jnp.where(valid, 1.0, jnp.nan)

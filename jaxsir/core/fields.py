"""Immutable pytrees whose fields declare their own domain.

One declaration serves three purposes: a concrete bad value raises at construction, a traced bad value turns
the result into NaN, and calibration learns which fields it may move and how far.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self, cast, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.core.types import Real, RealLike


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


def as_real(value: object, name: str) -> Array:
    """A strongly typed float array, so that 1, 1.0 and an array all reuse one compiled program."""
    if isinstance(value, jax.Array) and value.dtype == jnp.result_type(float) and not jax.typeof(value).weak_type:
        return value  # even an idle conversion takes a gradient off the caller's mesh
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


def as_nodes(value: object, name: str) -> Array:
    nodes = as_real(value, name)
    if nodes.ndim == 0 or nodes.shape[-1] == 0:
        raise ValueError(f"{name} must list at least one node, as in [1.0].")
    return nodes


def as_flag(value: object, name: str) -> Array:
    flag = value if isinstance(value, jax.Array) else _frozen(np.array(value))
    if flag.dtype != bool and flag.size:
        raise ValueError(f"{name} is {_brief(value)}: it must be True, False or an array of them.")
    return flag


def _frozen(array: np.ndarray) -> Array:
    """It stays on the host, which costs no transfer, and stands for an immutable JAX array."""
    array.flags.writeable = False
    return cast(Array, array)


def _brief(value: object) -> str:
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
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"These shapes do not broadcast: {listed}. Give them equal lengths, or add an axis "
            "(x[:, None]) to get every combination."
        ) from None


class Feature(NamedTuple):
    """Names the simpler model inside a model: the one in which the fields of this feature are switched off."""

    name: str
    off: float | Mapping[str, float]
    """The field's value there. For a nested part, the values of those of its fields that switch it off."""
    switch: bool = True
    """False for a field that is switched off with the others, but makes no simpler model by itself."""
    needs: str | None = None
    """A feature of the same model without which this one has no effect."""
    nested: bool = False
    """It counts only where the model is a part of another."""
    tries: tuple[float, ...] = ()
    """If given, the feature is added after all others, from each of these values."""


class FieldDeclaration(NamedTuple):
    """All that generic code knows about a field."""

    domain: Domain | None = None
    convert: Callable[[Any, str], Any] | None = None
    """Turns the argument into what is stored. It gets the field's name for its errors."""
    node_axes: int = 0
    """How many trailing axes describe one object, and so do not broadcast."""
    in_distribution: bool = True
    """False if the stock over its forward does not depend on it, so that a batch may share work across it."""
    is_part: bool = False
    """It holds a nested part, or None. An absent part is neither shown nor saved."""
    bounds: tuple[float, float] | None = None
    """The default range of a calibration. A field without bounds is never fitted."""
    bounds_on_rates: tuple[float, float] | None = None
    """In place of `bounds`, where a shifted rate model is fitted by itself."""
    scale: float = 0.01
    """The least magnitude against which a change in it is judged large or small."""
    guess: Any = None
    """A start for a fit: a number, or a function of an `Outline`. For a part, it gives a mapping of its fields."""
    second_guess: float | None = None
    """A start in another valley, which the search tries with the second guesses of all other fields."""
    feature: Feature | None = None
    role: str | None = None
    """The field that does its job in a simpler model. A search tries the same values for both."""
    curve_only: bool = False
    """It moves today's curve and nothing else, so a fit to a given curve skips it."""
    term_structure: bool = False
    """It shows in how prices change with the expiry, and so needs one more expiry to be identified."""
    circle: str | None = None
    """Another field whose square and its own add up to 1 at most."""
    rests_at: float | None = None
    """A fit pulls its logarithm weakly toward that of this value."""


def parameter(
    domain: Domain | None,
    *,
    default: Any = dataclasses.MISSING,
    convert: Callable[[Any, str], Any] = as_real,
    **declared: Any,
) -> Any:
    """Declare a keyword-only field of a `Checked` class. The arguments are those of `FieldDeclaration`."""
    return eqx.field(
        default=default, kw_only=True, metadata={"declared": FieldDeclaration(domain, convert, **declared)}
    )


def declaration(field: dataclasses.Field[Any]) -> FieldDeclaration:
    return field.metadata.get("declared", FieldDeclaration())


@dataclass_transform(kw_only_default=True, field_specifiers=(parameter, eqx.field))
class Checked(eqx.Module):
    """Base of models and contracts: converts, checks and shows the fields declared with `parameter`."""

    joint_domains: ClassVar[dict[tuple[str, ...], Domain]] = {}
    """Conditions that tie several fields together, by the names of those fields."""

    # Equinox makes a new pytree of every method that is looked up, which is most of the time spent on checks.
    __getattribute__ = object.__getattribute__

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, declared, label = getattr(self, field.name), declaration(field), self._label(field.name)
            if declared.convert and not (value is None and field.default is None):
                setattr(self, field.name, value := declared.convert(value, label))
                if declared.node_axes and (value.ndim < declared.node_axes or value.shape[-1] == 0):
                    raise ValueError(f"{label} must list at least one node, as in [1.0].")

    def __check_init__(self) -> None:
        _ = self.shape
        for domain, values in self._conditions():
            require(domain, **{self._label(name): value for name, value in values.items()})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape to which all fields broadcast."""
        return common_shape(**{self._label(name): self.shape_of(name) for name, _ in self.items()})

    def shape_of(self, name: str) -> tuple[int, ...]:
        """The shape of the batch in one field."""
        value = getattr(self, name)
        if isinstance(value, Checked):
            return value.shape
        if isinstance(value, tuple) and all(isinstance(part, Checked) for part in value):
            return common_shape(**{f"{self._label(name)}[{i}]": part.shape for i, part in enumerate(value)})
        if not eqx.is_array_like(value):
            return ()
        return np.shape(value)[: max(np.ndim(value) - self.declared(name).node_axes, 0)]

    @classmethod
    def declared(cls, name: str) -> FieldDeclaration:
        return declaration(cls.__dataclass_fields__[name])

    def items(self) -> Iterator[tuple[str, Any]]:
        """The fields that are neither static nor an absent part."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not field.metadata.get("static") and not (value is None and declaration(field).is_part):
                yield field.name, value

    def children(self) -> Iterator[Any]:
        """Yield the `Checked` objects that the fields hold, directly or in a tuple."""
        for _, value in self.items():
            yield from (x for x in (value if isinstance(value, tuple) else [value]) if isinstance(x, Checked))

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def is_valid(self) -> Array:
        """Where every field, nested ones included, lies in its domain."""
        flags = [child.is_valid() for child in self.children()]
        for domain, values in self._conditions():
            nodes = max(self.declared(name).node_axes for name in values)
            flags.append(jnp.all(domain.holds(*values.values()), axis=tuple(range(-nodes, 0))))
        return functools.reduce(jnp.logical_and, flags, jnp.array(True))

    def user_formulas(self, x: Array) -> Any:
        """Evaluate, at the scalar `x`, the methods that a user's subclass supplies. It is called on a single object.

        A compiled program is used again only while these give the same operations and numbers.
        """
        return None

    def _conditions(self) -> Iterator[tuple[Domain, dict[str, Any]]]:
        single = {(field.name,): declaration(field).domain for field in dataclasses.fields(self)}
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
    """Any pytree with `function(array, node_axes)` in place of each array."""

    def child(path: Any, value: object) -> Any:
        if not path:
            return function(value, node_axes)
        return map_fields(function, value, tree.declared(path[0].name).node_axes if isinstance(tree, Checked) else 0)

    return jax.tree.map_with_path(child, tree, is_leaf=lambda x: x is not tree)


def _show(value: object) -> str:
    if not eqx.is_array(value) or is_traced(value):
        return repr(value)
    text = np.array2string(np.asarray(value), separator=", ", threshold=8, formatter={"float": "{:.8g}".format})
    return " ".join(text.split())


def nan_unless(valid: Array | bool, value: Real) -> Array:
    """`value` where valid and NaN elsewhere. It multiplies, so that the derivatives are NaN as well."""
    return value * jnp.where(valid, 1.0, jnp.nan)

"""Immutable pytrees whose fields declare their own domain.

One declaration serves three purposes: a concrete bad value raises at construction, a traced bad value turns
the result into NaN, and calibration learns which fields it may move and how far.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxsir.core.checks import Domain, as_real, common_shape, is_traced, require
from jaxsir.core.types import NumpyOrJaxArray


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
    """The feature counts only where the model is a part of another."""
    tries: tuple[float, ...] = ()
    """If given, the feature is added after all others, from each of these values."""


class FieldDeclaration(NamedTuple):
    """All that generic code, such as validation and calibration, knows about one field of a `Checked` class."""

    domain: Domain | None = None
    convert: Callable[[object, str], Any] | None = None
    """The function that turns the argument into the stored value. It also gets the field's name, for its errors."""
    node_axes: int = 0
    """The number of trailing axes that describe one object, such as a curve's nodes, and so do not broadcast."""
    in_distribution: bool = True
    """Whether the distribution of the stock over its forward depends on the field. If not, a batch may share work."""
    is_part: bool = False
    """Whether the field holds a nested part, or None. An absent part is neither shown nor saved."""
    bounds: tuple[float, float] | None = None
    """The default range of a calibration. A field without bounds is never fitted."""
    bounds_on_rates: tuple[float, float] | None = None
    """The range that replaces `bounds` when a shifted rate model is fitted by itself."""
    scale: float = 0.01
    """The smallest magnitude against which a change in the field counts as large or small."""
    guess: Any = None
    """The start of a fit: a number, or a function of a `MarketSummary`. For a part, it gives a mapping of fields."""
    second_guess: float | None = None
    """A start near another local minimum, which the search tries with those of the other fields of its `valley`."""
    valley: str = ""
    """A name that the fields of one model share if their second guesses go together."""
    feature: Feature | None = None
    role: str | None = None
    """The name of the field that does the same job in a simpler model. A search tries the same values for both."""
    curve_only: bool = False
    """Whether the field moves today's curve and nothing else, so that a fit to a given curve skips it."""
    term_structure: bool = False
    """Whether the field shows in how prices change with the expiry, and so needs one more expiry to be identified."""
    circle: str | None = None
    """The name of another field, such that the squares of the two add up to 1 at most."""
    prior_value: float | None = None
    """A prior value. A fit pulls the logarithm of the field weakly toward the logarithm of this value."""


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


def declaration(field: dataclasses.Field[object]) -> FieldDeclaration:
    """Return what `parameter` declared about a dataclass field, or the defaults if the field is a plain one."""
    return field.metadata.get("declared", FieldDeclaration())


@dataclass_transform(kw_only_default=True, field_specifiers=(parameter, eqx.field))
class Checked(eqx.Module):
    """Base of models and contracts, which converts, checks and shows the fields declared with `parameter`."""

    joint_domains: ClassVar[dict[tuple[str, ...], Domain]] = {}
    """Conditions that tie several fields together, by the names of those fields."""

    # Equinox makes a new pytree of every method that is looked up, which is most of the time spent on checks.
    __getattribute__ = object.__getattribute__

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, declared, label = getattr(self, field.name), declaration(field), self._label(field.name)
            is_left_out = value is None and field.default is None
            if declared.convert and not is_left_out:
                value = declared.convert(value, label)
                setattr(self, field.name, value)
                if declared.node_axes and (value.ndim < declared.node_axes or value.shape[-1] == 0):
                    raise ValueError(f"{label} must list at least one node, as in [1.0].")

    def __check_init__(self) -> None:
        _ = self.shape
        for domain, values in self._conditions():
            require(domain, **{self._label(name): value for name, value in values.items()})

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the batch shape, to which all fields broadcast once their node axes are left out."""
        return common_shape(**{self._label(name): self.shape_of(name) for name, _ in self.items()})

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Return the batch shape of one field, which is its shape without any node axes."""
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
        """Return the declaration of the field called `name`."""
        return declaration(cls.__dataclass_fields__[name])

    def items(self) -> Iterator[tuple[str, Any]]:
        """Yield the name and the value of each field, except for static fields and absent parts."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not field.metadata.get("static") and not (value is None and declaration(field).is_part):
                yield field.name, value

    def children(self) -> Iterator[Any]:
        """Yield the `Checked` objects that the fields hold, directly or in a tuple."""
        for _, value in self.items():
            members = value if isinstance(value, tuple) else (value,)
            yield from (member for member in members if isinstance(member, Checked))

    def replace(self, **changes: object) -> Self:
        """Return a copy with some fields changed, which is checked like a new object."""
        return dataclasses.replace(self, **changes)

    def is_valid(self) -> Bool[Array, "*batch"]:
        """Return, for each member of the batch, whether all its fields lie in their domains, nested ones included."""
        flags = [child.is_valid() for child in self.children()]
        for domain, values in self._conditions():
            nodes = max(self.declared(name).node_axes for name in values)
            flags.append(jnp.all(domain.holds(*values.values()), axis=tuple(range(-nodes, 0))))
        return functools.reduce(jnp.logical_and, flags, jnp.array(True))

    def user_formulas(self, x: Float[Array, ""]) -> PyTree:
        """Evaluate, at the scalar `x`, the methods that a user's subclass supplies. `self` has no batch axes.

        A compiled program is used again only while those methods give the same operations and numbers.
        """
        return None

    def _conditions(self) -> Iterator[tuple[Domain, dict[str, Array]]]:
        """Yield each domain that must hold, and the values to which it applies, by field name.

        A domain is skipped if one of its fields is None or a nested part.
        """
        single = {(field.name,): declaration(field).domain for field in dataclasses.fields(self)}
        for names, domain in [*single.items(), *self.joint_domains.items()]:
            values = {name: getattr(self, name) for name in names}
            if domain and not any(v is None or isinstance(v, Checked) for v in values.values()):
                yield domain, values

    @classmethod
    def _label(cls, name: str) -> str:
        """Return the name of a field as error messages give it, such as "Heston.kappa"."""
        return f"{cls.__name__}.{name}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={_show(x)}' for name, x in self.items())})"


def map_fields(function: Callable[[NumpyOrJaxArray, int], object], tree: PyTree, node_axes: int = 0) -> PyTree:
    """Return a copy of a pytree with `function(array, node_axes)` in place of each array.

    For an array in a field of a `Checked` object, `node_axes` is the number that the field declares.
    """

    def child(path: jax.tree_util.KeyPath, value: object) -> PyTree:
        if not path:  # the tree is itself one array
            return function(value, node_axes)
        declared_axes = tree.declared(path[0].name).node_axes if isinstance(tree, Checked) else 0
        return map_fields(function, value, declared_axes)

    return jax.tree.map_with_path(child, tree, is_leaf=lambda x: x is not tree)


def _show(value: object) -> str:
    """Return the text of a field's value for a `repr`. A concrete array is abridged to one line."""
    if not eqx.is_array(value) or is_traced(value):
        return repr(value)
    text = np.array2string(np.asarray(value), separator=", ", threshold=8, formatter={"float": "{:.8g}".format})
    return " ".join(text.split())

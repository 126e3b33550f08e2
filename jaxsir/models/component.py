"""The base of models and of their nested parts, and what a subclass may change in them."""

import dataclasses
import enum
from collections.abc import Iterator
from typing import ClassVar, Self

import numpy as np

from jaxsir.core.checks import FINITE, as_real, require
from jaxsir.core.fields import Checked, declaration, parameter
from jaxsir.core.types import FieldSpecifier


class Part(enum.StrEnum):
    """A feature that a model can have beyond one plain diffusion for the stock and a known rate model.

    A method lists the parts that it represents, and refuses all others. So a new part starts out refused everywhere.
    """

    JUMPS = "jumps"
    SECOND_FACTOR = "a second variance factor"
    CLOCK = "a clock"
    SURFACE = "a local volatility"
    CASH_DIVIDENDS = "cash dividends"
    SEVERAL_ASSETS = "several assets"
    CUSTOM_TRANSFORM = "a user-defined characteristic function"
    CHANGED = "a subclass that changes one of its parts"


class Component(Checked):
    """Base of models and of their nested parts, such as jumps or a clock.

    Every subclass is registered as it is defined, so that saved files and the names of fits can refer to it.
    """

    defined: ClassVar[dict[tuple[str, str], type["Component"]]] = {}
    """Every subclass, by module and name. A class that is defined again, as in a notebook, replaces the old one."""

    formulas: ClassVar[tuple[str, ...]] = ()
    """The names of members that describe the same dynamics, so that overriding one leaves the others wrong."""

    has_many_nodes: ClassVar[bool] = False
    """Whether its fields hold so many numbers that derivatives in all of them must be taken in reverse mode."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        Component.defined[cls.__module__, cls.__name__] = cls

    def convert_plain_fields(self) -> None:
        """Convert each field that has only an annotation to a float array, and check that it is finite.

        A base class that users extend calls this from its `__post_init__`.
        """
        for name in (field.name for field in dataclasses.fields(self) if not field.metadata):
            setattr(self, name, as_real(getattr(self, name), self._label(name)))
            require(FINITE, **{self._label(name): getattr(self, name)})

    @classmethod
    def is_builtin(cls) -> bool:
        """Return whether the class belongs to this package, and not to a user."""
        return cls.__module__.startswith("jaxsir.")

    @classmethod
    def builtin_base(cls) -> type["Component"] | None:
        """Return the nearest built-in class that this class is or derives from, or None if that one is abstract."""
        bases = (base for base in cls.__mro__ if issubclass(base, Component) and base.is_builtin())
        nearest = next(bases)
        return None if getattr(nearest, "__abstractmethods__", None) else nearest

    @classmethod
    def changes(cls) -> set[str]:
        """Return the names of the `formulas` that a user's subclass overrides, and of the parameters that it adds.

        The set is empty unless the class derives from a concrete built-in class that lists `formulas`.
        """
        base = cls.builtin_base()
        if base is None or not cls.formulas:
            return set()
        parameters = {field.name for field in dataclasses.fields(cls) if declaration(field).convert}
        added = parameters - {field.name for field in dataclasses.fields(base)}
        replaced = {name for name in cls.formulas if getattr(cls, name) is not getattr(base, name)}
        return replaced | added

    def nested(self) -> Iterator["Component"]:
        """Yield every part inside this component, at any depth."""
        for child in self.children():
            yield child
            yield from child.nested()

    @property
    def distribution_shape(self) -> tuple[int, ...]:
        """Return the shape of the batch, leaving out the fields that only set today's spot or curves."""
        shapes = [
            value.distribution_shape if isinstance(value, Component) else self.shape_of(name)
            for name, value in self.items()
            if self.declared(name).in_distribution
        ]
        return np.broadcast_shapes(*shapes)

    @property
    def node_count(self) -> int:
        """Return the number of nodes in the longest of the component's own vector fields, or 0 if it has none."""
        return max((np.shape(x)[-1] for name, x in self.items() if self.declared(name).node_axes), default=0)

    def with_more_nodes(self, count: int) -> Self:
        """Return an equivalent component padded with `count` more nodes, or this one if it cannot be padded.

        Padding lets components of many lengths share one compiled program.
        """
        return self


def part(kind: type[Component], example: str, *, optional: bool = False, **declared: object) -> FieldSpecifier:
    """Declare a field that holds a nested part of the class `kind`. `example` shows one, for the error message."""

    def checked(value: object, name: str) -> Component:
        if not isinstance(value, kind):
            raise ValueError(f"{name} is of type {type(value).__name__}: it must be {example}.")
        return value

    return parameter(None, default=None if optional else dataclasses.MISSING, convert=checked, is_part=True, **declared)

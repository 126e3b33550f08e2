"""The types of numbers and flags, as the code holds them and as users may give them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array

Real: TypeAlias = Array | float
"""An operand: an array or a number. A NumPy array that is never written to counts as a JAX one."""
Flag: TypeAlias = Array | np.ndarray | bool
NumpyOrJaxArray: TypeAlias = Any
"""A NumPy or a JAX array, in code that takes either. Type checkers would reject their union at every JAX function."""
Tree = TypeVar("Tree")
"""A pytree of any structure, in a function that returns a pytree of the same type."""
FieldSpecifier: TypeAlias = Any
"""A `dataclasses.Field` in a class body. Type checkers must accept it as a value of whichever type the field has."""
MaybeNone: TypeAlias = Any
"""As in typeshed, `X | MaybeNone` may be None, but callers know from the model when it is and need not check."""

if TYPE_CHECKING:
    Stored = TypeVar("Stored")
    Given = TypeVar("Given")

    class SupportsArray(Protocol):
        """A NumPy array, or a column of a frame."""

        def __array__(self) -> np.ndarray: ...

    class Converted(Generic[Stored, Given]):
        """The type of a field that is given as one type and read as another."""

        def __get__(self, instance: object, owner: type | None = None) -> Stored: ...

        def __set__(self, instance: object, value: Given) -> None: ...

    RealLike: TypeAlias = Real | SupportsArray | Sequence[float] | Sequence[Sequence[float]]
    """What a user may pass for an operand."""
    FlagLike: TypeAlias = Flag | SupportsArray | Sequence[bool]

else:  # `help` spells out every alias, so at run time they are short, and a field has the type of its argument
    RealLike, FlagLike = Real, Array | bool

    class Converted:
        def __class_getitem__(cls, types: tuple[type, type]) -> type:
            return types[1]


RealField: TypeAlias = Converted[Array, RealLike]
FlagField: TypeAlias = Converted[Array, FlagLike]

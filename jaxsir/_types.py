"""The types of numbers and flags, as the code holds them and as users may give them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import numpy as np
from jax import Array

Real: TypeAlias = Array | float
"""An operand: an array or a number. A NumPy array that is never written to counts as a JAX one."""
RealLike: TypeAlias = Real | np.ndarray | Sequence[float] | Sequence[Sequence[float]]
"""What a user may pass for one."""
Flag: TypeAlias = Array | np.ndarray | bool
FlagLike: TypeAlias = Flag | Sequence[bool]

MaybeNone: TypeAlias = Any
"""As in typeshed, `X | MaybeNone` may be None, but callers know from the model when it is and need not check."""

Stored = TypeVar("Stored")
Given = TypeVar("Given")

if TYPE_CHECKING:

    class Converted(Generic[Stored, Given]):
        """The type of a field that is given as one type and read as another."""

        def __get__(self, instance: object, owner: type | None = None) -> Stored: ...

        def __set__(self, instance: object, value: Given) -> None: ...

else:

    class Converted:
        def __class_getitem__(cls, types: tuple[type, type]) -> type:
            """`help` shows the constructor, and so the type that it takes."""
            return types[1]


RealField: TypeAlias = Converted[Array, RealLike]
FlagField: TypeAlias = Converted[Array, FlagLike]

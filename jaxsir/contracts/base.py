"""The base class of all contracts."""

from typing import ClassVar, Self

import equinox as eqx

from jaxsir.core.fields import Checked
from jaxsir.core.types import Real
from jaxsir.models.base import Model


class Contract(Checked):
    """Base of the contracts. The fields broadcast against each other, so one object can hold a batch of contracts."""

    dates: ClassVar[tuple[str, ...]]
    """The names of the fields that are times from today, as opposed to lengths of time."""
    takes_several_assets: ClassVar[bool] = False
    """Whether a contract on a stock also has a meaning under a `MultiAsset`."""

    @property
    def label(self) -> str:
        """Return the contract's name with an article, such as "an American", for messages."""
        name = type(self).__name__
        return f"{'an' if name[0] in 'AIO' else 'a'} {name}"

    def as_read_now(self, model: Model) -> "Contract":
        """Return the contract in the form that is priced under `model`.

        Any function of the user's is traced here, with the values that its globals and closures have now.
        """
        return self

    def aged(self, elapsed: Real) -> Self:
        """Return the contract as it is after `elapsed` years, with all its dates that much nearer."""
        return eqx.tree_at(
            lambda contract: [getattr(contract, name) for name in self.dates],
            self,
            [getattr(self, name) - elapsed for name in self.dates],
        )

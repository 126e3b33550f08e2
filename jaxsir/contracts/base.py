"""What every contract offers."""

from typing import ClassVar, Self

import equinox as eqx

from jaxsir.core.fields import Checked
from jaxsir.core.types import Real
from jaxsir.models.base import Model


class Contract(Checked):
    dates: ClassVar[tuple[str, ...]]
    """The fields that are times from today, as opposed to lengths of time."""
    takes_several_assets: ClassVar[bool] = False
    """Whether a contract on a stock also has a meaning under a `MultiAsset`."""

    @property
    def label(self) -> str:
        """Its name with an article, for messages."""
        name = type(self).__name__
        return f"{'an' if name[0] in 'AIO' else 'a'} {name}"

    def as_read_now(self, model: Model) -> "Contract":
        """Return the contract as it is priced under `model`, with any function of the user's traced as it reads now."""
        return self

    def aged(self, elapsed: Real) -> Self:
        """The contract after `elapsed` years have passed."""
        return eqx.tree_at(
            lambda contract: [getattr(contract, name) for name in self.dates],
            self,
            [getattr(self, name) - elapsed for name in self.dates],
        )

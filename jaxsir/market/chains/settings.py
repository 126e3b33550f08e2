"""Collect the user's settings that hold for every day of a source."""

import dataclasses
from collections.abc import Mapping

from jaxsir.market.chains.dividends import Dividends
from jaxsir.market.chains.style import as_style
from jaxsir.market.rates.pillars import CurveDialect
from jaxsir.market.tables.companion import share
from jaxsir.market.tables.names import Chosen


@dataclasses.dataclass(frozen=True)
class ReaderSettings:
    """A reader's arguments. A `curve` or `dividend` that is a file is held as a `Companion`, to be read on each day."""

    columns: Chosen
    dayfirst: bool | None
    american: bool | None
    curve: object
    dividend: object

    @classmethod
    def of(
        cls,
        columns: Mapping[str, str] | None,
        dayfirst: bool | None,
        exercise: str | None,
        curve: object,
        dividend: object,
    ) -> "ReaderSettings":
        """Return the settings from a reader's arguments, with each column name assigned to the files that it is for."""
        rates = CurveDialect.vocabulary.meanings
        chosen, given = share(
            columns, dayfirst, curve=(curve, rates), dividend=(dividend, [*rates, *Dividends.vocabulary.meanings])
        )
        return cls(chosen, dayfirst, as_style(exercise), **given)

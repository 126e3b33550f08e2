"""The user's settings that hold for every day of a source."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxsir.market.chains.dividends import Dividends
from jaxsir.market.chains.style import as_style
from jaxsir.market.rates.pillars import CurveDialect
from jaxsir.market.tables.companion import share
from jaxsir.market.tables.names import Chosen


@dataclasses.dataclass(frozen=True)
class ReaderSettings:
    columns: Chosen
    dayfirst: bool | None
    american: bool | None
    curve: Any
    dividend: Any

    @classmethod
    def of(
        cls,
        columns: Mapping[str, str] | None,
        dayfirst: bool | None,
        exercise: str | None,
        curve: object,
        dividend: object,
    ) -> "ReaderSettings":
        """From the arguments of a reader."""
        rates = CurveDialect.vocabulary.meanings
        chosen, given = share(
            columns, dayfirst, curve=(curve, rates), dividend=(dividend, [*rates, *Dividends.vocabulary.meanings])
        )
        return cls(chosen, dayfirst, as_style(exercise), **given)

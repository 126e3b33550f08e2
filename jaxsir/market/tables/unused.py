"""Warnings about the columns that are not used, where they could change what the others mean."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import normalise
from jaxsir.market.tables.table import Table

_NOTHING = re.compile(r"(?i)0+(?:[.,]0*)?%?|false|no?|standard|regular")


class Caution(NamedTuple):
    """A column is named if both patterns are found, the second in one of its values."""

    why: str
    name: str = ""
    value: str = ""
    if_varies: bool = False
    """It matters only if its rows differ. Otherwise it matters unless it is all zero or false."""
    unless_named: str = "$^"


def warn_of_spare(table: Table, cautions: Sequence[Caution], log: ReadingLog) -> None:
    for header, values in table.spare.items():
        name = normalise(header)
        for caution in cautions:
            matters = len(values) > 1 if caution.if_varies else not all(map(_NOTHING.fullmatch, values))
            named = re.search(caution.name, name) and not re.search(caution.unless_named, name)
            if matters and named and any(re.search(caution.value, value) for value in values):
                log.warn(f"The column {described(header, values)} is not used, but {caution.why}")
                break


def described(header: str, values: Sequence[str]) -> str:
    return f"{header!r} ({', '.join(value[:24] for value in values[:3])}{', ...' * (len(values) > 3)})"

"""Warns about unused columns that could change what the other columns mean."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import normalise
from jaxsir.market.tables.table import Table

_NOTHING = re.compile(r"(?i)0+(?:[.,]0*)?%?|false|no?|standard|regular")


class Caution(NamedTuple):
    """A rule for warning of an unused column, whose message ends with `why`.

    It applies if the pattern `name` is in the column's name, `unless_named` is not, and `value` is in one of its cells.
    """

    why: str
    name: str = ""
    value: str = ""
    if_varies: bool = False
    """If true, the column matters only if its rows differ. Otherwise it matters unless it is all zero or false."""
    unless_named: str = "$^"


def warn_of_spare(table: Table, cautions: Sequence[Caution], log: ReadingLog) -> None:
    """Warn of each unused column of the table, with the first of the cautions that applies to it."""
    for header, values in table.spare.items():
        name = normalise(header)
        for caution in cautions:
            matters = len(values) > 1 if caution.if_varies else not all(map(_NOTHING.fullmatch, values))
            named = re.search(caution.name, name) and not re.search(caution.unless_named, name)
            if matters and named and any(re.search(caution.value, value) for value in values):
                log.warn(f"The column {described(header, values)} is not used, but {caution.why}")
                break


def described(header: str, values: Sequence[str]) -> str:
    """Return a column's name and its first three values, for a message."""
    return f"{header!r} ({', '.join(value[:24] for value in values[:3])}{', ...' * (len(values) > 3)})"

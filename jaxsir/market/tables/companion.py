"""A second file that is read along with the main one, and the share of the user's settings that is meant for it."""

import dataclasses
import functools
import os
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from jaxsir.market.tables.dates import UnknownOrderError
from jaxsir.market.tables.grid import Grid
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import Chosen, normalise
from jaxsir.market.tables.numbers import parse_number
from jaxsir.market.tables.sources import read_grids, source_name

T = TypeVar("T")


def is_source(value: object) -> bool:
    if isinstance(value, str):
        return parse_number(value) is None and (os.path.exists(value) or "." in value or "/" in value)
    return hasattr(value, "__fspath__") or hasattr(value, "columns")


@dataclasses.dataclass
class Companion:
    source: Any
    dayfirst: bool | None = None
    names: dict[str, str] = dataclasses.field(default_factory=dict)
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """For its reader."""

    @functools.cached_property
    def grids(self) -> list[Grid]:
        return read_grids(self.source)

    def has_column(self, name: str) -> bool:
        cells = (cell for grid in self.grids for row in grid.top() for cell in row if cell)
        return any(normalise(cell, False) == normalise(str(name), False) for cell in cells)

    def read(self, reader: Callable[[list[Grid], Chosen, bool | None, ReadingLog], T], log: ReadingLog) -> T:
        """The order of day and month may be meant for the main file, so it counts only where this one is in doubt."""
        try:
            result = reader(self.grids, Chosen(self.names), None, its_log := ReadingLog(source_name(self.source)))
        except UnknownOrderError:
            result = reader(
                self.grids, Chosen(self.names), self.dayfirst, its_log := ReadingLog(source_name(self.source))
            )
        log.adopt(its_log)
        return result


def _as_companion(value: object, dayfirst: bool | None) -> Any:
    if isinstance(value, Companion):
        return Companion(value.source, dayfirst, options=value.options)
    return Companion(value, dayfirst) if is_source(value) else value


def share(
    columns: Mapping[str, str] | None, dayfirst: bool | None, **arguments: tuple[Any, Collection[str]]
) -> tuple[Chosen, dict[str, Any]]:
    """The names for the main file, and the arguments with a `Companion` in place of each file.

    A name goes to every file that has such a column, or, with a meaning like "curve.rate", to that argument alone.

    Args:
        arguments: each value, with the meanings that a column can have if it is a file.
    """
    values = {role: _as_companion(x, dayfirst) for role, (x, _) in arguments.items()}
    files = {role: value for role, value in values.items() if isinstance(value, Companion)}
    names, optional = {}, set()
    for key, name in (columns or {}).items():
        role, _, meaning = str(key).rpartition(".")
        if role and role not in files:
            raise ValueError(f"The column {key!r} is for a {role} file, and none is given. Leave out '{role}.'.")
        if role:
            files[role].names[meaning] = name
            continue
        names[meaning] = name
        for role, file in files.items():
            if meaning in arguments[role][1] and file.has_column(name):
                file.names.setdefault(meaning, name)
                optional.add(meaning)
    return Chosen(names, frozenset(optional)), values

"""Handles a second file that is read along with the main one, and the user's settings that are meant for it."""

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
    """Return whether an argument is a path or a data frame, as opposed to a number or a model."""
    if isinstance(value, str):
        return parse_number(value) is None and (os.path.exists(value) or "." in value or "/" in value)
    return hasattr(value, "__fspath__") or hasattr(value, "columns")


@dataclasses.dataclass
class Companion:
    """A second file or frame, such as a curve that comes with quotes, together with the settings for reading it."""

    source: Any
    dayfirst: bool | None = None
    names: dict[str, str] = dataclasses.field(default_factory=dict)
    """The user's name for a column of this file, by meaning."""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Further arguments for this file's reader, such as a curve's `kind` and `basis`."""

    @functools.cached_property
    def grids(self) -> list[Grid]:
        return read_grids(self.source)

    def has_column(self, name: str) -> bool:
        """Return whether a cell in the top rows of any sheet has this name."""
        cells = (cell for grid in self.grids for row in grid.top() for cell in row if cell)
        return any(normalise(cell, False) == normalise(str(name), False) for cell in cells)

    def read(self, reader: Callable[[list[Grid], Chosen, bool | None, ReadingLog], T], log: ReadingLog) -> T:
        """Return what `reader` makes of this file, and add the reader's notes and warnings to `log`.

        `dayfirst` may be meant for the main file, so it is used only if this file's own dates are ambiguous.
        """
        own_log = ReadingLog(source_name(self.source))
        try:
            result = reader(self.grids, Chosen(self.names), None, own_log)
        except UnknownOrderError:
            own_log = ReadingLog(source_name(self.source))
            result = reader(self.grids, Chosen(self.names), self.dayfirst, own_log)
        log.adopt(own_log)
        return result


def _as_companion(value: object, dayfirst: bool | None) -> Any:
    """Return a new `Companion` if the value is a file, a frame or a `Companion`, and otherwise the value itself."""
    if isinstance(value, Companion):
        return Companion(value.source, dayfirst, options=value.options)
    return Companion(value, dayfirst) if is_source(value) else value


def share(
    columns: Mapping[str, str] | None, dayfirst: bool | None, **arguments: tuple[object, Collection[str]]
) -> tuple[Chosen, dict[str, Any]]:
    """Divide the user's column names between the main file and the other files among a reader's arguments.

    Returns the names for the main file, and the arguments with a `Companion` in place of each file.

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

"""Find the header in a grid, and say what each column means."""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import polars as pl

from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import BY_LAST_PART, BY_USER, Chosen, Vocabulary, normalise
from jaxsir.market.tables.numbers import MISSING, is_number


class Column(NamedTuple):
    """A column's place in the grid, its meaning, and the rank of the evidence for that. The lowest rank wins."""

    place: int
    meaning: str
    rank: int
    group: str | None = None
    """Where a row holds several records side by side, the one that this column belongs to."""


@dataclasses.dataclass
class Header:
    """The row of a grid at the index `at`, taken as its header."""

    grid: Grid
    at: int
    names: Sequence[str | None]

    @functools.cached_property
    def below(self) -> pl.DataFrame:
        """Return the rows of the grid's first piece that lie below the header."""
        return self.grid.first.slice(self.at + 1)

    @functools.cached_property
    def sample(self) -> pl.DataFrame:
        """Return a few hundred rows spread evenly over `below`, with null for missing values."""
        rows = self.below.gather_every(len(self.below) // 400 * 2 + 1)  # an odd step sees both of rows that alternate
        return rows.drop(LINE).select(pl.when(~pl.all().str.contains(MISSING)).then(pl.all()).name.keep())

    @property
    def titles(self) -> list[list[str]]:
        """Return the filled cells of each row above the header."""
        return [[cell for cell in row if cell] for row in self.grid.top(self.at)]

    def name(self, place: int) -> str:
        """Return the name of the column at this place, or a name such as "column 3" if it has none."""
        return self.names[place] or f"column {place + 1}"

    def unused(self, named: Sequence[Column]) -> list[int]:
        """Return the places of the columns that have a name but are not among `named`."""
        places = {column.place for column in named}
        return [place for place, name in enumerate(self.names) if name and place not in places]


class Dialect:
    """Describes what one kind of table is expected to hold, and how its columns are recognised."""

    vocabulary: Vocabulary

    def missing(self, found: Collection[str]) -> str | None:
        """Return in words what a table with these meanings lacks, or None if it is complete."""
        raise NotImplementedError

    def by_name(self, place: int, header: Header) -> Column | None:
        """Return the column at this place with the meaning of its name, or None if the name is not known."""
        text = header.name(place)
        if known := self.vocabulary.meaning_of(normalise(text)):
            return Column(place, *known)
        if "." in text and (known := self.vocabulary.meaning_of(normalise(text.rpartition(".")[2]))):
            return Column(place, known[0], BY_LAST_PART + known[1])
        return None

    def settle(self, named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
        """Return one column for each meaning and group. Unlike `by_name`, this may look at the columns' contents."""
        return [one_of(rivals, header, log) for rivals in best_by_meaning(named)]

    def is_record(self, text: str) -> bool:
        """Return whether this text, alone on its row, is a record rather than a heading."""
        return False

    def without_header(self, grid: Grid, log: ReadingLog) -> "tuple[Grid, list[list[str]]] | None":
        """Return a grid that lacks a usable header recast under one, and its titles. Return None if that fails."""
        return None


def best_by_meaning(named: Sequence[Column]) -> list[list[Column]]:
    """Return, for each meaning and group, the columns that have the best rank."""
    keys = dict.fromkeys((c.meaning, c.group) for c in named)
    groups = [[c for c in named if (c.meaning, c.group) == key] for key in keys]
    return [[c for c in group if c.rank == min(other.rank for other in group)] for group in groups]


def as_chosen(named: Sequence[Column], alternatives: Collection[str]) -> list[Column]:
    """Return the columns. If the user named any meaning in `alternatives`, the other alternatives are dropped."""
    if any(c.rank == BY_USER and c.meaning in alternatives for c in named):
        return [c for c in named if c.rank == BY_USER or c.meaning not in alternatives]
    return list(named)


def one_of(rivals: Sequence[Column], header: Header, log: ReadingLog) -> Column:
    """Return the first of the rival columns that is not empty, and warn of any rival whose contents differ."""
    if len(rivals) == 1:
        return rivals[0]
    first, *others = [c for c in rivals if header.sample[str(c.place)].count()] or rivals
    for other in others:
        if (header.sample[str(first.place)] != header.sample[str(other.place)]).sum() > 0.05 * len(header.sample):
            log.warn(
                f"Columns {first.place + 1} and {other.place + 1}, {header.name(first.place)!r} and "
                f"{header.name(other.place)!r}, both hold the {first.meaning} and differ. The first is used; "
                "rename it to use the second."
            )
    return first


class Found(NamedTuple):
    """The header of a grid and its columns. `problem` says why they make no table, and is None if they do."""

    header: Header
    columns: list[Column]
    problem: str | None


def find_header(grid: Grid, dialect: Dialect, chosen: Chosen, log: ReadingLog) -> Found:
    """Find the first row whose names make a table, or else a likely row whose columns are known by their contents."""
    rows: list[tuple[Header, list[Column]]] = []
    top = grid.top()
    for at, names in enumerate(top):
        header = Header(grid, at, names)
        rows.append((header, named := _by_names(header, dialect, chosen)))
        suffices_alone = _suffice(named, dialect, Chosen({}))
        # The upper row of two may suffice by itself, with Calls and Puts for prices, and so may the lower one.
        if stacked := _stacked(grid, top, at + 1, dialect, chosen) if suffices_alone else None:
            tried = [stacked]
            break
        stacked = None if _suffice(named, dialect, chosen) else _stacked(grid, top, at, dialect, chosen)
        if stacked or suffices_alone:
            tried = [stacked] if stacked else rows[-1:]
            break
    else:
        without_numbers = [row for row in rows if not any(is_number(name) for name in row[0].names if name)]
        widest = sorted(without_numbers, key=lambda row: -sum(map(bool, row[0].names)))[:1]
        best = max(rows, key=lambda row: len(row[1]))
        tried = [best, *(row for row in widest if row is not best)] if best[1] or not widest else widest
    failures = []
    for header, named in tried:
        listed = ", ".join(repr(name[:30]) for name in header.names[:30] if name)
        taken = {column.meaning for column in named if column.rank == BY_USER} | chosen.optional
        if absent := [meaning for meaning in chosen.names if meaning not in taken]:
            problem = f"there is no column {chosen.names[absent[0]]!r} to use as {absent[0]}. Its columns are {listed}."
        else:
            named = dialect.settle(named, header, trial := log.trial())
            if (missing := dialect.missing({column.meaning for column in named})) is None:
                log.accept(trial)
                return Found(header, named, None)
            problem = (
                f"found no column for {missing}; line {grid.first[LINE][header.at]} has {listed}. "
                "Name it with --column MEANING=NAME (columns={MEANING: NAME})."
            )
        failures.append(Found(header, named, problem))
    return failures[0]


def _suffice(named: Sequence[Column], dialect: Dialect, chosen: Chosen) -> bool:
    """Return whether these columns make a table and include all those that the user named."""
    taken = {column.meaning for column in named if column.rank == BY_USER} | chosen.optional
    return dialect.missing({column.meaning for column in named}) is None and taken.issuperset(chosen.names)


def _stacked(
    grid: Grid, top: Sequence[Sequence[str | None]], at: int, dialect: Dialect, chosen: Chosen
) -> tuple[Header, list[Column]] | None:
    """Return the header and the columns of a two-row header whose lower row is `at`, or None if that makes no table.

    If the lower row does not suffice alone, its blank cells take their names from the upper row.
    """
    if not 0 < at < len(top):
        return None
    pairs = list(zip(top[at - 1], top[at], strict=True))
    spans = any(lower and not upper for upper, lower in pairs) and any(upper and not lower for upper, lower in pairs)
    if not spans or sum(map(bool, top[at - 1])) < 2 or any(is_number(cell) for pair in pairs for cell in pair if cell):
        return None
    own = _by_names(header := Header(grid, at, top[at]), dialect, chosen)
    if not _suffice(own, dialect, chosen):
        header = Header(grid, at, [lower or upper for upper, lower in pairs])
    named = _by_names(header, dialect, chosen)
    return (header, named) if own and _suffice(named, dialect, chosen) else None


def _by_names(header: Header, dialect: Dialect, chosen: Chosen) -> list[Column]:
    """Return the columns whose names have a meaning, given either by the user or by the dialect's vocabulary."""
    wanted = {
        normalise(str(name), False): meaning
        for meaning, name in chosen.names.items()
        if meaning in dialect.vocabulary.meanings
    }
    found = []
    for place, name in enumerate(header.names):
        if not name:
            continue
        if meaning := wanted.get(normalise(name, False)):
            found.append(Column(place, meaning, BY_USER))
        elif column := dialect.by_name(place, header):
            found.append(column)
    return found

"""Defines the grid of text cells that every format is turned into. A large grid is made one piece at a time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import polars as pl

LINE = "line"
"""This column of a grid holds each row's line in the source. The cells are in the columns "0", "1", ..."""

MAX_COLUMNS = 1000


@dataclasses.dataclass
class Grid:
    """The cells of one sheet as trimmed text, in `count` pieces. Empty cells are null, and empty rows are left out."""

    count: int
    make: Callable[[int], pl.DataFrame]
    """Returns the piece with a given index, before it is trimmed."""
    label: str | None = None
    """The name of a workbook's sheet."""

    @classmethod
    def of(cls, cells: pl.DataFrame, label: str | None = None) -> "Grid":
        """Return a grid of one piece, from a frame with the columns `LINE`, "0", "1", ..."""
        return cls(1, lambda _: cells, label)

    @functools.cached_property
    def first(self) -> pl.DataFrame:
        """Return the first piece, which is all of an ordinary file."""
        return _tidy(self.make(0))

    def pieces(self) -> Iterator[pl.DataFrame]:
        """Yield the pieces in order. Each has at least the columns of the first."""
        yield self.first
        for i in range(1, self.count):
            yield pl.concat([self.first.clear(), _tidy(self.make(i))], how="diagonal")

    def whole(self) -> pl.DataFrame:
        """Return all the pieces as one frame."""
        return pl.concat(self.pieces(), how="diagonal")

    def top(self, count: int = 60) -> list[tuple[str | None, ...]]:
        """Return the first `count` rows without their line numbers. A header is looked for among these."""
        return self.first.head(count).drop(LINE).rows()


def _tidy(piece: pl.DataFrame) -> pl.DataFrame:
    """Return a piece with its cells trimmed, its empty cells null, and its empty rows removed."""
    if piece.width == 1:
        return piece.clear().with_columns(pl.Series("0", [], pl.String))
    cells = pl.exclude(LINE)
    piece = piece.with_columns(cells.str.strip_chars())
    piece = piece.with_columns(pl.when(cells != "").then(cells).name.keep())
    return piece.filter(pl.any_horizontal(cells.is_not_null()))


def from_rows(lines: Sequence[int], rows: Sequence[Sequence[str | None]]) -> pl.DataFrame:
    """Return rows of text and their line numbers as a piece of a grid. Short rows are padded with null."""
    columns = {str(i): pl.Series(cells, dtype=pl.String) for i, cells in enumerate(itertools.zip_longest(*rows))}
    return pl.DataFrame({LINE: pl.Series(lines, dtype=pl.Int64), **columns})

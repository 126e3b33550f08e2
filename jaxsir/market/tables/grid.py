"""A grid of text cells, which is what every format becomes. A large one is made a piece at a time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import polars as pl

LINE = "line"
"""The column of a grid that says where a row came from. The cells are in the columns "0", "1", ..."""

MAX_COLUMNS = 1000


@dataclasses.dataclass
class Grid:
    """Cells are trimmed text, null where empty, and empty rows are left out."""

    count: int
    make: Callable[[int], pl.DataFrame]
    """One of the `count` pieces, untrimmed."""
    label: str | None = None
    """The name of a workbook's sheet."""

    @classmethod
    def of(cls, cells: pl.DataFrame, label: str | None = None) -> "Grid":
        return cls(1, lambda _: cells, label)

    @functools.cached_property
    def first(self) -> pl.DataFrame:
        """The first piece, which is all of an ordinary file."""
        return _tidy(self.make(0))

    def pieces(self) -> Iterator[pl.DataFrame]:
        """None is narrower than the first."""
        yield self.first
        for i in range(1, self.count):
            yield pl.concat([self.first.clear(), _tidy(self.make(i))], how="diagonal")

    def whole(self) -> pl.DataFrame:
        return pl.concat(self.pieces(), how="diagonal")

    def top(self, count: int = 60) -> list[tuple[str | None, ...]]:
        """The rows among which a header is looked for."""
        return self.first.head(count).drop(LINE).rows()


def _tidy(piece: pl.DataFrame) -> pl.DataFrame:
    if piece.width == 1:
        return piece.clear().with_columns(pl.Series("0", [], pl.String))
    cells = pl.exclude(LINE)
    piece = piece.with_columns(cells.str.strip_chars())
    piece = piece.with_columns(pl.when(cells != "").then(cells).name.keep())
    return piece.filter(pl.any_horizontal(cells.is_not_null()))


def from_rows(lines: Sequence[int], rows: Sequence[Sequence[str | None]]) -> pl.DataFrame:
    columns = {str(i): pl.Series(cells, dtype=pl.String) for i, cells in enumerate(itertools.zip_longest(*rows))}
    return pl.DataFrame({LINE: pl.Series(lines, dtype=pl.Int64), **columns})

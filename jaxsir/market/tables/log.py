"""The record of what a reader inferred, assumed and dropped."""

import collections
import copy
import dataclasses
import warnings

import polars as pl


@dataclasses.dataclass
class ReadingLog:
    source: str
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    dropped: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def note(self, text: str) -> None:
        """Something that the file made certain."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Something assumed, which the user should check."""
        if text not in self.warnings:
            self.warnings.append(text)

    def drop(self, table: pl.DataFrame, where: pl.Expr | pl.Series, reason: str) -> pl.DataFrame:
        """The rows for which `where` is not true. The others are counted under `reason`."""
        chosen = (where if isinstance(where, pl.Series) else table.select(where).to_series()).fill_null(False)
        if not chosen.any():
            return table
        kept = table.filter(~chosen)
        self.dropped[reason] += len(table) - len(kept)
        return kept

    def adopt(self, other: "ReadingLog") -> None:
        """Take over what was said of another file."""
        self.notes += [f"{other.source}: {text}" for text in other.notes]
        self.warnings += [f"{other.source}: {text}" for text in other.warnings]

    def trial(self) -> "ReadingLog":
        """A copy, for work that may be thrown away."""
        return copy.deepcopy(self)

    def accept(self, trial: "ReadingLog") -> None:
        self.notes, self.warnings, self.dropped = trial.notes, trial.warnings, trial.dropped

    def emit(self) -> None:
        """Raise the warnings, as coming from the caller of the reader."""
        for text in self.warnings:
            warnings.warn(f"{self.source}: {text}", UserWarning, stacklevel=3)

    def error(self, text: str) -> ValueError:
        return ValueError(f"{self.source}: {' '.join(text.splitlines())}")

    def require_rows(self, table: pl.DataFrame) -> None:
        if table.is_empty():
            why = f"Dropped: {describe(self.dropped)}." if self.dropped else "The table has no rows."
            raise self.error(f"no usable quote. {why} Use a file with live prices of unexpired options.")


def describe(dropped: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in sorted(dropped.items(), key=lambda x: -x[1]))

"""The record of what a reader inferred, assumed and dropped."""

import collections
import dataclasses
import warnings

import polars as pl

EMPTY_WARNING = "of the options have neither a bid nor an ask"
"""Marks the warning about a chain that is too empty to be fitted."""


@dataclasses.dataclass
class Log:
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
        kept = table.filter(~where.fill_null(False))
        if len(kept) < len(table):
            self.dropped[reason] += len(table) - len(kept)
        return kept

    def adopt(self, other: "Log") -> None:
        """Take over what was said of another file."""
        self.notes += [f"{other.source}: {text}" for text in other.notes]
        self.warnings += [f"{other.source}: {text}" for text in other.warnings]

    def emit(self) -> None:
        """Raise the warnings, as coming from the caller of the reader."""
        for text in self.warnings:
            warnings.warn(f"{self.source}: {text}", UserWarning, stacklevel=3)

    def error(self, text: str) -> ValueError:
        return ValueError(f"{self.source}: {text}")

    def require_rows(self, table: pl.DataFrame) -> None:
        if table.is_empty():
            why = f"Dropped: {describe(self.dropped)}." if self.dropped else "The table has no rows."
            raise self.error(f"no usable quote. {why} Use a file with live prices of unexpired options.")


def describe(dropped: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in sorted(dropped.items(), key=lambda x: -x[1]))

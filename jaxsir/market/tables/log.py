"""Records what a reader inferred, assumed and dropped."""

import collections
import copy
import dataclasses

import polars as pl

from jaxsir.core.caller import warn_caller


@dataclasses.dataclass
class ReadingLog:
    """Collects the notes, the warnings and the counts of dropped rows for the file named `source`."""

    source: str
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    dropped: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def note(self, text: str) -> None:
        """Record, once, something that the file made certain."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Record, once, an assumption that the user should check."""
        if text not in self.warnings:
            self.warnings.append(text)

    def drop(self, table: pl.DataFrame, where: pl.Expr | pl.Series, reason: str) -> pl.DataFrame:
        """Return the rows for which `where` is false or null, and count the others under `reason`."""
        chosen = (where if isinstance(where, pl.Series) else table.select(where).to_series()).fill_null(False)
        if not chosen.any():
            return table
        kept = table.filter(~chosen)
        self.dropped[reason] += len(table) - len(kept)
        return kept

    def adopt(self, other: "ReadingLog") -> None:
        """Add the notes and warnings of another file's log, each with that file's name in front."""
        self.notes += [f"{other.source}: {text}" for text in other.notes]
        self.warnings += [f"{other.source}: {text}" for text in other.warnings]

    def trial(self) -> "ReadingLog":
        """Return a copy of the log, for work that may be thrown away."""
        return copy.deepcopy(self)

    def accept(self, trial: "ReadingLog") -> None:
        """Replace the log's contents by those of a copy that `trial` made."""
        self.notes, self.warnings, self.dropped = trial.notes, trial.warnings, trial.dropped

    def emit(self) -> None:
        """Issue the warnings as Python warnings, attributed to the caller of the reader."""
        for text in self.warnings:
            warn_caller(f"{self.source}: {text}", UserWarning)

    def error(self, text: str) -> ValueError:
        """Return an error for the caller to raise, on one line and with the file's name in front."""
        return ValueError(f"{self.source}: {' '.join(text.splitlines())}")

    def require_rows(self, table: pl.DataFrame) -> None:
        """Raise if the table is empty, and say which rows were dropped."""
        if table.is_empty():
            why = f"Dropped: {describe(self.dropped)}." if self.dropped else "The table has no rows."
            raise self.error(f"no usable quote. {why} Use a file with live prices of unexpired options.")


def describe(dropped: dict[str, int]) -> str:
    """Return the counts of dropped rows as text such as "3 expired, 1 total", largest first."""
    return ", ".join(f"{count:,} {reason}" for reason, count in sorted(dropped.items(), key=lambda x: -x[1]))

"""`read_panel`: the quotes of many days."""

import collections
import glob
import itertools
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxsir.market.quotes import Quotes
from jaxsir.market.reader import Chain
from jaxsir.market.style import as_style


def read_panel(
    sources: Any,
    *,
    curve: Any = None,
    dividend: Any = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    exercise: str | None = None,
) -> list[Quotes]:
    """The `Quotes` of every day in the sources, in date order. A day that cannot be read is left out, with a warning.

    Args:
        sources: a file or frame of many days, a folder, a pattern such as "spx/*.csv", or a list of any of these.
        curve, dividend, columns, dayfirst, exercise: as for `read_quotes`. A file of rates or dividends is read at each
            day's date.
    """
    panel, failures = read_days(sources, curve, dividend, columns, dayfirst, exercise)
    for text in failures:
        warnings.warn(f"A day is left out. {text}", UserWarning, stacklevel=2)
    for text, count in collections.Counter(text for quotes in panel for text in quotes.warnings).most_common(5):
        warnings.warn(
            f"On {count} of {len(panel)} days: {text} Each day's .warnings has all of its own.",
            UserWarning,
            stacklevel=2,
        )
    return panel


def read_days(
    sources: Any,
    curve: Any,
    dividend: Any,
    columns: Mapping[str, str] | None,
    dayfirst: bool | None,
    exercise: str | None,
) -> tuple[list[Quotes], list[str]]:
    """The days that can be read, and why the others cannot. It is an error if none can."""
    panel, failures, american = [], [], as_style(exercise)
    for source in expand(sources):
        try:
            chain = Chain(source, columns, dayfirst, american)
            days = list(chain.by_day())
        except ValueError as error:
            failures.append(str(error))
            continue
        for day, rows in days:
            try:
                panel.append(chain.quotes(rows, day, chain.log_for(day), curve=curve, dividend=dividend))
            except ValueError as error:
                failures.append(str(error))
    if not panel:
        raise ValueError(failures[0])
    panel.sort(key=lambda quotes: str(quotes.date))
    for one, other in itertools.pairwise(panel):
        if one.date == other.date:
            raise ValueError(f"{one.source} and {other.source} are both of {one.date}. Leave one of them out.")
    return panel, failures


def expand(sources: Any) -> Iterator[Any]:
    """Single files and frames."""
    if isinstance(sources, str | os.PathLike):
        path = Path(sources).expanduser()
        found = (
            sorted(path.iterdir())
            if path.is_dir()
            else [path]
            if path.exists()
            else sorted(map(Path, glob.glob(str(path))))
        )
        files = [
            file for file in found if file == path or (file.is_file() and file.name[0] != "." and file.suffix != ".md")
        ]
        if not files:
            raise FileNotFoundError(f"There is no file at {sources}. Check the name and the current folder.")
        yield from files
    elif hasattr(sources, "columns") or hasattr(sources, "calls"):
        yield sources
    elif not (sources := list(sources)):
        raise ValueError("sources is empty: pass at least one file or frame.")
    else:
        for source in sources:
            yield from expand(source)

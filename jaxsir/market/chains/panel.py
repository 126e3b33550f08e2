"""`read_panel` reads the quotes of many days."""

import collections
import dataclasses
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxsir.core.caller import warn_caller
from jaxsir.core.files import Source, files_at
from jaxsir.market.chains.chain import ParsedChain
from jaxsir.market.chains.quotes import Quotes
from jaxsir.market.chains.settings import ReaderSettings
from jaxsir.models.base import RateModel
from jaxsir.models.equity.dividends import CashDividends


def read_panel(
    sources: Source | Sequence[Source | Quotes],
    *,
    curve: RateModel | float | Source | None = None,
    dividend: RateModel | CashDividends | float | Source | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    exercise: str | None = None,
) -> list[Quotes]:
    """Read the chains of many days. A day that cannot be read is left out, with a warning.

    Args:
        sources: a file or frame of many days, a folder, a pattern such as "spx/*.csv", or a list of any of these.
        curve: as for `read_quotes`. A file is read at each day's date.
        dividend: as for `read_quotes`. A file is read at each day's date.
        columns: as for `read_quotes`.
        dayfirst: how to read 01/02/2024 if nothing else in the file settles it.
        exercise: as for `read_quotes`.

    Returns:
        The `Quotes` of each day, in date order.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> days = pl.DataFrame({"date": ["2024-03-05", "2024-03-06"], "spot": 100.0, "implied_vol": [0.2, 0.21]})
        >>> panel = days.join(pl.DataFrame({"days": 90, "strike": [90, 95, 100, 105, 110]}), how="cross")
        >>> [str(quotes.date) for quotes in js.read_panel(panel, curve=0.03, dividend=0.0)]
        ['2024-03-05', '2024-03-06']
    """
    panel, failures = read_days(sources, ReaderSettings.of(columns, dayfirst, exercise, curve, dividend))
    for text in failures:
        warn_caller(f"A day is left out. {text}", UserWarning)
    for text, count in collections.Counter(text for quotes in panel for text in quotes.warnings).most_common(5):
        warn_caller(f"On {count} of {len(panel)} days: {text} Each day's .warnings has all of its own.", UserWarning)
    return panel


def read_days(sources: Any, settings: ReaderSettings) -> tuple[list[Quotes], list[str]]:
    """Return the days that can be read, in date order, and a message for each that cannot. Raise if none can."""
    found, failures = [], []
    for source in expand(sources):
        try:
            chain = ParsedChain(source, settings)
            for day, rows in chain.by_day():
                try:
                    quotes = chain.quotes(rows, day, chain.log_for(day))
                except ValueError as error:
                    failures.append(_for_panels(str(error)))
                    continue
                quotes = dataclasses.replace(quotes, warnings=tuple(map(_for_panels, quotes.warnings)))
                found.append((day, day in chain.moved.values(), quotes))
        except ValueError as error:
            failures.append(_for_panels(str(error)))
    if not found:
        raise ValueError(failures[0])
    panel = []
    for day, same in itertools.groupby(sorted(found, key=lambda x: x[:2]), key=lambda x: x[0]):
        (_, _, first), *others = same
        for _, saved_later, other in others:
            if not saved_later:
                raise ValueError(f"{first.source} and {other.source} are both of {day}. Leave one of them out.")
            failures.append(f"{other.source}: the market was shut, so it repeats {first.source}.")
        panel.append(first)
    return panel, failures


def _for_panels(message: str) -> str:
    """Return the message with advice to add a column in place of --spot, --date or --expiry.

    A panel takes none of these as an argument, since each day has its own.
    """
    return re.sub(r"--(spot|date|expiry)(?: YYYY-MM-DD)? \(\w+=\)", r"a column named \1", message)


def expand(sources: Any) -> Iterator[Any]:
    """Yield the single files and frames in a path, a folder, a pattern, a frame, or any nested list of those."""
    if isinstance(sources, str | os.PathLike):
        if not (files := files_at(sources)):
            raise FileNotFoundError(f"There is no file at {sources}. Check the name and the current folder.")
        yield from files
    elif hasattr(sources, "columns") or hasattr(sources, "calls"):
        yield sources
    elif not (sources := list(sources)):
        raise ValueError("sources is empty: pass at least one file or frame.")
    else:
        for source in sources:
            yield from expand(source)

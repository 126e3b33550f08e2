"""What the name of a column says."""

import functools
import re
import shlex
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

_UNIT = re.compile(r"[(\[]\s*(?:in\s+)?(\$|%|usd|eur|gbp|pts|points|percent|bps?)\s*[)\]]")
# What pandas, polars and R add to the second of two equal names.
_SECOND = re.compile(r"(?<=[^\d.])(?:\.\d|\.\.\.\d+|_duplicated_\d+|_right|_[xy])$")

BY_USER, BY_PATTERN, BY_LAST_PART, BY_CONTENTS = -1, 100, 200, 300
"""Ranks of the evidence for a meaning. A listed name has its place in the list, and the lowest rank wins."""


@functools.lru_cache(maxsize=4096)
def normalise(header: str, as_first: bool = True) -> str:
    text = unicodedata.normalize("NFKC", header).lower()
    return re.sub(r"[\W_]", "", _UNIT.sub("", _SECOND.sub("", text) if as_first else text))


def whole_word(words: str) -> str:
    """A pattern for one of the words with no letter beside it, so that IR_FUTURE and flr12 have theirs."""
    return f"(?i)(^|[^a-z])({words})([^a-z]|$)"


def column_flag(meaning: str, header: str) -> str:
    """As it must be typed."""
    return f"--column {shlex.quote(f'{meaning}={header}')}"


class Chosen(NamedTuple):
    """The user's names for columns, by meaning."""

    names: Mapping[str, str]
    optional: frozenset[str] = frozenset()
    """The meanings whose column may be in another file instead."""


class Vocabulary:
    """The names that stand for each meaning, in lower case and without spaces or punctuation.

    Args:
        names: best first, with spaces between them.
        patterns: regular expressions, for the names that no list holds.
    """

    def __init__(self, names: Mapping[str, str], patterns: Mapping[str, str] | None = None) -> None:
        self.meanings = list(names)
        self._patterns = {meaning: re.compile(pattern) for meaning, pattern in (patterns or {}).items()}
        self._found = {
            name: (meaning, rank) for meaning, text in names.items() for rank, name in enumerate(text.split())
        }

    def meaning_of(self, name: str) -> tuple[str, int] | None:
        """What a normalised name stands for, and the rank of that evidence."""
        matches = ((meaning, BY_PATTERN) for meaning, pattern in self._patterns.items() if pattern.fullmatch(name))
        return self._found.get(name) or (next(matches, None) if len(name) < 60 else None)

"""Works out the meaning of a column from its name."""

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
"""These rank the evidence for a meaning, and the lowest wins. A listed name's rank is its place in the list."""


@functools.lru_cache(maxsize=4096)
def normalise(header: str, as_first: bool = True) -> str:
    """Return a column's name in lower case, without spaces, punctuation or a unit in brackets.

    With `as_first`, a suffix that marks a repeated name, such as ".1" or "_right", is removed too.
    """
    text = unicodedata.normalize("NFKC", header).lower()
    return re.sub(r"[\W_]", "", _UNIT.sub("", _SECOND.sub("", text) if as_first else text))


def whole_word(words: str) -> str:
    """Return a pattern for any of the words with no letter beside it. Such a word is found in IR_FUTURE or flr12."""
    return f"(?i)(^|[^a-z])({words})([^a-z]|$)"


def column_flag(meaning: str, header: str) -> str:
    """Return the --column option that gives a column this meaning, quoted for a shell."""
    return f"--column {shlex.quote(f'{meaning}={header}')}"


class Chosen(NamedTuple):
    """Holds the user's names for columns, by meaning."""

    names: Mapping[str, str]
    optional: frozenset[str] = frozenset()
    """The meanings whose column may be in another file instead."""


class Vocabulary:
    """Holds the names that stand for each meaning, in lower case and without spaces or punctuation.

    Args:
        names: the column's usual names, best first, with spaces between them.
        patterns: regular expressions, for the names that no list holds.
    """

    def __init__(self, names: Mapping[str, str], patterns: Mapping[str, str] | None = None) -> None:
        self.meanings = list(names)
        self._patterns = {meaning: re.compile(pattern) for meaning, pattern in (patterns or {}).items()}
        self._found = {
            name: (meaning, rank) for meaning, text in names.items() for rank, name in enumerate(text.split())
        }

    def meaning_of(self, name: str) -> tuple[str, int] | None:
        """Return the meaning of a normalised name and the rank of that evidence, or None if the name is not known."""
        matches = ((meaning, BY_PATTERN) for meaning, pattern in self._patterns.items() if pattern.fullmatch(name))
        return self._found.get(name) or (next(matches, None) if len(name) < 60 else None)

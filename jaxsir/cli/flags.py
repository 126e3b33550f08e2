"""Adapts the advice in a message to the command that prints it.

The readers and the fits serve several commands, and their messages name flags that only some of those have.
"""

import re
from collections.abc import Mapping
from typing import Any

_AS_A_COLUMN = {"--spot": "spot", "--date": "date", "--expiry": "expiry", "--basis": "basis", "--period": "period"}
_FLAG = r"(?<![\w/.=-])({})(?![\w-])"
_EXAMPLE = r"(?: YYYY-MM-DD| \d+)?(?: \(\w+=[^)]*\))?"  # a value, and the keyword that Python takes for the flag

_lacking: set[str] = set()


def flags_of(command: Any) -> set[str]:
    """Return the long flags of a Typer command, such as --spot, with their negative forms."""
    return {flag for option in command.params for flag in (*option.opts, *option.secondary_opts) if flag[:2] == "--"}


def speak_for(name: str | None, commands: Mapping[str, Any]) -> None:
    """Record that the command `name` is running, so that `fitted` leaves out the flags that only others have."""
    _lacking.clear()
    if name is not None and name in commands:
        _lacking.update(set().union(*map(flags_of, commands.values())) - flags_of(commands[name]))


def fitted(message: str) -> str:
    """Return the message with a column in place of each flag that the command lacks, or else without that advice."""
    if not _lacking:
        return message
    lacking = _FLAG.format("|".join(sorted(_lacking)))
    message = re.sub(
        lacking + _EXAMPLE,
        lambda found: f"a column named {_AS_A_COLUMN[found[1]]}" if found[1] in _AS_A_COLUMN else found[0],
        message,
    )
    cause, *advice = re.split(r"(?<=\.) (?=[A-Z])", message)
    cause = re.sub(lacking, lambda found: f"the {found[1][2:]} option of another command", cause)
    return " ".join([cause, *(sentence for sentence in advice if not re.search(lacking, sentence))])

"""Options that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsir.core.files import check_writable, files_at
from jaxsir.core.names import EQUITY, RATES

EQUITY_NAMES = f"One of {', '.join(EQUITY)}, optionally with one of {', '.join('+' + name for name in RATES)}."

# The values of these options are never input files, whatever they look like.
_NO_FILES = ("folder", "kind", "loss", "side", "protocol", "exercise", "curve_kind", "unit", "shift", "period")

Out = Annotated[Path | None, typer.Option(help="Save the fit; of several, the one with the lowest error.")]
Report = Annotated[Path | None, typer.Option(help="Write an HTML page about the fit; of several, about the best.")]
Loss = Annotated[str, typer.Option(help="The unit of the errors: price, vol, relative or spread.")]
Clock = Annotated[bool, typer.Option("--clock", help="Also fit a business clock, with one speed for each expiry.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
Fix = Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="Hold a parameter.")]
Spot = Annotated[float | None, typer.Option(help="Price of the underlying.")]
Date = Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="Day of the quotes.")]
Expiry = Annotated[str | None, typer.Option(help="For a file of one expiry: a date, or a tenor such as 30d.")]
Curve = Annotated[
    str | None, typer.Option(help="A curve file, or a zero rate as 0.05 or 5%. Default: from put-call parity.")
]
CurveKind = Annotated[
    str | None, typer.Option(metavar="zero|par|discount", help="What the curve file holds, if it does not say.")
]
Basis = Annotated[
    int | None, typer.Option(metavar="360|365", help="The days of a year's accrual, for a curve file of par rates.")
]
Dividend = Annotated[
    str | None,
    typer.Option(help="A yield, as 0.015 or 1.5%, or a file of ex-dates and amounts. Default: from parity."),
]
Exercise = Annotated[
    str | None, typer.Option(metavar="american|european", help="The style of the options. Default: inferred.")
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="MEANING=NAME",
        help="A file's name for a column. A meaning such as curve.rate reaches that file alone.",
    ),
]
DayFirst = Annotated[
    bool | None,
    typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2024, if the file leaves it open."),
]


def curve_of_kind(curve: str | None, kind: str | None, basis: int | None = None) -> Any:
    """Return --curve as the readers take it, with what --curve-kind and --basis say of its file."""
    from jaxsir.market.tables.companion import Companion, is_source

    if is_source(curve):
        return Companion(curve, options={"kind": kind, "basis": basis})
    for flag, value in (("--curve-kind", kind), ("--basis", basis)):
        if value is not None:
            raise ValueError(f"{flag} is about a file, and --curve names none. Leave it out.")
    return curve


def pairs(texts: Sequence[str] | None, flag: str, example: str) -> dict[str, str]:
    """Return repeated NAME=VALUE options as a dictionary. `flag` and `example` serve the error message."""
    result = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise ValueError(f"{flag} {text} needs a name and a value, as in {flag} {example}.")
        result[name] = value
    return result


def fixed_values(texts: Sequence[str] | None) -> dict[str, float]:
    """Return the parameters that --fix holds, by name. A value may be a percentage."""
    values = {}
    for name, text in pairs(texts, "--fix", "kappa=0.1").items():
        try:
            values[name] = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            raise ValueError(f"--fix {name}={text} needs a number after the equals sign.") from None
    return values


def check_outputs(context: typer.Context, *outputs: str) -> None:
    """Fail before the work starts if one of these options could not be written, or would replace another's file.

    Every other value counts as an input, with the files in a folder or those that match a pattern.
    """
    others = {name: value for name, value in context.params.items() if name not in (*outputs, *_NO_FILES)}
    if isinstance(others.get("model"), list | tuple):
        del others["model"]  # names of models, and not a saved one
    values = [x for value in others.values() for x in (value if isinstance(value, list | tuple) else [value])]
    taken = [file for value in values if value and isinstance(value, str | Path) for file in _files(value)]
    for out in filter(None, map(context.params.get, outputs)):
        file = check_writable(out)
        if any(file == other or (file.is_file() and other.exists() and file.samefile(other)) for other in taken):
            raise ValueError(f"Writing {out} would replace an input file, or another output. Choose another name.")
        taken.append(file)


def _files(value: str | Path) -> list[Path]:
    """Return the files that an option's value names as a file, a folder or a pattern, or none if it names none."""
    try:
        return files_at(value)
    except OSError:
        return []

"""Parses the labels along a matrix's axes: spans of time, pairs of them, strikes and offsets."""

import re
from collections.abc import Sequence

from jaxsir.market.tables.dates import parse_tenor
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.numbers import is_number, parse_number

Terms = dict[str, str]

STRIKES_IN_PERCENT = re.compile(r"(?i)strikes? ?(\(%\)|in %|%)")

_PART = r"\d+(?:[.,]\d+)? ?[dwmy][a-z]*?"  # as few letters as will do, so that the x of 1Yx5Y is no part of the unit
_PAIR = re.compile(rf"(?i)({_PART}|[\d.]+(?= ?x)) ?([x\u00d7*/_-]|into)? ?({_PART}|(?<=x)[\d.]+|(?<=x )[\d.]+)")
_STRIKE = re.compile(r"(?i)(atmf?)? ?([-+\u2212]? ?\d*[.,]?\d+)? ?(bps?|%)?")


def span(label: str) -> float | None:
    """Return the years in a tenor or a bare number, or None if the label is neither or is not positive."""
    years = parse_tenor(label) or (parse_number(label) if is_number(label) and not re.search("[%+]", label) else None)
    return years if years and years > 0 else None


def with_unit(labels: Sequence[str], heading: str) -> list[str]:
    """Return the labels, with bare numbers turned into tenors if the heading says months, weeks or days."""
    unit = re.search(r"(?i)\b(month|week|day)s\b", heading)
    return [f"{label}{unit[1][0]}" if unit and is_number(label) else label for label in labels]


def pair(label: str) -> Terms | None:
    """Return the expiry and tenor in a label such as 1Yx5Y or 3M10Y, or None. A label such as 1Y6M is one length."""
    if not (match := _PAIR.fullmatch(label)) or (not match[2] and re.search("(?i)y.*m", label)):
        return None
    return {"expiry": match[1], "tenor": match[3]}


def is_strike(label: str) -> bool:
    """Return whether a label could be a strike or an offset, such as ATM, 2.5% or +50bp."""
    return bool((match := _STRIKE.fullmatch(label)) and (match[1] or match[2]))


def strikes(labels: Sequence[str], of_swaptions: bool, titles: str, log: ReadingLog) -> list[Terms]:
    """Return {"strike": text} or {"offset": text} for each label of an axis, with basis points written as percent.

    All the numbers on one axis are of one kind: absolute strikes, or offsets from the money.
    """
    parts = [match.groups("") if (match := _STRIKE.fullmatch(label)) else ("", "?", "") for label in labels]
    sizes = [parse_number(size) or 0.0 for _, size, _ in parts]
    in_basis_points = any(unit[:1] in ("b", "B") for _, _, unit in parts)
    in_percent = not in_basis_points and bool(
        STRIKES_IN_PERCENT.search(titles) or any("%" in label for label in labels)
    )
    in_basis_points |= not in_percent and (max(sizes) >= (20 if of_swaptions else 40) or min(sizes) <= -10)
    marked_as_offsets = any((atm and size) or size.startswith("+") for atm, size, _ in parts)
    name = (
        "offset" if marked_as_offsets or _are_offsets(sizes, in_basis_points, of_swaptions, titles, log) else "strike"
    )
    if name == "offset":
        log.note("Its strikes are offsets from the money.")
    found = []
    for (_, text, unit), size in zip(parts, sizes, strict=True):
        if in_percent or unit == "%":
            cell = f"{size:g}%"
        else:
            cell = f"{size / 100:g}%" if in_basis_points else text
        found.append({name: cell} if text else {"strike": "ATM"})
    return found


def _are_offsets(sizes: list[float], in_basis_points: bool, of_swaptions: bool, titles: str, log: ReadingLog) -> bool:
    """Return whether labels without a plus sign are offsets from the money rather than absolute strikes.

    Where the titles and the numbers leave it open, market custom decides: offsets for swaptions, and strikes for caps.
    """
    if said := re.search(r"(?i)(absolute)|offset|relative|moneyness", titles):
        return not said[1]
    low, high = min(sizes), max(sizes)
    if in_basis_points and low < 0 and (of_swaptions or low == -high):
        return True
    if not in_basis_points and (low >= 0 or (low > -high and not of_swaptions)):
        return False
    offsets = of_swaptions and (in_basis_points or low <= -high)
    relative, absolute = "offsets from the money", "absolute strikes"
    taken, other = (relative, absolute) if offsets else (absolute, relative)
    log.warn(f"The labels from {low:g} to {high:g} are taken as {taken}. If not, write {other!r} in a title.")
    return offsets

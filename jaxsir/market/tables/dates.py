"""Parses dates, times of day and tenors as people and spreadsheets spell them."""

import datetime as dt
import functools
import re
import zoneinfo
from collections.abc import Iterable

from jaxsir.market.tables.log import ReadingLog

DAYS_PER_YEAR = 365.0

# How each month's name starts in English, German, French, Spanish, Italian, Portuguese, Dutch and Russian.
_MONTHS = [
    "jan|jän|ene|gen|янв",
    "feb|fév|fev|фев",
    "mar|mär|mrz|mrt|maa|мар",
    "apr|avr|abr|апр",
    "may|mai|mag|mei|мая|май",
    "jun|juin|giu|июн",
    "jul|juil|lug|июл",
    "aug|aoû|aou|ago|авг",
    "sep|set|сен",
    "oct|okt|ott|out|окт",
    "nov|ноя",
    "dec|dez|déc|dic|дек",
]
_TIME = re.compile(r"(?:(?<=\d)t|(?<![\d:]))(\d{1,2}):(\d\d)(?::\d\d(?:[.,]\d+)?)?\s*(?:([ap])\.?m\b)?.*", re.S)
_US_ZONES = {"E": "New_York", "C": "Chicago", "M": "Denver", "P": "Los_Angeles"}
_HOURS_AHEAD = {"BRT": -3, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "MSK": 3, "IST": 5.5, "HKT": 8, "SGT": 8}
_HOURS_AHEAD |= {"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "UTC": 0, "GMT": 0, "Z": 0}
_zone_names = functools.cache(zoneinfo.available_timezones)
_TENOR = r"(\d+(?:[.,]\d+)?)[\s-]*(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)"
_NAMED_TENORS = {"on": "1d", "tn": "2d", "sn": "3d", "sw": "1w"}
_TENOR_YEARS = {"d": 1 / DAYS_PER_YEAR, "w": 7 / DAYS_PER_YEAR, "m": 1 / 12, "y": 1.0}


class UnknownOrderError(ValueError):
    """Raised when a file's dates could have either the day or the month first."""


def parse_tenor(text: str) -> float | None:
    """Return the years in a tenor such as 7d, 2W, 3 Mo, 1Y6M or O/N, or None if the text is no tenor."""
    text = text.strip().lower()
    text = _NAMED_TENORS.get(text.replace("/", ""), text)
    if not re.fullmatch(rf"(?:{_TENOR}\s*){{1,3}}", text):
        return None
    return sum(float(size.replace(",", ".")) * _TENOR_YEARS[unit[0]] for size, unit in re.findall(_TENOR, text))


def parse_time(text: str) -> dt.time | None:
    """Return the time of day in a time stamp, to the minute, or None if it has none."""
    if not (match := _TIME.search(text.lower())):
        return None
    hour = int(match[1]) % 12 + 12 * (match[3] == "p") if match[3] else int(match[1])
    return dt.time(hour, int(match[2])) if hour < 24 and int(match[2]) < 60 else None


def _named_zone(text: str) -> zoneinfo.ZoneInfo | None:
    """Return the zone that the text names, as in ET, CST or Europe/Paris. People write EST in summer too."""
    if (match := re.search(r"[A-Za-z]+/[A-Za-z_/]+", text)) and match[0] in _zone_names():
        return zoneinfo.ZoneInfo(match[0])
    match = re.search(r"\b([ECMP])[SD]?T\b", text.upper())
    return zoneinfo.ZoneInfo(f"America/{_US_ZONES[match[1]]}") if match else None


def is_us_zone(text: str) -> bool:
    """Return whether the text names a time zone of the United States."""
    zone = _named_zone(text)
    return zone is not None and (zone.key.startswith("US/") or zone.key.endswith(tuple(_US_ZONES.values())))


def utc_offset(zone: str, day: dt.date) -> float | None:
    """Return the seconds by which a zone such as +05:30, GMT-5 or EST is ahead of UTC, or None if it is unknown."""
    if match := re.search(r"(?:^\(?|GMT|UTC)\s*([+-])([01]?\d)(?::?([0-5]\d))?\b", zone.upper()):
        return float(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    if (home := _named_zone(zone)) and (offset := home.utcoffset(dt.datetime.combine(day, dt.time(12)))) is not None:
        return offset.total_seconds()
    return next(
        (3600.0 * _HOURS_AHEAD[word] for word in re.findall(r"\w+", zone.upper()) if word in _HOURS_AHEAD), None
    )


def parse_month(text: str) -> dt.date | None:
    """Return the first day of a month that is written without a day, as in 2030-03, 203003, 03/2030 or Mar 2030."""
    if match := re.fullmatch(r"((?:19|20)\d\d)(?:[-/]?(\d\d)|[-/](\d))", text):
        return _date(int(match[1]), int(match[2] or match[3]), 1)
    if match := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return _date(int(match[2]), int(match[1]), 1)
    # Two digits after a month's name are its year only with an apostrophe or with nothing between: Mar-30 may be a day.
    named = re.fullmatch(r"[^\W\d_]{3,9}(?:\.?[ -]?\d{4}|(?: ?')?\d\d)", text)
    return readings(f"1 {text}")[0] if named else None


def _date(year: int, month: int, day: int) -> dt.date | None:
    """Return the date, or None if it is invalid or outside 1900 to 2200. Years of two digits mean 1970 to 2069."""
    year += 0 if year >= 100 else 2000 if year < 70 else 1900
    try:
        return dt.date(year, month, day) if 1900 <= year <= 2200 else None
    except (ValueError, OverflowError):
        return None


@functools.lru_cache(maxsize=4096)
def readings(text: str) -> tuple[dt.date | None, dt.date | None]:
    """Return the date in `text` read with the month first, and read with the day first.

    Most spellings give the same date for both. A reading that gives no valid date is None.
    """
    text = _TIME.sub("", text.lower()).strip(" '\"=")
    if re.fullmatch(r"\d+(?:\.\d*)?", text):
        date = _from_number(float(text))
        return date, date
    if len(text) > 100:
        return None, None
    numbers = [int(n) for n in re.findall(r"\d+", text)]
    words = re.findall(r"[^\W\d_]{3,}", text)
    months = [i + 1 for word in words for i, names in enumerate(_MONTHS) if re.match(names, word)]
    if months and len(numbers) == 2:
        day, year = numbers[::-1] if numbers[0] > 31 else numbers
        date = _date(year, months[-1], day)  # a weekday such as "mardi" comes before the month
        return date, date
    if months or len(numbers) != 3 or not re.fullmatch(r"[\W\w]{0,12}?\d+[^\da-z]+\d+[^\da-z]+\d+\D{0,12}", text):
        return None, None
    a, b, c = numbers
    if a > 31:
        return _date(a, b, c), _date(a, b, c)
    day_first = _date(c, b, a)
    return (day_first if "." in text and day_first else _date(c, a, b)), day_first


def _from_number(number: float) -> dt.date | None:
    """Return the date that a number stands for as YYYYMMDD, a spreadsheet's serial or a Unix time, or else None."""
    if 19000101 <= number <= 22001231:
        return _date(int(number) // 10000, int(number) // 100 % 100, int(number) % 100)
    if 25569 < number < 73051:  # a spreadsheet's serial number, 1970 to 2099
        return dt.date(1899, 12, 30) + dt.timedelta(days=int(number))
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 <= number / per_second < 5e9:
            return dt.datetime.fromtimestamp(number / per_second, dt.UTC).date()
    return None


def parse_dates(
    texts: Iterable[str], dayfirst: bool | None, log: ReadingLog, known: Iterable[tuple[str, dt.date]] = ()
) -> dict[str, dt.date | None]:
    """Return the date of each of one file's texts, or None if it has none. All share one order of day and month.

    Args:
        known: texts whose date is known from elsewhere, such as an option's symbol. They can settle the order.
    """
    readings_by_text = {text: readings(text) for text in texts}
    if dayfirst is None:
        votes = [sum(pair[i] is not None for pair in readings_by_text.values()) for i in (0, 1)]
        for text, date in known:
            votes = [vote + (reading == date) for vote, reading in zip(votes, readings(text), strict=True)]
        ambiguous = [(text, pair) for text, pair in readings_by_text.items() if pair[0] != pair[1]]
        both_orders = {pair[0] is None for _, pair in ambiguous if None in pair} == {True, False}
        if ambiguous and (votes[0] == votes[1] or both_orders):
            raise UnknownOrderError(
                f"{log.source}: the date {ambiguous[0][0]!r} may be day-first or month-first, and the rest of the file "
                "does not settle it. Pass --dayfirst or --monthfirst (dayfirst=True or False)."
            )
        dayfirst = votes[1] > votes[0]
        if ambiguous:
            log.note(f"Dates have the {'day' if dayfirst else 'month'} first.")
    return {text: pair[dayfirst] for text, pair in readings_by_text.items()}


def as_date(value: object, name: str) -> dt.date:
    """Return the date that the user gave as the argument `name`. Raise if it is ambiguous or no date."""
    if isinstance(value, dt.date):
        return dt.date(value.year, value.month, value.day)
    found = {date for date in readings(str(value)) if date is not None}
    if len(found) != 1:
        problem = "may be day-first or month-first" if found else "is not a date"
        raise ValueError(f"{name} {value!r} {problem}: write it as YYYY-MM-DD.")
    return found.pop()

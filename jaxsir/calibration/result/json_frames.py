"""Tables as strict JSON."""

import datetime as dt
import math
from collections.abc import Callable

import polars as pl

from jaxsir.core.files import JsonValue

_TYPES: dict[str, pl.DataType | type[pl.DataType]] = {
    "float": pl.Float64,
    "integer": pl.Int64,
    "flag": pl.Boolean,
    "text": pl.String,
    "date": pl.Date,
}


def to_json(value: object) -> JsonValue:
    """Return the value as strict JSON, with a frame as typed columns. Dates, NaN and infinity become text."""
    if isinstance(value, pl.DataFrame):
        kinds = {dtype: kind for kind, dtype in _TYPES.items()}
        return {c.name: {"type": kinds[c.dtype.base_type()], "values": to_json(c.to_list())} for c in value}
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, dt.date) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return value


def from_json(columns: dict[str, JsonValue]) -> pl.DataFrame:
    """Return the frame that `to_json` wrote as these columns."""

    def column(name: str, kind: str, values: list[JsonValue]) -> pl.Series:
        parse: Callable[[str], object] | None = {"float": float, "date": dt.date.fromisoformat}.get(kind)
        return pl.Series(name, [parse(x) if parse and x is not None else x for x in values], dtype=_TYPES[kind])

    try:
        return pl.DataFrame([column(name, saved["type"], saved["values"]) for name, saved in columns.items()])
    except (AttributeError, pl.exceptions.PolarsError) as error:
        raise ValueError(str(error)) from None

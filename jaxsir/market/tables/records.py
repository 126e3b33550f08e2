"""Turns JSON into grids, from every list of records in a document, however deeply it is nested."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxsir.core.files import JsonValue
from jaxsir.market.tables.grid import MAX_COLUMNS, Grid, from_rows

Record = dict[str, Any]


class _RecordList(NamedTuple):
    """A list of flat records from one place in a document."""

    records: list[Record]
    shared: Record
    """The plain values that surround the records, and the keys that lead to them."""


def json_grids(text: str, name: str) -> list[Grid]:
    """Return the grids of a JSON or JSON Lines text. Lists whose records have much the same fields share a grid."""
    try:
        try:
            document = json.loads(text)
        except ValueError:
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        record_lists = list(_record_lists(document, {}, 1))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is not valid JSON ({str(error)[:80]}). Download it again.") from None
    groups: list[tuple[dict[str, None], list[_RecordList]]] = []
    for record_list in record_lists:
        names = dict.fromkeys(key for record in record_list.records for key in record)
        alike = (group for group in groups if 2 * len(names.keys() & group[0]) > min(len(names), len(group[0])))
        if (group := next(alike, None)) is None:
            groups.append(group := ({}, []))
        group[0].update(names)
        group[1].append(record_list)
    if not groups:
        raise ValueError(f"{name} holds no list of records. Save it with one JSON object for each row.")
    return [_grid(list(keys), members, name) for keys, members in groups]


def _grid(keys: list[str], record_lists: list[_RecordList], name: str) -> Grid:
    """Return a grid with a row for each record, and a column for each of `keys` and for each shared value."""
    # A field that one record lacks stays missing, and is not filled from an outer field of the same name.
    around = [
        key
        for key in dict.fromkeys(key for record_list in record_lists for key in record_list.shared)
        if key not in keys
    ]
    if len(keys) + len(around) > MAX_COLUMNS:
        raise ValueError(f"{name} has over {MAX_COLUMNS:,} fields. Save it with one JSON object for each row.")
    rows: list[list[JsonValue]] = [
        [*map(record.get, keys), *map(record_list.shared.get, around)]
        for record_list in record_lists
        for record in record_list.records
    ]
    cells = [
        [None if x is None else str(x).encode(errors="replace").decode() for x in row] for row in [keys + around, *rows]
    ]
    return Grid.of(from_rows(range(1, len(cells) + 1), cells))


def _record_lists(node: JsonValue, shared: Record, depth: int) -> Iterator[_RecordList]:
    """Yield every list of records below a JSON node at this depth, each with the plain values that surround it."""
    if isinstance(node, list):
        for holds, items in itertools.groupby((x for x in node if isinstance(x, dict | list)), _holds_records):
            if holds:
                yield from (record_list for item in items for record_list in _record_lists(item, shared, depth))
            elif records := [_flat(item, ".") for item in items if isinstance(item, dict)]:
                yield _RecordList(records, shared)
    elif isinstance(node, dict):
        inner = _as_records(node) or {key: value for key, value in node.items() if _holds_records(value)}
        if isinstance(inner, list):
            yield _RecordList(inner, shared | {key: x for key, x in node.items() if not isinstance(x, dict | list)})
            return
        shared = shared | _flat({key: value for key, value in node.items() if key not in inner}, " ")
        for key, value in inner.items():
            # A key may be a value itself, as a date is, and may end in a count.
            yield from _record_lists(value, shared | {f"key {depth}": re.sub(r"(?<=-\d\d):\d+$", "", key)}, depth + 1)


def _as_records(node: Record) -> list[Record]:
    """Return the records of a table that is stored by columns, as names and rows, or as records under their keys.

    The list is empty if the object is no such table.
    """
    names, rows = node.get("columns") or node.get("column_names"), node.get("data")
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        return [dict(zip(map(str, names), row, strict=False)) for row in rows]
    nested: Record = {key: value for key, value in node.items() if isinstance(value, dict | list)}
    if len(nested) < 2 or any(map(_holds_records, nested.values())):
        return []
    values = list(nested.values())
    if all(isinstance(x, list) and len(x) == len(values[0]) for x in values):
        return [dict(zip(nested, row, strict=True)) for row in zip(*values, strict=True)]
    if not all(isinstance(x, dict) and x for x in values):
        return []
    if all(re.search(r"\d", key) for key in nested):
        return [{"key": key} | _flat(value, ".") for key, value in nested.items()]
    if all(x.keys() == values[0].keys() for x in values) and all(key[:1].isdigit() for key in values[0]):
        return [{key: column[row] for key, column in nested.items()} for row in values[0]]
    return []


def _holds_records(node: JsonValue) -> bool:
    """Return whether a JSON node is a container of records, rather than a single record or a plain value.

    A record may have a short list of its own, so a container must have most of its values inside records.
    """
    if isinstance(node, list):
        return any(isinstance(item, dict) or _holds_records(item) for item in node)
    if not isinstance(node, dict):
        return False
    inner = [value for value in node.values() if isinstance(value, dict | list) and _holds_records(value)]
    return 2 * _size(inner) > len(node) - len(inner) if inner else bool(_as_records(node))


def _size(node: JsonValue) -> int:
    """Return the number of plain values in a JSON node, at any depth."""
    return sum(map(_size, node.values() if isinstance(node, dict) else node)) if isinstance(node, dict | list) else 1


def _flat(record: Record, joint: str) -> Record:
    """Return a record without its lists, and with the keys of nested objects joined to their parents' by `joint`."""
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= {f"{key}{joint}{name}": x for name, x in _flat(value, joint).items()}
        elif not isinstance(value, list):
            flat[key] = value
    return flat

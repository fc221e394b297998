"""The ways in which one JSON object holds a whole table."""

from __future__ import annotations

from typing import Any

from online_sqn import limits

_WRAPPERS = ("data", "rows", "records", "results", "items", "instances", "value")


def rows_inside(document: Any) -> list[Any] | None:
    """The rows of an API's answer or of a frame that pandas wrote. None if it is one row.

    >>> rows_inside({"a": {"0": 1, "1": 2}, "b": {"0": 3, "1": 4}})
    [{'a': 1, 'b': 3}, {'a': 2, 'b': 4}]
    """
    if type(document) is not dict or not document:
        return None
    names, data = document.get("columns"), document.get("data", [])
    if type(names) is list and _all_are(list, data):
        keys = list(map(str, names))
        return [dict(zip(keys, row, strict=True)) if len(row) == len(keys) else row for row in data]
    for key, value in document.items():
        if (key in _WRAPPERS or len(document) == 1) and _all_are(dict, value):
            return list(value)
    parts = list(document.values())
    if _all_are(dict, parts):
        if all(map(str.isdigit, document)):
            return parts
        index = parts[0].keys()
        if all(map(str.isdigit, index)) and all(part.keys() == index for part in parts):
            return [{name: part[at] for name, part in document.items()} for at in index]
    is_by_column = 1 < len(parts) <= limits.COLUMNS and _all_are(list, parts)
    if is_by_column and len(set(map(len, parts))) == 1:
        return [dict(zip(document, row, strict=True)) for row in zip(*parts, strict=True)]
    return None


def _all_are(kind: type, values: Any) -> bool:
    return type(values) is list and set(map(type, values)) == {kind}

"""MongoDB's Extended JSON, which wraps a value in an object such as {"$numberLong": "7"}."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from typing import Any

from online_sqn.errors import DataError
from online_sqn.formats.columns import check_depth
from online_sqn.formats.messages.connect_types import EPOCH


def plain_document(document: dict[str, Any]) -> dict[str, Any]:
    """Takes the canonical and relaxed modes, and version 1's strict mode, which Debezium writes.

    >>> plain_document({"_id": {"$oid": "5f"}, "sizes": [{"$numberLong": "7"}]})
    {'_id': '5f', 'sizes': [7]}
    """
    return {key: _plain(value, 2) for key, value in document.items()}


def _plain(value: Any, depth: int) -> Any:
    if type(value) not in (dict, list):
        return value
    check_depth(depth)
    if type(value) is list:
        return [_plain(element, depth + 1) for element in value]
    keys = value.keys() - {"$type"} if "$binary" in value else value
    if len(keys) == 1 and (key := next(iter(keys))) in _WRAPPERS:
        try:
            return _WRAPPERS[key](value[key])
        except (ValueError, TypeError, KeyError, OverflowError):
            raise DataError(f'a "{key}" does not hold what Extended JSON puts there.') from None
    return {key: _plain(element, depth + 1) for key, element in value.items()}


def _moment(value: Any) -> Any:
    if type(value) is str:
        return dt.datetime.fromisoformat(value)
    milliseconds = int(value["$numberLong"] if type(value) is dict else value)
    try:
        return EPOCH + dt.timedelta(milliseconds=milliseconds)
    except OverflowError:  # BSON's dates go far past the year 9999
        return None


_WRAPPERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("$numberInt", "$numberLong"), int),
    **dict.fromkeys(("$numberDouble", "$numberDecimal"), float),
    **dict.fromkeys(("$oid", "$uuid", "$symbol"), str),
    **dict.fromkeys(("$undefined", "$minKey", "$maxKey"), lambda _: None),
    "$date": _moment,
    "$timestamp": lambda stamp: _moment(1000 * int(stamp["t"])),
    "$binary": lambda binary: binary["base64"] if type(binary) is dict else binary,
}

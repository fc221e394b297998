"""The row inside a Kafka Connect or Debezium envelope."""

from __future__ import annotations

import logging
from functools import cache
from typing import Any

from online_sqn.batch import Fault, Reason
from online_sqn.errors import DataError
from online_sqn.formats.json.values import describe, parse_json
from online_sqn.formats.messages.connect_types import with_logical_types
from online_sqn.formats.messages.extended_json import plain_document

log = logging.getLogger(__name__)

TOMBSTONE = Fault(Reason.TOMBSTONE, "it is null, as a tombstone is, and so holds no row.")

_LEARNED = ("c", "r")
_SKIPPED = {"u": "an update", "d": "a delete", "t": "a truncation", "m": "a log message"}


def unwrap(value: Any) -> dict[str, Any] | Fault:
    """The row that a decoded value stands for, or why it stands for none."""
    if _is_connect(value):
        if value["payload"] is None:
            return TOMBSTONE
        schema = value["schema"]
        value = with_logical_types(value["payload"], schema)
        if schema and is_debezium_row(schema.get("name")):
            check_operation(value)
    if type(value) is not dict:
        raise DataError(f"a row must be a JSON object, but this is {describe(value)}.")
    if "op" in value and _is_change(value):
        return _row_after(value) if value["op"] in _LEARNED else _skipped(value["op"])
    if "__op" in value or "__deleted" in value:
        return _flattened_row(value)
    return plain_document(value) if "_id" in value else value


def with_operation(value: Any, operation: str) -> Any:
    """A flattened row, given the operation that `add.headers=op` has put in a header."""
    if type(value) is not dict:
        return value
    if _is_connect(value) and type(value["payload"]) is dict:
        return value | {"payload": with_operation(value["payload"], operation)}
    return value if _is_connect(value) else {"__op": operation} | value


def is_debezium_row(schema_name: object) -> bool:
    """Debezium names a table's schema PREFIX.DATABASE.TABLE.Value."""
    name = schema_name if isinstance(schema_name, str) else ""
    return name.endswith(".Value") and name.count(".") >= 3


def check_operation(flattened_row: Any) -> None:
    if type(flattened_row) is dict and flattened_row.get("__op") is None:
        _warn_of_unmarked_updates()


@cache
def _warn_of_unmarked_updates() -> None:
    log.warning(
        'Debezium rows have been flattened without "__op", so updates cannot be told from inserts '
        "and each counts as a new row. Set add.fields=op on the ExtractNewRecordState transform."
    )


def _is_connect(value: Any) -> bool:
    if type(value) is not dict or len(value) != 2 or "payload" not in value:
        return False
    schema = value.get("schema", "")
    return schema is None or (type(schema) is dict and "type" in schema)


def _row_after(change: dict[str, Any]) -> dict[str, Any]:
    row = change.get("after")
    if is_document := type(row) is str:  # as MongoDB's connector sends it
        row = parse_json(change["after"].encode(errors="replace"))
    if type(row) is not dict:
        raise DataError('this change event has no row under "after".')
    return plain_document(row) if is_document else row


def _flattened_row(value: dict[str, Any]) -> dict[str, Any] | Fault:
    """What is left of the envelope after Debezium's ExtractNewRecordState."""
    operation = "d" if value.get("__deleted") in ("true", True) else value.get("__op")
    if operation in tuple(_SKIPPED):
        return _skipped(operation)
    check_operation(value)
    return {key: cell for key, cell in value.items() if not key.startswith("__")}


def _is_change(value: dict[str, Any]) -> bool:
    if value["op"] not in (*_LEARNED, *_SKIPPED):
        return False
    has_image = any(type(value.get(key)) is dict for key in ("before", "after"))
    has_origin = type(value.get("source")) is dict and ("ts_ms" in value or "after" in value)
    return has_image or has_origin


def _skipped(operation: str) -> Fault:
    return Fault(
        Reason.CHANGE_EVENT,
        f"it is {_SKIPPED[operation]}; only inserts and snapshot reads are learned.",
    )

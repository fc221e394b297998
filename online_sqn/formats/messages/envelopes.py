"""The row inside a Kafka Connect or Debezium envelope."""

from __future__ import annotations

import base64
import datetime as dt
from collections.abc import Callable
from typing import Any

from online_sqn.batch import Fault, Reason
from online_sqn.errors import DataError
from online_sqn.formats.columns import check_depth
from online_sqn.formats.json.values import describe, parse_json

TOMBSTONE = Fault(Reason.TOMBSTONE, "it is null, as a tombstone is, and so holds no row.")

_LEARNED = ("c", "r")
_SKIPPED = {"u": "an update", "d": "a delete", "t": "a truncation", "m": "a log message"}
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


def unwrap(value: Any) -> dict[str, Any] | Fault:
    """The row that a decoded value stands for, or why it stands for none."""
    if type(value) is dict and len(value) == 2 and "payload" in value:
        schema = value.get("schema", "")
        if schema is None or (type(schema) is dict and "type" in schema):
            if value["payload"] is None:
                return TOMBSTONE
            value = with_logical_types(value["payload"], schema)
    if type(value) is not dict:
        raise DataError(f"a row must be a JSON object, but this is {describe(value)}.")
    if "op" in value and _is_change(value):
        if value["op"] not in _LEARNED:
            return _skipped(value["op"])
        row = value.get("after")
        if type(row) is str:  # MongoDB's connector sends the document as a string
            row = parse_json(row.encode(errors="replace"))
        if type(row) is not dict:
            raise DataError('this change event has no row under "after".')
        return row
    # What is left of the envelope after Debezium's ExtractNewRecordState.
    if "__op" in value or "__deleted" in value:
        operation = "d" if value.get("__deleted") in ("true", True) else value.get("__op")
        if operation in tuple(_SKIPPED):
            return _skipped(operation)
        return {key: cell for key, cell in value.items() if not key.startswith("__")}
    return value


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


def with_logical_types(value: Any, schema: Any) -> Any:
    """Turn the numbers and bytes that a Connect schema marks as times or decimals into those."""
    try:
        return _convert(value, schema, 0)
    except DataError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
        raise DataError("the payload does not fit its Kafka Connect schema.") from None


def _convert(value: Any, schema: Any, depth: int) -> Any:
    if value is None or schema is None:
        return value
    check_depth(depth)
    if (name := schema.get("name")) in _DECIMALS:
        return _decimal(value, schema)
    if name in _TIMES and type(value) is int:
        try:
            return _TIMES[name](value)
        except OverflowError:  # PostgreSQL's "infinity"
            return None
    if type(value) is dict and "fields" in schema:
        return value | {
            field["field"]: _convert(value[field["field"]], field, depth + 1)
            for field in schema["fields"]
            if ("name" in field or field["type"] in ("struct", "array")) and field["field"] in value
        }
    if type(value) is list:
        return [_convert(element, schema.get("items"), depth + 1) for element in value]
    return value


def _decimal(value: Any, schema: Any) -> Any:
    if type(value) is dict:
        value, scale = value["value"], value["scale"]
    elif type(value) in (str, bytes):
        scale = schema["parameters"]["scale"]
    else:
        return value  # written with decimal.format=NUMERIC
    raw = base64.b64decode(value, validate=True) if type(value) is str else value
    return float(f"{int.from_bytes(raw, signed=True)}e{-int(scale)}")


def _moment(per_second: int) -> Callable[[int], dt.datetime]:
    return lambda ticks: _EPOCH + dt.timedelta(microseconds=ticks * 10**6 // per_second)


def _clock(per_second: int) -> Callable[[int], dt.time]:
    return lambda ticks: _moment(per_second)(ticks).time()


def _date(days: int) -> dt.date:
    return _EPOCH.date() + dt.timedelta(days)


_DECIMALS = ("org.apache.kafka.connect.data.Decimal", "io.debezium.data.VariableScaleDecimal")
_TIMES: dict[str, Callable[[int], object]] = {
    "org.apache.kafka.connect.data.Date": _date,
    "org.apache.kafka.connect.data.Time": _clock(10**3),
    "org.apache.kafka.connect.data.Timestamp": _moment(10**3),
    "io.debezium.time.Date": _date,
    "io.debezium.time.Time": _clock(10**3),
    "io.debezium.time.MicroTime": _clock(10**6),
    "io.debezium.time.NanoTime": _clock(10**9),
    "io.debezium.time.Timestamp": _moment(10**3),
    "io.debezium.time.MicroTimestamp": _moment(10**6),
    "io.debezium.time.NanoTimestamp": _moment(10**9),
}

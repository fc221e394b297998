"""The decimals and times that Kafka Connect and Debezium send as bytes and integers."""

from __future__ import annotations

import base64
import datetime as dt
from collections.abc import Callable
from typing import Any

from online_sqn.errors import DataError
from online_sqn.formats.columns import check_depth

EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
DECIMAL = "org.apache.kafka.connect.data.Decimal"
_COMPOSITES = ("struct", "array", "map")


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
    if (name := schema.get("name")) in LOGICAL_TYPES:
        return logical_value(value, name, schema.get("parameters"))
    if type(value) is dict and "fields" in schema:
        return value | {
            field["field"]: _convert(value[field["field"]], field, depth + 1)
            for field in schema["fields"]
            if ("name" in field or field["type"] in _COMPOSITES) and field["field"] in value
        }
    if type(value) is dict and "values" in schema:
        return {key: _convert(cell, schema["values"], depth + 1) for key, cell in value.items()}
    if type(value) is list:
        return [_convert(element, schema.get("items"), depth + 1) for element in value]
    return value


def logical_value(value: Any, name: str, parameters: Any) -> Any:
    """`name` is one of `LOGICAL_TYPES`."""
    if name in _TIMES:
        try:
            return _TIMES[name](value) if type(value) is int else value
        except OverflowError:  # PostgreSQL's "infinity"
            return None
    if type(value) is dict:
        value, scale = value["value"], value["scale"]
    elif type(value) in (str, bytes):
        scale = parameters["scale"]
    else:
        return value  # written with decimal.format=NUMERIC
    return scaled(base64.b64decode(value, validate=True) if type(value) is str else value, scale)


def scaled(unscaled: bytes, scale: int | str) -> float:
    """The float nearest to a Java BigDecimal."""
    return float(f"{int.from_bytes(unscaled, signed=True)}e{-int(scale)}")


def _moment(per_second: int) -> Callable[[int], dt.datetime]:
    return lambda ticks: EPOCH + dt.timedelta(microseconds=ticks * 10**6 // per_second)


def clock(per_second: int) -> Callable[[int], str]:
    """MySQL's TIME is also a duration, of up to 838 hours either way, so hours do not wrap.

    >>> clock(10**3)(3_600_000), clock(10**3)(-360_000_500)
    ('01:00:00', '-100:00:00.500000')
    """

    def spell(ticks: int) -> str:
        hours, micros = divmod(abs(ticks) * 10**6 // per_second, 3600 * 10**6)
        within_hour = (EPOCH + dt.timedelta(microseconds=micros)).time().isoformat()[2:]
        return f"{'-' if ticks < 0 else ''}{hours:02d}{within_hour}"

    return spell


def _date(days: int) -> dt.date:
    return EPOCH.date() + dt.timedelta(days)


_TIMES: dict[str, Callable[[int], object]] = {
    "org.apache.kafka.connect.data.Date": _date,
    "org.apache.kafka.connect.data.Time": clock(10**3),
    "org.apache.kafka.connect.data.Timestamp": _moment(10**3),
    "io.debezium.time.Date": _date,
    "io.debezium.time.Time": clock(10**3),
    "io.debezium.time.MicroTime": clock(10**6),
    "io.debezium.time.NanoTime": clock(10**9),
    "io.debezium.time.Timestamp": _moment(10**3),
    "io.debezium.time.MicroTimestamp": _moment(10**6),
    "io.debezium.time.NanoTimestamp": _moment(10**9),
}
LOGICAL_TYPES = frozenset({DECIMAL, "io.debezium.data.VariableScaleDecimal", *_TIMES})

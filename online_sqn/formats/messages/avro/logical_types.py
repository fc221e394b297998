"""What a value stands for under its logical type: one of Avro's own, or one of Kafka Connect's."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeAlias
from uuid import UUID

from fastavro.read import LOGICAL_READERS

from online_sqn.formats.messages.connect_types import (
    DECIMAL,
    LOGICAL_TYPES,
    clock,
    logical_value,
    scaled,
)

log = logging.getLogger(__name__)

Conversion: TypeAlias = Callable[[Any], Any]

_DECIMALS = ("bytes-decimal", "fixed-decimal")
_CLOCKS = {"int-time-millis": clock(10**3), "long-time-micros": clock(10**6)}
_DATES = (
    "int-date",
    "long-timestamp-millis",
    "long-timestamp-micros",
    "long-local-timestamp-millis",
    "long-local-timestamp-micros",
)
_DURATION = "fixed-duration"
_DURATION_BYTES = 12
_CONNECTS_BASES = ("int", "long", "bytes", "record")


def conversion(node: dict[str, Any], column: str, as_format_2: bool) -> Conversion | None:
    """None leaves the underlying type, as the specification asks for an invalid logical type.

    With `as_format_2`, Connect's types are left alone, and fastavro's value is kept where it has
    one, even if it is wrong: a decimal rounded to its precision, or a negative time made positive.
    """
    if "logicalType" not in node:
        return None if as_format_2 else _connect_conversion(node, column)
    key = f"{node['type']}-{node['logicalType']}"
    if key in _DECIMALS and not _is_valid_decimal(node):
        # Connect copies a database's scale, which may be negative or above the precision.
        if node.get("connect.name") == DECIMAL:
            return _connect_decimal(node, column)
        _warn_of_invalid_decimal(column)
        return None
    convert = _avro_conversion(key, node, column)
    if convert and as_format_2:
        return partial(_fastavros_value, key, node, convert)
    return convert


def _avro_conversion(key: str, node: dict[str, Any], column: str) -> Conversion | None:
    if key in _DECIMALS:
        return partial(scaled, scale=node.get("scale", 0))
    if key in _CLOCKS:
        return _CLOCKS[key]
    if key == "string-uuid":
        return _uuid
    is_duration = key == _DURATION and node["size"] == _DURATION_BYTES
    # Older releases of fastavro have no durations.
    if key in _DATES or (is_duration and key in LOGICAL_READERS):
        return partial(_fastavros_value, key, node, partial(_out_of_range, column))
    return None


def _connect_conversion(node: dict[str, Any], column: str) -> Conversion | None:
    name = str(node.get("connect.name"))
    if name not in LOGICAL_TYPES or node["type"] not in _CONNECTS_BASES:
        return None
    if name == DECIMAL and node["type"] == "bytes":
        return _connect_decimal(node, column)

    def convert(value: Any) -> Any:
        cell = logical_value(value, name, node.get("connect.parameters"))
        return _out_of_range(column, value) if cell is None else cell

    return convert


def _connect_decimal(node: dict[str, Any], column: str) -> Conversion | None:
    try:
        return partial(scaled, scale=int(node["connect.parameters"]["scale"]))
    except (KeyError, TypeError, ValueError):
        _warn_of_invalid_decimal(column)
        return None


def _is_valid_decimal(node: dict[str, Any]) -> bool:
    precision = node.get("precision")
    scale = node.get("scale", 0)
    if not isinstance(precision, int) or not isinstance(scale, int):
        return False
    # The digits that fit in a signed integer of that many bytes, with log10(2) as a fraction.
    if node["type"] == "fixed" and precision > (8 * node["size"] - 1) * 301_029_995_664 // 10**12:
        return False
    return precision > 0 and 0 <= scale <= precision


def _fastavros_value(key: str, node: dict[str, Any], otherwise: Conversion, value: Any) -> Any:
    try:
        return LOGICAL_READERS[key](value, node, None)
    except (ValueError, ArithmeticError):
        return otherwise(value)


def _uuid(text: str) -> UUID | str:
    try:
        return UUID(text)
    except ValueError:
        return text


def _out_of_range(column: str, value: Any) -> None:
    """Databases write "infinity" and "never" as the largest integer."""
    _warn_once(
        f'Avro field "{column}" holds a time outside the years 1 to 9999, which is read as '
        "missing. If that is not a placeholder, check the unit in the schema."
    )


def _warn_of_invalid_decimal(column: str) -> None:
    _warn_once(
        f'Avro field "{column}" is a decimal without a valid precision and scale, so it is read '
        "as bytes and not as a number. Fix the schema."
    )


@lru_cache(maxsize=1024)
def _warn_once(message: str) -> None:
    log.warning("%s", message)

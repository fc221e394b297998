"""One nested Python record to column names and plain values."""

from __future__ import annotations

import base64
import datetime as dt
import math
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Any, TypeAlias
from uuid import UUID

import numpy as np

from online_sqn.batch import LONG
from online_sqn.errors import DataError
from online_sqn.formats.cells import trim
from online_sqn.formats.columns import check_depth, check_distinct, check_name, check_width

Plain: TypeAlias = float | int | bool | str | None
_LARGEST_ID = 10**40
PLAIN_TYPES = frozenset({float, int, bool, str, type(None)})


class UnsupportedValueError(DataError):
    """A cell holds an object that is neither a number, text nor a container of those."""


def flatten(record: Mapping[Any, Any], literal: bool) -> tuple[tuple[str, ...], list[Plain]]:
    """
    >>> flatten({"user": {"age": 31}, "at": [0.5, 2]}, literal=False)
    (('user.age', 'at.0', 'at.1'), [31, 0.5, 2])
    """
    values = list(record.values())
    if PLAIN_TYPES.issuperset(map(type, values)):
        return column_names(tuple(record), literal), values
    names: list[str] = []
    values = []

    def walk(name: str, value: Any, depth: int) -> None:
        if type(value) in PLAIN_TYPES:
            names.append(name)
            values.append(value)
            return
        check_name(name)
        if isinstance(value, np.ndarray):
            check_width(value.size)
            walk(name, (value.astype(str) if value.dtype.kind == "M" else value).tolist(), depth)
        elif isinstance(value, list | tuple):
            check_depth(depth + 1)
            check_width(len(names) + len(value))
            if PLAIN_TYPES.issuperset(map(type, value)):
                names.extend(element_names(name, len(value)))
                values.extend(value)
            else:
                for at, element in enumerate(value):
                    walk(f"{name}.{at}", element, depth + 1)
        elif isinstance(value, Mapping):
            check_depth(depth + 1)
            check_width(len(names) + len(value))
            for key, element in value.items():
                walk(f"{name}.{_name(key, literal)}", element, depth + 1)
        else:
            names.append(name)
            values.append(_plain(name, value, literal))

    for name, value in zip(column_names(tuple(record), literal), record.values(), strict=True):
        walk(name, value, 1)
    return column_names(tuple(names), True), values


@lru_cache(maxsize=64)
def column_names(keys: tuple[Any, ...], literal: bool) -> tuple[str, ...]:
    check_width(len(keys))
    names = tuple(_name(key, literal) for key in keys)
    check_distinct(names)
    return names


@lru_cache(maxsize=64)
def element_names(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}.{at}" for at in range(count))


def _name(key: Any, literal: bool) -> str:
    name = str(key)
    check_name(name)
    if not name.isascii():
        name = name.encode(errors="replace").decode()
    return name if literal else trim(name)


def bytes_as_text(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return base64.b64encode(value).decode()


def _has_odd_offset(moment: dt.datetime) -> bool:
    """Zones had offsets with seconds before about 1900, which ISO 8601 cannot spell."""
    offset = moment.utcoffset()
    return offset is not None and bool(offset.total_seconds() % 60)


def _plain(name: str, value: Any, literal: bool) -> Plain:
    # Told by name so that pandas need not be installed. NaT would pass for a datetime.
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    match value:
        case str():
            return str.__str__(value)
        case np.bool_():
            return bool(value)
        case np.datetime64():
            unit = "D" if np.datetime_data(value.dtype)[0] in "YMWD" else "us"
            moment = value.astype(f"datetime64[{unit}]").item()
            return None if moment is None else _plain(name, moment, literal)
        case np.timedelta64():
            return float(value / np.timedelta64(1, "s"))
        case int() | np.integer():
            return int(value)
        case Decimal() if (
            value.is_finite() and LONG <= abs(value) < _LARGEST_ID and value == int(value)
        ):
            return int(value)
        case Decimal():
            return math.nan if value.is_nan() else float(value)
        case Real():
            return float(value)
        case dt.datetime() if _has_odd_offset(value) and dt.MINYEAR < value.year < dt.MAXYEAR:
            return value.astimezone(dt.UTC).isoformat()
        case dt.date() | dt.time():
            return value.isoformat()
        case dt.timedelta():
            return value.total_seconds()
        case UUID():
            return str(value)
        case bytes() if not literal:
            return bytes_as_text(value)
    raise UnsupportedValueError(
        f'column "{name}" holds an object of type {type(value).__name__}. '
        "Convert it to a number, a string, a list or a dict."
    )

"""The binary Variant of Parquet and Spark, which `confluent.type.Variant` holds, to plain values.

The layout is in VariantEncoding.md of apache/parquet-format.
"""

from __future__ import annotations

import datetime as dt
import struct
from collections.abc import Callable
from functools import partial
from typing import Any
from uuid import UUID

from online_sqn.formats.columns import check_depth, check_name
from online_sqn.formats.messages.connect_types import EPOCH, clock

_PRIMITIVE, _SHORT_STRING, _OBJECT, _ARRAY = range(4)
_BINARY = 15
_STRING = 16
_VERSION = 1


class Variant:
    """Raises ValueError for bytes that are not a Variant.

    `count` is told the size of each object and array before it is built, and may raise.
    """

    def __init__(self, metadata: bytes, value: bytes, count: Callable[[int], None]) -> None:
        self._metadata = metadata
        self._value = value
        self._count = count
        self._unread = len(value)

    def decode(self, depth: int) -> Any:
        if not self._metadata and not self._value:
            return None
        if _unsigned(self._metadata, 0, 1) & 0x0F != _VERSION:
            raise ValueError("its version is unknown")
        return self._at(0, depth)

    def _at(self, start: int, depth: int) -> Any:
        header, basic_type = divmod(self._take(start, 1)[0], 4)
        start += 1
        if basic_type == _PRIMITIVE:
            return self._primitive(header, start)
        if basic_type == _SHORT_STRING:
            return self._take(start, header).decode()
        check_depth(depth)
        is_object = basic_type == _OBJECT
        is_large = header & (0b10000 if is_object else 0b100)
        count_bytes = 4 if is_large else 1
        id_bytes = (header >> 2 & 0b11) + 1 if is_object else 0
        offset_bytes = (header & 0b11) + 1
        count = _unsigned(self._value, start, count_bytes)
        self._count(count)
        ids = start + count_bytes
        offsets = ids + count * id_bytes
        first = offsets + (count + 1) * offset_bytes
        starts = self._numbers(offsets, count, offset_bytes)
        values = [self._at(first + offset, depth + 1) for offset in starts]
        if not is_object:
            return values
        keys = map(self._key, self._numbers(ids, count, id_bytes))
        return dict(zip(keys, values, strict=True))

    def _primitive(self, kind: int, start: int) -> Any:
        if kind in (_BINARY, _STRING):
            data = self._take(start + 4, _unsigned(self._value, start, 4))
            return data.decode() if kind == _STRING else data
        if kind not in _PRIMITIVES:
            raise ValueError(f"its type {kind} is unknown")
        size, convert = _PRIMITIVES[kind]
        try:
            return convert(self._take(start, size))
        except OverflowError:  # a time outside the years 1 to 9999
            return None

    def _key(self, index: int) -> str:
        size = (self._metadata[0] >> 6) + 1
        count = _unsigned(self._metadata, 1, size)
        if index >= count:
            raise ValueError("a key is not in its dictionary")
        start = _unsigned(self._metadata, 1 + (index + 1) * size, size)
        end = _unsigned(self._metadata, 1 + (index + 2) * size, size)
        key = _slice(self._metadata, 1 + (count + 2) * size + start, end - start).decode()
        check_name(key)
        return key

    def _numbers(self, start: int, count: int, size: int) -> list[int]:
        return [_unsigned(self._value, start + at * size, size) for at in range(count)]

    def _take(self, start: int, size: int) -> bytes:
        data = _slice(self._value, start, size)
        # Offsets that share bytes would let a small value decode to a huge one.
        self._unread -= size
        if self._unread < 0:
            raise ValueError("its values overlap")
        return data


def _slice(data: bytes, start: int, size: int) -> bytes:
    if size < 0 or start + size > len(data):
        raise ValueError("it is cut short")
    return data[start : start + size]


def _unsigned(data: bytes, start: int, size: int) -> int:
    return int.from_bytes(_slice(data, start, size), "little")


def _signed(data: bytes) -> int:
    return int.from_bytes(data, "little", signed=True)


def _decimal(data: bytes) -> float:
    return float(f"{_signed(data[1:])}e-{data[0]}")


def _moment(epoch: dt.datetime, per_microsecond: int, data: bytes) -> dt.datetime:
    return epoch + dt.timedelta(microseconds=_signed(data) // per_microsecond)


_LOCAL_EPOCH = EPOCH.replace(tzinfo=None)
_PRIMITIVES: dict[int, tuple[int, Callable[[bytes], Any]]] = {
    0: (0, lambda _: None),
    1: (0, lambda _: True),
    2: (0, lambda _: False),
    3: (1, _signed),
    4: (2, _signed),
    5: (4, _signed),
    6: (8, _signed),
    7: (8, lambda data: struct.unpack("<d", data)[0]),
    8: (5, _decimal),
    9: (9, _decimal),
    10: (17, _decimal),
    11: (4, lambda data: EPOCH.date() + dt.timedelta(_signed(data))),
    12: (8, partial(_moment, EPOCH, 1)),
    13: (8, partial(_moment, _LOCAL_EPOCH, 1)),
    14: (4, lambda data: struct.unpack("<f", data)[0]),
    17: (8, lambda data: clock(10**6)(_signed(data))),
    18: (8, partial(_moment, EPOCH, 1000)),
    19: (8, partial(_moment, _LOCAL_EPOCH, 1000)),
    20: (16, lambda data: UUID(bytes=data)),
}
"""By type id: how many bytes follow the header, and what they mean."""

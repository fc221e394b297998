"""Protobuf payloads to nested dicts."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterable
from decimal import Decimal
from operator import attrgetter
from typing import Any, NamedTuple

from online_sqn import limits
from online_sqn.errors import DataError, LimitError, MissingExtraError
from online_sqn.formats.columns import check_depth, check_width
from online_sqn.formats.messages.connect_types import EPOCH, scaled
from online_sqn.formats.messages.registry.client import RegisteredSchema
from online_sqn.formats.messages.variant import Variant

try:
    from google.protobuf.message import DecodeError
    from google.protobuf.message_factory import GetMessageClass

    from online_sqn.formats.messages.registry.protobuf_files import message_types
except ImportError as error:
    raise MissingExtraError.of("Reading Protobuf", "registry") from error

_BYTES_PER_FIELD = 8
"""About what the parser allocates for each field of a message, set or not."""


def _date(date: Any) -> dt.date | None:
    """A part that is 0 is unknown, as the year of an anniversary is."""
    parts = date.year, date.month, date.day
    return dt.date(*parts) if all(parts) else None


def _timestamp(time: Any) -> dt.datetime | None:
    try:
        return EPOCH + dt.timedelta(0, time.seconds, time.nanos // 1000)
    except OverflowError:  # a placeholder for "never"
        return None


def _time_of_day(time: Any) -> dt.time:
    seconds = (time.hours * 60 + time.minutes) * 60 + time.seconds
    return (EPOCH + dt.timedelta(0, seconds, time.nanos // 1000)).time()


_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_ONE_CELL: dict[str, Callable[[Any], Any]] = {
    **{f"google.protobuf.{kind}Value": attrgetter("value") for kind in _WRAPPED},
    "google.protobuf.Timestamp": _timestamp,
    "google.protobuf.Duration": lambda duration: duration.seconds + duration.nanos / 1e9,
    "google.protobuf.Any": attrgetter("type_url"),
    "google.type.Date": _date,
    "google.type.TimeOfDay": _time_of_day,
    "google.type.Decimal": lambda decimal: Decimal(decimal.value or 0),
    "confluent.type.Decimal": lambda decimal: scaled(decimal.value, decimal.scale),
}
_CONTAINERS = {"google.protobuf.Struct": "fields", "google.protobuf.ListValue": "values"}


class _Field(NamedTuple):
    name: str
    may_be_missing: bool
    collection: type | None
    """`list` for a repeated field, `dict` for a map."""
    holds_messages: bool
    enum_names: dict[int, str] | None

    @classmethod
    def of(cls, field: Any) -> _Field:
        # A scalar without presence is left off the wire when it is 0, so unset means 0.
        may_be_missing = field.has_presence and (
            field.containing_oneof is not None or not field.has_default_value
        )
        element, collection = field, list if _is_repeated(field) else None
        if field.message_type and field.message_type.GetOptions().map_entry:
            element = field.message_type.fields_by_name["value"]
        enum = element.enum_type
        # Reversed, so that of two names for one number the first is used.
        names = {value.number: value.name for value in reversed(enum.values)} if enum else None
        kind = collection if element is field else dict
        return cls(field.name, may_be_missing, kind, element.message_type is not None, names)


def _is_repeated(field: Any) -> bool:
    # protobuf 7 has only the first, and 5 only the second.
    return bool(getattr(field, "is_repeated", None) or getattr(field, "label", None) == 3)


class ProtobufReader:
    def __init__(self, schema: RegisteredSchema, name: str) -> None:
        self._name = name
        types = message_types(schema)
        self._classes = {path: GetMessageClass(kind) for path, kind in types.items()}
        kinds = _reachable(types.values())
        self._fields = {kind.full_name: list(map(_Field.of, kind.fields)) for kind in kinds}
        # Two bytes make one element of a repeated field, with room for all of its own fields.
        repeated = (f.message_type for kind in kinds for f in kind.fields if _is_repeated(f))
        widest = max([1, *(len(kind.fields) for kind in _reachable(repeated))])
        self._most_bytes = 2 * limits.DECOMPRESSED_BYTES // (_BYTES_PER_FIELD * widest)

    def read(self, payload: bytes) -> Any:
        if len(payload) > self._most_bytes:
            raise LimitError(
                f"it is larger than {self._most_bytes:,} bytes, the limit for Protobuf schema "
                f"{self._name}. Send fewer repeated messages."
            )
        path, start = _message_indexes(payload)
        if path not in self._classes:
            raise DataError(f"Protobuf schema {self._name} has no message at index {list(path)}.")
        try:
            message = self._classes[path].FromString(payload[start:])
            return _ProtobufRow(self._fields).convert(message, 1)
        except DataError:
            raise
        except (DecodeError, ValueError, ArithmeticError):
            raise DataError(f"this does not fit its Protobuf schema, {self._name}.") from None


def _reachable(roots: Iterable[Any]) -> list[Any]:
    """Those message types and all that they contain. None, a scalar's type, is left out."""
    found, unseen = dict[str, Any](), list(roots)
    while unseen:
        if (kind := unseen.pop()) is not None and kind.full_name not in found:
            found[kind.full_name] = kind
            unseen += [field.message_type for field in kind.fields]
    return list(found.values())


class _ProtobufRow:
    """One conversion, which counts cells as it goes since default values take no bytes."""

    def __init__(self, fields: dict[str, list[_Field]]) -> None:
        self._fields = fields
        self._cells = 0

    def convert(self, message: Any, depth: int) -> Any:
        check_depth(depth)
        kind = message.DESCRIPTOR.full_name
        if kind in _ONE_CELL:
            return _ONE_CELL[kind](message)
        if kind == "confluent.type.Variant":
            return Variant(message.metadata, message.value, self._count).decode(depth)
        fields, row = self._fields[kind], dict[str, Any]()
        if kind == "google.protobuf.Value":
            chosen = {message.WhichOneof("kind")} - {"null_value"}
            fields = [field for field in fields if field.name in chosen]
        self._count(len(fields))
        for field in fields:
            name, may_be_missing, collection, holds_messages, enum_names = field
            if may_be_missing and not message.HasField(name):
                row[name] = None
            elif collection or holds_messages or enum_names:
                row[name] = self._composite(field, getattr(message, name), depth)
            else:
                row[name] = getattr(message, name)
        if kind == "google.protobuf.Value":
            return next(iter(row.values()), None)
        return row[_CONTAINERS[kind]] if kind in _CONTAINERS else row

    def _composite(self, field: _Field, value: Any, depth: int) -> Any:
        if field.collection is None:
            return self._element(field, value, depth)
        self._count(len(value))
        if field.collection is dict:
            return {key: self._element(field, value[key], depth) for key in sorted(value)}
        if field.holds_messages or field.enum_names:
            return [self._element(field, element, depth) for element in value]
        return list(value)

    def _element(self, field: _Field, value: Any, depth: int) -> Any:
        if not field.holds_messages:
            return field.enum_names.get(value, value) if field.enum_names else value
        try:
            return self.convert(value, depth + 1)
        except DataError:
            raise
        except (ValueError, ArithmeticError):
            raise DataError(
                f'field "{field.name}" holds a value that is not a valid '
                f"{value.DESCRIPTOR.full_name}. Fix the value."
            ) from None

    def _count(self, values: int) -> None:
        """A value that holds others is counted too, so the exact limit is applied later."""
        self._cells += values
        check_width(self._cells // 4)


def _message_indexes(payload: bytes) -> tuple[tuple[int, ...], int]:
    """Which of the file's messages this is, and where it starts.

    A count and then the indexes, as zigzag varints. A count of 0 is short for the first message.

    >>> _message_indexes(bytes([0, 9])), _message_indexes(bytes([4, 2, 0, 9]))
    (((0,), 1), ((1, 0), 3))
    """
    if payload[:1] == b"\0":
        return (0,), 1
    numbers: list[int] = []
    value = shift = 0
    for end, byte in enumerate(payload[: 2 * limits.NESTING], 1):
        value, shift = value | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            numbers.append(value >> 1 ^ -(value & 1))
            value = shift = 0
            if len(numbers) == numbers[0] + 1:
                return tuple(numbers[1:]), end
    raise DataError("this lacks the message indexes that follow a Protobuf schema's id.")

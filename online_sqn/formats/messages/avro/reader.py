"""A writer's Avro schema to a reader of its values.

Java's readers do not check names or defaults, and ignore an invalid logical type. fastavro refuses
all three. So it gets a schema of only what lays out the bytes, with our conversions attached.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from functools import partial
from itertools import count
from typing import IO, Any

import fastavro
from fastavro.read import LOGICAL_READERS

from online_sqn.errors import DataError
from online_sqn.formats.messages.avro.guards import Guards
from online_sqn.formats.messages.avro.logical_types import Conversion, conversion
from online_sqn.formats.messages.avro.names import NAMED, RECORDS, Names, definition_of

_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")
_CONVERTED = "online-sqn"
"""A logical type of our own, so that fastavro converts a value in whichever branch it lies."""

_Path = tuple[str, ...]


class AvroReader:
    """Reads one value at a time, in one thread at a time."""

    def __init__(
        self, text: str | bytes, references: Iterable[str] = (), as_format_2: bool = False
    ) -> None:
        """Raises a `DataError` whose text follows the schema's name."""
        self._guards = Guards()
        try:
            self.declared = json.loads(text)
            names = Names([*map(json.loads, references), self.declared])
            layout = _Layout(names, self._guards, as_format_2)
            # fastavro resolves names only under a record. One with a single field adds no bytes.
            outer = _record("outer", [("value", layout.of(self.declared, "", ()))])
            self._schema = fastavro.parse_schema(outer)
        except KeyError as error:
            raise DataError(f"is not valid Avro: a type or a field has no {error}.") from None
        except ValueError as error:
            raise DataError(f"is not valid Avro: {error}.") from None
        except Exception:  # JSON of any other shape
            raise DataError("is not valid Avro.") from None

    def read(self, stream: IO[bytes]) -> Any:
        """Raises `OddValueError`, `LimitError`, or fastavro's errors for bytes that do not fit."""
        self._guards.reset()
        # Escaped and not replaced, so that two strings that are not UTF-8 stay different.
        outer: Any = fastavro.schemaless_reader(
            stream, self._schema, None, handle_unicode_errors="backslashreplace"
        )
        self._guards.check_cells(outer["value"])
        return outer["value"]


class _Layout:
    """Translates the writer's types to those that fastavro is given."""

    def __init__(self, names: Names, guards: Guards, as_format_2: bool) -> None:
        self._names = names
        self._guards = guards
        self._as_format_2 = as_format_2
        self._new_names = map("t{}".format, count())
        self._records: dict[int, str] = {}
        """The name given to each record, by the identity of its node."""

    def of(self, node: Any, namespace: str, path: _Path) -> Any:
        if isinstance(node, list):
            # A union's index takes a byte, so its nulls need no counting.
            return [b if b == "null" else self.of(b, namespace, path) for b in node]
        if isinstance(node, str):
            node = {"type": node}
        kind = node["type"]
        if not isinstance(kind, str):
            raise ValueError('a "type" holds a schema in place of a name')
        if kind == "array":
            return {"type": kind, "items": self.of(node["items"], namespace, (*path, "*"))}
        if kind == "map":
            return {"type": kind, "values": self.of(node["values"], namespace, (*path, "*"))}
        if kind == "null":
            return _converted({"type": kind}, self._guards.count_empty)
        if kind in _PRIMITIVES:
            return self._with_logical_type({"type": kind}, node, path)
        if kind in NAMED:
            return self._named(*definition_of(node, namespace), path)
        return self._named(*self._names.find(kind, namespace), path)

    def _named(self, node: dict[str, Any], namespace: str, path: _Path) -> Any:
        if node["type"] in RECORDS:
            return self._record(node, namespace, path)
        if node["type"] == "enum":
            # Read as its index, since fastavro refuses a symbol such as "in-stock".
            symbol = partial(_symbol, node["symbols"])
            return _converted({"type": "int"}, partial(self._guards.attempt, symbol, "enum"))
        if type(node["size"]) is not int or node["size"] < 0:
            raise ValueError('the "size" of a fixed type is not a number of bytes')
        fixed = {"type": "fixed", "name": next(self._new_names), "size": node["size"]}
        if not node["size"]:
            return _converted(fixed, self._guards.count_empty)
        return self._with_logical_type(fixed, node, path)

    def _record(self, node: dict[str, Any], namespace: str, path: _Path) -> Any:
        if id(node) in self._records:
            return self._reference(self._records[id(node)], len(path))
        name = next(self._new_names)
        self._records[id(node)] = name
        fields = []
        for field in node.get("fields", ()):
            key = str(field["name"])
            fields.append((key, self.of(field["type"], namespace, (*path, key))))
        if not fields:
            return _converted(_record(name, []), self._guards.count_empty)
        return self._with_logical_type(_record(name, fields), node, path)

    def _reference(self, name: str, levels: int) -> Any:
        """The named record, after a null that takes no bytes and reports the descent."""
        descent = _converted({"type": "null"}, partial(self._guards.descend, levels))
        wrapper = _record(next(self._new_names), [("descent", descent), ("value", name)])
        return _converted(wrapper, partial(self._guards.ascend, levels))

    def _with_logical_type(self, layout: dict[str, Any], node: dict[str, Any], path: _Path) -> Any:
        convert = conversion(node, ".".join(path), self._as_format_2)
        if convert is None:
            return layout["type"] if layout["type"] in _PRIMITIVES else layout
        type_name = str(node.get("logicalType") or node.get("connect.name"))
        return _converted(layout, partial(self._guards.attempt, convert, type_name))


def _record(name: str, fields: list[tuple[str, Any]]) -> dict[str, Any]:
    listed = [{"name": key, "type": kind} for key, kind in fields]
    return {"type": "record", "name": name, "fields": listed}


def _symbol(symbols: list[str], index: int) -> str:
    if index < 0:
        raise IndexError
    return symbols[index]


def _converted(layout: dict[str, Any], convert: Conversion) -> dict[str, Any]:
    return layout | {"logicalType": _CONVERTED, "convert": convert}


def _convert(value: Any, layout: Any, _: object) -> Any:
    return layout["convert"](value)


for _kind in (*_PRIMITIVES, "fixed", "record"):
    LOGICAL_READERS[f"{_kind}-{_CONVERTED}"] = _convert

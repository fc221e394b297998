"""Avro payloads, with the types that Kafka Connect adds to Avro's own."""

from __future__ import annotations

import io
import json
from collections.abc import Callable
from typing import Any

import fastavro
from fastavro.read import LOGICAL_READERS

from online_sqn.errors import DataError
from online_sqn.formats.messages.connect_types import LOGICAL_TYPES, logical_value
from online_sqn.formats.messages.registry.client import RegisteredSchema

_CONNECT = "online-sqn-connect"
"""A logical type of our own, so that fastavro converts a value in whichever branch it lies."""


def avro_reader(registered: RegisteredSchema, name: str) -> Callable[[bytes], Any]:
    named: dict[str, Any] = {}
    try:
        for text in registered.references.values():
            fastavro.parse_schema(_load(text), named)
        # fastavro resolves names only under a record. One with a single field adds no bytes.
        field = {"name": "row", "type": _load(registered.text)}
        outer = {"type": "record", "name": "_OnlineSQNMessage", "fields": [field]}
        schema = fastavro.parse_schema(outer, named)
        _takes_bytes(schema, named, {})
    except DataError:
        raise
    except Exception:  # fastavro's errors have no common base
        raise DataError("is not valid Avro.") from None

    def read(payload: bytes) -> Any:
        stream = io.BytesIO(payload)
        try:
            value: Any = fastavro.schemaless_reader(stream, schema)
        except Exception:
            raise DataError(f"this does not fit its Avro schema, {name}.") from None
        if stream.tell() != len(payload):
            raise DataError(f"this is longer than its Avro schema, {name}, describes.")
        return value["row"]

    return read


def _load(text: str) -> Any:
    def mark(node: dict[str, Any]) -> dict[str, Any]:
        is_connects = node.get("connect.name") in LOGICAL_TYPES and "logicalType" not in node
        return node | {"logicalType": _CONNECT} if is_connects else node

    return json.loads(text, object_hook=mark)


def _read_connect_type(value: Any, schema: Any, _: object) -> Any:
    return logical_value(value, schema["connect.name"], schema.get("connect.parameters"))


for _kind in ("int", "long", "bytes", "record"):
    LOGICAL_READERS[f"{_kind}-{_CONNECT}"] = _read_connect_type


def _takes_bytes(schema: Any, named: dict[str, Any], records: dict[str, bool | None]) -> bool:
    """Whether a value takes any room. Refuses what would let a few bytes decode without bound."""
    if isinstance(schema, list):
        for branch in schema:
            _takes_bytes(branch, named, records)
        return True
    if isinstance(schema, str):
        return _takes_bytes(named[schema], named, records) if schema in named else schema != "null"
    kind = schema["type"]
    if kind == "record":
        if (name := schema["name"]) not in records:
            records[name] = None
            sizes = [_takes_bytes(field["type"], named, records) for field in schema["fields"]]
            records[name] = any(sizes)
        if (result := records[name]) is None:
            raise DataError("contains itself, so its rows have no fixed columns. Flatten it.")
        return result
    if kind == "array" and not _takes_bytes(schema["items"], named, records):
        raise DataError("has an array whose items hold nothing. Remove that field.")
    if kind == "map":
        _takes_bytes(schema["values"], named, records)
    return bool(kind != "null" and (kind != "fixed" or schema["size"]))

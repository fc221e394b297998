"""From a schema to a function that decodes its payloads."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from online_sqn.errors import DataError
from online_sqn.formats.json.values import parse_json
from online_sqn.formats.messages.envelopes import is_debezium_row
from online_sqn.formats.messages.registry.client import RegisteredSchema
from online_sqn.formats.messages.registry.json_schema import json_reader

log = logging.getLogger(__name__)


class SchemaReader(NamedTuple):
    read: Callable[[bytes], Any]
    """Raises `DataError` for a payload that does not fit."""
    is_flattened: bool = False
    """Whether the schema is that of a Debezium row with no envelope."""


def reader_for(schema: RegisteredSchema, name: str) -> SchemaReader:
    """Raises a `DataError` whose text follows the schema's name, if no payload can be read."""
    return SchemaReader(_decoding(schema, name), _is_flattened(schema))


def _decoding(schema: RegisteredSchema, name: str) -> Callable[[bytes], Any]:
    if schema.kind == "JSON":
        return json_reader(schema)
    if schema.kind == "AVRO":
        from online_sqn.formats.messages.registry.avro import avro_reader

        return avro_reader(schema, name)
    if schema.kind == "PROTOBUF":
        from online_sqn.formats.messages.registry.protobuf import ProtobufReader

        return ProtobufReader(schema, name).read
    raise DataError(f"is {schema.kind[:20]!r}. Send Avro, Protobuf, JSON or Arrow.")


def _is_flattened(schema: RegisteredSchema) -> bool:
    root = None if schema.kind == "PROTOBUF" else json.loads(schema.text)
    return isinstance(root, dict) and is_debezium_row(root.get("connect.name") or root.get("title"))


def refusing(message: str, kind: type[DataError] = DataError) -> SchemaReader:
    def read(payload: bytes) -> Any:
        raise kind(message)

    return SchemaReader(read)


def read_without_registry(payload: bytes) -> Any:
    """JSON says what it holds, so only Avro and Protobuf need the schema."""
    try:
        if type(value := parse_json(payload)) in (dict, list):
            _warn_of_unread_schema()
            return value
    except DataError as error:
        if type(error) is not DataError:
            raise
    raise DataError(
        "this is not JSON, and looks like Avro or Protobuf. Pass --schema-registry URL."
    )


@cache
def _warn_of_unread_schema() -> None:
    log.warning(
        "Messages name a schema in a registry. If Kafka Connect wrote them, pass "
        "--schema-registry URL, or their decimals and times are not decoded."
    )

"""Avro payloads."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

from online_sqn.errors import DataError
from online_sqn.formats.messages.avro.reader import AvroReader
from online_sqn.formats.messages.registry.client import RegisteredSchema


def avro_reader(registered: RegisteredSchema, name: str) -> Callable[[bytes], Any]:
    reader = AvroReader(registered.text, registered.references.values())

    def read(payload: bytes) -> Any:
        stream = io.BytesIO(payload)
        try:
            value = reader.read(stream)
        except DataError:
            raise
        except Exception:  # fastavro's errors have no common base
            raise DataError(f"this does not fit its Avro schema, {name}.") from None
        if stream.tell() != len(payload):
            raise DataError(f"this is longer than its Avro schema, {name}, describes.")
        return value

    return read

"""Where a message names its schema: in a prefix of its value, or in a header."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias
from uuid import UUID

Headers: TypeAlias = Sequence[tuple[str, bytes]]

ID_HEADER = "__value_schema_id"
_ID_BYTES = {b"\0": 5, b"\1": 17}
"""By the first byte: a 32-bit id follows it, or a GUID."""


class SchemaKey(NamedTuple):
    prefix: bytes
    topic: str | None
    """An id is unique only within a context, which the registry finds from the topic's subject."""

    @property
    def is_guid(self) -> bool:
        return self.prefix[0] == 1

    def __str__(self) -> str:
        return str(UUID(bytes=self.prefix[1:]) if self.is_guid else int.from_bytes(self.prefix[1:]))


def unframe(value: bytes, headers: Headers | None) -> tuple[bytes, bytes] | None:
    """The schema id, with its version byte, and what follows it. None if there is no framing."""
    for key, prefix in reversed(headers or ()):
        if key == ID_HEADER and prefix and (framed := unframe(prefix, None)):
            # Protobuf's message indexes come after the id, in the header too.
            return framed[0], framed[1] + value
    length = _ID_BYTES.get(value[:1])
    return (value[:length], value[length:]) if length and len(value) >= length else None

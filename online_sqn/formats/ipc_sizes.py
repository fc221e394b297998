"""What an Arrow IPC message will expand to. pyarrow would allocate that without asking."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import IO, Any

from online_sqn.errors import DataError

# Field numbers in Arrow's Message.fbs and File.fbs.
_MESSAGE_HEADER = 2
_DICTIONARY_DATA = 1
_BATCH_BUFFERS = 2
_BATCH_COMPRESSION = 3
_FOOTER_DICTIONARIES = 2
_FOOTER_BATCHES = 3

_TRAILER_BYTES = 10


def is_compressed(message: Any) -> bool:
    return _compressed_buffers(message) is not None


def expanded_size(message: Any) -> int:
    """The bytes in a `pyarrow.ipc.Message` once its buffers are decompressed."""
    body = memoryview(message.body or b"")
    if (spans := _compressed_buffers(message)) is None:
        return len(body)
    # A compressed buffer starts with its full length, or with -1 if it was left as it is.
    return sum(max(_read("<q", body, start), length) for start, length in spans if length)


def _compressed_buffers(message: Any) -> list[tuple[int, int]] | None:
    if message.type not in ("record batch", "dictionary"):
        return None
    metadata = memoryview(message.metadata)
    batch = _child(metadata, _read("<I", metadata, 0), _MESSAGE_HEADER)
    if message.type == "dictionary":
        batch = _child(metadata, batch, _DICTIONARY_DATA)
    if not _child(metadata, batch, _BATCH_COMPRESSION):
        return None
    buffers = _child(metadata, batch, _BATCH_BUFFERS)
    spans = range(buffers + 4, buffers + 4 + 16 * _read("<I", metadata, buffers), 16)
    return [(_read("<q", metadata, at), _read("<q", metadata, at + 8)) for at in spans]


def _read(kind: str, data: memoryview, at: int) -> int:
    if not 0 <= at <= len(data) - struct.calcsize(kind):
        raise DataError("this Arrow data is damaged.")
    return int(struct.unpack_from(kind, data, at)[0])


def _child(data: memoryview, table: int, field: int) -> int:
    """Where a FlatBuffers table's field points, or 0 if it is not set."""
    vtable = table - _read("<i", data, table)
    slot = 4 + 2 * field
    offset = _read("<H", data, vtable + slot) if slot < _read("<H", data, vtable) else 0
    return offset and table + offset + _read("<I", data, table + offset)


def file_blocks(file: IO[bytes]) -> Iterator[tuple[int, int]]:
    """The start and the length of each message that an Arrow file's footer lists."""
    end = file.seek(-_TRAILER_BYTES, 2)
    file.seek(end - (length := int.from_bytes(file.read(4), "little")))
    footer = memoryview(file.read(length))
    for field in (_FOOTER_DICTIONARIES, _FOOTER_BATCHES):
        if blocks := _child(footer, _read("<I", footer, 0), field):
            for at in range(blocks + 4, blocks + 4 + 24 * _read("<I", footer, blocks), 24):
                size = _read("<i", footer, at + 8) + _read("<q", footer, at + 16)
                yield _read("<q", footer, at), min(max(size, 0), end)

"""What Arrow data will expand to. pyarrow would allocate that without asking."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from online_sqn.errors import DataError

# Field numbers in Arrow's Message.fbs and File.fbs.
_MESSAGE_HEADER = 2
_DICTIONARY_DATA = 1
_BATCH_BUFFERS = 2
_BATCH_COMPRESSION = 3
_FOOTER_DICTIONARIES = 2
_FOOTER_BATCHES = 3

_TRAILER_BYTES = 10


def cells_in(table: Any) -> int:
    """Roughly how many cells a table flattens to, with 8 bytes of shared text counted as one."""
    kinds = enumerate(table.schema.types)
    others = [table.column(at) for at, kind in kinds if not types.is_primitive(kind)]
    plain = max(table.num_columns - len(others), 1) * table.num_rows
    return int(plain + sum(_cells(chunk) for column in others for chunk in column.chunks))


def _cells(array: Any) -> int:
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return _cells(array.storage)
    if types.is_struct(kind):
        return max(len(array), sum(map(_cells, array.flatten())))
    if types.is_map(kind):
        return len(array) + _cells(array.keys) + _cells(array.items)
    if isinstance(array, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        return max(len(array), _cells(array.flatten()))
    # In the types below, many rows can point at one large value.
    if types.is_list_view(kind) or types.is_large_list_view(kind):
        return len(array) + (pc.sum(array.sizes).as_py() or 0) * _largest(array.values)
    if types.is_dictionary(kind):
        if (lengths := _lengths(array.dictionary)) is None:
            return len(array) * _largest(array.dictionary)
        return len(array) + int(pc.sum(lengths.take(array.indices)).as_py() or 0) // 8
    if types.is_run_end_encoded(kind):
        return len(array) * _largest(array.values)
    if types.is_union(kind):
        return len(array) * max((_largest(array.field(at)) for at in range(len(kind))), default=1)
    if (lengths := _lengths(array)) is not None and _is_view(kind):
        return len(array) + int(pc.sum(lengths).as_py() or 0) // 8
    return len(array)


def _largest(values: Any) -> int:
    """At least the cells of any one value."""
    if (lengths := _lengths(values)) is not None:
        return 1 + int(pc.max(lengths).as_py() or 0) // 8
    return 1 if types.is_primitive(values.type) else max(_cells(values) - len(values) + 1, 1)


def _lengths(array: Any) -> Any:
    """The bytes in each text, or None for an array of anything else."""
    if _is_view(array.type) and len(array):
        views = np.frombuffer(array.buffers()[1], np.int32, 4 * len(array), 16 * array.offset)
        return pa.array(views[::4], mask=array.is_null().to_numpy(zero_copy_only=False))
    is_text = array.type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
    return pc.binary_length(array) if is_text or types.is_fixed_size_binary(array.type) else None


def _is_view(kind: Any) -> bool:
    return bool(types.is_string_view(kind) or types.is_binary_view(kind))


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

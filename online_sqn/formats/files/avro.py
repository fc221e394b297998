"""Avro container files to batches.

fastavro decodes the records. The blocks are unpacked here, since its own reader would decompress
one of any size.
"""

from __future__ import annotations

import bz2
import io
import json
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import fastavro
import zstandard

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import DataError, LimitError, OnlineSQNError
from online_sqn.formats.columns import BATCH_ROWS, check_depth
from online_sqn.formats.files.stream import CHUNK_BYTES, Stream, check_expansion
from online_sqn.formats.json.rows import RowCollector
from online_sqn.formats.options import ReadOptions

_MAGIC = b"Obj\x01"
_SYNC_BYTES = 16


def read_avro(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    rows, count, size = RowCollector(options), 0, 0
    for position, (record, length) in enumerate(_records(stream), 1):
        rows.add(position, record)
        count, size = count + 1, size + length
        if count >= BATCH_ROWS // 2 or size >= CHUNK_BYTES:
            yield rows.batch()
            rows, count, size = RowCollector(options), 0, 0
    yield rows.batch()


def _records(stream: Stream) -> Iterator[tuple[Any, int]]:
    """Each record, and its length in bytes."""
    with _damage():
        if stream.read(len(_MAGIC)) != _MAGIC:
            raise DataError("this is not an Avro container file. Check --input-format.")
        metadata, sync = _metadata(stream), stream.read(_SYNC_BYTES)
        schema = _schema(metadata[b"avro.schema"])
        codec = metadata.get(b"avro.codec", b"null").decode(errors="replace")
        if (expand := _CODECS.get(codec)) is None:
            raise DataError(f"the codec {codec[:20]!r} is unknown. Use deflate or snappy.")
        expanded = 0
        while not stream.is_at_end():
            count, block = _long(stream), _bytes(stream, limits.DECOMPRESSED_BYTES)
            if stream.read(_SYNC_BYTES) != sync:
                raise ValueError
            data = expand(block, limits.DECOMPRESSED_BYTES + 1)
            if len(data) > limits.DECOMPRESSED_BYTES:
                raise _too_large("a block expands", limits.DECOMPRESSED_BYTES)
            check_expansion(expanded := expanded + len(data), stream.taken)
            yield from _decoded(data, count, schema)


def _decoded(data: bytes, count: int, schema: Any) -> Iterator[tuple[Any, int]]:
    """A record is read through a window, which bounds the objects that it can turn into."""
    start, window = 0, io.BytesIO(data[: limits.AVRO_RECORD_BYTES])
    while count > 0:
        before = window.tell()
        try:
            record = fastavro.schemaless_reader(window, schema)
        except (EOFError, IndexError):
            if start + limits.AVRO_RECORD_BYTES >= len(data):
                raise
            if not before:
                raise _too_large("a record goes", limits.AVRO_RECORD_BYTES) from None
            start += before
            window = io.BytesIO(data[start : start + limits.AVRO_RECORD_BYTES])
        else:
            count -= 1
            yield record, window.tell() - before
    if start + window.tell() != len(data):
        raise ValueError


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except OnlineSQNError:
        raise
    except Exception:  # the errors of fastavro and of the codecs have no common base
        raise DataError("this Avro file is damaged or cut short. Copy it again.") from None


def _too_large(what: str, limit: int) -> LimitError:
    return LimitError(f"{what} past the limit of {limit // 2**20} MiB. Write smaller ones.")


def _long(stream: Stream) -> int:
    value: Any = fastavro.schemaless_reader(stream, "long")  # type: ignore[arg-type]
    return int(value)


def _bytes(stream: Stream, most: int) -> bytes:
    size = _long(stream)
    if len(data := stream.read(min(size, most + 1))) > most:
        raise _too_large("a block goes", most)
    if len(data) != size:
        raise EOFError
    return data


def _metadata(stream: Stream) -> dict[bytes, bytes]:
    entries = {}
    while count := _long(stream):
        if count < 0:
            _long(stream)  # the size of these entries
        for _ in range(abs(count)):
            key = _bytes(stream, limits.MESSAGE_BYTES)
            entries[key] = _bytes(stream, limits.MESSAGE_BYTES)
            if stream.taken > limits.MESSAGE_BYTES:
                raise _too_large("the header goes", limits.MESSAGE_BYTES)
    return entries


def _schema(text: bytes) -> Any:
    named: dict[str, Any] = {}
    schema = fastavro.parse_schema(json.loads(text), named)
    if not isinstance(schema, dict) or schema["type"] not in ("record", "map"):
        raise DataError("its Avro schema is not a record, so its values have no column names.")
    _check_bounded(schema, named, 0, set())
    return schema


def _check_bounded(schema: Any, named: dict[str, Any], depth: int, checked: set[str]) -> None:
    """Refuses types with which a few bytes decode without end: recursive ones, and empty ones."""
    check_depth(depth // 2)  # an optional field is two types deep
    if isinstance(schema, str):
        if schema in named and schema not in checked:
            _check_bounded(named[schema], named, depth, checked)
        return
    inner = schema
    if isinstance(schema, dict):
        inner = [field["type"] for field in schema.get("fields", ())]
        inner += [schema[key] for key in ("items", "values") if key in schema]
        holds_nothing = all(part in ("null", {"type": "null"}) for part in inner)
        if (schema["type"] in ("record", "array") and holds_nothing) or schema.get("size") == 0:
            raise DataError("its Avro schema has a type that holds nothing. Remove that field.")
    for part in inner:
        _check_bounded(part, named, depth + 1, checked)
    if isinstance(schema, dict) and "name" in schema:
        checked.add(schema["name"])


def _snappy(block: bytes, most: int) -> bytes:
    import snappy

    # The block starts with its full length, as a varint.
    size = 0
    for shift, byte in enumerate(block[:5]):
        size |= (byte & 0x7F) << 7 * shift
        if byte < 0x80:
            break
    if size >= most:
        raise _too_large("a block expands", limits.DECOMPRESSED_BYTES)
    data: bytes = snappy.decompress(block[:-4])
    if zlib.crc32(data) != int.from_bytes(block[-4:]):
        raise ValueError
    return data


def _zstandard(block: bytes, most: int) -> bytes:
    reader = Stream(zstandard.ZstdDecompressor().read_to_iter(block))
    return reader.read(most)


_CODECS: dict[str, Callable[[bytes, int], bytes]] = {
    "null": lambda block, most: block,
    "deflate": lambda block, most: zlib.decompressobj(-15).decompress(block, most),
    "bzip2": lambda block, most: bz2.BZ2Decompressor().decompress(block, most),
    "xz": lambda block, most: lzma.LZMADecompressor().decompress(block, most),
    "snappy": _snappy,
    "zstandard": _zstandard,
}

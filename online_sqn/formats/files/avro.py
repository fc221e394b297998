"""Avro container files to batches.

fastavro decodes the records. The blocks are unpacked here, since its own reader would decompress
one of any size.
"""

from __future__ import annotations

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import fastavro
import zstandard

from online_sqn import limits
from online_sqn.batch import Batch, Fault
from online_sqn.errors import DataError, LimitError, OnlineSQNError
from online_sqn.formats.columns import BATCH_ROWS, fault_from
from online_sqn.formats.files.stream import CHUNK_BYTES, Stream, check_expansion
from online_sqn.formats.json.rows import RowCollector
from online_sqn.formats.messages.avro.guards import OddValueError
from online_sqn.formats.messages.avro.names import RECORDS
from online_sqn.formats.messages.avro.reader import AvroReader
from online_sqn.formats.messages.envelopes import check_operation, is_debezium_row
from online_sqn.formats.options import ReadOptions

_MAGIC = b"Obj\x01"
_SYNC_BYTES = 16


def read_avro(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    rows, count, size = RowCollector(options), 0, 0
    for position, (record, length) in enumerate(_records(stream, options), 1):
        if isinstance(record, Fault):
            rows.reject(position, record)
        else:
            rows.add_value(position, record, b"")
        count, size = count + 1, size + length
        if count >= BATCH_ROWS // 2 or size >= CHUNK_BYTES:
            yield rows.batch()
            rows, count, size = RowCollector(options), 0, 0
    yield rows.batch()


def _records(stream: Stream, options: ReadOptions) -> Iterator[tuple[Any, int]]:
    """Each record or its fault, and its length in bytes."""
    with _damage():
        if stream.read(len(_MAGIC)) != _MAGIC:
            raise DataError("this is not an Avro container file. Check --input-format.")
        metadata, sync = _metadata(stream), stream.read(_SYNC_BYTES)
        reader = _reader(metadata[b"avro.schema"], options)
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
            yield from _decoded(data, count, reader)


def _decoded(data: bytes, count: int, reader: AvroReader) -> Iterator[tuple[Any, int]]:
    """A record is read through a window, which bounds the objects that it can turn into."""
    start, window = 0, io.BytesIO(data[: limits.AVRO_RECORD_BYTES])
    root = reader.declared
    is_flattened = isinstance(root, dict) and is_debezium_row(root.get("connect.name"))
    while count > 0:
        before = window.tell()
        try:
            record = reader.read(window)
        except OddValueError as error:
            record = fault_from(error, data[start + before : start + window.tell()])
        except (EOFError, IndexError):
            if start + limits.AVRO_RECORD_BYTES >= len(data):
                raise
            if not before:
                raise _too_large("a record goes", limits.AVRO_RECORD_BYTES) from None
            start += before
            window = io.BytesIO(data[start : start + limits.AVRO_RECORD_BYTES])
            continue
        if window.tell() == before:  # a block could claim any number of these
            raise DataError("its Avro schema is a record that holds nothing. Add fields to it.")
        if is_flattened:
            check_operation(record)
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


def _reader(text: bytes, options: ReadOptions) -> AvroReader:
    try:
        reader = AvroReader(text, as_format_2=options.as_format_2)
    except DataError as error:
        raise DataError(f"its schema {error}") from None
    if not _holds_rows(reader.declared):
        raise DataError("its Avro schema is not a record, so its values have no column names.")
    return reader


def _holds_rows(schema: Any) -> bool:
    if isinstance(schema, list):
        return any(map(_holds_rows, schema))
    if not isinstance(schema, dict):
        return False
    if schema["type"] == "array":
        return _holds_rows(schema["items"])
    return schema["type"] in (*RECORDS, "map")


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

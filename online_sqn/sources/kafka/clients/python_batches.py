"""Unpacking record batches for kafka-python.

Left to itself it spends about 15 µs on each record, and expands a batch without limit. Here it is
shown each batch as one record. It still checks the CRC, drops aborted transactions and keeps
positions. Should it ever bypass this, its ordinary records are read instead.
"""

from __future__ import annotations

import io
import zlib
from collections.abc import Iterator
from typing import Any

import lz4.frame
import zstandard
from kafka.codec import snappy_decode
from kafka.consumer.fetcher import Fetcher
from kafka.record.default_records import DefaultRecord, DefaultRecordBatch

from online_sqn import limits
from online_sqn.sources.kafka.records import OVERSIZED, Headers, Records

_HEADER_BYTES = DefaultRecordBatch.HEADER_STRUCT.size
_ONE_BYTE = [(byte >> 1) ^ -(byte & 1) for byte in range(128)]
_NULL = _ONE_BYTE.index(-1)


def read_whole_batches(consumer: Any) -> None:
    consumer._fetcher.PartitionRecords = _partition_records


def unpack(message: Any) -> Records:
    """The records behind one of the consumer's messages."""
    if isinstance(message.value, _WholeBatch):
        return message.value.records()
    headers = message.headers or None
    time = -1 if message.timestamp is None else message.timestamp
    return Records([message.offset], [message.value], [message.key], [headers], [time])


def _partition_records(offset: int, partition: Any, batches: Any, **options: Any) -> Any:
    return Fetcher.PartitionRecords(offset, partition, _WholeBatches(batches), **options)


class _WholeBatches:
    def __init__(self, batches: Any) -> None:
        self._batches = batches

    def next_batch(self) -> Any:
        batch = self._batches.next_batch()
        if isinstance(batch, DefaultRecordBatch) and not batch.is_control_batch:
            batch.__class__ = _WholeBatch  # A new object would copy the bytes.
        return batch


class _WholeBatch(DefaultRecordBatch):  # type: ignore[misc]
    __slots__ = ()

    def __iter__(self) -> Iterator[Any]:
        yield DefaultRecord(0, self.last_offset, -1, 0, None, self, [])

    def __len__(self) -> int:
        return len(self._buffer)

    def records(self) -> Records:
        data = _expand(bytes(memoryview(self._buffer)[_HEADER_BYTES:]), self.compression_type)
        if len(data) > limits.DECOMPRESSED_BYTES:
            return Records([self.last_offset], [OVERSIZED], [None], [None], [-1])
        records = _parse(data, self.records_count, self.base_offset, self.first_timestamp)
        if self.timestamp_type == self.LOG_APPEND_TIME:
            records.milliseconds = [self.max_timestamp] * len(records)
        return records


def _expand(data: bytes, codec: int) -> bytes:
    """Stops one byte past the limit."""
    most = limits.DECOMPRESSED_BYTES + 1
    match codec:
        case DefaultRecordBatch.CODEC_GZIP:
            return zlib.decompressobj(wbits=31).decompress(data, most)
        case DefaultRecordBatch.CODEC_SNAPPY:  # It cannot expand by more than about 20 times.
            return bytes(snappy_decode(data))
        case DefaultRecordBatch.CODEC_LZ4:
            return _read(lz4.frame.open(io.BytesIO(data)), most)
        case DefaultRecordBatch.CODEC_ZSTD:
            stream = zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True)
            return _read(stream, most)
    return data


def _read(stream: Any, most: int) -> bytes:
    parts = []
    while most and (part := stream.read(min(most, 2**18))):
        parts.append(part)
        most -= len(part)
    return b"".join(parts)


def _parse(data: bytes, count: int, base_offset: int, base_time: int) -> Records:
    """Records as "Message Format" in Kafka's documentation lays them out."""
    records, at = Records(), 0
    for _ in range(count):
        while data[at] > 127:  # The record's length is not needed, nor its attribute byte.
            at += 1
        number, at = _varint(data, at + 2)
        records.milliseconds.append(base_time + number)
        number, at = _varint(data, at)
        records.offsets.append(base_offset + number)
        key, at = (None, at + 1) if data[at] == _NULL else _bytes(data, at)
        records.keys.append(key)
        value, at = _bytes(data, at)
        records.values.append(value)
        headers, at = _headers(data, at) if data[at] else (None, at + 1)
        records.headers.append(headers)
    return records


def _headers(data: bytes, at: int) -> tuple[Headers, int]:
    count, at = _varint(data, at)
    headers = []
    for _ in range(count):
        name, at = _bytes(data, at)
        value, at = _bytes(data, at)
        headers.append(((name or b"").decode(errors="replace"), value or b""))
    return headers, at


def _bytes(data: bytes, at: int) -> tuple[bytes | None, int]:
    length, at = _varint(data, at)
    return (None, at) if length < 0 else (data[at : at + length], at + length)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """A zigzag-coded number, and the place after it."""
    number = byte = data[at]
    if byte < 128:
        return _ONE_BYTE[byte], at + 1
    shift = 0
    while byte > 127:
        at += 1
        shift += 7
        byte = data[at]
        number += (byte - 1) << shift  # The 1 takes away the last byte's continuation bit.
    return (number >> 1) ^ -(number & 1), at + 1

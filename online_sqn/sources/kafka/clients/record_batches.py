"""The records inside a batch, as "Message Format" in Kafka's documentation lays them out."""

from __future__ import annotations

import io
import zlib
from typing import Any

from kafka import codec

from online_sqn import limits
from online_sqn.sources.kafka.records import Headers, Records

_GZIP, _SNAPPY, _LZ4, _ZSTD = range(1, 5)
_ONE_BYTE = [(byte >> 1) ^ -(byte & 1) for byte in range(128)]
_NULL = _ONE_BYTE.index(-1)


def decompress(data: bytes, compression: int) -> bytes:
    """Stops one byte past the limit."""
    most = limits.DECOMPRESSED_BYTES + 1
    if compression == _GZIP:
        return zlib.decompressobj(wbits=31).decompress(data, most)
    if compression == _SNAPPY:  # It cannot expand by more than about 20 times.
        return bytes(codec.snappy_decode(data))
    if compression == _LZ4:
        import lz4.frame

        return _read(lz4.frame.open(io.BytesIO(data)), most)
    if compression == _ZSTD:
        import zstandard

        stream = zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True)
        return _read(stream, most)
    return data


def _read(stream: Any, most: int) -> bytes:
    parts = []
    while most and (part := stream.read(min(most, 2**18))):
        parts.append(part)
        most -= len(part)
    return b"".join(parts)


def parse_records(data: bytes, count: int, base_offset: int, base_time: int) -> Records:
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
    """A zigzag-coded number, and the index after it."""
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

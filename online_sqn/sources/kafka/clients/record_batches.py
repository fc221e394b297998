"""The records inside a batch, as "Message Format" in Kafka's documentation lays them out."""

from __future__ import annotations

import io
import zlib
from typing import Any, TypeAlias

from kafka import codec

from online_sqn import limits
from online_sqn.sources.kafka.records import Headers, Records

Data: TypeAlias = bytes | memoryview

_COPIED_RECORD_BYTES = 4096
"""Smaller records are quicker to slice from bytes, though that copies them twice."""
_GZIP, _SNAPPY, _LZ4, _ZSTD = range(1, 5)
_ONE_BYTE = [(byte >> 1) ^ -(byte & 1) for byte in range(128)]
_NULL = _ONE_BYTE.index(-1)


def decompress(data: Data, compression: int) -> Data:
    """Stops one byte past the limit."""
    most = limits.DECOMPRESSED_BYTES + 1
    if compression == _GZIP:
        return zlib.decompressobj(wbits=31).decompress(data, most)
    if compression == _SNAPPY:  # It cannot expand by more than about 20 times.
        return bytes(codec.snappy_decode(bytes(data)))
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


def parse_records(data: Data, count: int, base_offset: int, base_time: int) -> Records:
    """Numbers of one or two bytes are read in line, since a call would cost more than the rest."""
    if len(data) < _COPIED_RECORD_BYTES * count:
        data = bytes(data)
    times, offsets, values, at = [], [], [], 0
    keys: list[bytes | None] = [None] * count
    headers: list[Headers | None] = [None] * count
    for index in range(count):
        while data[at] > 127:  # The record's length is not needed, nor its attribute byte.
            at += 1
        if (byte := data[at + 2]) < 128:
            times.append(base_time + _ONE_BYTE[byte])
            at += 3
        else:
            number, at = _varint(data, at + 2)
            times.append(base_time + number)
        if (byte := data[at]) < 128:
            offsets.append(base_offset + (byte >> 1))
            at += 1
        elif (high := data[at + 1]) < 128:
            offsets.append(base_offset + (high << 6) + (byte >> 1) - 64)
            at += 2
        else:
            number, at = _varint(data, at)
            offsets.append(base_offset + number)
        if data[at] == _NULL:
            at += 1
        else:
            keys[index], at = _bytes(data, at)
        value: Any
        if (byte := data[at]) > 127 and (high := data[at + 1]) < 128 and type(data) is bytes:
            value = data[at + 2 : (at := at + (high << 6) + (byte >> 1) - 62)]
        else:
            value, at = _bytes(data, at)
        values.append(value)
        if data[at]:
            headers[index], at = _headers(data, at)
        else:
            at += 1
    return Records(offsets, values, keys, headers, times)


def _headers(data: Data, at: int) -> tuple[Headers, int]:
    count, at = _varint(data, at)
    headers = []
    for _ in range(count):
        name, at = _bytes(data, at)
        value, at = _bytes(data, at)
        headers.append(((name or b"").decode(errors="replace"), value or b""))
    return headers, at


def _bytes(data: Data, at: int) -> tuple[bytes | None, int]:
    length, at = _varint(data, at)
    return (None, at) if length < 0 else (bytes(data[at : at + length]), at + length)


def _varint(data: Data, at: int) -> tuple[int, int]:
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

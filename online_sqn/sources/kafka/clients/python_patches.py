"""Every use of kafka-python's private parts. Each changes one consumer, and not the library.

Importing this module raises ImportError unless they are as expected. The plain client is then used.
"""

from __future__ import annotations

import io
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any

import numpy as np
from kafka.consumer.fetcher import Fetcher
from kafka.errors import KafkaProtocolError
from kafka.record.default_records import DefaultRecord, DefaultRecordBatch

from online_sqn import limits
from online_sqn.sources.kafka.clients.record_batches import decompress, parse_records
from online_sqn.sources.kafka.records import OVERSIZED, Records

_SIZE_BYTES = 4
_PIECEWISE_BYTES = 2**16
_HEADER_BYTES, _MAGIC_AT = 61, 16

# Functions of kafka-python, each with the names that it must use for the patches to take hold.
_EXPECTED = {
    "net.compat:KafkaNetClient.__init__": "_manager",
    "net.manager:KafkaConnectionManager._connect": "_build_transport",
    "net.transport:KafkaTCPTransport._read_from_sock": "_sock _sock_recv _protocol",
    "net.connection:KafkaConnection.data_received": "parser receive_bytes",
    "protocol.parser:KafkaProtocol.receive_bytes": "_validate_frame_size _process_response",
    "protocol.api_message:ApiMessage.decode": "read memoryview",
    "consumer.group:KafkaConsumer._poll_once": "_fetcher fetch_records update_offsets",
    "consumer.fetcher:Fetcher.fetch_records": "fetched_records send_fetches add_both timeout_ms",
    "consumer.fetcher:Fetcher._parse_fetched_data": "PartitionRecords",
    "consumer.fetcher:Fetcher.PartitionRecords._unpack_records": "next_batch",
    "record.memory_records:MemoryRecords.next_batch": "_next_slice _cache_next",
    "record.default_records:DefaultRecordBatch.__init__": "_buffer",
    "record.default_records:DefaultRecordBatch._maybe_uncompress": "_assert_has_codec",
}
for _path, _names in _EXPECTED.items():
    try:
        _code = resolve_name(f"kafka.{_path}").__code__
    except AttributeError:
        raise ImportError(f"kafka.{_path} is gone") from None
    if not {*_names.split()} <= {*_code.co_names, *_code.co_varnames}:
        raise ImportError(f"kafka.{_path} has changed")


def patch_network(network: Any) -> None:
    """kafka-python takes 4 KiB from a socket at a time, and waits for the GIL after each."""
    build = network._manager._build_transport

    async def build_transport(*arguments: Any, **options: Any) -> Any:
        transport = await build(*arguments, **options)
        receive_rest = transport._sock_recv

        def receive() -> tuple[bytes, Exception | None]:
            parser, has_received = transport._protocol.parser, False
            if not isinstance(frames := parser.receive_bytes, _Frames):
                frames = parser.receive_bytes = _Frames(parser)
            try:
                with suppress(OSError):  # A failure that lasts is for `receive_rest` to report.
                    while count := transport._sock.recv_into(frames.unfilled):
                        frames.advance(count)
                        has_received = True
            except KafkaProtocolError as error:
                return b"", error
            return (b"", None) if has_received else receive_rest()

        transport._sock_recv = receive
        return transport

    network._manager._build_transport = build_transport


class _Frames:
    """Cuts a connection's bytes into responses. kafka-python would copy each one six times."""

    def __init__(self, parser: Any) -> None:
        self._parser = parser
        self._size = self._filling = self.unfilled = memoryview(bytearray(_SIZE_BYTES))
        """A response's size is received first, and then its body, straight into its place."""
        self._complete: deque[memoryview] = deque()

    def advance(self, count: int) -> None:
        """That many bytes have been written to `unfilled`."""
        self.unfilled = self.unfilled[count:]
        while not self.unfilled:
            if self._filling is self._size:
                self._parser._validate_frame_size(size := int.from_bytes(self._size, signed=True))
                self._filling = np.empty(size, np.uint8).data
            else:
                self._complete.append(self._filling)
                self._filling = self._size
            self.unfilled = self._filling

    def __call__(self, data: bytes) -> list[Any]:
        rest = memoryview(data)
        while count := min(len(rest), len(self.unfilled)):
            self.unfilled[:count], rest = rest[:count], rest[count:]
            self.advance(count)
        responses = []
        while self._complete:
            responses.append(self._parser._process_response(_Frame(self._complete.popleft())))
        return responses


class _Frame(io.BytesIO):
    """A large body is read whole, with no copy. Its header is read in pieces."""

    def __init__(self, data: memoryview) -> None:
        super().__init__(data[:_PIECEWISE_BYTES])
        self._data = data

    def read(self, size: int | None = None) -> Any:
        if size is None and len(self._data) > _PIECEWISE_BYTES:
            return self._data[self.tell() :]
        return super().read(size)


def patch_consumer(consumer: Any) -> None:
    fetcher, answered = consumer._fetcher, threading.Event()

    def fetch_records(most: int, update_offsets: bool, timeout_ms: float) -> tuple[Any, bool]:
        """kafka-python ends a wait by raising, and keeps the error in a reference cycle.

        Its traceback holds the callers' batches until the garbage collector runs, gigabytes later.
        """
        answered.clear()
        records, more_buffered = fetcher.fetched_records(most, update_offsets)
        if not more_buffered:
            for request in fetcher.send_fetches():
                request.add_both(lambda _: answered.set())
        if not records:
            answered.wait(timeout_ms / 1000)
        return records, False

    def partition_records(offset: int, partition: Any, batches: Any, **options: Any) -> Any:
        return Fetcher.PartitionRecords(offset, partition, _WholeBatches(batches), **options)

    fetcher.fetch_records, fetcher.PartitionRecords = fetch_records, partition_records


class _WholeBatches:
    def __init__(self, batches: Any) -> None:
        self._batches = batches

    def next_batch(self) -> Any:
        data = self._batches._next_slice
        if data is None or len(data) < _HEADER_BYTES or data[_MAGIC_AT] != 2:
            return self._batches.next_batch()
        self._batches._cache_next()
        batch = _WholeBatch(data[:_HEADER_BYTES])  # It would copy all that it was given.
        batch._buffer = data
        return batch


class _WholeBatch(DefaultRecordBatch):  # type: ignore[misc]
    """A batch that shows itself as one record, whose value is the batch.

    kafka-python spends about 15 µs on each record, and decompresses without limit. This way it
    still checks the CRC, drops aborted transactions and keeps positions.
    """

    __slots__ = ()

    def __iter__(self) -> Iterator[Any]:
        yield DefaultRecord(0, self.last_offset, -1, 0, None, self, [])

    def __next__(self) -> Any:
        """Asked of a transaction marker, which compaction can leave empty (KAFKA-7467)."""
        return super().__next__() if self.records_count else None

    def __len__(self) -> int:
        return len(self._buffer)

    def records(self) -> Records:
        if not self.records_count:
            return Records()
        if self.compression_type:
            self._assert_has_codec(self.compression_type)
        data = decompress(self._buffer[_HEADER_BYTES:], self.compression_type)
        if len(data) > limits.DECOMPRESSED_BYTES:
            return Records([self.last_offset], [OVERSIZED], [None], [None], [-1])
        records = parse_records(data, self.records_count, self.base_offset, self.first_timestamp)
        if self.timestamp_type == self.LOG_APPEND_TIME:
            records.milliseconds = [self.max_timestamp] * len(records)
        return records

"""Writing messages to a topic."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import Self

from online_sqn.errors import OptionError, SourceError
from online_sqn.sources.kafka.address import KafkaAddress
from online_sqn.sources.kafka.clients import ask_patiently, choose_client
from online_sqn.sources.kafka.clients.base import Admin, TooLargeError, UnavailableError, Writer
from online_sqn.sources.kafka.options import KafkaOptions

_UNFLUSHED_BYTES = 32 * 2**20
_OVERHEAD_BYTES = 600
"""Roughly what a client keeps for a message until it is acknowledged."""


class KafkaSink:
    """Creates the topic if it is absent, and grows it if it has fewer than `partitions`."""

    def __init__(
        self, address: KafkaAddress, kafka: KafkaOptions, *, partitions: int | None = None
    ) -> None:
        if len(address.topics) != 1:
            raise OptionError(f"{address} names several topics. Messages are written to one.")
        if partitions is not None and partitions < 1:
            raise OptionError("--partitions must be at least 1.")
        self._address = address
        (self._topic,) = address.topics
        client = choose_client(address, kafka)
        count = ask_patiently(client, address, lambda admin: self._prepare(admin, partitions or 1))
        self._turns = cycle(range(count))
        self._unflushed = 0
        self._writer: Writer = client.writer(self._topic)
        self._closed = False

    def _prepare(self, admin: Admin, partitions: int) -> int:
        topic = admin.describe([self._topic]).get(self._topic)
        if topic is None or topic.partitions < partitions:
            (admin.grow if topic else admin.create)(self._topic, partitions)
            topic = admin.describe([self._topic]).get(self._topic)
        if topic is None or topic.partitions < partitions or topic.leaderless:
            raise UnavailableError(f'topic "{self._topic}" is not ready')
        return topic.partitions

    def send(
        self, value: bytes, key: bytes | None = None, headers: Sequence[tuple[str, bytes]] = ()
    ) -> None:
        """Messages with no key go to the partitions in turn, from the first."""
        try:
            self._writer.send(value, key, headers, next(self._turns) if key is None else None)
        except SourceError as error:
            raise self._explain(error) from None
        self._unflushed += len(value) + _OVERHEAD_BYTES
        if self._unflushed > _UNFLUSHED_BYTES:
            self.flush()

    def flush(self) -> None:
        """Returns once every replica in sync has all that was sent."""
        self._unflushed = 0
        try:
            self._writer.flush()
        except SourceError as error:
            raise self._explain(error) from None

    def close(self) -> None:
        """Flush, and disconnect."""
        self._end(flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._end(flush=kind is None)

    def _end(self, *, flush: bool) -> None:
        if self._closed:
            return
        self._closed = True
        try:
            if flush:
                self.flush()
        finally:
            self._writer.close()

    def _explain(self, error: SourceError) -> SourceError:
        if isinstance(error, TooLargeError):
            return SourceError(
                f'A message is larger than topic "{self._topic}" takes. '
                "Raise the topic's max.message.bytes, or give `produce` fewer --rows-per-message."
            )
        if isinstance(error, UnavailableError):
            return SourceError(f"Not every message reached {self._address} ({error}).")
        return error

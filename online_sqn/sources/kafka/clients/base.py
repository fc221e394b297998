"""The little that is asked of a Kafka client."""

from __future__ import annotations

import base64
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from online_sqn.errors import SourceError
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.options import KafkaOptions
from online_sqn.sources.kafka.records import Headers, Records
from online_sqn.store.cursor import Cursor

FETCH_MESSAGES = 10_000
FETCH_BYTES = 16 * 2**20
FETCH_WAIT_MS = 200
METADATA_AGE_MS = 5_000
"""How soon a client hears of new partitions, and of a leader that was replaced."""
RECONNECT_MAX_MS = 2_000
SESSION_MS = 10_000
POLL_INTERVAL_MS = 300_000
EARLIEST, LATEST = -2, -1
"""The protocol's timestamps for the two ends of a log."""


class UnavailableError(SourceError):
    """A failure that waiting may mend. Any other SourceError from a client is final."""


class LoginError(SourceError):
    @classmethod
    def of(cls, brokers: str, reason: str) -> LoginError:
        return cls(
            f"Cannot log in to Kafka at {brokers} ({reason}). "
            "Check the security.protocol, sasl.* and ssl.* values of --kafka-option."
        )


class NoLeaderError(UnavailableError):
    """The brokers answer, but none of them leads a partition."""


class OutOfRangeError(UnavailableError):
    """A reader's position is not in the log."""


class TooLargeError(SourceError):
    """A message is larger than the topic takes."""


@dataclass(frozen=True, slots=True)
class Topic:
    id: str
    """Empty on brokers older than 2.8."""
    partitions: int
    leaderless: frozenset[int]


@dataclass(frozen=True, slots=True)
class Fetched:
    partition: Partition
    records: Records
    position: int
    """All before this offset has been returned, or is a marker, aborted or compacted away."""
    leader_epoch: int = -1
    """That of all these records."""


class Offset(NamedTuple):
    offset: int
    leader_epoch: int


class Admin(Protocol):
    def describe(self, topics: Collection[str]) -> dict[str, Topic]:
        """Those of the topics that exist. None is created."""

    def offsets(
        self, partitions: Collection[Partition], milliseconds: int, *, committed: bool
    ) -> dict[Partition, Offset]:
        """The first offsets at or after a time, or -1. `LATEST` gives the leader's own epoch."""

    def committed(
        self, group: str, partitions: Collection[Partition]
    ) -> dict[Partition, Offset]: ...

    def create(self, topic: str, partitions: int) -> None:
        """It is no error if another has just done so. The same goes for `grow`."""

    def grow(self, topic: str, partitions: int) -> None: ...

    def close(self) -> None: ...


class Reader(Protocol):
    """Reads committed records in order, outside any group. Only `seek` moves a position."""

    def fetch(self, seconds: float) -> list[Fetched]: ...

    def seek(self, partition: Partition, offset: int) -> None: ...

    def pause(self, partition: Partition) -> None: ...

    def close(self) -> None: ...


class Member(Protocol):
    """Takes part in a consumer group, and reads nothing."""

    def poll(self, seconds: float) -> None: ...

    def commit(self, cursors: Mapping[Partition, Cursor], *, wait: bool) -> None:
        """Without `wait`, it may be called from `on_share`."""

    def close(self) -> None: ...


class Writer(Protocol):
    def send(
        self, value: bytes, key: bytes | None, headers: Headers, partition: int | None
    ) -> None: ...

    def flush(self) -> None:
        """Raises unless all that was sent has been acknowledged."""

    def close(self) -> None: ...


OnShare = Callable[[frozenset[Partition]], None]
"""Hears a member's whole share after each rebalance, and nothing of the steps in between."""


class Client(Protocol):
    def admin(self, timeout: float) -> Admin: ...

    def reader(
        self, positions: Mapping[Partition, int], group: str | None, fetch_bytes: int
    ) -> Reader:
        """`fetch_bytes` is for one partition in one fetch."""

    def member(self, group: str, topic: str, on_share: OnShare) -> Member: ...

    def writer(self, topic: str) -> Writer: ...


def group_timing(options: KafkaOptions) -> dict[str, int]:
    session = options.milliseconds("session.timeout.ms", SESSION_MS)
    return {
        "session.timeout.ms": session,
        "heartbeat.interval.ms": min(1000, session // 4),
        "max.poll.interval.ms": max(session, POLL_INTERVAL_MS),
    }


def topic_id(raw: bytes) -> str:
    """As Kafka's own tools print it."""
    return base64.urlsafe_b64encode(raw).decode().rstrip("=") if any(raw) else ""

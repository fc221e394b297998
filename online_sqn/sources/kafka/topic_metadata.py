"""What the brokers say of the topics, kept fresh by a thread of its own."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace

from online_sqn.errors import SourceError
from online_sqn.sources.kafka.address import KafkaAddress, Partition, in_words
from online_sqn.sources.kafka.clients.base import (
    EARLIEST,
    LATEST,
    Admin,
    Client,
    NoLeaderError,
    UnavailableError,
)
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

_REQUEST_SECONDS = 5.0
_MAX_BACKOFF_SECONDS = 2.0
_RECONNECT_SECONDS = 60.0
"""A client keeps asking the same broker, which may have been cut off from its cluster."""


class AbsentTopicError(SourceError):
    pass


@dataclass(frozen=True, slots=True)
class Extent:
    """One partition's log, according to a broker that believes that it leads it."""

    topic_id: str
    start: int
    stop: int
    """The log's end, or its first open transaction."""
    high_watermark: int
    leader_epoch: int
    """-1 where epochs cannot be compared: without a topic id, a new topic would start them over."""

    def is_log_of(self, cursor: Cursor) -> bool:
        return not (cursor.mark and self.topic_id) or cursor.mark == self.topic_id

    def first(self, start: Cursor | None) -> int:
        """The first offset that the log holds from `--start` on."""
        return max(self.start, start.offset if start and self.is_log_of(start) else 0)

    def has_new_leader_since(self, cursor: Cursor) -> bool:
        return self.is_log_of(cursor) and 0 <= cursor.leader_epoch < self.leader_epoch

    def is_stale_for(self, cursor: Cursor) -> bool:
        """Whether this comes from a leader that has been replaced, and does not know it yet.

        The leader that wrote a record cannot have lost it, so its shorter log is only old news.
        """
        if not self.is_log_of(cursor) or self.leader_epoch < 0:
            return False
        return (self.leader_epoch, self.high_watermark) < (cursor.leader_epoch, cursor.offset)

    def was_cut_since(self, before: Extent) -> bool:
        newer = self.leader_epoch > before.leader_epoch or self.leader_epoch < 0
        return newer and self.high_watermark < before.stop


@dataclass(frozen=True, slots=True)
class View:
    """Each time is when the question was put, so the answer is at least that fresh."""

    ids: Mapping[str, str]
    partitions: tuple[Partition, ...]
    extents: Mapping[Partition, Extent]
    """A partition that has no leader is left out."""
    measured_at: float
    confirmed_at: float
    """When the topics last had these ids."""

    @property
    def leaderless(self) -> list[Partition]:
        return [partition for partition in self.partitions if partition not in self.extents]

    def partition_counts(self) -> dict[str, int]:
        return {partition.topic: partition.number + 1 for partition in self.partitions}


def look(admin: Admin, address: KafkaAddress) -> View:
    now = time.monotonic()
    topics = admin.describe(address.topics)
    if absent := [name for name in address.topics if name not in topics]:
        raise AbsentTopicError(
            f'There is no topic "{absent[0]}" at {address.brokers}. '
            "Check its name, or create it with `online-sqn produce`."
        )
    partitions = [Partition(name, n) for name in topics for n in range(topics[name].partitions)]
    led = [p for p in partitions if p.number not in topics[p.topic].leaderless]
    if not led:
        raise NoLeaderError(f"{partitions[0]} has no leader")
    ids = {name: topic.id for name, topic in topics.items()}
    view = View(ids, tuple(sorted(partitions)), _extents(admin, led, ids), now, now)
    if (confirmed := _confirm(admin, view)) is None:
        raise UnavailableError("a topic was deleted just now")
    return confirmed


def _extents(admin: Admin, led: list[Partition], ids: Mapping[str, str]) -> dict[Partition, Extent]:
    starts = admin.offsets(led, EARLIEST, committed=True)
    stops = admin.offsets(led, LATEST, committed=True)
    ends = admin.offsets(led, LATEST, committed=False)
    return {
        p: Extent(
            ids[p.topic],
            starts[p].offset,
            stops[p].offset,
            ends[p].offset,
            ends[p].leader_epoch if ids[p.topic] else -1,
        )
        for p in led
        # Else two leaders have answered, and the next look will do better.
        if stops[p].leader_epoch == ends[p].leader_epoch
    }


def _confirm(admin: Admin, view: View) -> View | None:
    now = time.monotonic()
    ids = {name: topic.id for name, topic in admin.describe(view.ids).items()}
    return replace(view, confirmed_at=now) if ids == view.ids else None


class Watch:
    def __init__(self, client: Client, address: KafkaAddress, view: View) -> None:
        self.view = view
        self.failure: Exception | None = None
        self.absent_since: float | None = None
        self._client = client
        self._address = address
        self._measure = False
        self._reconnect_at = 0.0
        self._leaderless: list[Partition] = []
        self._report_leaders()
        self._wake, self._urgent = threading.Event(), threading.Event()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="kafka-watch", daemon=True)
        self._thread.start()

    @property
    def connected(self) -> bool:
        age = time.monotonic() - self.view.confirmed_at
        return self.failure is None and age < _REQUEST_SECONDS + self._period

    @property
    def _period(self) -> float:
        """Seconds between looks. Answers grow with the number of partitions."""
        return 1 + len(self.view.partitions) / 200

    def hurry(self, *, measure: bool) -> None:
        """Confirm the topics' ids soon, or also measure their partitions."""
        self._measure |= measure
        self._wake.set()

    def confirm_now(self) -> None:
        """Do without the pause that keeps a trickle of messages from costing a request each."""
        self._urgent.set()
        self._wake.set()

    def reconnect(self) -> None:
        """Ask again, perhaps of another broker."""
        self._reconnect_at = min(self._reconnect_at, time.monotonic() + 0.5)

    def close(self) -> None:
        self._closed.set()
        self.confirm_now()
        self._thread.join(1)

    def _run(self) -> None:
        backoff = 0.0
        while not self._closed.wait(backoff):
            try:
                with closing(self._client.admin(_REQUEST_SECONDS)) as admin:
                    self._reconnect_at = time.monotonic() + _RECONNECT_SECONDS
                    while not self._closed.is_set() and time.monotonic() < self._reconnect_at:
                        self._refresh(admin)
                        backoff = 0.0
                        self._urgent.wait(self._period / 10)
                        self._wake.wait(self._period)
            except Exception as error:
                self._fail(error)
                backoff = min(2 * backoff + 0.1, _MAX_BACKOFF_SECONDS)

    def _refresh(self, admin: Admin) -> None:
        self._wake.clear()
        self._urgent.clear()
        measure, self._measure = self._measure, False
        measure |= time.monotonic() - self.view.measured_at > self._period
        self.view = (not measure and _confirm(admin, self.view)) or look(admin, self._address)
        if self.failure:
            log.info("Kafka at %s is answering again.", self._address.brokers)
        self.failure = self.absent_since = None
        self._report_leaders()

    def _report_leaders(self) -> None:
        if (leaderless := self.view.leaderless) and leaderless != self._leaderless:
            log.warning(
                "There is no leader for %s. The other partitions are read meanwhile.",
                in_words(leaderless),
            )
        self._leaderless = leaderless

    def _fail(self, error: Exception) -> None:
        if type(error) is not type(self.failure) and not self._closed.is_set():
            log.warning("Cannot read %s, and will keep trying: %s", self._address, error)
        absent = isinstance(error, AbsentTopicError)
        self.absent_since = (self.absent_since or time.monotonic()) if absent else None
        self.failure = error

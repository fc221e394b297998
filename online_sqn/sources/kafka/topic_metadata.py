"""What the brokers say of the topics, kept fresh by a thread of its own."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace

from online_sqn.errors import SourceError
from online_sqn.sources.kafka.address import KafkaAddress, Partition
from online_sqn.sources.kafka.clients.base import Admin, Client, UnavailableError

log = logging.getLogger(__name__)

_REQUEST_SECONDS = 5.0
_MAX_BACKOFF_SECONDS = 2.0


class AbsentTopicError(SourceError):
    pass


@dataclass(frozen=True, slots=True)
class View:
    """Each time is when the question was put, so the answer is at least that fresh."""

    ids: Mapping[str, str]
    partitions: tuple[Partition, ...]
    extents: Mapping[Partition, range]
    """A partition that has no leader is left out."""
    measured_at: float
    confirmed_at: float
    """When the topics last had these ids."""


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
        raise UnavailableError("no partition has a leader")
    ids = {name: topic.id for name, topic in topics.items()}
    view = View(ids, tuple(sorted(partitions)), admin.extents(led), now, now)
    if (confirmed := _confirm(admin, view)) is None:
        raise UnavailableError("a topic was deleted just now")
    return confirmed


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
        self._wake = threading.Event()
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

    def close(self) -> None:
        self._closed.set()
        self._wake.set()
        self._thread.join(1)

    def _run(self) -> None:
        backoff = 0.0
        while not self._closed.wait(backoff):
            try:
                with closing(self._client.admin(_REQUEST_SECONDS)) as admin:
                    while not self._closed.is_set():
                        self._refresh(admin)
                        backoff = 0.0
                        self._closed.wait(self._period / 10)
                        self._wake.wait(self._period)
            except Exception as error:
                self._fail(error)
                backoff = min(2 * backoff + 0.1, _MAX_BACKOFF_SECONDS)

    def _refresh(self, admin: Admin) -> None:
        self._wake.clear()
        measure, self._measure = self._measure, False
        measure |= time.monotonic() - self.view.measured_at > self._period
        self.view = (not measure and _confirm(admin, self.view)) or look(admin, self._address)
        if self.failure:
            log.info("Kafka at %s is answering again.", self._address.brokers)
        self.failure = self.absent_since = None

    def _fail(self, error: Exception) -> None:
        if type(error) is not type(self.failure) and not self._closed.is_set():
            log.warning("Cannot read %s, and will keep trying: %s", self._address, error)
        absent = isinstance(error, AbsentTopicError)
        self.absent_since = (self.absent_since or time.monotonic()) if absent else None
        self.failure = error

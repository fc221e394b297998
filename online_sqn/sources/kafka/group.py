"""This worker's share of the partitions, as its consumer group decides it.

The member is a consumer of its own that reads nothing, on a thread of its own. So no rebalance
can move a reader's position, reading goes on during one, and a slow snapshot does not delay one.
The share only spreads the work: two workers that read one partition reach the same shard.

The member subscribes to one topic. Whoever gets its partition N reads partition N of every topic,
which no assignment strategy would promise for topics with unequal numbers of partitions.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Collection, Mapping
from contextlib import closing, suppress

from online_sqn.errors import OnlineSQNError
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.clients.base import (
    Client,
    LoginError,
    Member,
    UnavailableError,
    group_timing,
)
from online_sqn.sources.kafka.options import KafkaOptions
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
_RECOMMIT_SECONDS = 3.0
_CLOSE_SECONDS = 5.0
_NOTICE_SECONDS = 15.0


class Membership:
    def __init__(
        self, client: Client, options: KafkaOptions, group: str, topic: str, partitions: int
    ) -> None:
        self._client = client
        self._group = group
        self.topic = topic
        self._partitions = partitions
        """How many of the topic's partitions the group is known to have shared out."""
        self._grown_at: float | None = None
        timing = group_timing(options)
        self._handover_seconds = timing["session.timeout.ms"] / 3000
        self._patience = options.milliseconds(
            "max.poll.interval.ms", timing["max.poll.interval.ms"]
        )
        self._member: Member | None = None
        self._share: frozenset[Partition] | None = None
        self._failure: Exception | None = None
        self._owned: frozenset[Partition] = frozenset()
        self._asked_at = time.monotonic()
        self._offsets: dict[Partition, Cursor] = {}
        self._commit_due = 0.0
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="kafka-group", daemon=True)
        self._thread.start()

    def share(self) -> frozenset[Partition] | None:
        """What the last rebalance gave this worker, or None before the first."""
        if self._failure:
            raise self._failure
        self._asked_at = time.monotonic()
        return self._share

    def may_lack_partitions(self, partitions: int) -> bool:
        """Whether the topic has grown to that many, and the group has not been seen to notice.

        A client can miss growth that comes during a rebalance. Joining afresh brings another.
        """
        if any(partition.number == partitions - 1 for partition in self._share or ()):
            self._partitions = partitions
        if partitions <= self._partitions:
            self._grown_at = None
            return False
        self._grown_at = self._grown_at or time.monotonic()
        return time.monotonic() - self._grown_at > _NOTICE_SECONDS

    def own(self, partitions: Collection[Partition]) -> None:
        """Say what the worker reads now. Partitions move on once it has let go of them."""
        with self._changed:
            self._owned = frozenset(partitions)
            self._changed.notify()

    def commit(self, offsets: Mapping[Partition, Cursor]) -> None:
        with self._changed:
            self._offsets |= offsets
            self._commit_due = 0.0

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            self._changed.notify()
        self._thread.join(_CLOSE_SECONDS)

    def _stuck(self) -> bool:
        return 1000 * (time.monotonic() - self._asked_at) > self._patience

    def _run(self) -> None:
        while not self._closed.is_set():
            try:
                if not self._stuck():
                    self._take_part()
            except (UnavailableError, LoginError) as error:
                log.debug("Joining group %s afresh after: %s", self._group, error)
            except Exception as error:
                self._failure = error
                return
            self._closed.wait(0.5)

    def _take_part(self) -> None:
        self._member = self._client.member(self._group, self.topic, self._on_share)
        with closing(self._member) as member:
            while not self._closed.is_set() and not self._stuck():
                member.poll(_POLL_SECONDS)
                if time.monotonic() >= self._commit_due:
                    self._send_commit(wait=False)
            if not self._closed.is_set():
                log.warning(
                    "Nothing was read for max.poll.interval.ms. Leaving group %s until reading "
                    "goes on, so that other workers can take over.",
                    self._group,
                )
            self._send_commit(wait=True)

    def _on_share(self, share: frozenset[Partition]) -> None:
        with self._changed:
            taken, self._share = (self._share or frozenset()) - share, share
            # A checkpoint before the partitions move saves their next owner from repeating work.
            self._changed.wait_for(
                lambda: self._closed.is_set() or not taken & self._owned, self._handover_seconds
            )
        self._send_commit(wait=False)

    def _send_commit(self, *, wait: bool) -> None:
        # A commit fails during a rebalance, so those of partitions still owned are sent again.
        with self._changed:
            offsets = self._offsets
            self._offsets = {p: at for p, at in offsets.items() if p in self._owned}
            self._commit_due = time.monotonic() + _RECOMMIT_SECONDS
        if offsets and self._member:
            with suppress(OnlineSQNError):
                self._member.commit(offsets, wait=wait)

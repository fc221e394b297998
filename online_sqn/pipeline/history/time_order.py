"""Reading several partitions in the order of their rows' times."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable
from typing import NamedTuple

from online_sqn.features.history.decayed_sums import NEVER
from online_sqn.features.history.merging import merged
from online_sqn.features.history.state import KeyHistory
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.sources.wrapped import WrappedSource

_MOST_WAITING_ROWS = 2**19


class _Waiting(NamedTuple):
    chunk: Chunk
    labels: KeyHistory
    first_known: int
    last_time: int


class InTimeOrder(WrappedSource):
    """Holds a chunk back until the other partitions have been read past its rows, or to their end.

    Chunks stay whole, so that their cursors do. Their rows overlap in time, so a chunk's rows must
    also see the labels of those that still wait.
    """

    def __init__(self, source: Source, *, is_joined: bool) -> None:
        super().__init__(source)
        self.labels_of: Callable[[Chunk], KeyHistory] | None = None
        """Until this is set, chunks pass as they come."""
        self._is_joined = is_joined
        self._queues: defaultdict[str, deque[_Waiting]] = defaultdict(deque)
        self._reached: dict[str, int] = {}
        self._just_read: set[str] = set()
        self._has_ended = False

    def close_early(self) -> None:
        """Give no chunk at all."""
        self.labels_of = lambda _: KeyHistory()
        self._has_ended = True

    def waiting_labels(self, until: int) -> KeyHistory:
        """At least those that are known by that time."""
        waiting = (each for queue in self._queues.values() for each in queue)
        return merged([each.labels for each in waiting if each.first_known <= until])

    def poll(self, ledger: Ledger) -> list[Chunk]:
        if self.labels_of is None:
            return super().poll(ledger)
        if not self._has_ended and self._next() is None:
            self._read(ledger, self.labels_of)
        due = self._next()
        return [] if due is None else [self._queues[due.chunk.partition].popleft().chunk]

    def finished(self, ledger: Ledger) -> bool:
        if self.labels_of is None:
            return super().finished(ledger)
        return self._has_ended and self._earliest() is None

    def drained(self) -> bool:
        return super().drained() and self._earliest() is None

    def _read(self, ledger: Ledger, labels_of: Callable[[Chunk], KeyHistory]) -> None:
        earliest = self._earliest()
        wanted = NEVER if earliest is None else earliest.last_time
        ahead = (name for name, queue in self._queues.items() if queue)
        self._source.pause([name for name in ahead if self._has_passed(name, wanted)])
        chunks = super().poll(ledger)
        self._has_ended = self._source.finished(ledger)
        self._just_read = {self._stream_of(chunk.partition) for chunk in chunks}
        for chunk in chunks:
            labels = labels_of(chunk) if len(chunk.batch) else KeyHistory()
            waiting = _Waiting(chunk, labels, NEVER, NEVER)
            for block in labels.recent:
                waiting = _Waiting(chunk, labels, block.known_span[0], int(block.times.max()))
                self._reached[self._stream_of(chunk.partition)] = int(block.known[-1])
            self._queues[chunk.partition].append(waiting)

    def _next(self) -> _Waiting | None:
        earliest = self._earliest()
        if earliest is None or self._has_ended:
            return earliest
        ended = self._source.ended()
        behind = (name for name, lag in self._source.lag().items() if lag and name not in ended)
        unfinished = self._just_read.union(map(self._stream_of, behind))
        unfinished.discard(self._stream_of(earliest.chunk.partition))
        if all(self._has_passed(name, earliest.last_time) for name in unfinished):
            return earliest
        rows = sum(len(each.chunk.batch) for queue in self._queues.values() for each in queue)
        return earliest if rows > _MOST_WAITING_ROWS else None

    def _earliest(self) -> _Waiting | None:
        heads = (queue[0] for queue in self._queues.values() if queue)
        return min(heads, key=lambda each: (each.first_known, each.chunk.partition), default=None)

    def _has_passed(self, partition: str, time: int) -> bool:
        return time == NEVER or self._reached.get(self._stream_of(partition), NEVER) > time

    def _stream_of(self, partition: str) -> str:
        """A join makes one stream of the partitions that have the same number."""
        return partition.rpartition("/")[2] if self._is_joined else partition

"""One partition that this worker holds: its cursor, and the messages fetched beyond it."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.sources.base import Chunk
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.clients.base import Fetched
from online_sqn.sources.kafka.gaps import OnGap, resume
from online_sqn.sources.kafka.records import Records
from online_sqn.sources.kafka.skips import first_wanted, wanted
from online_sqn.sources.kafka.topic_metadata import View
from online_sqn.store.cursor import Cursor

_CHUNK_BYTES = 16 * 2**20
_SMALL_ROW_BYTES = 8
"""For the first chunk, so that it errs on the short side."""


@dataclass(slots=True)
class _Run:
    records: Records
    position: int
    size: int
    fetched_at: float
    taken: int = 0


class PartitionBuffer:
    """Chunks begin at the claimed cursor and follow on from each other, whatever was fetched."""

    def __init__(self, partition: Partition, claimed: Cursor | None, skips: Sequence[range]):
        self.partition = partition
        self.cursor = claimed
        """Where the last chunk ended."""
        self.position = 0
        """The next offset to fetch."""
        self.size = 0
        self.doubted_at: float | None = time.monotonic()
        """Set until a later view shows that the cursor is still in the log."""
        self._skips = skips
        self._log = Cursor(0)
        self._runs: deque[_Run] = deque()
        self._rows_per_message = 0.0

    def doubt(self) -> None:
        self.doubted_at = time.monotonic()
        self.size = 0
        self._runs.clear()

    def settle(self, view: View, on_gap: OnGap) -> None:
        """Find where to fetch from, once there is a view to go by."""
        extent = view.extents.get(self.partition)
        if self.doubted_at is None or view.measured_at <= self.doubted_at or extent is None:
            return
        cursor, topic_id = self.cursor, view.ids[self.partition.topic]
        if cursor and cursor.mark == topic_id and cursor.offset < extent.start:
            # Offsets that would have been skipped are no loss.
            offset = min(first_wanted(cursor.offset, self._skips), extent.start)
            cursor = Cursor(offset, cursor.mark, cursor.generation)
        self._log = resume(self.partition, cursor, topic_id, extent, on_gap)
        self.position = min(first_wanted(self._log.offset, self._skips), extent.stop)
        self.doubted_at = None
        if (self.cursor or self._log) != self._cursor_at(self.position):
            self._runs.append(_Run(Records(), self.position, 0, view.measured_at))

    @property
    def topic_id(self) -> str:
        return self._log.mark

    @property
    def waiting(self) -> bool:
        return bool(self._runs)

    @property
    def offset(self) -> int:
        """The first offset that no chunk has covered."""
        return self.cursor.offset if self.cursor else self._log.offset

    def add(self, fetched: Fetched, stop: int | None) -> None:
        position = fetched.position if stop is None else min(fetched.position, stop)
        if self.doubted_at is None and position > self.position:
            records = wanted(fetched.records, self.position, stop, self._skips)
            self._runs.append(_Run(records, position, records.size(), time.monotonic()))
            self.size += self._runs[-1].size
            self.position = position

    def is_ready(self, view: View) -> bool:
        # A fetch names its topic but does not tell a new one of that name from the old. So
        # messages are held back until the topic has been seen, later, to have the same id.
        return bool(self._runs) and self._runs[0].fetched_at <= view.confirmed_at

    def take(self, view: View, decoder: MessageDecoder, rows: int) -> Chunk:
        """Whole messages that hold about `rows` rows, going by those of the last chunk."""
        first = self._runs[0]
        guess = max(1, first.size / max(1, len(first.records)) / _SMALL_ROW_BYTES)
        count = max(1, round(rows / (self._rows_per_message or guess)))
        records, size, offset = Records(), 0, self.offset
        while self.is_ready(view) and len(records) < count and size < _CHUNK_BYTES:
            run = self._runs[0]
            part = run.records[run.taken : run.taken + count - len(records)]
            records.extend(part)
            run.taken += len(part)
            size += run.size * len(part) // max(1, len(run.records))
            if run.taken < len(run.records):
                offset = run.records.offsets[run.taken]
            else:
                offset = self._runs.popleft().position
                self.size -= run.size
        chunk = _decode(self.partition, records, self._cursor_at(offset), decoder)
        if records:
            self._rows_per_message = max(1.0, len(chunk.batch) / len(records))
        self.cursor = chunk.cursor
        return chunk

    def _cursor_at(self, offset: int) -> Cursor:
        return Cursor(offset, self._log.mark, self._log.generation)


def _decode(
    partition: Partition, records: Records, cursor: Cursor, decoder: MessageDecoder
) -> Chunk:
    batch, messages = records.decode(decoder)
    milliseconds = np.array(records.milliseconds, np.float64)
    times = np.where(milliseconds < 0, np.nan, milliseconds / 1000)[messages]
    if records.keys.count(None) < len(records):
        keys = list(map(records.keys.__getitem__, messages.tolist()))
    else:
        keys = [None] * len(batch)
    return Chunk(str(partition), batch, cursor, times, keys)

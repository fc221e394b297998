"""One partition that this worker reads: its cursor, and the messages fetched beyond it."""

from __future__ import annotations

import dataclasses
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.sources.base import Chunk
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.clients.base import Fetched
from online_sqn.sources.kafka.offsets.gaps import OnGap, resume
from online_sqn.sources.kafka.offsets.skips import first_wanted, skipped_between, wanted
from online_sqn.sources.kafka.records import Records
from online_sqn.sources.kafka.topic_metadata import Extent, View
from online_sqn.store.cursor import Cursor

_CHUNK_BYTES = 16 * 2**20
_SMALL_ROW_BYTES = 8
"""For the first chunk, so that it errs on the short side."""


@dataclass(slots=True)
class _Run:
    records: Records
    position: int
    leader_epoch: int
    size: int
    fetched_at: float
    taken: int = 0


class PartitionBuffer:
    """Chunks begin at the claimed cursor and follow on from each other, whatever was fetched.

    It is in doubt until `settle` has checked the cursor against the log, and again whenever the
    topic or its leader may have changed.
    """

    def __init__(
        self,
        partition: Partition,
        claimed: Cursor | None,
        start: Cursor | None,
        skips: Sequence[range],
    ) -> None:
        self.partition = partition
        self.cursor = claimed
        """Where the last chunk ended."""
        self.position = 0
        """The next offset to fetch."""
        self.size = 0
        self.doubted_at: float | None = time.monotonic()
        self.decode_after = 0.0
        """When to ask the decoder again, if it could not decode the next messages yet."""
        self._start, self._skips = start, skips
        self._resume_at = claimed
        self._extent = Extent("", 0, 0, 0, -1)
        """The log that the cursor was checked against. Its epoch is the latest one seen."""
        self._epoch_went_back = False
        self._runs: deque[_Run] = deque()
        self._rows_per_message = 0.0

    @property
    def topic_id(self) -> str:
        return self._extent.topic_id

    @property
    def resume_at(self) -> Cursor:
        return self._resume_at or Cursor(0)

    @property
    def is_checked(self) -> bool:
        """Whether the cursor has been checked, and a chunk has told of any gap that was found."""
        moved = self.cursor is not None and self.cursor != self._resume_at
        return self.doubted_at is None and not moved

    def doubt(self) -> None:
        self.doubted_at = time.monotonic()
        self.size, self.decode_after = 0, 0.0
        self._runs.clear()

    def has_changed(self, view: View) -> bool:
        extent = view.extents.get(self.partition, self._extent)
        is_new = view.ids[self.partition.topic] != self.topic_id
        return is_new or extent.leader_epoch > self._extent.leader_epoch

    def is_stale(self, extent: Extent) -> bool:
        same = extent.topic_id == self.topic_id
        older = same and extent.leader_epoch < self._extent.leader_epoch
        return older or extent.is_stale_for(self.resume_at)

    def settle(self, view: View, common: Cursor | None, on_gap: OnGap) -> None:
        """Find where to fetch from. `common` is where the log was truncated, if it was."""
        extent, cursor = view.extents[self.partition], self.cursor and self._resume_at
        if cursor is None and self._start and extent.is_log_of(self._start):
            cursor = self._start
        elif cursor is None:
            cursor = Cursor(extent.start, extent.topic_id)
        if extent.is_log_of(cursor) and cursor.offset < extent.start:
            # Offsets that would have been skipped are no loss.
            offset = min(first_wanted(cursor.offset, self._skips), extent.start)
            cursor = self._moved(cursor, offset, cursor.leader_epoch)
        if self._epoch_went_back:
            common = common or replace(cursor, leader_epoch=-1)
        self._resume_at = cursor = resume(self.partition, cursor, extent, common, on_gap)
        self._extent, self.doubted_at, self._epoch_went_back = extent, None, False
        self.position = max(
            cursor.offset, min(first_wanted(cursor.offset, self._skips), extent.stop)
        )
        is_news = self.cursor != cursor and (self.cursor or self._start) is not None
        if is_news or self.position > cursor.offset:
            self._runs.append(_Run(Records(), self.position, -1, 0, view.measured_at))

    def lag(self, extent: Extent) -> int:
        """Offsets behind an open transaction count, though they cannot be read yet."""
        offset = self._resume_at.offset if self._resume_at else extent.first(self._start)
        return max(0, extent.high_watermark - offset)

    def add(self, fetched: Fetched, stop: int | None) -> None:
        position = fetched.position if stop is None else min(fetched.position, stop)
        if self.doubted_at is not None or position <= self.position:
            return
        epoch, checked = fetched.leader_epoch, self._extent.leader_epoch
        self._epoch_went_back = checked >= 0 and 0 <= epoch < self.resume_at.leader_epoch
        if self._epoch_went_back or epoch > checked >= 0:
            self._extent = dataclasses.replace(self._extent, leader_epoch=max(epoch, checked))
            self.doubt()
            return
        records = wanted(fetched.records, self.position, stop, self._skips)
        self._runs.append(_Run(records, position, epoch, records.size(), time.monotonic()))
        self.size += self._runs[-1].size
        self.position = position

    def jump_skip(self, end: int) -> bool:
        """Move past a skipped range that begins here, which may be one that cannot be fetched."""
        position = min(first_wanted(self.position, self._skips), end)
        if jumps := self.doubted_at is None and position > self.position:
            self.add(Fetched(self.partition, Records(), position), None)
        return jumps

    def is_ready(self, view: View) -> bool:
        # A fetch names its topic but does not tell a new one of that name from the old. So
        # messages are held back until the topic has been seen, later, to have the same id.
        confirmed = bool(self._runs) and self._runs[0].fetched_at <= view.confirmed_at
        return confirmed and time.monotonic() >= self.decode_after

    def take(self, view: View, decoder: MessageDecoder, rows: int) -> Chunk:
        """Whole messages that hold about `rows` rows, going by those of the last chunk."""
        first, cursor = self._runs[0], self.resume_at
        guess = max(1, first.size / max(1, len(first.records)) / _SMALL_ROW_BYTES)
        count = max(1, round(rows / (self._rows_per_message or guess)))
        records, size, spent, taken = Records(), 0, 0, 0
        offset, epoch = cursor.offset, cursor.leader_epoch
        for run in self._runs:
            if run.fetched_at > view.confirmed_at or len(records) >= count or size >= _CHUNK_BYTES:
                break
            part = run.records[run.taken : run.taken + count - len(records)]
            records.extend(part)
            size += run.size * len(part) // max(1, len(run.records))
            epoch = run.leader_epoch if part else epoch
            if run.taken + len(part) < len(run.records):
                taken = run.taken + len(part)
                offset = run.records.offsets[taken]
            else:
                offset, spent = run.position, spent + 1
        # Nothing changes before this, since a decoder may ask to be called again later.
        chunk = _decode(self.partition, records, self._moved(cursor, offset, epoch), decoder)
        self.size -= sum(self._runs.popleft().size for _ in range(spent))
        if taken:
            self._runs[0].taken = taken
        if records:
            self._rows_per_message = max(1.0, len(chunk.batch) / len(records))
        self.cursor = self._resume_at = chunk.cursor
        self.decode_after = 0.0
        return chunk

    def _moved(self, cursor: Cursor, offset: int, leader_epoch: int) -> Cursor:
        skipped = skipped_between(cursor, offset, self._skips)
        return replace(cursor, offset=offset, leader_epoch=leader_epoch, skipped=skipped)


def _decode(
    partition: Partition, records: Records, cursor: Cursor, decoder: MessageDecoder
) -> Chunk:
    batch, messages = records.decode(decoder, partition.topic)
    milliseconds = np.array(records.milliseconds, np.float64)
    times = np.where(milliseconds < 0, np.nan, milliseconds / 1000)[messages]
    keys: list[bytes | None] = [None] * len(batch)
    if records.keys.count(None) < len(records):
        keys = np.array(records.keys, object)[messages].tolist()
    return Chunk(str(partition), batch, cursor, times, keys)

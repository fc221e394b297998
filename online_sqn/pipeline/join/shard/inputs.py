"""One input of a join: its record time, and the records that have been read but not yet joined."""

from __future__ import annotations

import logging
import time
from collections import deque
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn.pipeline.join.shard.columns import size_of
from online_sqn.pipeline.join.shard.cursor import Boundary, Floor, Future, InputCursor
from online_sqn.pipeline.join.shard.records import JoinRecords
from online_sqn.sources.base import Chunk
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

Integers: TypeAlias = NDArray[np.int64]

CLOCK_SKEW_SECONDS = 300
INPUT_SHIFT = 48
"""A row's position holds the index of its input above this bit."""
_GENERATION_SHIFT = 48
_BOUNDARIES_PER_WAIT = 64


def ordinal_of(cursor: Cursor) -> int:
    return (cursor.generation << _GENERATION_SHIFT) + cursor.offset


def start_at(partition: str, cursor: Cursor | None) -> InputCursor:
    """For a partition that is new, or that has been learned up to `cursor` without a join."""
    ordinal = ordinal_of(cursor) if cursor else 0
    return InputCursor(partition, Boundary(cursor, ordinal, 0), cursor, ordinal, ordinal)


@dataclass
class Piece:
    """A chunk in an input's queue."""

    records: JoinRecords
    times: Integers
    ordinals: Integers
    end: Boundary
    size: int
    read_at: float
    taken: int = 0


class JoinInput:
    """Record time never goes back: a record counts as no earlier than the one before it.

    Whatever the wall clock adds to that is kept in the cursor, so a replay sees the same times.
    """

    def __init__(self, saved: InputCursor, wait: int, *, has_offsets: bool) -> None:
        self.saved = saved
        self.queue: deque[Piece] = deque()
        self.queued_bytes = 0
        self.expired = saved.expired
        self.ended = False
        self.quiet_seconds = 0.0
        """How long it has had nothing to read."""
        self._behind_seconds = self._seconds = 0.0
        self._wait, self._has_offsets = wait, has_offsets
        self._joined, self._read = saved.joined, saved.read
        self._floors, self._futures = list(saved.floors), list(saved.futures)
        self._saved_floors = deque(saved.floors)
        self._boundaries = deque([saved.replay])
        self.last = saved.replay
        """The end of what has been read."""
        self._after_last_record = saved.replay.ordinal
        self._pass_saved_floors()

    @property
    def has_replayed(self) -> bool:
        return self.last.ordinal >= self.saved.joined

    def pass_time(self, seconds: float, unread: int | None) -> None:
        """`unread` is None where the end of the log is not known."""
        self._seconds += seconds
        self.quiet_seconds = self.quiet_seconds + seconds if unread == 0 else 0.0
        self._behind_seconds = self._behind_seconds + seconds if unread else 0.0

    def queued_until(self, seconds: float) -> int | None:
        """The last time in the pieces that have been queued that long, or that are a backlog."""
        is_backlog = self._behind_seconds >= seconds
        old = (
            p for p in reversed(self.queue) if is_backlog or self._seconds - p.read_at >= seconds
        )
        return next((piece.end.time for piece in old), None)

    def add(self, chunk: Chunk, records: JoinRecords) -> None:
        count, positions = len(chunk.batch), chunk.batch.positions
        if self._has_offsets:
            # Not a count of rows: after a gap or a --skip, a replay finds fewer or more of those.
            end = ordinal_of(chunk.cursor)
            offsets = np.empty(0, np.int64) if positions is None else positions % 2**INPUT_SHIFT
            ordinals = offsets + (end - chunk.cursor.offset)
        else:
            end = self.last.ordinal + count
            ordinals = np.arange(self.last.ordinal, end)
        times = self._record_times(chunk, ordinals) if count else np.empty(0, np.int64)
        self.last = Boundary(chunk.cursor, end, int(times[-1]) if count else self.last.time)
        self._pass_saved_floors()
        if count:
            self._after_last_record, self.quiet_seconds = int(ordinals[-1]) + 1, 0.0
        size = size_of(records.features) + size_of(records.labels) + records.ids.nbytes
        self.queue.append(Piece(records, times, ordinals, self.last, size, self._seconds))
        self.queued_bytes += size
        marks = self._boundaries
        if len(marks) > 2 and marks[-1].time - marks[-2].time < self._wait / _BOUNDARIES_PER_WAIT:
            marks.pop()
        marks.append(self.last)

    def look_ahead(self, records: int) -> tuple[int, int]:
        """How many pieces hold about that many records, and the time that they reach."""
        for count, piece in enumerate(self.queue, 1):
            if (records := records - len(piece.times) + piece.taken) <= 0:
                return count, piece.end.time
        return len(self.queue), self.last.time

    def take(self, pieces: int, before: int) -> list[tuple[Piece, slice]]:
        """The records of the first pieces that are earlier than `before`."""
        parts: list[tuple[Piece, slice]] = []
        while len(parts) < pieces and (part := self._take_first(before)):
            parts.append(part)
        return parts

    def _take_first(self, before: int) -> tuple[Piece, slice] | None:
        piece = self.queue[0]
        part = slice(piece.taken, max(piece.taken, int(np.searchsorted(piece.times, before))))
        if part.stop == len(piece.times):
            self.queued_bytes -= self.queue.popleft().size
            if piece.end.ordinal >= self._joined:
                self._joined, self._read = piece.end.ordinal, piece.end.cursor
        elif part.stop == part.start:
            return None
        else:
            self._joined = max(self._joined, int(piece.ordinals[part.stop - 1]) + 1)
        piece.taken = part.stop
        return piece, part

    def advance_to(self, moment: int) -> None:
        """Stop waiting for records before this time. Any that still come count as of then."""
        if moment <= self.last.time:
            return
        if self._floors and self._floors[-1].ordinal >= self._after_last_record:
            self._floors.pop()
        self._floors.append(Floor(self.last.ordinal, moment))
        self.last = self.last._replace(time=moment)

    def cursor(self, replay_from: int) -> InputCursor:
        """A replay from this cursor reads every record whose time is at least `replay_from`."""
        marks = self._boundaries
        while len(marks) > 1 and marks[1].time < replay_from:
            marks.popleft()
        self._floors = [floor for floor in self._floors if floor.ordinal >= marks[0].ordinal]
        self._futures = [future for future in self._futures if future.last >= marks[0].ordinal]
        return InputCursor(
            self.saved.partition,
            marks[0],
            self._read,
            self._joined,
            self.expired,
            tuple(self._floors),
            tuple(self._futures),
        )

    def _record_times(self, chunk: Chunk, ordinals: Integers) -> Integers:
        if chunk.times is None:
            times = np.zeros(len(ordinals), np.int64)
        else:
            times = np.rint(np.nan_to_num(1000 * chunk.times).clip(0, 2**60)).astype(np.int64)
            self._ignore_future_times(times, ordinals)
        floors = self._floors
        ends_silence = floors and self._after_last_record <= floors[-1].ordinal <= ordinals[0]
        # The usual case: the record is later anyway, so the floor need not be kept.
        if ends_silence and times[0] >= floors[-1].time:
            floors.pop()
        while self._saved_floors and self._saved_floors[0].ordinal <= ordinals[-1]:
            floor = self._saved_floors.popleft()
            at = np.searchsorted(ordinals, floor.ordinal)
            times[at] = max(times[at], floor.time)
        return np.maximum.accumulate(np.maximum(times, self.last.time))

    def _pass_saved_floors(self) -> None:
        while self._saved_floors and self._saved_floors[0].ordinal <= self.last.ordinal:
            floor = self._saved_floors.popleft()
            self.last = self.last._replace(time=max(self.last.time, floor.time))

    def _ignore_future_times(self, times: Integers, ordinals: Integers) -> None:
        """One timestamp from next year would end every wait, and stop the clock until then."""
        for first, last, moment in self._futures:
            times[(first <= ordinals) & (ordinals <= last) & (times >= moment)] = 0
        horizon = 1000 * (time.time() + CLOCK_SKEW_SECONDS)
        ahead = (times > horizon) & (ordinals >= self.saved.joined)
        if not ahead.any():
            return
        first, last = ordinals[ahead][[0, -1]].tolist()
        future = Future(first, last, int(times[ahead].min()))
        times[ahead] = 0
        earlier = self._futures[-1] if self._futures else None
        if earlier and max(self.last.time, times.max()) < min(earlier.time, future.time):
            first, last = min(first, earlier.first), max(last, earlier.last)
            self._futures[-1] = Future(first, last, min(earlier.time, future.time))
        else:
            self._futures.append(future)
            log.warning(
                "%s has timestamps over %d s in the future. Each counts as the time of the record "
                "before it. Check the clocks of its producers and of this machine.",
                self.saved.partition,
                CLOCK_SKEW_SECONDS,
            )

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
from online_sqn.pipeline.join.shard.records import JoinRecords
from online_sqn.pipeline.join.shard.state import Boundary, Floor, Future, InputCursor
from online_sqn.sources.base import Chunk
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

Integers: TypeAlias = NDArray[np.int64]

CLOCK_SKEW_SECONDS = 300
INPUT_SHIFT = 48
"""A row's position holds the index of its input above this bit."""
_GENERATION_SHIFT = 48
"""An ordinal holds its cursor's generation above this bit."""
_BOUNDARIES_PER_WAIT = 64
"""About how many points to replay from are kept for each wait."""
_LATEST_MILLISECONDS = 2**60


def ordinal_of(cursor: Cursor) -> int:
    """A cursor as one number that only grows, even when a new generation restarts the offsets."""
    return (cursor.generation << _GENERATION_SHIFT) + cursor.offset


def start_at(partition: str, cursor: Cursor | None) -> InputCursor:
    """The first state of a partition that is new, or was learned up to `cursor` without a join."""
    ordinal = ordinal_of(cursor) if cursor else 0
    start = Boundary(cursor, ordinal, time=0)
    return InputCursor(partition, replay=start, read=cursor, joined=ordinal, expired=ordinal)


@dataclass
class Piece:
    """A chunk in an input's queue."""

    records: JoinRecords
    times: Integers
    """Each record's time in milliseconds. They never decrease."""
    ordinals: Integers
    end: Boundary
    size: int
    """In bytes."""
    read_at: float
    """When it was queued, in seconds that have passed for its input."""
    taken: int = 0
    """How many of its records have gone to the join."""


class JoinInput:
    """Gives each record of one partition its time, and queues it until the join takes it.

    Record time never goes back: a record counts as no earlier than the one before it. The wall
    clock changes record time in two ways, a `Floor` and a `Future`. Both are kept in the cursor, so
    a replay sees the same times.

    Times and `wait` are in milliseconds. Without `has_offsets`, ordinals are row numbers.
    """

    def __init__(self, saved: InputCursor, wait: int, *, has_offsets: bool) -> None:
        self.saved = saved
        """The cursor that this run started from."""
        self.queue: deque[Piece] = deque()
        self.queued_bytes = 0
        self.expired = saved.expired
        """Records before this ordinal have come to the end of their wait."""
        self.ended = False
        """Whether it will give no more chunks in this run."""
        self.quiet_seconds = 0.0
        """How long it has had nothing to read."""
        self._behind_seconds = 0.0
        """How long it has had unread records."""
        self._seconds = 0.0
        self._wait = wait
        self._has_offsets = has_offsets
        self._joined = saved.joined
        self._read = saved.read
        self._floors = list(saved.floors)
        self._futures = list(saved.futures)
        self._saved_floors = deque(saved.floors)
        """Those that the replay has not reached yet."""
        self._boundaries = deque([saved.replay])
        """The points from which a later replay could start."""
        self.last = saved.replay
        """The end of what has been read."""
        self._after_last_record = saved.replay.ordinal
        self._pass_saved_floors()

    @property
    def has_replayed(self) -> bool:
        """Whether it has read again all that was joined before the saved cursor."""
        return self.last.ordinal >= self.saved.joined

    def pass_time(self, seconds: float, unread: int | None) -> None:
        """Count wall-clock time. `unread` is the lag, or None if the log's end is not known."""
        self._seconds += seconds
        self.quiet_seconds = self.quiet_seconds + seconds if unread == 0 else 0.0
        self._behind_seconds = self._behind_seconds + seconds if unread else 0.0

    def queued_until(self, seconds: float) -> int | None:
        """The latest record time among the pieces that have been queued for `seconds`, if any.

        If the input has been behind for that long, it is a backlog, and all its pieces count.
        """
        is_backlog = self._behind_seconds >= seconds
        for piece in reversed(self.queue):
            if is_backlog or self._seconds - piece.read_at >= seconds:
                return piece.end.time
        return None

    def add(self, chunk: Chunk, records: JoinRecords) -> None:
        """Give a chunk's records their ordinals and times, and queue them."""
        ordinals, end_ordinal = self._ordinals(chunk)
        if len(chunk.batch):
            times = self._record_times(chunk, ordinals)
            end_time = int(times[-1])
            self._after_last_record = int(ordinals[-1]) + 1
            self.quiet_seconds = 0.0
        else:
            times = np.empty(0, np.int64)
            end_time = self.last.time
        self.last = Boundary(chunk.cursor, end_ordinal, end_time)
        self._pass_saved_floors()
        size = size_of(records.features) + size_of(records.labels) + records.ids.nbytes
        self.queue.append(Piece(records, times, ordinals, self.last, size, self._seconds))
        self.queued_bytes += size
        self._add_boundary(self.last)

    def look_ahead(self, records: int) -> tuple[int, int]:
        """How many queued pieces hold about that many records, and the time that they reach."""
        found = 0
        for count, piece in enumerate(self.queue, 1):
            found += len(piece.times) - piece.taken
            if found >= records:
                return count, piece.end.time
        return len(self.queue), self.last.time

    def take(self, pieces: int, before: int) -> list[tuple[Piece, slice]]:
        """Take the records that are earlier than `before` from the first `pieces` of the queue."""
        parts: list[tuple[Piece, slice]] = []
        while len(parts) < pieces:
            part = self._take_first(before)
            if part is None:
                break
            parts.append(part)
        return parts

    def _take_first(self, before: int) -> tuple[Piece, slice] | None:
        """Take from the first piece, and drop it once it is used up. None if nothing moved."""
        piece = self.queue[0]
        start = piece.taken
        stop = max(start, int(np.searchsorted(piece.times, before)))
        if stop == len(piece.times):
            self.queue.popleft()
            self.queued_bytes -= piece.size
            if piece.end.ordinal >= self._joined:
                self._joined = piece.end.ordinal
                self._read = piece.end.cursor
        elif stop == start:
            return None
        else:
            last_taken = int(piece.ordinals[stop - 1])
            self._joined = max(self._joined, last_taken + 1)
        piece.taken = stop
        return piece, slice(start, stop)

    def advance_to(self, moment: int) -> None:
        """Stop waiting for records before this time. Any that still come are given this time."""
        if moment <= self.last.time:
            return
        # If no record has come since the last floor, the new floor replaces it.
        if self._floors and self._floors[-1].ordinal >= self._after_last_record:
            self._floors.pop()
        self._floors.append(Floor(self.last.ordinal, moment))
        self.last = self.last._replace(time=moment)

    def cursor(self, replay_from: int) -> InputCursor:
        """The state to save. A replay from it reads every record from time `replay_from` on.

        Boundaries, floors and futures that such a replay does not need are dropped.
        """
        boundaries = self._boundaries
        while len(boundaries) > 1 and boundaries[1].time < replay_from:
            boundaries.popleft()
        replay = boundaries[0]
        self._floors = [floor for floor in self._floors if floor.ordinal >= replay.ordinal]
        self._futures = [future for future in self._futures if future.last >= replay.ordinal]
        return InputCursor(
            self.saved.partition,
            replay,
            self._read,
            self._joined,
            self.expired,
            tuple(self._floors),
            tuple(self._futures),
        )

    def _ordinals(self, chunk: Chunk) -> tuple[Integers, int]:
        """The ordinal of each record in a chunk, and the ordinal after the chunk."""
        if not self._has_offsets:
            end = self.last.ordinal + len(chunk.batch)
            return np.arange(self.last.ordinal, end), end
        # Not a count of rows: after a gap or a --skip, a replay finds fewer or more of those.
        end = ordinal_of(chunk.cursor)
        positions = chunk.batch.positions
        offsets = np.empty(0, np.int64) if positions is None else positions % 2**INPUT_SHIFT
        generation_start = end - chunk.cursor.offset
        return offsets + generation_start, end

    def _add_boundary(self, boundary: Boundary) -> None:
        """Add a point to replay from. It replaces the last if that is too near the one before."""
        boundaries = self._boundaries
        if len(boundaries) > 2:
            last_gap = boundaries[-1].time - boundaries[-2].time
            if last_gap < self._wait / _BOUNDARIES_PER_WAIT:
                boundaries.pop()
        boundaries.append(boundary)

    def _record_times(self, chunk: Chunk, ordinals: Integers) -> Integers:
        """Each record's time: its timestamp, raised where needed so that time never goes back."""
        if chunk.times is None:
            times = np.zeros(len(ordinals), np.int64)
        else:
            milliseconds = np.nan_to_num(1000 * chunk.times).clip(0, _LATEST_MILLISECONDS)
            times = np.rint(milliseconds).astype(np.int64)
            self._ignore_future_times(times, ordinals)
        self._drop_needless_floor(times, ordinals)
        while self._saved_floors and self._saved_floors[0].ordinal <= ordinals[-1]:
            floor = self._saved_floors.popleft()
            at = np.searchsorted(ordinals, floor.ordinal)
            times[at] = max(times[at], floor.time)
        return np.maximum.accumulate(np.maximum(times, self.last.time))

    def _drop_needless_floor(self, times: Integers, ordinals: Integers) -> None:
        """Drop the last floor if the first record after it is later anyway, as is usual."""
        if not self._floors:
            return
        floor = self._floors[-1]
        is_first_after_floor = self._after_last_record <= floor.ordinal <= ordinals[0]
        if is_first_after_floor and times[0] >= floor.time:
            self._floors.pop()

    def _pass_saved_floors(self) -> None:
        """In a replay, raise the input's time by the saved floors that the reading has reached."""
        while self._saved_floors and self._saved_floors[0].ordinal <= self.last.ordinal:
            floor = self._saved_floors.popleft()
            self.last = self.last._replace(time=max(self.last.time, floor.time))

    def _ignore_future_times(self, times: Integers, ordinals: Integers) -> None:
        """Set to 0 the timestamps that lie in the future, or did when they were first read.

        One timestamp from next year would end every wait, and stop the clock until then.
        """
        for future in self._futures:
            is_covered = (future.first <= ordinals) & (ordinals <= future.last)
            times[is_covered & (times >= future.time)] = 0
        horizon = 1000 * (time.time() + CLOCK_SKEW_SECONDS)
        is_ahead = (times > horizon) & (ordinals >= self.saved.joined)
        if not is_ahead.any():
            return
        first, last = ordinals[is_ahead][[0, -1]].tolist()
        future = Future(first, last, int(times[is_ahead].min()))
        times[is_ahead] = 0
        self._add_future(future, latest_time=max(self.last.time, int(times.max())))

    def _add_future(self, future: Future, latest_time: int) -> None:
        """Extend the last `Future` if that would hide no real timestamp. Else add one, and warn."""
        earlier = self._futures[-1] if self._futures else None
        if earlier is not None and latest_time < min(earlier.time, future.time):
            self._futures[-1] = Future(
                first=min(earlier.first, future.first),
                last=max(earlier.last, future.last),
                time=min(earlier.time, future.time),
            )
        else:
            self._futures.append(future)
            log.warning(
                "%s has timestamps over %d s in the future. Each counts as the time of the record "
                "before it. Check the clocks of its producers and of this machine.",
                self.saved.partition,
                CLOCK_SKEW_SECONDS,
            )

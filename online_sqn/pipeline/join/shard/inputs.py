"""One input of a join: its record time, and the records that have been read but not yet joined."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from online_sqn.pipeline.join.shard.overflow import Overflow
from online_sqn.pipeline.join.shard.records import LABEL, JoinRecords
from online_sqn.pipeline.join.shard.state import Boundary, Floor, InputCursor
from online_sqn.pipeline.join.shard.timestamps import (
    WITNESSES,
    Integers,
    Stamped,
    Surroundings,
    Timestamps,
    in_milliseconds,
)
from online_sqn.sources.base import Chunk
from online_sqn.store.cursor import Cursor

INPUT_SHIFT = 48
"""A row's position holds the index of its input above this bit."""
_GENERATION_SHIFT = 48
"""An ordinal holds its cursor's generation above this bit."""
_BOUNDARIES_PER_WAIT = 64
"""About how many points to replay from are kept for each wait."""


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
    has_jump: bool
    """Whether a timestamp in it is far from the input's time before it."""
    taken: int = 0
    """How many of its records have gone to the join."""


class _Unjudged(NamedTuple):
    """A chunk whose timestamps have yet to be believed."""

    records: JoinRecords
    stamps: Integers
    ordinals: Integers
    cursor: Cursor
    end_ordinal: int
    read_at: float
    silence: float
    """The seconds for which nothing came before it."""

    @property
    def message_stamps(self) -> Integers:
        return self.stamps[np.flatnonzero(np.diff(self.ordinals, prepend=-1))[:WITNESSES]]


class JoinInput:
    """Gives each record of one partition its time, and queues it until the join takes it.

    Record time never goes back: a record counts as no earlier than the one before it. Otherwise it
    differs from the timestamps by a `Floor` or a `Correction`. Both are kept in the cursor, so a
    replay sees the same times.

    Times and `wait` are in milliseconds, and `patience` is in seconds. Without
    `has_offsets`, ordinals are row numbers.
    """

    def __init__(
        self, saved: InputCursor, wait: int, patience: float, *, has_offsets: bool
    ) -> None:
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
        self._patience = patience
        self.overflow = Overflow(saved)
        # Only a topic's timestamps come from other machines' clocks.
        self._timestamps = Timestamps(saved, wait, round(1000 * patience) if has_offsets else None)
        self._unjudged: deque[_Unjudged] = deque()
        self._is_read_to_its_end = False
        self._caught_up_at: float | None = None
        """When its last record was read, if there was none after it then."""
        self._last_record_time = 0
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
        self._is_read_to_its_end = unread == 0

    def queued_until(self, seconds: float) -> int | None:
        """The latest record time among the pieces that have been queued for `seconds`, if any.

        If the input has been behind for that long, it is a backlog, and all its pieces count.
        """
        is_backlog = self._behind_seconds >= seconds
        for piece in reversed(self.queue):
            if is_backlog or self._seconds - piece.read_at >= seconds:
                # Its end may have been raised by a floor, which must not raise the others again.
                return piece.times.item(-1) if len(piece.times) else piece.end.time
        return None

    def place_of(self, ordinal: int) -> str:
        return f"{self.saved.partition}, offset {ordinal % 2**_GENERATION_SHIFT}"

    def add(self, chunk: Chunk, records: JoinRecords) -> None:
        """Take a chunk's records in."""
        ordinals, end_ordinal = self._ordinals(chunk)
        stamps = in_milliseconds(chunk.times, len(ordinals))
        records = self.overflow.admitted(records, ordinals)
        silence = 0.0 if self._caught_up_at is None else self._seconds - self._caught_up_at
        self._unjudged.append(
            _Unjudged(records, stamps, ordinals, chunk.cursor, end_ordinal, self._seconds, silence)
        )
        if len(ordinals):
            self.quiet_seconds = 0.0
            self._caught_up_at = self._seconds if self._is_read_to_its_end else None

    def queue_judged(self) -> None:
        """Queue the chunks whose times can be told. Call it after each poll's `add`."""
        while self._unjudged:
            first = self._unjudged[0]
            after = [each.message_stamps for each in islice(self._unjudged, 1, None)]
            later = np.concatenate([first.stamps[:0], *after])[:WITNESSES]
            has_waited = self._seconds - first.read_at >= self._patience
            may_wait = not (self.ended or (has_waited and self._is_read_to_its_end))
            reached = self.last.time
            after_silence = self._last_record_time + round(1000 * first.silence)
            expected = max(reached, after_silence) if reached else 0
            around = Surroundings(reached, expected, later, may_wait)
            stamped = Stamped(first.stamps, first.ordinals, first.records.roles == LABEL)
            believed = self._timestamps.believed(stamped, around)
            if believed is None:
                return
            self._enqueue(self._unjudged.popleft(), believed)

    def _enqueue(self, chunk: _Unjudged, believed: Integers) -> None:
        times = believed
        end_time = self.last.time
        has_jump = False
        if len(believed):
            times = self._record_times(believed.copy(), chunk.ordinals)
            steps = np.abs(chunk.stamps - np.append(end_time, times[:-1]))
            has_jump = bool(steps.max() > self._wait / 2)
            end_time = int(times[-1])
            self._last_record_time = end_time
            self._after_last_record = int(chunk.ordinals[-1]) + 1
        self.last = Boundary(chunk.cursor, chunk.end_ordinal, end_time)
        self._pass_saved_floors()
        records = chunk.records
        size = records.features.nbytes + records.labels.nbytes + records.ids.nbytes
        piece = Piece(records, times, chunk.ordinals, self.last, size, chunk.read_at, has_jump)
        self.queue.append(piece)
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

        Boundaries, floors and corrections that such a replay does not need are dropped.
        """
        boundaries = self._boundaries
        while len(boundaries) > 1 and boundaries[1].time < replay_from:
            boundaries.popleft()
        replay = boundaries[0]
        self._floors = [floor for floor in self._floors if floor.ordinal >= replay.ordinal]
        return InputCursor(
            self.saved.partition,
            replay,
            self._read,
            self._joined,
            self.expired,
            tuple(self._floors),
            self._timestamps.corrections_from(replay.ordinal),
            self.overflow.ranges_from(replay.ordinal),
            max(self.saved.judged, self.last.ordinal),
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

    def _record_times(self, times: Integers, ordinals: Integers) -> Integers:
        """Believed times, raised where needed so that time never goes back."""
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

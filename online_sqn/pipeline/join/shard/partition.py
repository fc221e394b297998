"""The join of one shard: partition N of every topic, or a file and its labels."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

from online_sqn.pipeline.join.plan import FOR_EVER, Plan, quiet_seconds
from online_sqn.pipeline.join.shard.clock_check import ClockCheck
from online_sqn.pipeline.join.shard.inputs import JoinInput
from online_sqn.pipeline.join.shard.matcher import Matcher, Pairs
from online_sqn.pipeline.join.shard.output import JoinOutput
from online_sqn.pipeline.join.shard.parts import Part
from online_sqn.pipeline.join.shard.state import JoinState
from online_sqn.sources.base import Chunk

_BATCHES_PER_MERGE = 2
"""About how many batches of records one merge takes from each input."""
_BATCHES_EXPIRED_PER_MERGE = 4
"""About how many batches of waits one merge may end."""


class PartitionJoin:
    """Joins one shard's inputs. It decides when time moves on, and a `Matcher` does the rest.

    It merges the inputs by record time, so no decision depends on which was fetched first.

    After a restart it reads the last two waits again. Records before the saved cursor rebuild the
    window and give no output, since whatever came of them is already in the shard.
    """

    def __init__(self, state: JoinState, plan: Plan, output: JoinOutput) -> None:
        saved = state.inputs
        self.name = saved[0].partition
        self._patience = quiet_seconds(plan.settings)
        """The seconds for which an input with nothing to read is waited for."""
        self.inputs = [
            JoinInput(each, plan.wait, self._patience, has_offsets=bool(plan.topics))
            for each in saved
        ]
        self._clock_check = ClockCheck(self.inputs, plan.wait)
        self._matcher = Matcher(self.inputs, plan, output)
        self.window = self._matcher.window
        self.busy = False
        """Whether `advance` has more to do without new records."""
        self._plan = plan
        self._output = output
        self._clock = 0
        """The record time that the join has reached, in milliseconds."""
        self.state = state

    @property
    def rows_waiting(self) -> int:
        return self._matcher.rows_waiting

    @property
    def labels_waiting(self) -> int:
        return self._matcher.labels_waiting

    @property
    def size(self) -> int:
        """An estimate of its memory, in bytes."""
        queued = sum(input.queued_bytes for input in self.inputs)
        return self._matcher.size + queued

    def advance(self) -> Chunk | None:
        """Join what can be joined, up to about a batch. None if the cursor has not moved."""
        if self._plan.is_strict and len(self._plan.topics) > 1:
            self._clock_check.judge(self._clock)
        self._pass_silent_inputs()
        has_stepped = False
        while not self._has_full_batch() and self._step():
            has_stepped = True
        self.busy = self._has_full_batch()
        if not has_stepped:
            return None
        if self._plan.is_strict:
            self._matcher.check.judge()
        offset_before = self.state.cursor.offset
        replay_from = self._replay_from()
        self.state = JoinState(tuple(input.cursor(replay_from) for input in self.inputs))
        if self.state.cursor.offset == offset_before and not len(self._output):
            return None
        return self._output.chunk(self.name, self.state)

    def _has_full_batch(self) -> bool:
        return len(self._output) >= self._plan.step_rows

    def _step(self) -> bool:
        """Merge records, or if there are none, end waits. Returns whether anything moved."""
        return self._merge() or self._end_waits()

    def _replay_from(self) -> int:
        """The time from which a restart must read again: one wait before the oldest record."""
        window = self.window
        oldest = self._clock
        if window.start < window.end:
            oldest = min(oldest, int(window.field("time", window.start)))
        return oldest - self._plan.wait

    def _is_silent(self, input: JoinInput) -> bool:
        """Whether the join has stopped waiting for this input. It always waits for a replay."""
        has_nothing_to_read = input.ended or input.quiet_seconds >= self._patience
        return has_nothing_to_read and input.has_replayed

    def _pass_silent_inputs(self) -> None:
        """Move the time of silent inputs on, so that they do not hold up the others' records."""
        recently = round(1000 * (time.time() - self._patience))
        for input in self.inputs:
            if not self._is_silent(input):
                continue
            # Unless it has ended, it may still get records from the last few seconds.
            patience = 0 if input.ended else self._patience
            latest = FOR_EVER if input.ended else recently
            for other in self.inputs:
                if other is input:
                    continue
                moment = other.queued_until(patience)
                if moment is not None:
                    input.advance_to(min(moment + 1, latest))

    def _merge(self) -> bool:
        """Join the records that no unread record can come before. Returns whether any moved."""
        records = _BATCHES_PER_MERGE * self._plan.step_rows
        # An input's watermark is a time that none of its further records is earlier than.
        pieces, watermarks = zip(*(input.look_ahead(records) for input in self.inputs), strict=True)
        horizon = self._horizon()
        parts = self._take(pieces, watermarks, horizon)
        clock = max(self._clock, min(horizon, *watermarks))
        if not parts and clock == self._clock:
            return False
        self._clock = clock
        pairs = self._matcher.match([part for part in parts if part.length])
        defaulted = self._matcher.expire(self.window.overdue(clock))
        self._matcher.emit(pairs, defaulted)
        self._matcher.tidy(clock)
        return True

    def _horizon(self) -> int:
        """The time at which one merge must stop.

        It is where a few batches of waits end, so that a gap in time cannot end a million at once.
        """
        window = self.window
        last_to_expire = window.unexpired + _BATCHES_EXPIRED_PER_MERGE * self._plan.step_rows
        if last_to_expire >= window.end:
            return FOR_EVER
        return int(window.field("time", last_to_expire)) + self._plan.wait + 1

    def _take(self, pieces: Sequence[int], watermarks: Sequence[int], horizon: int) -> list[Part]:
        """Take from each input the records before the horizon and the other inputs' watermarks.

        At equal times the later input goes first, so a file's labels go before its rows.
        """
        parts = []
        for index in reversed(range(len(self.inputs))):
            of_earlier_inputs = [watermark + 1 for watermark in watermarks[:index]]
            of_later_inputs = watermarks[index + 1 :]
            before = min([horizon, *of_earlier_inputs, *of_later_inputs])
            for piece, rows in self.inputs[index].take(pieces[index], before):
                parts.append(Part(index, piece, rows))
        return parts

    def _end_waits(self) -> bool:
        """With nothing to read, end up to a batch of waits. Returns whether any ended.

        This goes by the wall clock. Record time stays where it is.
        """
        if not all(self._is_silent(input) and not input.queue for input in self.inputs):
            return False
        window = self.window
        most = self._plan.step_rows
        start = window.unexpired
        overdue = window.overdue(self._time_while_silent())
        waiting = window.flagged("waits", start, overdue)[:most]
        held = window.flagged("is_paired", start, overdue)[:most]
        due = np.sort(np.concatenate([waiting, held]))[:most]
        if not len(due):
            return False
        # A cursor cannot point into a message, so the waits of its records end together.
        stop = window.end_of_message(int(due[-1]))
        rows = window.flagged("is_paired", start, stop)
        pairs = Pairs(rows, window.field("label", rows))
        defaulted = self._matcher.expire(stop)
        self._matcher.emit(pairs, defaulted)
        self._matcher.tidy(self._clock)
        return True

    def _time_while_silent(self) -> int:
        """The time by which waits end when no input has anything to read, in milliseconds."""
        if self._plan.end is not None and all(input.ended for input in self.inputs):
            return self._plan.end
        last_time = max(input.last.time for input in self.inputs)
        silent_seconds = min(input.quiet_seconds for input in self.inputs) - self._patience
        return last_time + round(1000 * silent_seconds)

"""The join of one shard: partition N of every topic, or a file and its labels."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn.batch import Batch, concatenate
from online_sqn.pipeline.join.plan import FOR_EVER, Plan, quiet_seconds
from online_sqn.pipeline.join.shard.columns import without_absent_columns
from online_sqn.pipeline.join.shard.cursor import InputCursor, wrap
from online_sqn.pipeline.join.shard.inputs import Integers, JoinInput, Piece
from online_sqn.pipeline.join.shard.output import JoinOutput
from online_sqn.pipeline.join.shard.records import LABEL, ROW
from online_sqn.pipeline.join.shard.waiting import WaitingCells
from online_sqn.pipeline.join.shard.window import Block, Window
from online_sqn.sources.base import Chunk

_Parts = list[tuple[int, Piece, slice]]


class PartitionJoin:
    """Merges its inputs by record time, so no decision depends on which was fetched first.

    After a restart it reads the last two waits again. Records before the saved cursor rebuild
    the window in silence, since whatever came of them is already in the shard.
    """

    def __init__(self, saved: Sequence[InputCursor], plan: Plan, output: JoinOutput) -> None:
        self.name = saved[0].partition
        self.inputs = [JoinInput(each, plan.wait, has_offsets=bool(plan.topics)) for each in saved]
        self.window = Window(plan.wait)
        self.rows_waiting = 0
        self.busy = False
        """Whether `advance` has more to do without new records."""
        self._plan, self._output = plan, output
        self._patience = quiet_seconds(plan.settings)
        self._rows, self._labels = WaitingCells(), WaitingCells()
        self._saved_joined = np.array([each.joined for each in saved])
        self._saved_expired = np.array([each.expired for each in saved])
        self._clock = 0
        self.cursor = wrap(saved)

    @property
    def size(self) -> int:
        queued = sum(each.queued_bytes for each in self.inputs)
        return self.window.size + self._rows.size + self._labels.size + queued

    def advance(self) -> Chunk | None:
        """Join what can be joined, up to about a batch. None if the cursor has not moved."""
        self._pass_silent_inputs()
        steps = 0
        while len(self._output) < self._plan.step_rows and (self._merge() or self._end_waits()):
            steps += 1
        self.busy = len(self._output) >= self._plan.step_rows
        if not steps:
            return None
        window = self.window
        oldest = int(window.field("time", window.start)) if window.start < window.end else FOR_EVER
        replay_from = min(oldest, self._clock) - self._plan.wait
        before, self.cursor = self.cursor, wrap([each.cursor(replay_from) for each in self.inputs])
        if self.cursor.offset == before.offset and not len(self._output):
            return None
        return self._output.chunk(self.name, self.cursor)

    def _is_silent(self, input: JoinInput) -> bool:
        silent = input.ended or input.quiet_seconds >= self._patience
        return silent and input.has_replayed

    def _pass_silent_inputs(self) -> None:
        """An input that has nothing to read must not hold up the records of the others."""
        recently = round(1000 * (time.time() - self._patience))
        for input in filter(self._is_silent, self.inputs):
            patience, latest = (0, FOR_EVER) if input.ended else (self._patience, recently)
            for other in self.inputs:
                if other is not input and (moment := other.queued_until(patience)) is not None:
                    input.advance_to(min(moment + 1, latest))

    def _merge(self) -> bool:
        """Take the records that no unread record can come before. Returns whether any moved."""
        window, records = self.window, 2 * self._plan.step_rows
        pieces, watermarks = zip(*(each.look_ahead(records) for each in self.inputs), strict=True)
        # Stop where a few batches of waits end, so that a gap in time cannot end a million.
        ahead = window.unexpired + 2 * records
        horizon = FOR_EVER
        if ahead < window.end:
            horizon = int(window.field("time", ahead)) + self._plan.wait + 1
        parts: _Parts = []
        # At equal times the later input goes first, so a file's labels go before its rows.
        for index, input in reversed(list(enumerate(self.inputs))):
            others = (mark + (at < index) for at, mark in enumerate(watermarks) if at != index)
            parts += [(index, *part) for part in input.take(pieces[index], min([horizon, *others]))]
        before, self._clock = self._clock, max(self._clock, min(horizon, *watermarks))
        if not parts and self._clock == before:
            return False
        rows, labels = self._match([part for part in parts if part[2].stop > part[2].start])
        self._emit(rows, labels, self._expire(window.overdue(self._clock)))
        self._tidy()
        return True

    def _end_waits(self) -> bool:
        """With nothing to read, waits end by the wall clock. Record time stays where it is."""
        if not all(self._is_silent(each) and not each.queue for each in self.inputs):
            return False
        if self._plan.end is not None and all(each.ended for each in self.inputs):
            moment = self._plan.end
        else:
            quiet = min(each.quiet_seconds for each in self.inputs) - self._patience
            moment = max(each.last.time for each in self.inputs) + round(1000 * quiet)
        window = self.window
        start, stop, most = window.unexpired, window.overdue(moment), self._plan.step_rows
        due = [window.flagged(flag, start, stop)[:most] for flag in ("waits", "is_paired")]
        if not len(first := np.sort(np.concatenate(due))[:most]):
            return False
        stop = window.end_of_message(int(first[-1]))
        paired = window.flagged("is_paired", start, stop)
        self._emit(paired, window.field("label", paired), self._expire(stop))
        self._tidy()
        return True

    def _match(self, parts: _Parts) -> tuple[Integers, Integers]:
        """Put records through the window. Returns the new pairs of a row and its label."""
        window, stats = self.window, self._output.stats
        if not parts:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        block, order = _in_time_order(parts)
        first = window.end
        is_new = block.ordinals >= self._saved_joined[block.inputs]
        has_expired = block.ordinals < self._saved_expired[block.inputs]
        defaults = self._plan.settings.default_label is not None
        decided = window.add(block, closed=has_expired & (block.roles == ROW) & defaults)

        stays = (decided.rows != decided.labels) & self._plan.keeps_order
        is_new_pair = is_new[np.maximum(decided.rows, decided.labels) - first]
        fresh = np.where(stays, ~self._had_expired(decided.rows), is_new_pair)
        window.pair(decided.rows[fresh & stays], decided.labels[fresh & stays])
        stray = np.sort(decided.stray_labels[is_new[decided.stray_labels - first]])
        is_row = window.field("role", decided.waiting) == ROW
        waiting_rows, waiting_labels = decided.waiting[is_row], decided.waiting[~is_row]
        self.rows_waiting += int(np.count_nonzero(~has_expired[waiting_rows - first]))
        self.rows_waiting -= len(self._unexpired(decided.rows[decided.rows < first]))
        for cells, name, needed in (
            (self._rows, "features", [decided.rows, waiting_rows]),
            (self._labels, "labels", [decided.labels, waiting_labels, stray]),
        ):
            numbers = np.concatenate(needed)
            if len(numbers := np.sort(numbers[numbers >= first])):
                cells.add(numbers, _cells(parts, name, order[numbers - first]))
        self._rows.discard(decided.rows[~fresh])
        self._labels.discard(decided.labels[~fresh])

        self._pass_on_faults(parts)
        self._reject_labels(self._labels.take(stray), stray)
        stats.repeats += int(np.count_nonzero(is_new[decided.repeats - first]))
        if len(times := block.times[block.roles & LABEL > 0]):
            self._output.saw_label(None if self._plan.clock == "none" else int(times[-1]))
        return decided.rows[fresh & ~stays], decided.labels[fresh & ~stays]

    def _had_expired(self, numbers: Integers) -> NDArray[np.bool_]:
        """Whether each record's wait had ended by the saved cursor."""
        expired: Integers = self._saved_expired[self.window.field("input", numbers)]
        return self.window.field("ordinal", numbers) < expired

    def _unexpired(self, numbers: Integers) -> Integers:
        has_expired = (numbers < self.window.unexpired) | self._had_expired(numbers)
        return numbers[np.flatnonzero(~has_expired)]

    def _expire(self, stop: int) -> Integers:
        """End the waits of records before `stop`. Returns the rows that take the default label.

        The others are reported now, but can still be joined until record time has passed them.
        So it is only with a default label that the wall clock can change what is learned.
        """
        window = self.window
        if stop <= window.unexpired:
            return np.empty(0, np.int64)
        due = self._unexpired(window.flagged("waits", window.unexpired, stop))
        passed = np.arange(window.unexpired, stop)
        inputs, ordinals = window.field("input", passed), window.field("ordinal", passed)
        for index, input in enumerate(self.inputs):
            input.expired = max(input.expired, int(ordinals[inputs == index].max(initial=-1)) + 1)
        window.unexpired = stop
        is_row = window.field("role", due) == ROW
        self._reject_labels(self._labels.look(due[~is_row]), due[~is_row])
        rows: Integers = due[is_row]
        self.rows_waiting -= len(rows)
        if self._plan.settings.default_label is None:
            self._output.stats.rows_never_labelled += len(rows)
            return rows[:0]
        window.close(rows)
        self._output.stats.rows_defaulted += len(rows)
        return rows

    def _emit(self, rows: Integers, labels: Integers, defaulted: Integers) -> None:
        """Rows go out in the order in which they were completed, wherever batches were cut."""
        window, output, default = self.window, self._output, self._plan.settings.default_label
        if not len(rows) + len(defaulted):
            return
        paired, is_timed = rows != labels, self._plan.clock != "none"
        output.stats.rows_joined += int(np.count_nonzero(paired))
        if is_timed:
            output.count_delays((window.field("time", labels) - window.field("time", rows))[paired])
        deadlines = window.first_after(window.field("time", defaulted) + self._plan.wait)
        turns = np.concatenate([2 * np.maximum(rows, labels), 2 * deadlines - 1])
        numbers = np.concatenate([rows, defaulted])
        order = np.argsort(numbers if self._plan.keeps_order else turns, kind="stable")
        targets = [self._labels.take(labels)] if len(labels) else []
        if default is not None and len(defaulted):
            targets.append(output.default_labels(default, len(defaulted)))
        numbers = numbers[order]
        times = window.field("time", numbers) * (0.001 if is_timed else np.nan)
        ids = window.field("id", numbers).tolist()
        output.add_rows(self._rows.take(numbers), concatenate(targets).take(order), times, ids)

    def _tidy(self) -> None:
        forgotten = self.window.forget(self._clock)
        is_row = self.window.field("role", forgotten) == ROW
        for cells, numbers in ((self._rows, forgotten[is_row]), (self._labels, forgotten[~is_row])):
            cells.discard(numbers)
            cells.tidy()

    def _pass_on_faults(self, parts: _Parts) -> None:
        for index, piece, part in parts:
            positions = piece.records.labels.positions
            assert positions is not None
            for row, fault in sorted(piece.records.faults.items()):
                is_new = piece.ordinals[row] >= self._saved_joined[index]
                if is_new and part.start <= row < part.stop:
                    self._output.reject(fault, int(positions[row]), None)

    def _reject_labels(self, labels: Batch, numbers: Integers) -> None:
        if len(numbers):
            within = f" within --label-wait {self._plan.settings.wait:g}s"
            ids = self.window.field("id", numbers).tolist()
            self._output.reject_labels(labels, ids, within if self._plan.clock != "none" else "")


def _in_time_order(parts: _Parts) -> tuple[Block, NDArray[np.intp]]:
    """The parts' records merged, and the index of each among the parts laid end to end."""
    times = np.concatenate([piece.times[part] for _, piece, part in parts])
    order = np.argsort(times, kind="stable")
    counts = [part.stop - part.start for _, _, part in parts]
    block = Block(
        times[order],
        np.repeat([index for index, _, _ in parts], counts)[order],
        np.concatenate([piece.ordinals[part] for _, piece, part in parts])[order],
        np.concatenate([piece.records.roles[part] for _, piece, part in parts])[order],
        pa.concat_arrays([piece.records.ids[part] for _, piece, part in parts]).take(order),
    )
    return block, order


def _cells(parts: _Parts, name: str, indices: NDArray[np.intp]) -> Batch:
    """The features or the labels of these records of the parts, laid end to end."""
    order, batches, start = np.argsort(indices), [], 0
    for _, piece, part in parts:
        stop = start + part.stop - part.start
        own = indices[order][(start <= indices[order]) & (indices[order] < stop)]
        if len(own):
            taken = getattr(piece.records, name).take(own - start + part.start)
            batches.append(without_absent_columns(taken))
        start = stop
    return batches[0] if len(batches) == 1 else concatenate(batches).take(np.argsort(order))

"""Acting on the window's decisions: keeping cells, ending waits, and putting out joined rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch, concatenate
from online_sqn.pipeline.join.plan import Plan
from online_sqn.pipeline.join.shard.inputs import JoinInput
from online_sqn.pipeline.join.shard.match_check import LeftOver, MatchCheck
from online_sqn.pipeline.join.shard.output import JoinOutput
from online_sqn.pipeline.join.shard.parts import Part, cells_of, in_time_order, record_at
from online_sqn.pipeline.join.shard.records import LABEL, ROW
from online_sqn.pipeline.join.shard.timestamps import Integers
from online_sqn.pipeline.join.shard.waiting import WaitingCells
from online_sqn.pipeline.join.shard.window import Block, Decisions, Window

_SECONDS_PER_MILLISECOND = 0.001


class Pairs(NamedTuple):
    """The numbers of rows, and of the label for each. A labelled row can be its own label."""

    rows: Integers
    labels: Integers


class Matcher:
    """Turns records that come in time order into labelled rows and dead letters.

    Records are known by their numbers in the `Window`. A record from before the saved cursor is a
    replay. It rebuilds the window, but what came of it is already in the shard, and is not put out
    or counted again.
    """

    def __init__(self, inputs: Sequence[JoinInput], plan: Plan, output: JoinOutput) -> None:
        self.window = Window(plan.wait)
        self.rows_waiting = 0
        self.labels_waiting = 0
        self.check = MatchCheck(plan.reader.id_column, plan.reader.target)
        self._inputs = inputs
        self._plan = plan
        self._output = output
        self._is_timed = plan.clock != "none"
        self._rows = WaitingCells()
        self._labels = WaitingCells()
        self._saved_joined = np.array([input.saved.joined for input in inputs])
        self._saved_expired = np.array([input.saved.expired for input in inputs])

    @property
    def size(self) -> int:
        """An estimate of its memory, in bytes."""
        return self.window.size + self._rows.size + self._labels.size

    def match(self, parts: Sequence[Part]) -> Pairs:
        """Put records through the window. Returns the pairs that are ready to go out."""
        if not parts:
            return Pairs(np.empty(0, np.int64), np.empty(0, np.int64))
        block, order = in_time_order(parts)
        # A record's number minus `first` is its index in the block.
        first = self.window.end
        is_new = block.ordinals >= self._saved_joined[block.inputs]
        had_expired = block.ordinals < self._saved_expired[block.inputs]
        has_default = self._plan.settings.default_label is not None
        took_default = had_expired & (block.roles == ROW) & has_default
        decided = self.window.add(block, closed=took_default)

        is_new_stray = is_new[decided.stray_labels - first]
        stray_labels = np.sort(decided.stray_labels[is_new_stray])
        is_row = self.window.field("role", decided.waiting) == ROW
        waiting_rows = decided.waiting[is_row]
        waiting_labels = decided.waiting[~is_row]

        def more_waiting(waiting: Integers, paired: Integers) -> int:
            began_waiting = ~had_expired[waiting - first]
            stopped_waiting = self._unexpired(paired[paired < first])
            return int(np.count_nonzero(began_waiting)) - len(stopped_waiting)

        self.rows_waiting += more_waiting(waiting_rows, decided.rows)
        self.labels_waiting += more_waiting(waiting_labels, decided.labels)

        # Keep the cells of the block's records that can still go out.
        rows = _sorted_from(first, decided.rows, waiting_rows)
        if len(rows):
            self._rows.add(rows, cells_of(parts, "features", order[rows - first]))
        labels = _sorted_from(first, decided.labels, waiting_labels, stray_labels)
        if len(labels):
            self._labels.add(labels, cells_of(parts, "labels", order[labels - first]))

        completed_by = np.maximum(decided.rows, decided.labels)
        ready = self._sort_out_pairs(decided, is_new_pair=is_new[completed_by - first])
        self._pass_on_faults(parts)
        self._note_pairs(decided)
        for index in np.sort(decided.differing[is_new[decided.differing - first]]) - first:
            self.check.differing_repeats += 1
            self._output.reject_repeat(*record_at(parts, int(order[index])))
        self._reject_labels(self._labels.take(stray_labels), stray_labels)
        self._output.stats.repeats += int(np.count_nonzero(is_new[decided.repeats - first]))
        self._note_last_label(block)
        return ready

    def expire(self, stop: int) -> Integers:
        """End the waits of records before `stop`. Returns the rows that take the default label.

        The others are reported now, but can still be joined until record time has passed them.
        So it is only with a default label that the wall clock can change what is learned.
        """
        window = self.window
        if stop <= window.unexpired:
            return np.empty(0, np.int64)
        due = self._unexpired(window.flagged("waits", window.unexpired, stop))
        self._mark_expired(stop)
        is_row = window.field("role", due) == ROW
        rows: Integers = due[is_row]
        labels = due[~is_row]
        self._reject_labels(self._labels.look(labels), labels)
        self.rows_waiting -= len(rows)
        self.labels_waiting -= len(labels)
        self._note_left_over(self.check.rows, rows)
        if self._plan.settings.default_label is None:
            self._output.stats.rows_never_labelled += len(rows)
            return np.empty(0, np.int64)
        window.close(rows)
        self._output.stats.rows_defaulted += len(rows)
        return rows

    def emit(self, pairs: Pairs, defaulted: Integers) -> None:
        """Put out rows with their labels, and the `defaulted` rows with the default label."""
        if not len(pairs.rows) and not len(defaulted):
            return
        self._count_joined(pairs)
        targets = []
        if len(pairs.labels):
            targets.append(self._labels.take(pairs.labels))
        default = self._plan.settings.default_label
        if default is not None and len(defaulted):
            targets.append(self._output.default_labels(default, len(defaulted)))

        numbers = np.concatenate([pairs.rows, defaulted])
        ranks = numbers if self._plan.keeps_order else self._completion_ranks(pairs, defaulted)
        order = np.argsort(ranks, kind="stable")
        numbers = numbers[order]
        delays = None
        if self._is_timed:
            times = self.window.field("time", numbers) * _SECONDS_PER_MILLISECOND
            waited = self.window.field("time", pairs.labels) - self.window.field("time", pairs.rows)
            waited = np.concatenate([waited, np.full(len(defaulted), self._plan.wait)])
            delays = waited[order] * _SECONDS_PER_MILLISECOND
        else:
            times = np.full(len(numbers), np.nan)
        ids = self.window.field("id", numbers).tolist()
        rows = self._rows.take(numbers)
        labels = concatenate(targets).take(order)
        self._output.add_rows(rows, labels, times, ids, delays)

    def tidy(self, clock: int) -> None:
        """Free the memory of the records that no longer matter at record time `clock`."""
        forgotten = self.window.forget(clock)
        is_row = self.window.field("role", forgotten) == ROW
        self._rows.discard(forgotten[is_row])
        self._rows.tidy()
        self._labels.discard(forgotten[~is_row])
        self._labels.tidy()

    def _sort_out_pairs(self, decided: Decisions, is_new_pair: NDArray[np.bool_]) -> Pairs:
        """Drop the pairs that are already in the shard, hold some back, and return the rest.

        With `keeps_order`, a joined row is held until its wait ends. So it is in the shard if its
        wait had ended by the saved cursor, however early its label came.
        """
        rows = decided.rows
        labels = decided.labels
        is_held = (rows != labels) & self._plan.keeps_order
        is_in_shard = np.where(is_held, self._had_expired(rows), ~is_new_pair)
        self._rows.discard(rows[is_in_shard])
        self._labels.discard(labels[is_in_shard])
        goes_later = is_held & ~is_in_shard
        self.window.pair(rows[goes_later], labels[goes_later])
        goes_now = ~is_held & ~is_in_shard
        return Pairs(rows[goes_now], labels[goes_now])

    def _completion_ranks(self, pairs: Pairs, defaulted: Integers) -> Integers:
        """Sort keys that order rows by when they were completed, wherever batches were cut.

        A pair is completed by its later record. A defaulted row is completed just before the first
        record after its deadline, so numbers are doubled to leave room between records.
        """
        completed_by = np.maximum(pairs.rows, pairs.labels)
        deadlines = self.window.field("time", defaulted) + self._plan.wait
        after_deadline = self.window.first_after(deadlines)
        return np.concatenate([2 * completed_by, 2 * after_deadline - 1])

    def _had_expired(self, numbers: Integers) -> NDArray[np.bool_]:
        """Whether each record's wait had ended by the saved cursor."""
        expired: Integers = self._saved_expired[self.window.field("input", numbers)]
        return self.window.field("ordinal", numbers) < expired

    def _unexpired(self, numbers: Integers) -> Integers:
        """Those of the records whose wait has not ended, in this run or an earlier one."""
        has_expired = (numbers < self.window.unexpired) | self._had_expired(numbers)
        return numbers[np.flatnonzero(~has_expired)]

    def _mark_expired(self, stop: int) -> None:
        """Note in the window and in each input that all waits before `stop` have ended."""
        window = self.window
        passed = np.arange(window.unexpired, stop)
        inputs = window.field("input", passed)
        ordinals = window.field("ordinal", passed)
        for index, input in enumerate(self._inputs):
            last_ordinal = int(ordinals[inputs == index].max(initial=-1))
            input.expired = max(input.expired, last_ordinal + 1)
        window.unexpired = stop

    def _count_joined(self, pairs: Pairs) -> None:
        """Update the statistics of the rows that met a separate label."""
        is_joined = pairs.rows != pairs.labels
        self._output.stats.rows_joined += int(np.count_nonzero(is_joined))
        if self._is_timed:
            delays = self.window.field("time", pairs.labels) - self.window.field("time", pairs.rows)
            self._output.count_delays(delays[is_joined])

    def _note_pairs(self, decided: Decisions) -> None:
        is_joined = decided.rows != decided.labels
        completed_by = np.maximum(decided.rows, decided.labels)[is_joined]
        self.check.paired(self.window.field("time", completed_by))
        self.check.came_labelled(self.window.field("label_digest", decided.rows[~is_joined]))

    def _note_left_over(self, kind: LeftOver, numbers: Integers) -> None:
        ids = self.window.field("id", numbers[-1:]).tolist()
        self.check.left_over(kind, self.window.field("time", numbers), ids)

    def _note_last_label(self, block: Block) -> None:
        label_times = block.times[(block.roles & LABEL) > 0]
        if len(label_times):
            self._output.saw_label(int(label_times[-1]) if self._is_timed else None)

    def _pass_on_faults(self, parts: Sequence[Part]) -> None:
        """Reject the records that could not be read, unless they are replays."""
        for index, piece, rows in parts:
            positions = piece.records.labels.positions
            assert positions is not None
            for row, fault in sorted(piece.records.faults.items()):
                is_new = piece.ordinals[row] >= self._saved_joined[index]
                if is_new and rows.start <= row < rows.stop:
                    self._output.reject(fault, int(positions[row]), None)

    def _reject_labels(self, labels: Batch, numbers: Integers) -> None:
        """Reject labels that have found no row."""
        if not len(numbers):
            return
        self._note_left_over(self.check.labels, numbers[labels.valid_rows()])
        ids = self.window.field("id", numbers).tolist()
        within = f" within --label-wait {self._plan.settings.wait:g}s" if self._is_timed else ""
        self._output.reject_labels(labels, ids, within)


def _sorted_from(first: int, *groups: Integers) -> Integers:
    """The numbers of all groups that are at least `first`, sorted."""
    numbers = np.concatenate(groups)
    return np.sort(numbers[numbers >= first])

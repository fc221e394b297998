"""From the join's decisions to the chunk that the learner gets."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_sqn.batch import Batch, Fault, Reason, Texts, concatenate
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.schema import find_column
from online_sqn.monitoring.join_stats import DELAY_BOUNDS, JoinStats
from online_sqn.pipeline.join.served import SERVED, ServedQuality, served_columns
from online_sqn.pipeline.join.shard.columns import has_value, with_column, without
from online_sqn.pipeline.join.shard.records import JoinRecords, RecordReader
from online_sqn.pipeline.join.shard.state import STEP_NAME, JoinState
from online_sqn.pipeline.join.shard.timestamps import Integers
from online_sqn.solvers.blas import Array
from online_sqn.sources.base import Chunk


@dataclass(frozen=True, slots=True)
class UnmatchedLabel(Fault):
    """A label that found no row. Such labels come out together when their wait ends."""

    comes_in_runs = True


@dataclass(frozen=True, slots=True)
class DifferingRepeat(Fault):
    """Such as a corrected label. A producer may send all of its corrections at once."""

    comes_in_runs = True


@dataclass
class JoinOutput:
    """Collects the next chunk: labelled rows, and then the records that are rejected."""

    reader: RecordReader
    stats: JoinStats
    quality: ServedQuality | None
    _rows: list[Batch] = field(default_factory=list)
    _times: list[Array] = field(default_factory=list)
    _delays: list[Array] = field(default_factory=list)
    _served: list[Texts] = field(default_factory=list)
    _ids: list[bytes | None] = field(default_factory=list)
    _rejects: list[tuple[Fault, int, bytes | None]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self._ids) + len(self._rejects)

    def add_rows(
        self,
        rows: Batch,
        labels: Batch,
        times: Array,
        ids: list[bytes | None],
        delays: Array | None,
    ) -> None:
        """Add joined rows. Of a label, only the target, the weight and the time are taken.

        A row is omitted if its label is.
        """
        rows = replace(rows, faults={**labels.faults, **rows.faults})
        targets = Cells.of(labels, self.reader.target)
        weights = np.ones(len(rows))
        if self.reader.weight:
            rows = _with_cells_of(labels, rows, self.reader.weight)
            column = find_column(self.reader.weight, rows.columns)
            weights = Cells.of(rows, column).reading_numbers().numbers
        if self.reader.label_time:
            rows = _with_cells_of(labels, rows, self.reader.label_time)
        if SERVED in rows.texts and self.quality is not None:
            weights[list(rows.faults)] = 0
            self.quality.score(rows.texts[SERVED], targets, weights)
        self._served.append(Cells.of(rows, SERVED).texts)
        if delays is not None:
            self._delays.append(delays)
        rows = without(rows, served_columns(rows))
        self._rows.append(with_column(rows, self.reader.target, targets))
        self._times.append(times)
        self._ids += ids

    def default_labels(self, value: float | str, count: int) -> Batch:
        target = self.reader.target
        if isinstance(value, str):
            return Batch((), np.empty((count, 0)), {target: pa.repeat(value, count)})
        return Batch((target,), np.full((count, 1), value))

    def reject(self, fault: Fault, position: int, key: bytes | None) -> None:
        self._rejects.append((fault, position, key))

    def reject_labels(self, labels: Batch, ids: list[bytes], within: str) -> None:
        assert labels.positions is not None
        self.stats.labels_unmatched += len(ids)
        for row, (id, position) in enumerate(zip(ids, labels.positions.tolist(), strict=True)):
            text = id.decode(errors="replace")
            raw = msgspec.json.encode({self.reader.id_column: text, **labels.row(row)})
            message = f'the label for id "{clip(text)}" found no row{within}.'
            fault = UnmatchedLabel(Reason.NO_ROW, message, raw)
            self.reject(labels.faults.get(row, fault), position, id)

    def reject_repeat(self, records: JoinRecords, row: int) -> None:
        assert records.labels.positions is not None
        id = records.ids[row].as_py()
        message = (
            f'the id "{clip(id.decode(errors="replace"))}" has come before with other values. '
            "Only the first row and the first label of an id are learned."
        )
        fault = DifferingRepeat(Reason.REPEATED_ID, message, records.as_json(row))
        self.reject(records.labels.faults.get(row, fault), records.labels.positions.item(row), id)

    def count_delays(self, milliseconds: Integers) -> None:
        seconds = milliseconds.clip(0) / 1000
        stats = self.stats
        buckets = np.bincount(np.searchsorted(DELAY_BOUNDS, seconds), None, len(DELAY_BOUNDS) + 1)
        stats.delay_counts = tuple((buckets + stats.delay_counts).tolist())
        stats.delay_seconds += float(seconds.sum())

    def saw_label(self, milliseconds: int | None) -> None:
        moment = milliseconds / 1000 if milliseconds else time.time()
        self.stats.last_label = max(moment, self.stats.last_label or 0)

    def chunk(self, partition: str, state: JoinState) -> Chunk:
        """All that has been added since the last chunk."""
        if self._rejects:
            faults, positions, keys = zip(*self._rejects, strict=True)
            rejects = Batch((), np.empty((len(faults), 0)), positions=np.array(positions))
            self._rows.append(replace(rejects, faults=dict(enumerate(faults))))
            self._times.append(np.full(len(faults), np.nan))
            self._ids += keys
        no_delays = np.zeros(len(self._rejects))
        served = pa.concat_arrays([*self._served, pa.nulls(len(self._rejects), pa.string())])
        chunk = Chunk(
            partition,
            concatenate(self._rows),
            state.cursor,
            times=np.concatenate([[], *self._times]),
            keys=self._ids,
            states={STEP_NAME: state},
            label_delays=np.concatenate([*self._delays, no_delays]) if self._delays else None,
            served=served if served.null_count < len(served) else None,
        )
        self._rows = []
        self._times = []
        self._delays = []
        self._served = []
        self._ids = []
        self._rejects = []
        return chunk


def _with_cells_of(labels: Batch, rows: Batch, column: str) -> Batch:
    """The rows with each label's cell in place of their own, where the label has one."""
    given = find_column(column, labels.columns)
    if not given:
        return rows
    own = find_column(column, rows.columns) or column
    return with_column(rows, own, _either(Cells.of(labels, given), Cells.of(rows, own)))


def _either(first: Cells, second: Cells) -> Cells:
    filled = has_value(first)
    texts = pc.if_else(pa.array(filled), first.texts, second.texts)
    return Cells(np.where(filled, first.numbers, second.numbers), texts, first.absent)

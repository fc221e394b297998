"""From the join's decisions to the chunk that the learner gets."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_sqn.batch import Batch, Fault, Reason, concatenate
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.schema import find_column
from online_sqn.monitoring.join_stats import DELAY_BOUNDS, JoinStats
from online_sqn.pipeline.join.served import SERVED, ServedQuality
from online_sqn.pipeline.join.shard.columns import has_value, with_column, without
from online_sqn.pipeline.join.shard.inputs import Integers
from online_sqn.pipeline.join.shard.records import RecordReader
from online_sqn.solvers.blas import Array
from online_sqn.sources.base import Chunk
from online_sqn.store.cursor import Cursor


@dataclass(frozen=True, slots=True)
class UnmatchedLabel(Fault):
    """Such labels come out together when their wait ends, so a run of them is no bad sign."""


@dataclass
class JoinOutput:
    """Labelled rows, and then the records that are rejected."""

    reader: RecordReader
    stats: JoinStats
    quality: ServedQuality | None
    _rows: list[Batch] = field(default_factory=list)
    _times: list[Array] = field(default_factory=list)
    _ids: list[bytes | None] = field(default_factory=list)
    _rejects: list[tuple[Fault, int, bytes | None]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self._ids) + len(self._rejects)

    def add_rows(self, rows: Batch, labels: Batch, times: Array, ids: list[bytes | None]) -> None:
        """Of a label only the target and the weight are taken. All else came after the fact."""
        targets = Cells.of(labels, self.reader.target)
        if SERVED in rows.texts and self.quality is not None:
            self.quality.score(rows.texts[SERVED], targets)
        rows = without(
            rows, [name for name in rows.dense_columns if name.partition(".")[0] == SERVED]
        )
        if (weight := self.reader.weight) and (given := find_column(weight, labels.columns)):
            own = find_column(weight, rows.columns) or weight
            rows = with_column(rows, own, _either(Cells.of(labels, given), Cells.of(rows, own)))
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
            self.reject(UnmatchedLabel(Reason.NO_COLUMNS, message, raw), position, id)

    def count_delays(self, milliseconds: Integers) -> None:
        seconds, stats = milliseconds.clip(0) / 1000, self.stats
        buckets = np.bincount(np.searchsorted(DELAY_BOUNDS, seconds), None, len(DELAY_BOUNDS) + 1)
        stats.delay_counts = tuple((buckets + stats.delay_counts).tolist())
        stats.delay_seconds += float(seconds.sum())

    def saw_label(self, milliseconds: int | None) -> None:
        moment = milliseconds / 1000 if milliseconds else time.time()
        self.stats.last_label = max(moment, self.stats.last_label or 0)

    def chunk(self, partition: str, cursor: Cursor) -> Chunk:
        """All that has been added since the last chunk."""
        batches, times, ids = self._rows, self._times, self._ids
        if self._rejects:
            faults, positions, keys = zip(*self._rejects, strict=True)
            rejects = Batch((), np.empty((len(faults), 0)), positions=np.array(positions))
            batches.append(replace(rejects, faults=dict(enumerate(faults))))
            times.append(np.full(len(faults), np.nan))
            ids += keys
        self._rows, self._times, self._ids, self._rejects = [], [], [], []
        return Chunk(partition, concatenate(batches), cursor, np.concatenate([[], *times]), ids)


def _either(first: Cells, second: Cells) -> Cells:
    filled = has_value(first)
    texts = pc.if_else(pa.array(filled), first.texts, second.texts)
    return Cells(np.where(filled, first.numbers, second.numbers), texts, first.absent)

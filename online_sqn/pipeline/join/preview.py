"""Joined rows for the warm-up, from a trial join whose results are thrown away."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from online_sqn.batch import Batch, concatenate
from online_sqn.errors import LimitError
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.inference import require_column
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.pipeline.join.plan import FOR_EVER, Plan
from online_sqn.pipeline.join.shard.columns import with_column
from online_sqn.pipeline.join.shard.records import RecordReader
from online_sqn.pipeline.join.source import JoinedSource
from online_sqn.pipeline.join.two_files import TwoFiles
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.store.cursor import Cursor

_FIRST_LOOK_SECONDS = 0.5
_FIRST_LOOK_ROWS = 2_048
_LOOK_GROWTH = 4
_MOST_LOOKED_AT = 2**21
_PAUSE_SECONDS = 0.1
_FAULTS_KEPT = 20


def guess_features(
    source: Source,
    reader: RecordReader,
    give_up: Callable[[int], bool],
    shown: JoinStats,
    *,
    ends: bool,
    needs_id: bool,
) -> tuple[str, ...]:
    """The columns of the first rows. Until there is a model, they tell rows from labels.

    If only labels have come, it reads further, or waits unless the source `ends`.
    """
    deadline = time.monotonic() + _FIRST_LOOK_SECONDS
    wanted = _FIRST_LOOK_ROWS

    def is_enough(found: int) -> bool:
        return give_up(0) or (found > 0 and time.monotonic() > deadline)

    if isinstance(source, TwoFiles):
        labels = source.labels.head(wanted, is_enough)
        _require(labels, "--join-on, in --labels", reader.id_column)
        _require(labels, "--target, in --labels", reader.target)
    while True:
        first = source.head(wanted, is_enough)
        if needs_id and not source.endless:
            _require(first, "--join-on", reader.id_column)
        features = reader.features_in(first)
        has_more = len(first) >= wanted
        is_last_look = wanted >= _MOST_LOOKED_AT if has_more else ends
        if features or is_last_look or give_up(0):
            return features
        # Only labels have come so far.
        shown.labels_waiting = len(first) - len(first.faults)
        if has_more:
            wanted *= _LOOK_GROWTH
        time.sleep(_PAUSE_SECONDS)


def _require(batch: Batch, option: str, column: str) -> None:
    """Refuse a batch that lacks the column, unless it has no readable row to judge by."""
    if len(batch) > len(batch.faults):
        require_column(option, column, batch.columns)


@dataclass
class _Trial(Ledger):
    """The plan and the ledger of a trial join, which starts from nothing and stores nothing."""

    fixed: Plan

    def plan(self) -> Plan:
        return self.fixed

    def head(self, source: Source, rows: int, give_up: Callable[[int], bool]) -> Batch:
        return source.head(rows, give_up)

    def survey(self, rows: int) -> Batch | None:
        return None

    def published(self) -> Mapping[str, Cursor]:
        return {}

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        return {}

    def release(self, partitions: Collection[str]) -> None:
        pass


class Preview:
    """Runs trial joins, to give the warm-up labelled rows before the real join can start.

    Only what tells why nothing is learned yet is copied to `shown`, which the user sees.
    """

    def __init__(self, plan: Plan, shown: JoinStats) -> None:
        self._plan = replace(plan, keeps_order=False)
        self._shown = shown
        self._stats = JoinStats(shown.label_wait, shown.memory_limit)

    @property
    def saw_label(self) -> bool:
        return self._stats.last_label is not None

    def batches(self, source: Source) -> Iterator[Batch]:
        """Join a source from its start, and yield a batch for each poll.

        The batches have the id column, so that the schema can list it as left out.
        """
        trial = _Trial(self._plan)
        joined = JoinedSource(source, trial, self._stats)
        while not joined.finished(trial):
            chunks = joined.poll(trial)
            self._shown.rows_waiting = self._stats.rows_waiting
            self._shown.labels_waiting = self._stats.labels_waiting
            self._shown.last_label = self._stats.last_label
            self._shown.takes_rows_for_labels = self._stats.takes_rows_for_labels
            yield concatenate([self._with_ids(chunk) for chunk in chunks if len(chunk.batch)])
        joined.check_partitioning()

    def head(self, source: Source, rows: int, give_up: Callable[[int], bool]) -> Batch:
        """The first joined rows of a source that was opened for this alone.

        If no row has met a label, it returns some rejected records, which may show why.
        """
        found: list[Batch] = []
        count = 0
        rejected = concatenate([])
        for batch in self.batches(source):
            valid = batch.valid_rows()[: rows - count]
            if len(valid):
                found.append(batch.take(valid))
                count += len(valid)
            elif not rejected.faults:
                errors = [row for row, fault in batch.faults.items() if fault.reason.is_error]
                rejected = batch.take(np.array(sorted(errors)[:_FAULTS_KEPT], np.intp))
            # Default labels alone prove nothing: --target may be misspelt.
            usable = count if self.saw_label else 0
            if usable >= rows or give_up(usable if source.endless else 0):
                break
        return concatenate(found) if found and self.saw_label else rejected

    def head_in_place(self, source: Source, rows: int, give_up: Callable[[int], bool]) -> Batch:
        """The first joined rows of a source that cannot be opened twice, such as a pipe.

        It joins a longer and longer head of the source, until that gives enough rows.
        """
        wanted = 2 * rows
        joined = concatenate([])
        joined_length = 0
        joined_to_the_end = False
        while True:
            raw, may_grow = _head_now(source, wanted)
            if raw.nbytes > self._plan.memory_limit:
                raise LimitError(
                    f"The first {len(raw):,} records fill the join's memory, and hold too few "
                    "labels for the warm-up. Check --target, or raise --join-memory."
                )
            ended = len(raw) < wanted and not may_grow
            if len(raw) != joined_length or ended != joined_to_the_end:
                joined = self._join_head(raw, rows, ended=ended)
                joined_length = len(raw)
                joined_to_the_end = ended
            count = len(joined) - len(joined.faults)
            if count >= rows or ended:
                return joined
            if len(raw) >= wanted:
                wanted *= 2
            elif give_up(count):
                return joined
            else:
                time.sleep(_PAUSE_SECONDS)

    def _join_head(self, raw: Batch, rows: int, *, ended: bool) -> Batch:
        """Join a source's first records in a new trial, and take over that trial's statistics."""
        # A head has no times, so no wait ends before the source does.
        plan = replace(self._plan, clock="none", end=FOR_EVER if ended else 0)
        trial = Preview(plan, self._shown)
        joined = trial.head(_OneBatch(raw), rows, lambda _: False)
        self._stats = trial._stats
        return joined

    def _with_ids(self, chunk: Chunk) -> Batch:
        """A joined chunk's batch with the id column put back, from the chunk's keys."""
        count = len(chunk.batch)
        keys = chunk.keys or [None] * count
        ids = [None if key is None else key.decode(errors="replace") for key in keys]
        cells = Cells(np.full(count, np.nan), pa.array(ids, pa.string()), np.zeros(count, bool))
        return with_column(chunk.batch, self._plan.settings.id_column, cells)


def _head_now(source: Source, rows: int) -> tuple[Batch, bool]:
    """What the source has now, and whether it would have waited for more."""
    would_wait = False

    def give_up(found: int) -> bool:
        nonlocal would_wait
        would_wait = True
        return True

    head = source.head(rows, give_up)
    return head, would_wait or source.endless


class _OneBatch(Source):
    """A batch in memory, as a source of one chunk."""

    endless = False

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._is_spent = False

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        return self._batch.take(slice(rows))

    def poll(self, ledger: Ledger) -> list[Chunk]:
        ledger.claim(["head"])
        self._is_spent = True
        return [Chunk("head", self._batch, Cursor(len(self._batch)))]

    def finished(self, ledger: Ledger) -> bool:
        return self._is_spent

    def locate(self, partition: str, position: int) -> str:
        return f"row {position}"

    def close(self) -> None:
        pass

"""A source of rows and labels, seen as a source of labelled rows."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from online_sqn.batch import Batch
from online_sqn.errors import LimitError
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.pipeline.join.ledger import JoinLedger, source_cursors
from online_sqn.pipeline.join.partitioning import PartitioningCheck
from online_sqn.pipeline.join.plan import Plan
from online_sqn.pipeline.join.role_check import RoleCheck
from online_sqn.pipeline.join.served import ServedQuality
from online_sqn.pipeline.join.shard.inputs import INPUT_SHIFT, JoinInput
from online_sqn.pipeline.join.shard.output import JoinOutput
from online_sqn.pipeline.join.shard.partition import PartitionJoin
from online_sqn.pipeline.join.shard.state import STEP_NAME, JoinState
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.store.cursor import Cursor

_READ_AHEAD_BYTES = 4 * 2**20
# A longer pause between polls means that this process was held up, not that its source was quiet.
_LONGEST_POLL_SECONDS = 2.0
_MOST_OVERFLOW = 2
"""Labels cannot be turned away, since their rows would take the default label."""


class WarmUp(Protocol):
    """Whoever knows the join's plan, which is complete only once the warm-up has ended."""

    def plan(self) -> Plan: ...

    def head(self, source: Source, rows: int, give_up: Callable[[int], bool]) -> Batch: ...

    def survey(self, rows: int) -> Batch | None: ...


class JoinedSource(Source):
    """Feeds each partition of a source to the join of its shard, and gives what those put out."""

    def __init__(self, source: Source, warm_up: WarmUp, stats: JoinStats) -> None:
        self._source = source
        self._warm_up = warm_up
        self._stats = stats
        self.endless = source.endless
        self._joins: dict[str, PartitionJoin] = {}
        self._partitioning = PartitioningCheck()
        self._polled_at = time.monotonic()
        self._source_finished = False
        self._is_settled = False
        """Whether the joins have nothing more to put out without new records."""

    @cached_property
    def _plan(self) -> Plan:
        return self._warm_up.plan()

    @cached_property
    def _quality(self) -> ServedQuality | None:
        task = self._plan.task
        return None if task is None else ServedQuality(self._stats, task)

    @cached_property
    def _roles(self) -> RoleCheck:
        return RoleCheck(self._plan.reader, self._stats)

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        def report_and_ask(found: int) -> bool:
            self.connected = self._source.connected
            return give_up(found)

        return self._warm_up.head(self._source, rows, report_and_ask)

    def survey(self, rows: int) -> Batch | None:
        return self._warm_up.survey(rows)

    def poll(self, ledger: Ledger) -> list[Chunk]:
        self._check_memory()
        self.check_partitioning()
        unmoved = []
        if not any(join.busy for join in self._joins.values()):
            unmoved = self._read(self._ledger_for(ledger))
        joins = list(self._joins.values())
        advanced = [join.advance() for join in joins]
        self._is_settled = not any(join.busy for join in joins)
        if self._is_settled and not any(input.queued_bytes for input in self._inputs()):
            self._roles.judge()
        self._stats.rows_waiting = sum(join.rows_waiting for join in joins)
        self._stats.labels_waiting = sum(join.labels_waiting for join in joins)
        self._stats.memory = sum(join.size for join in joins)
        chunks = [chunk for chunk in advanced if chunk is not None]
        for chunk in unmoved:
            state = self._joins[chunk.partition].state
            chunks.append(replace(chunk, cursor=state.cursor, states={STEP_NAME: state}))
        return chunks

    def _read(self, ledger: JoinLedger) -> list[Chunk]:
        """Feed the joins. Returns the chunks that no cursor passes: half-written last lines."""
        chunks = self._poll_source(ledger)
        self._pass_time()
        places = {
            input.saved.partition: (join, index)
            for join in self._joins.values()
            for index, input in enumerate(join.inputs)
        }
        unmoved = []
        for chunk in chunks:
            join, index = places[chunk.partition]
            input = join.inputs[index]
            chunk = self._stamped(chunk, index, input.last.ordinal)
            if len(chunk.batch) and chunk.cursor == (input.last.cursor or Cursor(0)):
                unmoved.append(replace(chunk, partition=join.name))
                continue
            is_labels_file = index > 0 and not self._plan.topics
            records = self._plan.reader.read(chunk, only_labels=is_labels_file)
            input.add(chunk, records)
            # A replay's joins are not counted, so its labels would all seem to be unmatched.
            if self._plan.is_a_servers and input.has_replayed:
                self._roles.watch(records)
            if self._plan.topics and len(self._joins) > 1:
                self._partitioning.watch(chunk.partition, records)
        for input in self._inputs():
            input.queue_judged()
        far_ahead = [input for input in self._inputs() if input.queued_bytes > _READ_AHEAD_BYTES]
        self._source.pause([input.saved.partition for input in far_ahead])
        return unmoved

    def _poll_source(self, ledger: JoinLedger) -> list[Chunk]:
        source = self._source
        chunks = [] if self._source_finished else source.poll(ledger)
        self.connected = source.connected
        self.rebalances = source.rebalances
        # Kafka is finished at once if the store has all its records. Their waits may yet end, so
        # this worker has to get its share of the partitions first.
        has_share = not self._plan.topics or source.drained()
        self._source_finished = source.finished(ledger) and has_share
        return chunks

    def _inputs(self) -> list[JoinInput]:
        return [input for join in self._joins.values() for input in join.inputs]

    def _stamped(self, chunk: Chunk, index: int, ordinal: int) -> Chunk:
        """The chunk with positions that also tell its input, and for a pipe with times."""
        batch = chunk.batch
        positions = ordinal + np.arange(len(batch)) if batch.positions is None else batch.positions
        times = np.full(len(batch), time.time()) if self._plan.clock == "arrival" else chunk.times
        batch = replace(batch, positions=positions + (index << INPUT_SHIFT))
        return replace(chunk, batch=batch, times=times)

    def _pass_time(self) -> None:
        """Tell each input how long it has been since the last poll, and whether it has more."""
        source = self._source
        now = time.monotonic()
        elapsed = min(now - self._polled_at, _LONGEST_POLL_SECONDS)
        self._polled_at = now
        lag = source.lag()
        is_all_read = self._source_finished or source.drained()
        ended = source.ended()
        # Kafka leaves out a partition whose end it does not know, where other sources say nothing.
        lag_if_unsaid = None if self._plan.topics or self._plan.clock == "none" else 0
        for input in self._inputs():
            name = input.saved.partition
            input.ended = is_all_read or name in ended
            input.pass_time(elapsed, lag.get(name, lag_if_unsaid) if source.connected else None)

    def check_partitioning(self) -> None:
        if self._plan.is_strict:
            self._partitioning.judge()

    def _check_memory(self) -> None:
        stats = self._stats
        is_full = stats.memory > stats.memory_limit
        if self._plan.is_a_servers:
            for input in self._inputs():
                input.overflow.is_full = is_full
            is_full = stats.memory > _MOST_OVERFLOW * stats.memory_limit
        if is_full:
            spread = ", or run more workers" if self._plan.topics else ""
            raise LimitError(
                f"The join has passed its limit of {stats.memory_limit / 2**20:,.0f} MiB, with "
                f"{stats.rows_waiting:,} rows waiting for a label. Nothing is lost that can be "
                f"read again: start again with a higher --join-memory{spread}."
            )

    def _ledger_for(self, ledger: Ledger) -> JoinLedger:
        return JoinLedger(ledger, self._joins, self._start, self._plan.topics)

    def _start(self, state: JoinState) -> PartitionJoin:
        output = JoinOutput(self._plan.reader, self._stats, self._quality)
        return PartitionJoin(state, self._plan, output)

    @property
    def is_live(self) -> bool:
        return self._source.is_live

    def finished(self, ledger: Ledger) -> bool:
        return self._source_finished and self._is_settled

    def drained(self) -> bool:
        return self._source.drained() and self._is_settled

    def locate(self, partition: str, position: int) -> str:
        index, position = divmod(position, 1 << INPUT_SHIFT)
        return self._source.locate(self._joins[partition].inputs[index].saved.partition, position)

    def acknowledge(self, cursors: Mapping[str, Cursor]) -> None:
        self._source.acknowledge(source_cursors(cursors, lambda each: each.read))

    def retain(self, versions: Sequence[Mapping[str, Cursor]], seconds: float) -> None:
        self._source.retain(versions, seconds)

    def lag(self) -> Mapping[str, int]:
        return self._source.lag()

    def close(self) -> None:
        """Whoever opened the wrapped source closes it."""

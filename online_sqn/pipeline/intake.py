"""What a worker does with one chunk: set bad rows aside, score and learn the rest, move on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from online_sqn.batch import Fault
from online_sqn.features.examples import Examples
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.options import RunOptions
from online_sqn.pipeline.record_times import believable, latest_time
from online_sqn.pipeline.rejects.dead_letters import DeadLetters
from online_sqn.pipeline.rejects.notices import Notices
from online_sqn.pipeline.rejects.policy import Rejects
from online_sqn.pipeline.rejects.too_wide import fault_excess_width, most_inputs
from online_sqn.pipeline.scoring.prequential import Prequential
from online_sqn.pipeline.state.owned_shards import OwnedShard, OwnedShards
from online_sqn.pipeline.state.renewals import Renewals
from online_sqn.pipeline.steps.base import Step
from online_sqn.sources.base import Chunk, Source
from online_sqn.store.cursor import Cursor
from online_sqn.store.step_states import SERVED

Observer: TypeAlias = Callable[[Chunk, Examples], None]
"""Called with each chunk, and those of its rows that have been learned, even with weight 0."""


class Intake:
    """Takes chunks into their shards. After an error the shard is as it was before the chunk."""

    def __init__(
        self,
        source: Source,
        owned: OwnedShards,
        learning: Prequential,
        renewals: Renewals,
        letters: DeadLetters,
        options: RunOptions,
        progress: Progress,
        steps: Sequence[Step],
        observers: Sequence[Observer],
    ) -> None:
        self._owned = owned
        self._learning = learning
        self._renewals = renewals
        self._progress = progress
        self._steps = steps
        self._observers = observers
        self._is_endless = source.endless
        self._notices = Notices(source, owned.spec.target)
        self._rejects = Rejects(options, letters, self._notices, endless=source.endless)
        lenient = replace(options, max_rejected=1)
        self._rejects_in_runs = Rejects(lenient, letters, self._notices, endless=True)

    def take(self, chunk: Chunk) -> None:
        shard = self._owned.of_partition(chunk.partition)
        faults: list[Fault] = []
        served_states: dict[str, object] = {}
        if len(chunk.batch):
            examples, served_states = self._read(chunk, shard)
            faults = self._learn(chunk, shard, examples)
            shard.latest_time = latest_time(chunk, examples, shard.latest_time)
        # A row that the cursor does not pass will be read again, and counted then.
        if chunk.cursor != shard.cursors.get(chunk.partition, Cursor(0)):
            shard.cursors[chunk.partition] = chunk.cursor
            shard.states.update(chunk.partition, chunk.states)
            shard.states.update(SERVED, served_states)
            shard.rejected += Counter(fault.reason.value for fault in faults)

    def finish(self) -> None:
        """Raise if too many of the run's rows were bad."""
        self._rejects.judge_at_the_end()

    def _read(self, chunk: Chunk, shard: OwnedShard) -> tuple[Examples, dict[str, object]]:
        """The chunk's rows with all their inputs, and the steps' states after them."""
        states: dict[str, object] = {}
        with self._progress.timing("read"):
            examples = self._owned.spec.examples(chunk.batch)
            examples = self._learning.with_known_classes(shard, examples)
            if self._is_endless:
                # A file can be corrected, so there this is an error.
                examples = self._within_the_width(shard, examples)
            for step in self._steps:
                examples, own_states = step.derive(chunk, examples, self._owned)
                states |= own_states
        return examples, states

    def _within_the_width(self, shard: OwnedShard, examples: Examples) -> Examples:
        inputs = [each.model.sums.inputs for each in (shard, *self._owned.shards.values())]
        newest = self._owned.published.snapshot
        if newest is not None and newest.predictor is not None:
            inputs.append(newest.predictor.inputs)
        return fault_excess_width(examples, inputs, most_inputs(self._owned.spec))

    def _learn(self, chunk: Chunk, shard: OwnedShard, examples: Examples) -> list[Fault]:
        """Returns the faults of the rows that were not learned."""
        spec = self._owned.spec
        with self._progress.timing("read"):
            faults = examples.features.faults
            self._reject(chunk, faults)
            with_unknown_columns = self._notices.columns(chunk.batch, spec.learning_schema)
        if chunk.times is not None and spec.settings.half_life_unit == "seconds":
            examples = replace(examples, times=believable(chunk.times, shard.model.sums.clock))
        valid = examples.valid()
        classes_before = shard.model.sums.classes
        learned = valid.with_weight()
        for part in self._renewals.parts(shard, learned):
            self._learning.score_and_learn(shard, part)
        self._learning.end_chunk(chunk, examples)
        self._count_weightless(shard, len(valid) - len(learned))
        self._progress.batches += bool(len(valid))
        for observe in self._observers:
            observe(chunk, valid)
        self._notices.classes(classes_before, shard.model.sums.classes)
        for fault in faults.values():
            self._progress.rejected[fault.reason] += 1
        self._progress.rows_with_unknown_columns += with_unknown_columns
        return list(faults.values())

    def _count_weightless(self, shard: OwnedShard, rows: int) -> None:
        """Rows of weight 0 count as read. The model does not count them, since it ages by rows."""
        shard.weightless += rows
        self._progress.rows_learned += rows
        self._progress.rows_unsaved += rows

    def _reject(self, chunk: Chunk, faults: Mapping[int, Fault]) -> None:
        ordinary = {row: fault for row, fault in faults.items() if not fault.comes_in_runs}
        in_runs = {row: fault for row, fault in faults.items() if fault.comes_in_runs}
        self._rejects.handle(chunk, ordinary)
        self._rejects_in_runs.handle(chunk, in_runs)

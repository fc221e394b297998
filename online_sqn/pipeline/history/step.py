"""The step that gives each row its keys' history, and keeps that in the row's shard."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Self

import numpy as np

from online_sqn.batch import Batch
from online_sqn.errors import DataError, OptionError
from online_sqn.features.examples import Examples
from online_sqn.features.history.learning import Arrival, LabelledRows
from online_sqn.features.history.pace import OrderWatch, out_of_order
from online_sqn.features.history.plan import SECOND, HistoryPlan
from online_sqn.features.history.reading import read_rows
from online_sqn.features.history.recorded import read_recorded
from online_sqn.features.history.state import KeyHistory, Room
from online_sqn.features.spec import Spec
from online_sqn.model.learners.choice import order_dependence
from online_sqn.pipeline.history import placement as placing
from online_sqn.pipeline.history.first_spec import with_plan
from online_sqn.pipeline.history.placement import Placement
from online_sqn.pipeline.history.shard_histories import ShardHistories
from online_sqn.pipeline.history.time_order import InTimeOrder
from online_sqn.pipeline.join.served import recorded_histories
from online_sqn.pipeline.options import ModelOptions
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.steps.base import Opener, Step, StepContext
from online_sqn.sources.base import Chunk, Source
from online_sqn.sources.opening import SourceOptions, is_topic
from online_sqn.store.key_histories import STEP_NAME
from online_sqn.store.lineage import Rewind, not_undone

log = logging.getLogger(__name__)

_SURVEYED_ROWS = 4096


class HistoryStep(Step):
    def __init__(self, context: StepContext) -> None:
        self._context = context
        self._reading = context.job.source
        self._is_on_topic = context.job.opened is None and is_topic(self._reading.address)
        self._spec = context.spec
        self._placement = self._known_placement()
        self._source: InTimeOrder
        self._histories = ShardHistories()
        self._orders: dict[str, OrderWatch] | None = {}
        """By partition. None once one has warned."""

    @classmethod
    def of(cls, context: StepContext) -> Self | None:
        given = context.job.model.settings.get("history_by")
        keys = given if context.spec is None else context.spec.settings.history_by
        return cls(context) if keys else None

    @property
    def sole_worker(self) -> str | None:
        if self._placement is not Placement.ONE_LEARNER:
            return None
        return "history by key, on a source that is not keyed by it or recorded by servers,"

    def model_options(self, options: ModelOptions) -> ModelOptions:
        return replace(options, looks_ahead=False)

    def first_spec(self, spec: Spec, head: Batch) -> Spec:
        job = self._context.job
        spec = with_plan(spec, head, job.model, has_record_times=job.reads_a_log)
        self._require_order(spec)
        return spec

    @contextmanager
    def open(self, open_inner: Opener, reading: SourceOptions) -> Iterator[Source]:
        self._reading = reading
        with open_inner(reading) as source:
            self._source = InTimeOrder(source, is_joined=self._is_joined)
            yield self._source

    def settle(self, spec: Spec) -> None:
        self._spec = spec
        if self._plan.clock == "records" and not self._context.job.reads_a_log:
            raise OptionError(
                "This store's history goes by Kafka's record timestamps, which this source lacks. "
                "Read a topic, or pass --refit with --time."
            )
        if self._context.spec is not None:
            self._require_order(spec)
        has_timing = self._context.job.reads_a_log or self._plan.horizon or self._plan.label_time
        if self._is_joined and not has_timing:
            log.warning(
                "This source does not say when its labels came, so the history takes each as known "
                "with its row. If they came later, the figures flatter: "
                "pass --label-time or --horizon."
            )
        self._placement = self._known_placement()
        if self._is_on_topic:
            self._place_topics()
        reads_all = self._reading.group is None
        if self._is_on_topic and reads_all and self._placement is not Placement.KEYED:
            self._source.labels_of = self._labels_alone

    def derive(
        self, chunk: Chunk, examples: Examples, owned: OwnedShards
    ) -> tuple[Examples, dict[str, object]]:
        is_keyed = self._placement is Placement.KEYED
        history, others = self._histories.around(chunk.partition, owned, is_keyed=is_keyed)
        rows = self._read(chunk, examples, history, sum(part.labels for part in [history, *others]))
        if not len(rows.labels):
            return rows.examples, {}
        others.append(self._source.waiting_labels(int(rows.labels.times.max())))
        recorded = []
        if chunk.served is not None:
            is_trusted = cache(partial(_is_not_undone, self._undoings))
            recorded = read_recorded(self._plan, recorded_histories(chunk.served, is_trusted))
        if chunk.label_delays is None:
            self._watch_order(chunk.partition, rows, history)
        others = [part for part in others if part.labels]
        room = self._room(is_recorded=bool(recorded) and not self._undoings)
        examples, history = rows.taught_to(history, room, others, recorded)
        return examples, {STEP_NAME: history}

    @property
    def _plan(self) -> HistoryPlan:
        assert self._spec is not None
        assert self._spec.history is not None
        return self._spec.history

    @property
    def _is_joined(self) -> bool:
        return self._context.progress.join is not None

    @cached_property
    def _undoings(self) -> tuple[Rewind, ...]:
        """The rewinds and refits whose undone versions may have served omitted labels as history.

        They cannot change during a run, since a new one ends it.
        """
        omissions = self._reading.omissions
        if omissions is None or not omissions.current:
            return ()
        if self._context.former is not None:
            return (Rewind(sys.maxsize, 0),)
        store = self._context.store
        return store.rewinds(store.newest())

    def _known_placement(self) -> Placement | None:
        """None for a topic that the store has yet to place."""
        if not self._is_on_topic:
            return Placement.ONE_LEARNER
        if self._spec is None:
            return None
        if order_dependence(self._spec.settings) or self._plan.clock == "rows":
            return Placement.ONE_LEARNER
        topics = placing.topics_of(self._reading)
        return placing.stored_placement(self._context.store, self._plan, topics)

    def _place_topics(self) -> None:
        context = self._context
        assert self._spec is not None
        if order_dependence(self._spec.settings):
            return
        found = self._placement or placing.observed_placement(
            self._plan, self._reading, context.progress, context.stop, is_joined=self._is_joined
        )
        if found is None:
            # Nothing is decided, so no row may be learned.
            self._source.close_early()
            return
        topics = placing.topics_of(self._reading)
        self._placement = placing.record_placement(context.store, self._plan, topics, found)

    def _read(
        self, chunk: Chunk, examples: Examples, history: KeyHistory, rows_before: int
    ) -> LabelledRows:
        assert self._spec is not None
        # One learner takes the partitions' chunks in turns, which is not the order of their labels.
        takes_turns = self._is_on_topic and self._placement is Placement.ONE_LEARNER
        in_label_order = self._is_joined and not takes_turns
        return LabelledRows.of(
            self._plan,
            self._spec.schema,
            chunk.batch,
            examples,
            arrival=Arrival(chunk.times, chunk.label_delays, in_label_order),
            history=history,
            rows_before=rows_before,
        )

    def _labels_alone(self, chunk: Chunk) -> KeyHistory:
        assert self._spec is not None
        if self._plan.clock == "rows":
            return KeyHistory()
        return self._read(chunk, self._spec.examples(chunk.batch), KeyHistory(), 0).alone()

    def _room(self, *, is_recorded: bool) -> Room:
        join = self._context.progress.join
        # A row that waits for its label needs the history of its own time, unless it has that.
        waits = join is not None and self._context.job.reads_a_log and not is_recorded
        wait = round(join.label_wait * SECOND) if join and waits else 0
        return Room(self._context.job.run.history_memory * 2**20, wait)

    def _require_order(self, spec: Spec) -> None:
        """Refuse a file that is far out of order, before any of it is learned."""
        plan = spec.history
        assert plan is not None
        if self._source.endless or plan.time is None:
            return
        surveyed = self._source.survey(_SURVEYED_ROWS)
        if surveyed is None:
            return
        rows = read_rows(plan, spec.schema, surveyed, None, labelled=True)
        rows = rows.take(np.delete(np.arange(len(surveyed)), list(rows.faults)))
        orders = (times for times in (rows.times, rows.label_times) if times is not None)
        if all(OrderWatch().finds_disorder(times, at_once=True) for times in orders):
            raise DataError(out_of_order(plan))

    def _watch_order(self, partition: str, rows: LabelledRows, history: KeyHistory) -> None:
        if self._orders is None or self._plan.label_time is not None:
            return
        # A file must also come after the earlier files, but a partition need not after the others.
        watch = OrderWatch(None if self._is_on_topic else history.pace)
        if self._orders.setdefault(partition, watch).finds_disorder(rows.labels.times):
            self._orders = None
            log.warning("%s", out_of_order(self._plan))


def _is_not_undone(rewinds: tuple[Rewind, ...], version: int) -> bool:
    return bool(not_undone([version], rewinds))

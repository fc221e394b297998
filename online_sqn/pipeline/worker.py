"""The loop: read, score, learn, and now and then checkpoint."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from threading import Event
from typing import TypeAlias

from online_sqn.errors import DataError, OnlineSQNError, SourceError
from online_sqn.features.examples import Examples
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.features.spec import Spec
from online_sqn.model.growth.situation import Occasion
from online_sqn.model.model import Model
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.join.shard.output import UnmatchedLabel
from online_sqn.pipeline.options import RunOptions
from online_sqn.pipeline.record_times import believable
from online_sqn.pipeline.rejects.dead_letters import DeadLetters
from online_sqn.pipeline.rejects.notices import Notices
from online_sqn.pipeline.rejects.policy import Rejects
from online_sqn.pipeline.scoring.prequential import Prequential
from online_sqn.pipeline.scoring.scoreboard import Scoreboard
from online_sqn.pipeline.scoring.scorer import Scorer
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.identifiers import without_identifiers
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.state.revisions import next_spec, rows_due, training
from online_sqn.sources.base import Chunk, Source
from online_sqn.store.cursor import Cursor
from online_sqn.store.media.base import MediumError
from online_sqn.store.records import ALL_PARTITIONS, shard_key

log = logging.getLogger(__name__)

Observer: TypeAlias = Callable[[Chunk, Examples], None]
"""Hears of the rows of each chunk that have been learned."""

_OWED_SECONDS = 10.0
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 16.0


class Worker:
    """It is also its source's `Ledger`."""

    def __init__(
        self,
        source: Source,
        owned: OwnedShards,
        checkpoints: Checkpoints,
        letters: DeadLetters,
        options: RunOptions,
        progress: Progress,
        stop: Event,
        observers: Sequence[Observer],
    ) -> None:
        self._source, self._owned, self._checkpoints = source, owned, checkpoints
        self._letters, self._options, self._progress = letters, options, progress
        self._stop, self._observers = stop, observers
        self._notices = Notices(source, self._spec.target)
        self._rejects = Rejects(options, letters, self._notices, endless=source.endless)
        self._scorer = Scorer(owned, progress)
        lenient = replace(options, max_rejected=1)
        self._unmatched = Rejects(lenient, letters, self._notices, endless=True)
        self._show_store()
        self._scoreboard = Scoreboard(progress)
        self._learning = Prequential(owned, self._scorer, self._scoreboard, progress)
        self._due = time.monotonic() + options.snapshot_every

    @property
    def _spec(self) -> Spec:
        return self._owned.spec

    def run(self, owed: int) -> Model | None:
        """`owed` rows were read for the warm-up. An early stop waits a little for those.

        Returns the merged model, if the last checkpoint has solved one.
        """
        deadline = time.monotonic() + _OWED_SECONDS
        # A short warm-up on a live source has already waited until a snapshot was due.
        is_overdue = self._source.endless and 0 < owed < WARM_UP_ROWS
        try:
            while not self._source.finished(self):
                settled = self._progress.rows_learned >= owed or time.monotonic() > deadline
                if self._stop.is_set() and settled:
                    break
                if is_overdue and self._progress.rows_learned >= owed:
                    self._due, is_overdue = 0.0, False
                self._step()
        except (DataError, SourceError):
            # These leave every shard whole, so the rows before the fault need not be lost.
            with suppress(OnlineSQNError):
                self._checkpoint()
            raise
        self._rejects.judge_at_the_end()
        self._revise(Occasion.CAUGHT_UP)
        return self._checkpoint()

    def _step(self) -> None:
        source, progress = self._source, self._progress
        with progress.timing("read"):
            chunks = source.poll(self)
        for chunk in chunks:
            self._take(chunk)
            if self._letters.is_full:
                self._insist(self._letters.save)
            self._revise(Occasion.BUSY)
        progress.connected, progress.last_poll = source.connected, time.time()
        progress.lag, progress.rebalances = source.lag(), source.rebalances
        others_wait = source.drained() and not source.finished(self) and self._owned.ahead()
        if time.monotonic() >= self._due or others_wait:
            is_idle = not chunks or (bool(progress.lag) and not any(progress.lag.values()))
            self._revise(Occasion.CAUGHT_UP if is_idle and not others_wait else Occasion.BUSY)
            self._try_checkpoint()

    def _revise(self, occasion: Occasion) -> None:
        """Train and publish the next hidden layer, if one is due."""
        owned, checkpoints = self._owned, self._checkpoints
        if owned.spec.schema.undecided:
            self._insist(self._settle_identifiers)
        if self._stop.is_set() or not rows_due(owned, occasion):
            return
        self._insist(checkpoints.catch_up)
        self._insist(lambda: self._train(rows_due(owned, occasion)))
        self._insist(self._checkpoint)

    def _settle_identifiers(self) -> None:
        if spec := without_identifiers(self._owned):
            self._checkpoints.propose(spec)
            self._checkpoint()

    def _train(self, rows: int) -> None:
        with training(self._progress, self._stop) as on_progress, self._progress.timing("learn"):
            if rows and (spec := next_spec(self._owned, rows, on_progress)):
                self._checkpoints.propose(spec)

    def _take(self, chunk: Chunk) -> None:
        shard = self._owned.shards[shard_key(self._spec.settings, chunk.partition)]
        reasons: Counter[str] = Counter()
        if len(chunk.batch):
            with self._progress.timing("read"):
                examples = self._spec.examples(chunk.batch)
                examples = self._learning.with_known_classes(shard, examples)
                faults = examples.features.faults
                unmatched = {k: v for k, v in faults.items() if isinstance(v, UnmatchedLabel)}
                self._rejects.handle(chunk, {k: v for k, v in faults.items() if k not in unmatched})
                self._unmatched.handle(chunk, unmatched)
                unknown = self._notices.columns(chunk.batch, self._spec.learning_schema)
            if chunk.times is not None and self._spec.settings.half_life_unit == "seconds":
                examples = replace(examples, times=believable(chunk.times, shard.model.sums.clock))
            classes = shard.model.sums.classes
            self._learning.score_and_learn(shard, valid := examples.valid())
            for observe in self._observers:
                observe(chunk, valid)
            self._notices.classes(classes, shard.model.sums.classes)
            for fault in faults.values():
                reasons[fault.reason.value] += 1
                self._progress.rejected[fault.reason] += 1
            self._progress.rows_with_unknown_columns += unknown
        # A row that the cursor does not pass will be read again, and counted then.
        if chunk.cursor != shard.cursors.get(chunk.partition, Cursor(0)):
            shard.cursors[chunk.partition] = chunk.cursor
            shard.rejected += reasons

    def _try_checkpoint(self) -> None:
        """A store that is out of reach for a while costs nothing but the snapshot's age."""
        try:
            self._checkpoint()
        except MediumError as error:
            log.warning("%s The snapshot will be tried again.", error)

    def _insist(self, action: Callable[[], object]) -> None:
        """Wait for the store, where the loop cannot go on without it."""
        pause = _FIRST_PAUSE_SECONDS
        while True:
            try:
                action()
                return
            except MediumError as error:
                self._progress.connected = False
                if self._source.endless:
                    log.warning("%s Trying again in %g s.", error, pause)
                if not self._source.endless or self._stop.wait(pause):
                    raise
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _checkpoint(self) -> Model | None:
        published = self._owned.published
        version = published.next_version
        try:
            with self._progress.timing("snapshot"):
                model = self._checkpoints.write(self._scoreboard.history(), self._letters.save)
        except OnlineSQNError:
            self._progress.snapshot_failures += 1
            raise
        finally:
            self._due = time.monotonic() + self._options.snapshot_every
        if model is not None:
            self._scoreboard.start_over()
            self._scorer.adopt(model)
        elif published.next_version != version:
            self._scorer.outdate()
        self._progress.rows_unsaved = 0
        self._show_store()
        # The store is the truth about offsets. Kafka hears last, for lag dashboards.
        self._source.acknowledge(published.cursors)
        return model

    def _show_store(self) -> None:
        if (snapshot := self._owned.published.snapshot) is not None:
            progress = self._progress
            progress.version, progress.snapshot_time = snapshot.version, snapshot.created
            progress.model_rows = snapshot.rows
        spec, progress = self._spec, self._progress
        progress.layer_generation, progress.layer_rows = (
            spec.layer_state.generation,
            spec.layer_state.rows,
        )
        progress.rows_retained = 0 if spec.layer_state.is_final else self._owned.rows

    def published(self) -> Mapping[str, Cursor]:
        self._insist(self._checkpoints.catch_up)
        return self._owned.published.cursors

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        keys = {partition: shard_key(self._spec.settings, partition) for partition in partitions}
        self._insist(self._checkpoints.catch_up)
        self._insist(lambda: self._owned.claim(keys.values()))
        self._scorer.outdate()
        cursors = {p: self._owned.shards[key].cursors.get(p) for p, key in keys.items()}
        return {partition: cursor for partition, cursor in cursors.items() if cursor is not None}

    def release(self, partitions: Collection[str]) -> None:
        # If this fails, the next owner replays from the store's offsets.
        self._try_checkpoint()
        for key in {shard_key(self._spec.settings, p) for p in partitions} - {ALL_PARTITIONS}:
            self._owned.shards.pop(key, None)

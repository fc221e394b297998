"""The loop: read, score, learn, and now and then checkpoint."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from threading import Event
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn.errors import DataError, OnlineSQNError, SourceError
from online_sqn.features.examples import Examples, fault_excess_classes
from online_sqn.features.spec import Spec
from online_sqn.model.held_out import is_held_out
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictions
from online_sqn.model.row_by_row.row_path import RowPath
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.join.shard.output import UnmatchedLabel
from online_sqn.pipeline.options import RunOptions
from online_sqn.pipeline.record_times import believable
from online_sqn.pipeline.rejects.dead_letters import DeadLetters
from online_sqn.pipeline.rejects.notices import Notices
from online_sqn.pipeline.rejects.policy import Rejects
from online_sqn.pipeline.scoring.scoreboard import Scoreboard
from online_sqn.pipeline.scoring.scorer import Scorer
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.owned_shards import OwnedShard, OwnedShards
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
        observe: Observer,
    ) -> None:
        self._source, self._owned, self._checkpoints = source, owned, checkpoints
        self._letters, self._options, self._progress = letters, options, progress
        self._stop, self._observe = stop, observe
        self._notices = Notices(source)
        self._rejects = Rejects(options, letters, self._notices, endless=source.endless)
        self._scorer = Scorer(owned, progress)
        lenient = replace(options, max_rejected=1)
        self._unmatched = Rejects(lenient, letters, self._notices, endless=True)
        self._show_store()
        self._scoreboard = Scoreboard(progress)
        self._due = time.monotonic() + options.snapshot_every

    @property
    def _spec(self) -> Spec:
        return self._owned.spec

    def run(self, owed: int) -> None:
        """`owed` rows were read for the warm-up. An early stop waits a little for those."""
        deadline = time.monotonic() + _OWED_SECONDS
        try:
            while not self._source.finished(self):
                settled = self._progress.rows_learned >= owed or time.monotonic() > deadline
                if self._stop.is_set() and settled:
                    break
                self._step()
        except (DataError, SourceError):
            # These leave every shard whole, so the rows before the fault need not be lost.
            with suppress(OnlineSQNError):
                self._checkpoint()
            raise
        self._rejects.judge_at_the_end()
        self._revise(caught_up=True)
        self._checkpoint()

    def _step(self) -> None:
        source, progress = self._source, self._progress
        with progress.timing("read"):
            chunks = source.poll(self)
        for chunk in chunks:
            self._take(chunk)
            if self._letters.is_full:
                self._insist(self._letters.save)
            self._revise(caught_up=False)
        progress.connected, progress.last_poll = source.connected, time.time()
        progress.lag, progress.rebalances = source.lag(), source.rebalances
        others_wait = source.drained() and not source.finished(self) and self._owned.ahead()
        if time.monotonic() >= self._due or others_wait:
            is_idle = not chunks or (bool(progress.lag) and not any(progress.lag.values()))
            self._revise(caught_up=is_idle and not others_wait)
            self._try_checkpoint()

    def _revise(self, *, caught_up: bool) -> None:
        """Train and publish the next hidden layer, if one is due."""
        owned, checkpoints = self._owned, self._checkpoints
        if self._stop.is_set() or not rows_due(owned, caught_up=caught_up):
            return
        self._insist(checkpoints.catch_up)
        self._insist(lambda: self._train(rows_due(owned, caught_up=caught_up)))
        self._insist(self._checkpoint)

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
                examples = self._within_class_limit(shard, examples)
                faults = examples.features.faults
                unmatched = {k: v for k, v in faults.items() if isinstance(v, UnmatchedLabel)}
                self._rejects.handle(chunk, {k: v for k, v in faults.items() if k not in unmatched})
                self._unmatched.handle(chunk, unmatched)
                unknown = self._notices.columns(chunk.batch, self._spec.schema)
            if chunk.times is not None and self._spec.settings.half_life_unit == "seconds":
                examples = replace(examples, times=believable(chunk.times, shard.model.sums.clock))
            classes = shard.model.sums.classes
            self._score_and_learn(shard, valid := examples.valid())
            self._observe(chunk, valid)
            self._notices.classes(classes, shard.model.sums.classes)
            for fault in faults.values():
                reasons[fault.reason.value] += 1
                self._progress.rejected[fault.reason] += 1
            self._progress.rows_with_unknown_columns += unknown
        # A row that the cursor does not pass will be read again, and counted then.
        if chunk.cursor != shard.cursors.get(chunk.partition, Cursor(0)):
            shard.cursors[chunk.partition] = chunk.cursor
            shard.rejected += reasons

    def _within_class_limit(self, shard: OwnedShard, examples: Examples) -> Examples:
        merged = self._scorer.predictor.classes if self._scorer.predictor else ()
        return fault_excess_classes(examples, {*shard.model.sums.classes, *merged})

    def _score_and_learn(self, shard: OwnedShard, examples: Examples) -> None:
        if not len(examples):
            return
        progress, settings, model = self._progress, self._spec.settings, shard.settled()
        # Passing a limit must come before any row is summed, or the cursor would not match.
        (replace(model) if settings.adapt else model).make_room(examples)
        start = 0
        while start < len(examples):
            with progress.timing("score"):
                self._scorer.freshen()
                # To a recurrence the batch is W_k, so it must stay whole.
                size = len(examples) if settings.uses_recurrence else self._scorer.stride()
                part = examples.take(slice(start, start + size))
                units = None if settings.adapt else self._score(model, part)
            with progress.timing("learn"):
                if settings.adapt:
                    self._adapt(shard, part)
                else:
                    model.learn(part, units)
            start += len(part)
            progress.rows_learned += len(part)
            progress.rows_unsaved += len(part)
            self._scorer.outdate(len(part))
            self._scoreboard.learned(len(part))
        progress.batches += 1

    def _score(self, model: Model, part: Examples) -> NDArray[Any] | None:
        """Returns the hidden units, which learning needs too."""
        layer, predictor, units = model.spec.layer, self._scorer.predictor, None
        if layer is not None:
            units = layer.activate(model.sums.inputs.encode(part.features))
        if predictor is None:
            return units
        scored, own = part, units
        if units is not None and self._owned.rows < self._spec.previewed_rows:
            # The layer was trained on the others before they came, which would flatter it.
            unseen = np.flatnonzero(is_held_out(model.sums, model.encode(part)))
            scored, own = part.take(unseen), units[unseen]
        if len(scored):
            predictions = predictor.predict(scored.features, units=own)
            self._scoreboard.score(predictions, scored, self._scorer.means)
        return units

    def _adapt(self, shard: OwnedShard, examples: Examples) -> None:
        """Each row is scored by the model as the row before left it."""
        before, means = shard.settled().sums.classes, self._scorer.means
        shard.path = shard.path or RowPath(shard.model, grows=False)
        answers, start = shard.path.learn_each(examples), 0
        for classes, group in groupby(answers, lambda answer: answer.classes):
            run = list(group)
            part, start = examples.take(slice(start, start + len(run))), start + len(run)
            if classes == before and len(means) == (len(classes) or 1):
                scores = np.concatenate([answer.scores for answer in run])
                self._scoreboard.score(Predictions(scores, classes), part, means)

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

    def _checkpoint(self) -> None:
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

    def _show_store(self) -> None:
        if (snapshot := self._owned.published.snapshot) is not None:
            progress = self._progress
            progress.version, progress.snapshot_time = snapshot.version, snapshot.created
            progress.model_rows = snapshot.rows
        spec, progress = self._spec, self._progress
        progress.layer_generation, progress.layer_rows = spec.generation, spec.layer_rows
        progress.rows_retained = self._owned.rows if spec.provisional else 0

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

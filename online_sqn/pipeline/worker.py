"""The loop: read, score, learn, and now and then checkpoint."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from threading import Event

from online_sqn.errors import DataError, OnlineSQNError, SourceError
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.model.growth.situation import Occasion
from online_sqn.model.model import Model
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.intake import Intake, Observer
from online_sqn.pipeline.options import RunOptions
from online_sqn.pipeline.rejects.dead_letters import DeadLetters
from online_sqn.pipeline.rejects.leaks import LeakWatch
from online_sqn.pipeline.scoring.backtest import Backtest
from online_sqn.pipeline.scoring.prediction_file import PredictionFile
from online_sqn.pipeline.scoring.prequential import Prequential
from online_sqn.pipeline.scoring.scoreboard import Scoreboard
from online_sqn.pipeline.scoring.scorer import Scorer
from online_sqn.pipeline.scoring.wild_count import counting_wild_labels
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.identifiers import without_identifiers
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.state.renewals import Renewals
from online_sqn.pipeline.state.revisions import next_spec, rows_due, training
from online_sqn.pipeline.steps.base import Step
from online_sqn.sources.base import Ledger, Source
from online_sqn.store.cursor import Cursor
from online_sqn.store.media.base import MediumError
from online_sqn.store.records import ALL_PARTITIONS
from online_sqn.store.step_states import State

log = logging.getLogger(__name__)

_OWED_SECONDS = 10.0
_BACKFILL_SNAPSHOT_SHARE = 1 / 20
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 16.0


class Worker(Ledger):
    """Learns a source's rows into its shards, and publishes those. It is the source's ledger."""

    def __init__(
        self,
        source: Source,
        owned: OwnedShards,
        checkpoints: Checkpoints,
        letters: DeadLetters,
        options: RunOptions,
        progress: Progress,
        stop: Event,
        *,
        steps: Sequence[Step],
        observers: Sequence[Observer],
        predictions: PredictionFile | None,
    ) -> None:
        self._source = source
        self._owned = owned
        self._checkpoints = checkpoints
        self._letters = letters
        self._options = options
        self._progress = progress
        self._stop = stop
        self._scorer = Scorer(owned, progress)
        self._leaks = LeakWatch()
        # The scoreboard starts from what this shows.
        self._show_store()
        self._resume_quality_as_served()
        self._scoreboard = Scoreboard(progress)
        learning = Prequential(owned, self._scorer, self._scoreboard, progress)
        if predictions is not None or owned.spec.history is not None:
            learning = Backtest(owned, self._scorer, self._scoreboard, progress, predictions)
        self._renewals = Renewals(source, owned, checkpoints, progress, stop, self._insist)
        self._intake = Intake(
            source, owned, learning, self._renewals, letters, options, progress, steps, observers
        )
        self._snapshot_due = time.monotonic() + options.snapshot_seconds

    def run(self, owed: int) -> Model | None:
        """Learn until the source ends or the stop is set. Returns the merged model, if at hand.

        `owed` rows were read for the warm-up. An early stop waits a little for those.
        """
        try:
            self._loop(owed)
        except (DataError, SourceError):
            # These leave every shard whole, so the rows before the fault need not be lost.
            with suppress(OnlineSQNError):
                self._checkpoint()
            raise
        self._intake.finish()
        self._revise(Occasion.CAUGHT_UP)
        return self._checkpoint()

    def _loop(self, owed: int) -> None:
        deadline = time.monotonic() + _OWED_SECONDS
        # A short warm-up on a live source has already waited until a snapshot was due.
        is_overdue = self._source.endless and 0 < owed < WARM_UP_ROWS
        while not self._source.finished(self):
            has_learned_owed = self._progress.rows_learned >= owed
            if self._stop.is_set() and (has_learned_owed or time.monotonic() > deadline):
                return
            if is_overdue and has_learned_owed:
                self._snapshot_due = 0.0
                is_overdue = False
            self._turn()

    def _turn(self) -> None:
        """Poll once, learn what has come, and checkpoint if that is due."""
        source = self._source
        with self._progress.timing("read"):
            chunks = source.poll(self)
        for chunk in chunks:
            self._intake.take(chunk)
            if self._letters.is_full:
                self._insist(self._letters.save)
            self._revise(Occasion.BUSY)
        self._show_source()
        # With --until-end, the other workers end only once this one's rows are in the store.
        others_wait = source.drained() and not source.finished(self) and self._owned.ahead()
        if time.monotonic() >= self._snapshot_due or others_wait:
            lag = self._progress.lag
            has_no_lag = bool(lag) and not any(lag.values())
            has_time = (not chunks or has_no_lag) and not others_wait
            self._revise(Occasion.CAUGHT_UP if has_time else Occasion.BUSY)
            self._try_checkpoint()

    def _revise(self, occasion: Occasion) -> None:
        """Publish the store's next spec, if its columns can be settled or a layer is due."""
        self._renewals.between_chunks(occasion)
        if self._renewals.must_publish:
            self._insist(self._checkpoint)
        if self._owned.spec.schema.undecided:
            self._insist(self._settle_identifiers)
        if self._stop.is_set() or not rows_due(self._owned, occasion):
            return
        with counting_wild_labels(self._owned.shards.values(), self._progress):
            self._insist(self._checkpoints.catch_up)
            self._insist(lambda: self._train(occasion))
            self._insist(self._checkpoint)

    def _settle_identifiers(self) -> None:
        spec = without_identifiers(self._owned)
        if spec is not None:
            self._checkpoints.propose(spec)
            self._checkpoint()

    def _train(self, occasion: Occasion) -> None:
        # Asked again, since another worker may just have published that layer.
        rows = rows_due(self._owned, occasion)
        if not rows:
            return
        with training(self._progress, self._stop) as on_progress, self._progress.timing("learn"):
            spec = next_spec(self._owned, rows, on_progress)
            if spec is not None:
                self._checkpoints.propose(spec)

    def _try_checkpoint(self) -> None:
        """Checkpoint if the store answers. If not, that costs nothing but the snapshot's age."""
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
                if not self._source.endless:
                    raise
                log.warning("%s Trying again in %g s.", error, pause)
                if self._stop.wait(pause):
                    raise
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _checkpoint(self) -> Model | None:
        published = self._owned.published
        version = published.next_version
        start = time.monotonic()
        try:
            with self._progress.timing("snapshot"):
                model = self._checkpoints.write(self._scoreboard.history(), self._letters.save)
        except OnlineSQNError:
            self._progress.snapshot_failures += 1
            raise
        finally:
            self._schedule_snapshot(time.monotonic() - start)
        if model is not None:
            self._scoreboard.start_over()
            self._scorer.adopt(model)
            self._leaks.look_at(model)
            retention = self._checkpoints.retention
            self._source.retain(retention.kept_cursors, retention.keep_for)
        elif published.next_version != version:
            self._scorer.outdate()
        self._progress.rows_unsaved = 0
        self._show_store()
        # The store is the truth about offsets. Kafka hears last, for lag dashboards.
        self._source.acknowledge(published.cursors)
        return model

    def _schedule_snapshot(self, last_seconds: float) -> None:
        """Nobody waits for the snapshots of a backfill, so by default they take little of it."""
        pause = self._options.snapshot_seconds
        if self._options.snapshot_every is None and not self._source.is_live:
            pause = max(pause, last_seconds / _BACKFILL_SNAPSHOT_SHARE)
        self._snapshot_due = time.monotonic() + pause

    def _show_source(self) -> None:
        progress = self._progress
        progress.connected = self._source.connected
        progress.last_poll = time.time()
        progress.lag = self._source.lag()
        progress.rebalances = self._source.rebalances

    def _resume_quality_as_served(self) -> None:
        """Labels can take days, so the metrics go on from the store and do not wait for them."""
        join = self._progress.join
        snapshot = self._owned.published.snapshot
        if join is not None and snapshot is not None:
            join.served_recent = snapshot.history.recent_as_served

    def _show_store(self) -> None:
        progress = self._progress
        snapshot = self._owned.published.snapshot
        if snapshot is not None:
            progress.version = snapshot.version
            progress.snapshot_time = snapshot.created
            progress.model_rows = snapshot.rows
        layer = self._owned.spec.layer_state
        progress.layer_generation = layer.generation
        progress.layer_rows = layer.rows
        progress.rows_retained = self._owned.rows_retained
        first_row = layer.renewal.generation.memory.first_row if layer.renewal else None
        progress.memory_rows = self._owned.rows - first_row if first_row else None

    def published(self) -> Mapping[str, Cursor]:
        self._insist(self._checkpoints.catch_up)
        return self._owned.published.cursors

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        self._insist(self._checkpoints.catch_up)
        self._insist(lambda: self._owned.claim(self._shard_keys(partitions)))
        self._scorer.outdate()
        cursors = {name: self._owned.of_partition(name).cursors.get(name) for name in partitions}
        return {name: cursor for name, cursor in cursors.items() if cursor is not None}

    def state(self, partition: str, step: str, kind: type[State]) -> State | None:
        return self._owned.of_partition(partition).states.get(partition, step, kind)

    def release(self, partitions: Collection[str]) -> None:
        # If this fails, the next owner replays from the store's offsets.
        self._try_checkpoint()
        for key in self._shard_keys(partitions):
            if key != ALL_PARTITIONS:
                self._owned.shards.pop(key, None)

    def _shard_keys(self, partitions: Collection[str]) -> list[str]:
        return [self._owned.key_of(partition) for partition in partitions]

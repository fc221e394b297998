"""Test-then-train on one chunk: each part is scored, and then added to its shard's sums."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from online_sqn.features.examples import Examples, fault_excess_classes
from online_sqn.model.held_out import is_held_out
from online_sqn.model.model import Model
from online_sqn.model.predictions import Predictions
from online_sqn.model.predictor import Predictor
from online_sqn.model.prepared_rows import PreparedRows
from online_sqn.model.row_by_row.adaptive_path import AdaptivePath
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.scoring.interval_sampler import IntervalSampler
from online_sqn.pipeline.scoring.scoreboard import Scoreboard
from online_sqn.pipeline.scoring.scorer import Scorer
from online_sqn.pipeline.scoring.stale_snapshot import StaleSnapshot
from online_sqn.pipeline.scoring.wild_count import counting_wild_labels
from online_sqn.pipeline.state.owned_shards import OwnedShard, OwnedShards
from online_sqn.solvers.blas import Array
from online_sqn.sources.base import Chunk

_ALWAYS_SCORED_ROWS = 2**20
_ROWS_OF_A_FAST_PART = 8192
"""By default only a narrow linear model with a backlog takes so many at once."""
_SCORED_SHARE = 1 / 8


class Prequential:
    """Learns rows into a shard, and puts on the scoreboard how they were predicted beforehand."""

    def __init__(
        self, owned: OwnedShards, scorer: Scorer, scoreboard: Scoreboard, progress: Progress
    ) -> None:
        self._owned = owned
        self._scorer = scorer
        self._scoreboard = scoreboard
        self._progress = progress
        self._interval_sampler = IntervalSampler()
        self._random = np.random.default_rng(0)
        self._snapshot: StaleSnapshot | None = None

    def with_known_classes(self, shard: OwnedShard, examples: Examples) -> Examples:
        """Classes spelled as the model has them, and a fault for any that is past the limit."""
        newest = self._owned.published.snapshot
        predictor = self._scorer.predictor or (newest and newest.predictor)
        merged = predictor.classes if predictor else ()
        known = (*shard.model.sums.classes, *merged)
        examples = examples.spelled_as(known, self._owned.spec.inputs.folded)
        return fault_excess_classes(examples, set(known))

    def score_and_learn(self, shard: OwnedShard, examples: Examples) -> None:
        """If the rows would pass a limit, none is learned, so that the cursor still matches."""
        if not len(examples):
            return
        with counting_wild_labels([shard], self._progress):
            if shard.model.learner.needs_single_rows:
                self._row_by_row(shard, examples)
            else:
                self._in_blocks(shard.model, examples)

    def end_chunk(self, chunk: Chunk, examples: Examples) -> None:
        """Hear that a chunk has been learned. `examples` has all of its rows."""

    def _in_blocks(self, model: Model, examples: Examples) -> None:
        model.make_room(examples)
        for part in self._parts(model, examples):
            with self._progress.timing("learn"):
                prepared = model.prepare(part)
            with self._progress.timing("score"):
                self._score(model, part, prepared)
            with self._progress.timing("learn"):
                model.learn_prepared(prepared)

    def _row_by_row(self, shard: OwnedShard, examples: Examples) -> None:
        shard.settled().check_room(examples)
        for part in self._parts(shard.model, examples):
            self._score_and_learn_each(shard, part)

    def _parts(self, model: Model, examples: Examples) -> Iterator[Examples]:
        """The rows in parts, with the scorer fresh for each. A part is counted once it is done."""
        start = 0
        while start < len(examples):
            # A shard that has a generation before the store does cannot be added to the others.
            if model.spec.revision == self._owned.spec.revision:
                with self._progress.timing("score"):
                    self._scorer.freshen()
            size = len(examples)
            if not model.learner.needs_whole_batches:
                size = min(self._scorer.stride(), model.block_rows)
            part = examples.take(slice(start, start + size))
            yield part
            start += len(part)
            self._count(len(part))

    def _count(self, rows: int) -> None:
        self._progress.rows_learned += rows
        self._progress.rows_unsaved += rows
        self._scorer.outdate(rows)
        self._scoreboard.learned(rows)

    def _score(self, model: Model, part: Examples, prepared: PreparedRows) -> None:
        """Score rows by the merged model."""
        spec = model.spec
        predictor = self._scorer.predictor
        if predictor is None or predictor.spec.revision != spec.revision:
            return
        if spec.layer is not None and self._scorer.rows < spec.layer_state.previewed_rows:
            # The layer was trained on the others before they came, which would flatter it.
            unseen = np.flatnonzero(is_held_out(model.sums, prepared.rows))
            part = part.take(unseen)
            prepared = prepared.take(unseen)
        elif self._is_passed_over(len(part)):
            return
        if len(part):
            self._predict_and_record(predictor, self._scorer.means, part, prepared)

    def _is_passed_over(self, rows: int) -> bool:
        """In a long and fast run, scoring a random share of the parts tells as much as all."""
        is_fast = (
            rows >= _ROWS_OF_A_FAST_PART and self._progress.rows_learned >= _ALWAYS_SCORED_ROWS
        )
        return is_fast and self._random.random() >= _SCORED_SHARE

    def _predict_and_record(
        self,
        predictor: Predictor,
        means: Array,
        rows: Examples,
        prepared: PreparedRows | None = None,
    ) -> Predictions:
        """Put rows on the scoreboard. The baseline predicts from `means`."""
        predictions = predictor.predict(rows.features, prepared=prepared)
        intervals = self._interval_sampler.measure(predictor, rows, prepared)
        self._scoreboard.score(predictions, rows, means, intervals)
        return predictions

    def _score_and_learn_each(self, shard: OwnedShard, examples: Examples) -> None:
        """Rows are learned one at a time, but scored as a snapshot would predict them."""
        if shard.path is None:
            shard.path = AdaptivePath(shard.model, grows=False)
        start = 0
        while start < len(examples):
            with self._progress.timing("score"):
                model = shard.settled()
                snapshot = self._snapshot_of(model)
                part = examples.take(slice(start, start + snapshot.rows_left(model)))
                self._score_by(snapshot, model, part)
            with self._progress.timing("learn"):
                shard.path.learn_each(part)
            start += len(part)

    def _score_by(self, snapshot: StaleSnapshot, model: Model, part: Examples) -> None:
        if snapshot.predictor is None:
            return
        if model.sums.rows < model.spec.layer_state.previewed_rows:
            # The layer was trained on the others before they came, which would flatter it.
            wider = replace(model)
            wider.make_room(part)
            part = part.take(np.flatnonzero(is_held_out(wider.sums, wider.encode(part))))
        if len(part):
            self._predict_and_record(snapshot.predictor, snapshot.means, part)

    def _snapshot_of(self, model: Model) -> StaleSnapshot:
        version = self._progress.version
        if self._snapshot is None or not self._snapshot.still_serves(model, version):
            self._snapshot = StaleSnapshot.of(model, version, self._scorer.spreads)
        return self._snapshot

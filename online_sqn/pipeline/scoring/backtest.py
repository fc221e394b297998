"""Test-then-train with only what was known: each row is scored by a model from before its time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from online_sqn.features.examples import Examples
from online_sqn.features.history.decayed_sums import NEVER
from online_sqn.features.history.pace import Pace
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictor, block_rows
from online_sqn.model.prepared_rows import PreparedRows
from online_sqn.model.row_by_row.adaptive_path import AdaptivePath
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.scoring.known_time import KnownTime
from online_sqn.pipeline.scoring.prediction_file import PredictionFile
from online_sqn.pipeline.scoring.prequential import Prequential
from online_sqn.pipeline.scoring.scoreboard import Scoreboard
from online_sqn.pipeline.scoring.scorer import Scorer
from online_sqn.pipeline.state.owned_shards import OwnedShard, OwnedShards, until_not_overtaken
from online_sqn.solvers.blas import Array
from online_sqn.sources.base import Chunk
from online_sqn.store.key_histories import histories_in

_MOST_MODELS = 12
_GROWTH = 1 / 8
_MOST_ROWS_BETWEEN = 8192
_FEWEST_ROWS_BETWEEN = 4


class _Solved(NamedTuple):
    known: int
    """The earliest time of a row that may see every label that this model has learned."""
    predictor: Predictor
    means: Array


class Backtest(Prequential):
    """Rows are learned as they come, even if their labels are from after some later rows' times.

    So it keeps a few earlier models, and a row that no model is early enough for is not scored.
    With a `file`, models are solved at set row counts, so that a run can be repeated exactly.
    """

    def __init__(
        self,
        owned: OwnedShards,
        scorer: Scorer,
        scoreboard: Scoreboard,
        progress: Progress,
        file: PredictionFile | None,
    ) -> None:
        super().__init__(owned, scorer, scoreboard, progress)
        self._file = file
        self._models: list[_Solved] = []
        self._pace = Pace()
        self._rows_until_solve = 0
        self._rows_of_chunk = 0
        snapshot = owned.published.snapshot
        parts = [] if snapshot is None else histories_in(snapshot).values()
        self._known = KnownTime(max((part.all_known_at for part in parts), default=NEVER))

    def score_and_learn(self, shard: OwnedShard, examples: Examples) -> None:
        shard.settled().check_room(examples)
        while len(examples):
            with self._progress.timing("score"):
                part = examples.take(slice(self._solve_if_due(shard.settled())))
            if shard.model.learner.needs_single_rows:
                self._score_then_learn_each(shard, part)
            else:
                self._score_then_learn_block(shard.model, part)
            if part.moments is not None:
                self._known.add(part.moments)
            self._rows_until_solve -= len(part)
            self._rows_of_chunk += len(part)
            self._count(len(part))
            examples = examples.take(slice(len(part), None))

    def end_chunk(self, chunk: Chunk, examples: Examples) -> None:
        if self._file is not None:
            self._file.end_chunk(chunk, examples)
        self._rows_of_chunk = 0

    def _solve_if_due(self, model: Model) -> int:
        """Returns how many rows to take next."""
        most = min(block_rows(model.spec.hidden), model.block_rows)
        # A shard that has a generation before the store does cannot be added to the others.
        if model.spec.revision != self._owned.spec.revision:
            return most
        is_small = self._owned.rows < _MOST_ROWS_BETWEEN
        if not (self._file or is_small or model.learner.needs_single_rows):
            self._scorer.freshen()
            if self._scorer.predictor is not None:
                self._keep(self._scorer.predictor, self._scorer.means)
            return min(self._scorer.stride(), most)
        if self._rows_until_solve <= 0:
            merged = until_not_overtaken(self._owned.merged)
            if merged.sums.rows:
                predictor = self._scorer.spreads.added_to(merged.predictor(), merged)
                self._keep(predictor, merged.sums.target_means())
            self._rows_until_solve = _rows_between(merged)
        return min(self._rows_until_solve, most)

    def _keep(self, predictor: Predictor, means: Array) -> None:
        models = self._models
        if models and models[-1].predictor is predictor:
            return
        while models and models[-1].known >= self._known.value:
            models.pop()
        models.append(_Solved(self._known.value, predictor, means))
        earliest_row = self._pace.now - 2 * self._pace.lateness
        while len(models) > 1 and models[1].known <= earliest_row:
            del models[0]
        if len(models) > _MOST_MODELS:
            # The one whose neighbours are closest together is missed least.
            known = np.array([each.known for each in models], np.float64)
            del models[1 + int(np.argmin(known[2:] - known[:-2]))]

    def _score_in_time(self, model: Model, part: Examples, prepared: PreparedRows | None) -> None:
        times = np.zeros(len(part), np.int64) if part.moments is None else part.moments[:, 0]
        self._pace = self._pace.after(times)
        known = np.array([each.known for each in self._models], np.int64)
        chosen = np.searchsorted(known, times, side="right") - 1
        for at in np.unique(chosen[chosen >= 0]).tolist():
            _, predictor, means = self._models[at]
            rows = np.flatnonzero(chosen == at)
            some = slice(None) if len(rows) == len(part) else rows
            has_same_layer = predictor.spec.revision == model.spec.revision
            own = prepared.take(some) if prepared is not None and has_same_layer else None
            predictions = self._predict_and_record(predictor, means, part.take(some), own)
            if self._file is not None:
                self._file.add(self._rows_of_chunk + rows, predictions)

    def _score_then_learn_each(self, shard: OwnedShard, part: Examples) -> None:
        with self._progress.timing("score"):
            self._score_in_time(shard.settled(), part, None)
        with self._progress.timing("learn"):
            shard.path = shard.path or AdaptivePath(shard.model, grows=False)
            shard.path.learn_each(part)

    def _score_then_learn_block(self, model: Model, part: Examples) -> None:
        with self._progress.timing("learn"):
            model.make_room(part)
            prepared = model.prepare(part)
        with self._progress.timing("score"):
            self._score_in_time(model, part, prepared)
        with self._progress.timing("learn"):
            model.learn_prepared(prepared)


def _rows_between(model: Model) -> int:
    """A solve is costly with many ids or words, so it then waits for more rows."""
    terms = 0 if model.sums.sparse is None else len(model.sums.sparse.terms)
    growth = int(_GROWTH * model.sums.rows)
    return min(max(growth, _FEWEST_ROWS_BETWEEN), _MOST_ROWS_BETWEEN + terms)

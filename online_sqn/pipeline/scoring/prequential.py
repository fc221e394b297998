"""Test-then-train on one chunk: each part is scored, and then added to its shard's sums."""

from __future__ import annotations

from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.examples import Examples, fault_excess_classes
from online_sqn.model.held_out import is_held_out
from online_sqn.model.model import Model
from online_sqn.model.predictions import Predictions
from online_sqn.model.row_by_row.row_path import RowPath
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.scoring.scoreboard import Scoreboard
from online_sqn.pipeline.scoring.scorer import Scorer
from online_sqn.pipeline.state.owned_shards import OwnedShard, OwnedShards


class Prequential:
    def __init__(
        self, owned: OwnedShards, scorer: Scorer, scoreboard: Scoreboard, progress: Progress
    ) -> None:
        self._owned, self._scorer = owned, scorer
        self._scoreboard, self._progress = scoreboard, progress

    def with_known_classes(self, shard: OwnedShard, examples: Examples) -> Examples:
        """Classes spelled as the model has them, and a fault for any that is past the limit."""
        merged = self._scorer.predictor.classes if self._scorer.predictor else ()
        known = (*shard.model.sums.classes, *merged)
        return fault_excess_classes(
            examples.spelled_as(known, self._owned.spec.inputs.folded), set(known)
        )

    def score_and_learn(self, shard: OwnedShard, examples: Examples) -> None:
        if not len(examples):
            return
        progress, settings, model = self._progress, self._owned.spec.settings, shard.settled()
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
                    model.learn_known(part, units)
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
        if predictor is None or predictor.spec.revision != model.spec.revision:
            return units
        scored, own = part, units
        if units is not None and self._scorer.rows < model.spec.previewed_rows:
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
                self._scoreboard.score(
                    Predictions(shard.model.spec.loss, scores, classes), part, means
                )

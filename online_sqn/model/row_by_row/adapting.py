"""An adaptive learner's work on each row."""

from __future__ import annotations

import numpy as np

from online_sqn.features.spec import Spec
from online_sqn.model.learners.adaptive import AdaptiveLearner
from online_sqn.model.row_by_row.rank_one_fit import Answer
from online_sqn.model.row_by_row.row_encoder import Row
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array


class Adapting:
    """The learner takes on this adapter and blend only with a row: predicting changes nothing."""

    def __init__(self, learner: AdaptiveLearner, spec: Spec, sums: Sums) -> None:
        self._learner, self._blend = learner, learner.blend_for(spec, sums)
        self._adapter, self._indices = learner.adapter_for(sums)
        self._experts: tuple[Answer, Array] | None = None

    def predict(self, row: Row, exact: Answer) -> Answer:
        adapter, blend = self._adapter, self._blend
        if blend is not None:
            return (
                (exact[0], blend.logits(self._experts_for(row, exact)), exact[2])
                if blend.leads
                else exact
            )
        if not adapter.choice:
            return exact
        scores = self._corrected(np.array(row, np.float64), exact[0])
        return scores, adapter.calibration.logits(scores), adapter.noise

    def learn(self, row: Row, exact: Answer, targets: Row, weight: float) -> None:
        encoded, wanted = np.array(row, np.float64), np.array(targets)
        self._learner.adapter, self._learner.blend = self._adapter, self._blend
        weight = self._adapter.relative(weight)
        if self._blend is not None:
            self._blend.update(self._experts_for(row, exact), encoded, wanted, weight)
        self._adapter.update(exact[0], encoded[self._indices], wanted, weight)

    def _experts_for(self, row: Row, exact: Answer) -> Array:
        assert self._blend is not None
        if self._experts is None or self._experts[0] is not exact:
            encoded = np.array(row, np.float64)
            self._experts = (
                exact,
                self._blend.experts(exact[1], self._corrected(encoded, exact[0]), encoded),
            )
        return self._experts[1]

    def _corrected(self, encoded: Array, scores: Array) -> Array:
        correction = self._adapter.correction(self._indices)
        return scores + correction.of(scores, encoded) if correction else scores

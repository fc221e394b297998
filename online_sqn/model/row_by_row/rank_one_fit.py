"""A fit that follows encoded rows one at a time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from online_sqn.features.spec import Spec
from online_sqn.model.fitting import Fit
from online_sqn.model.learners.exact import ExactLearner
from online_sqn.model.model import Model
from online_sqn.model.predictions import Answer
from online_sqn.model.row_by_row.row_encoder import Row, SparseRow
from online_sqn.model.row_by_row.sparse_updates import SparseUpdates
from online_sqn.solvers.blas import Array
from online_sqn.solvers.ridge.rank_one import RankOneUpdates

_WORST_CONDITION = 1e12


class RankOneFit:
    def __init__(self, spec: Spec, fit: Fit) -> None:
        half_life = spec.settings.half_life if spec.settings.half_life_unit == "rows" else None
        follows = np.isnan(fit.tuning.frozen_variances(spec, fit.sums)) & ~np.isnan(
            fit.ridge.variances
        )
        self._tracker = RankOneUpdates(
            fit.ridge,
            fit.solved.x,
            fit.solved.at_origin,
            0.5 ** (1 / half_life) if half_life else 1.0,
            follows,
        )
        self._spec, self._inputs, self._imputed = spec, fit.sums.inputs, fit.sums.imputed
        self._calibration, self._noise = fit.tuning.calibration, fit.tuning.noise
        self._row_weight, self._calibrates = fit.row_weight, spec.loss.calibrates
        self._unseen = [at for at in fit.sums.imputed_inputs(spec) if math.isnan(self._imputed[at])]
        self._last: Row | None = None
        self._scores = fit.solved.at_origin
        self._sparse = SparseUpdates(fit.solved.sparse, len(self._scores))

    @classmethod
    def of(cls, model: Model) -> RankOneFit | None:
        """None where rank-1 updates of an inverse would not give the model's own answers."""
        learner, solvable = model.learner, model.spec.settings.precision == "gram"
        if not (isinstance(learner, ExactLearner) and solvable and model.sums.moments.weight):
            return None
        fit = learner.fit(model.spec, model.sums)
        return cls(model.spec, fit) if fit.ridge.condition < _WORST_CONDITION else None

    def predict(self, row: Row) -> Answer:
        design = self._design(row)
        scores, leverage = self._tracker.predict(design)
        if type(row) is SparseRow:
            added, reach = self._sparse.predict(row.terms)
            scores, leverage = scores + added, leverage + reach
        self._scores = scores
        logits = self._calibration.logits(scores, design) if self._calibrates else scores
        return scores, logits, self._noise * (1 + self._row_weight * leverage)

    def update(self, row: Row, targets: Row, weight: float) -> bool:
        """False means that this fit is spent."""
        # The first value of a column that has only been missing moves its imputed value.
        if self._unseen and any(not math.isnan(row[at]) for at in self._unseen):
            return False
        if row != self._last:
            self.predict(row)
        self._last = None
        if type(row) is SparseRow:
            # The dense block then fits what the sparse one leaves.
            wanted = np.array(targets)
            targets = (
                wanted - self._sparse.update(row.terms, wanted - self._scores, weight)
            ).tolist()
        return self._tracker.update(targets, weight)

    def _design(self, row: Row) -> Any:
        spec, self._last = self._spec, row
        if math.isnan(math.hypot(*row)):
            return spec.design(np.array([row], float), self._imputed_values())[0]
        return row if spec.layer is None else spec.layer.design_row(row)

    def _imputed_values(self) -> Array:
        means = self._spec.layout(self._inputs).by_input(self._tracker.mean)
        return self._inputs.imputed_values(self._imputed, means)

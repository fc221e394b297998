"""A fit that follows encoded rows one at a time."""

from __future__ import annotations

import math
from operator import sub
from typing import Any

import numpy as np

from online_sqn.features.offset import means_after_step, working_rows
from online_sqn.features.spec import Spec
from online_sqn.model.fitting import Fit
from online_sqn.model.model import Model
from online_sqn.model.predictions import Answer
from online_sqn.model.row_by_row.rows import Row, SparseRow
from online_sqn.model.row_by_row.sparse_updates import SparseUpdates
from online_sqn.solvers.blas import Array
from online_sqn.solvers.ridge.rank_one import RankOneUpdates

_WORST_CONDITION = 1e12


class RankOneFit:
    """Keeps a solution current by rank-1 updates, at O(n²) a row. It leaves the sums alone."""

    def __init__(self, spec: Spec, fit: Fit) -> None:
        self._spec = spec
        self._inputs = fit.sums.inputs
        self._imputed = fit.sums.imputed
        self._calibration = fit.tuning.calibration if spec.loss.calibrates else None
        self._noise = fit.tuning.noise
        self._row_weight = fit.row_weight
        # The penalty follows the variance of a standardised column, unless the tuning froze that.
        is_frozen = ~np.isnan(fit.tuning.frozen_variances(spec, fit.sums))
        follows = ~is_frozen & fit.ridge.has_own_variance
        solved = fit.solved
        decay = decay_per_row(spec)
        self._dense = RankOneUpdates(fit.ridge, solved.x, solved.at_origin, decay, follows)
        self._sparse = SparseUpdates(solved.sparse, len(solved.at_origin))
        imputed_inputs = fit.sums.imputed_inputs(spec)
        self._never_present = [at for at in imputed_inputs if math.isnan(self._imputed[at])]
        self._fillers = [(at, self._filler(at)) for at in self._inputs.indicators]
        """For each number that has been missing, its index and the value that it then takes."""
        self._last_row: Row | None = None
        self._last_scores = solved.at_origin
        """The solution at that row, which under an offset is on the log scale."""
        self._last_offsets: Array | None = None
        self._non_negative = fit.sums.are_non_negative(spec)

    @classmethod
    def of(cls, model: Model) -> RankOneFit | None:
        """The model's fit, or None where updates of an inverse would not give its own answers."""
        exact = model.learner.exact
        if (
            exact is None
            or model.spec.settings.precision != "gram"
            or not model.sums.moments.weight
        ):
            return None
        fit = exact.fit(model.spec, model.sums)
        return cls(model.spec, fit) if fit.ridge.condition < _WORST_CONDITION else None

    def predict(self, row: Row) -> Answer:
        design = self._design(row)
        scores, leverage = self._dense.predict(design)
        if type(row) is SparseRow:
            added, reach = self._sparse.predict(row.terms)
            scores = scores + added
            leverage += reach
        self._last_row = row
        self._last_scores = scores
        variance = self._noise * (1 + self._row_weight * leverage)
        if self._calibration is not None:
            return scores, self._calibration.logits(scores, design), variance
        if self._spec.offset is not None:
            offsets = self._spec.offset.of(np.array([row], float), np.array([design], float))
            self._last_offsets = offsets
            scores = means_after_step(offsets, scores[None], positive=self._non_negative)[0]
            variance *= math.exp(offsets.item())
        elif self._non_negative and scores.item() < 0:
            scores = np.zeros(1)
        return scores, scores, variance

    def update(self, row: Row, targets: Row, weight: float) -> bool:
        """Take in a row. False means that this fit can go no further, and must be made again."""
        # The first value of a column that has only been missing moves its imputed value.
        if self._never_present and any(not math.isnan(row[at]) for at in self._never_present):
            return False
        if row is not self._last_row and row != self._last_row:
            self.predict(row)
        self._last_row = None
        if self._last_offsets is not None:
            working, weights = working_rows(self._last_offsets, np.array([targets]), np.ones(1))
            targets = working[0].tolist()
            weight *= weights.item()
        if type(row) is SparseRow:
            # The dense block then fits what the sparse one leaves.
            errors = list(map(sub, targets, self._last_scores.tolist()))
            added = self._sparse.update(errors, weight)
            targets = [targets[0] - added] if len(targets) == 1 else (targets - added).tolist()
        return self._dense.update(targets, weight)

    def _design(self, row: Row) -> Any:
        spec = self._spec
        filled = self._filled(row) if self._fillers else row
        if math.isnan(math.hypot(*filled)):
            return spec.design(np.array([row], float), self._imputed_values())[0]
        return filled if spec.layer is None else spec.layer.design_row(filled)

    def _filled(self, row: Row) -> Row:
        filled = list(row)
        for at, filler in self._fillers:
            if filled[at] != filled[at]:
                filled[at] = filler
        return filled

    def _filler(self, at: int) -> float:
        """NaN if the layer and the direct link give the input different values."""
        layer = self._spec.layer
        imputed = 0.0 if math.isnan(self._imputed[at]) else self._imputed.item(at)
        if layer is None or at >= len(layer.centre):
            return imputed
        return layer.centre.item(at) if at < layer.first_direct else math.nan

    def _imputed_values(self) -> Array:
        means = self._spec.layout(self._inputs).by_input(self._dense.mean)
        return self._inputs.imputed_values(self._imputed, means)


def decay_per_row(spec: Spec) -> float:
    """The factor by which each new row scales the weight of those before it."""
    settings = spec.settings
    if settings.half_life and settings.half_life_unit == "rows":
        return float(0.5 ** (1 / settings.half_life))
    return 1.0

"""A fit that follows encoded rows one at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from online_sqn.features.spec import Spec
from online_sqn.model.fitting import Fit
from online_sqn.model.model import Model
from online_sqn.solvers.blas import Array
from online_sqn.solvers.ridge.rank_one import Tracker

Row: TypeAlias = Sequence[float]
Answer: TypeAlias = tuple[Array, float, float]
"""A row's scores, their inverse temperature, and the variance of its target."""

_WORST_CONDITION = 1e12


class TrackedFit:
    def __init__(self, spec: Spec, fit: Fit) -> None:
        half_life = spec.settings.half_life if spec.settings.half_life_unit == "rows" else None
        follows = np.isnan(fit.tuning.held(spec, fit.sums)) & ~np.isnan(fit.ridge.variances)
        self._tracker = Tracker(fit.ridge, 0.5 ** (1 / half_life) if half_life else 1.0, follows)
        self._spec, self._inputs, self._fill = spec, fit.sums.inputs, fit.sums.fill
        self._sharpness, self._noise = fit.tuning.sharpness, fit.tuning.noise
        self._row_weight = fit.row_weight
        self._unseen = [
            at
            for at in self._inputs.indicators
            if at >= spec.first_direct and math.isnan(self._fill[at])
        ]
        self._last: Row | None = None

    @classmethod
    def of(cls, model: Model) -> TrackedFit | None:
        """None where rank-1 updates of an inverse would not give the model's own answers."""
        settings = model.spec.settings
        if settings.uses_recurrence or settings.precision == "qr" or not model.sums.moments.weight:
            return None
        fit = model.fit()
        return cls(model.spec, fit) if fit.ridge.condition < _WORST_CONDITION else None

    def predict(self, row: Row) -> Answer:
        scores, leverage = self._show(row)
        return scores, self._sharpness, self._noise * (1 + self._row_weight * leverage)

    def update(self, row: Row, targets: Row, weight: float) -> bool:
        """False means that this fit is spent."""
        # The first value of a column that has only been missing moves its stand-in.
        if self._unseen and any(not math.isnan(row[at]) for at in self._unseen):
            return False
        if row != self._last:
            self._show(row)
        self._last = None
        return self._tracker.update(targets, weight)

    def _show(self, row: Row) -> tuple[Array, float]:
        spec, self._last = self._spec, row
        if math.isnan(math.hypot(*row)):
            return self._tracker.predict(spec.design(np.array([row], float), self._stand_ins())[0])
        return self._tracker.predict(row if spec.layer is None else spec.layer.design_row(row))

    def _stand_ins(self) -> Array:
        means = self._tracker.mean[self._spec.hidden :]
        return self._inputs.stand_ins(self._fill, np.pad(means, (self._spec.first_direct, 0)))

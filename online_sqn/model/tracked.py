"""A fit that follows encoded rows one at a time."""

from __future__ import annotations

import math

import numpy as np

from online_sqn.features.spec import Spec
from online_sqn.model.fitting import Fit
from online_sqn.model.model import Model
from online_sqn.solvers.blas import Array
from online_sqn.solvers.tracking import Tracker

Answer = tuple[Array, float, float]
"""A row's scores, their inverse temperature, and the variance of its target."""

_WORST_CONDITION = 1e12
# Unasked for this many rows, a fit costs more to keep current than to make again.
_MOST_UNASKED = 256


class TrackedFit:
    def __init__(self, spec: Spec, fit: Fit) -> None:
        half_life = spec.settings.half_life if spec.settings.half_life_unit == "rows" else None
        self._tracker = Tracker(fit.ridge, 0.5 ** (1 / half_life) if half_life else 1.0)
        self._spec, self._inputs, self._fill = spec, fit.sums.inputs, fit.sums.fill
        self._tuning, self._row_weight = fit.tuning, fit.row_weight
        self._width, self._outputs = fit.ridge.x.shape
        self._unseen = [
            at
            for at in self._inputs.indicators
            if at >= spec.first_direct and math.isnan(self._fill[at])
        ]
        self._unasked = 0
        self._last: tuple[list[float], Array] | None = None

    @classmethod
    def of(cls, model: Model) -> TrackedFit | None:
        """None where rank-1 updates of an inverse would not give the model's own answers."""
        settings = model.spec.settings
        if settings.uses_recurrence or settings.precision == "qr" or not model.sums.moments.weight:
            return None
        fit = model.fit()
        return cls(model.spec, fit) if fit.ridge.condition < _WORST_CONDITION else None

    def predict(self, row: list[float]) -> Answer:
        self._unasked = 0
        scores, leverage = self._tracker.predict(self._design(row))
        tuning = self._tuning
        return scores, tuning.sharpness, tuning.noise * (1 + self._row_weight * leverage)

    def update(self, row: list[float], targets: list[float], weight: float) -> bool:
        """False means that this fit is spent."""
        self._unasked += 1
        # The first value of a column that has only been missing moves its stand-in.
        if self._unasked > _MOST_UNASKED or any(not math.isnan(row[at]) for at in self._unseen):
            return False
        design = self._design(row)
        design[self._width :] = targets
        return self._tracker.update(design, weight)

    def _design(self, row: list[float]) -> Array:
        """The row of the least-squares problem, with room for its targets."""
        if self._last is not None and self._last[0] == row:
            return self._last[1]
        spec, complete = self._spec, not math.isnan(math.hypot(*row))
        if complete and spec.layer is None:
            design = np.array(row + [0.0] * self._outputs, np.float64)
        else:
            fill = self._fill if complete else self._stand_ins()
            design = spec.design(np.array([row], np.float64), fill, self._outputs)[0]
            design[self._width :] = 0
        self._last = (row, design) if complete else None
        return design

    def _stand_ins(self) -> Array:
        means = self._tracker.mean[self._spec.hidden : self._width]
        return self._inputs.stand_ins(self._fill, np.pad(means, (self._spec.first_direct, 0)))

"""Telling when a kept tuning no longer describes the rows."""

from __future__ import annotations

import numpy as np

from online_sqn.model.fitting import Tuning
from online_sqn.model.row_by_row.row_encoder import Row
from online_sqn.model.sums import Sums


class Renewal:
    """A tuning lasts until some class has doubled, or a regression's squared error has."""

    def __init__(self, tuning: Tuning, sums: Sums) -> None:
        moments, means = sums.moments, sums.target_means()
        self._classifies, unit = bool(sums.classes), moments.weight / (moments.count or 1)
        if self._classifies:
            now = moments.weight * means
            then = np.array(tuning.class_weights) if len(tuning.class_weights) == len(now) else now
            self._room: list[float] = (2 * then + 1.5 * unit - now).tolist()
        else:
            # The floor keeps the rounding error of a perfect fit from counting.
            squares = moments.spread.diagonal()[-1] + moments.weight * means[0] ** 2 * 1e-12
            # New terms err by far more than the noise, and a solve for each few would be waste.
            floor = moments.spread.diagonal()[-1] / 4 if sums.inputs.is_sparse else 0
            self._room = [float(max(tuning.noise * moments.weight, 1e-12 * squares, floor))]

    def is_due_after(self, targets: Row, weight: float, predicted: float | None) -> bool:
        """Count one more row. A regression's error counts only where it was predicted."""
        if self._classifies:
            at, used = targets.index(1.0), weight
        else:
            at, used = 0, 0.0 if predicted is None else weight * (targets[0] - predicted) ** 2
        self._room[at] -= used
        return self._room[at] < 0

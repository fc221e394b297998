"""Telling when a kept tuning no longer describes the rows."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from online_sqn.model.fitting import Tuning
from online_sqn.model.row_by_row.rows import Row
from online_sqn.model.sums import Sums


class TuningWatch(Protocol):
    def is_stale_after(self, targets: Row, weight: float, score: float | None) -> bool:
        """Count one more row. `score` is the first that it was given, if it was predicted."""


def watch_for(tuning: Tuning, sums: Sums) -> TuningWatch:
    return _ClassWatch(tuning, sums) if sums.classes else _ErrorWatch(tuning, sums)


class _ClassWatch:
    """A classifier's tuning is stale once the weight of some class has doubled."""

    def __init__(self, tuning: Tuning, sums: Sums) -> None:
        moments = sums.moments
        row_weight = moments.weight / (moments.count or 1)
        now = moments.weight * sums.target_means()
        has_same_classes = len(tuning.class_weights) == len(now)
        when_tuned = np.array(tuning.class_weights) if has_same_classes else now
        self._room: list[float] = (2 * when_tuned + 1.5 * row_weight - now).tolist()

    def is_stale_after(self, targets: Row, weight: float, score: float | None) -> bool:
        at = targets.index(1.0)
        self._room[at] -= weight
        return self._room[at] < 0


class _ErrorWatch:
    """A regression's tuning is stale once its total squared error has doubled."""

    def __init__(self, tuning: Tuning, sums: Sums) -> None:
        moments = sums.moments
        spread = moments.spread.diagonal()[-1]
        # The rounding error of a perfect fit must not count.
        squares = spread + moments.weight * sums.target_means()[0] ** 2 * 1e-12
        rounding = 1e-12 * squares
        # New sparse terms err by far more than the noise, and a solve for each few would be waste.
        new_terms = spread / 4 if sums.inputs.is_sparse else 0
        self._room = float(max(tuning.noise * moments.weight, rounding, new_terms))

    def is_stale_after(self, targets: Row, weight: float, score: float | None) -> bool:
        if score is not None:
            self._room -= weight * (targets[0] - score) ** 2
        return self._room < 0

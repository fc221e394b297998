"""Following the sparse block's coefficients between two solves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from online_sqn.model.row_by_row.rows import Terms
from online_sqn.model.sparse_block import SparseCoefficients, key_of

_UNSEEN_VARIANCE = 0.25


@dataclass(slots=True)
class _Coefficient:
    weight: Any
    variance: float


class SparseUpdates:
    """Updates the sparse block's coefficients after each row, until the next solve.

    This is recursive least squares with a diagonal covariance, which touches only a row's own
    terms. It stays close to the exact solution, which each solve restores. The sums stay exact.

    Weights, scores and errors are arrays over the outputs. For one output they are plain floats,
    which are many times quicker.
    """

    def __init__(self, solved: SparseCoefficients | None, outputs: int) -> None:
        if solved is None:
            solved = SparseCoefficients((), 0, np.empty((0, outputs)), np.array([_UNSEEN_VARIANCE]))
        self._solved = solved
        self._has_one_output = outputs == 1
        self._unseen = _Coefficient(0.0, solved.variances.item(-1))
        self._changed: dict[Any, _Coefficient] = {}
        """By term, the coefficients that have been learned since the solve."""
        self._last_row: list[tuple[Any, _Coefficient, float]] = []
        """The key, the coefficient and the value of each term of the row last predicted."""
        self._last_variance = 0.0

    def predict(self, terms: Terms) -> tuple[Any, float]:
        """What the terms add to the scores, and to the variance relative to the noise."""
        buckets = self._solved.buckets
        scores = variance = 0.0
        self._last_row = []
        for term, value in terms:
            key: Any = key_of(term, buckets) if buckets else term  # type: ignore[arg-type]
            coefficient = self._changed.get(key) or self._as_solved(key)
            scores = scores + value * coefficient.weight
            variance += value * value * coefficient.variance
            self._last_row.append((key, coefficient, value))
        self._last_variance = variance
        return scores, variance

    def update(self, errors: list[float], weight: float) -> Any:
        """Learn the row last predicted, which had these errors. Returns what its terms now add."""
        error = errors[0] if self._has_one_output else np.array(errors)
        step = weight / (1 + weight * self._last_variance)
        added = 0.0
        for key, before, value in self._last_row:
            covariance = before.variance * value
            gain = step * covariance
            after = _Coefficient(before.weight + gain * error, before.variance - gain * covariance)
            self._changed[key] = after
            added = added + value * after.weight
        return added

    def _as_solved(self, key: Any) -> _Coefficient:
        solved = self._solved
        at = solved.index.get(key)
        if at is None:
            return self._unseen
        weight = solved.weights.item(at) if self._has_one_output else solved.weights[at]
        return _Coefficient(weight, solved.variances.item(at))

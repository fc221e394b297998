"""Following the sparse block's coefficients between two solves."""

from __future__ import annotations

from typing import Any

import numpy as np

from online_sqn.model.row_by_row.row_encoder import Terms
from online_sqn.model.sparse_block import SparseCoefficients, key_of
from online_sqn.solvers.blas import Array

_UNSEEN_VARIANCE = 0.25
_FEWEST_SPARE_ROWS = 256


class SparseUpdates:
    """Updates the sparse block's coefficients after each row, until the next solve.

    This is recursive least squares with a diagonal covariance, which touches only a row's own
    terms. It stays close to the exact solution, which each solve restores. The sums stay exact.
    """

    def __init__(self, solved: SparseCoefficients | None, outputs: int) -> None:
        if solved is None:
            solved = SparseCoefficients((), 0, np.empty((0, outputs)), np.array([_UNSEEN_VARIANCE]))
        self._known = solved.index
        self._buckets = solved.buckets
        self._new: dict[Any, int] = {}
        """The index of each term that has come since the solve."""
        self._unseen_variance = solved.variances[-1]
        # The last row is for the terms that have not been learned.
        self._weights = np.vstack([solved.weights, np.zeros(outputs)])
        self._variances = solved.variances.copy()

    def predict(self, terms: Terms) -> tuple[Array, float]:
        """What the terms add to the scores, and to the variance relative to the noise."""
        indices = np.array([self._find(term) for term, _ in terms])
        values = np.array([value for _, value in terms])
        scores = values @ self._weights[indices]
        variance = (values * values) @ self._variances[indices]
        return scores, float(variance)

    def update(self, terms: Terms, errors: Array, weight: float) -> Array:
        """Learn a row on which the model made these errors. Returns what its terms now add."""
        found = []
        for term, _ in terms:
            at = self._find(term)
            found.append(at if at >= 0 else self._add(term))
        indices = np.array(found)
        values = np.array([value for _, value in terms])
        covariances = self._variances[indices] * values
        gain = weight * covariances / (1 + weight * (covariances @ values))
        self._variances[indices] -= gain * covariances
        weights = self._weights[indices] + gain[:, None] * errors
        self._weights[indices] = weights
        added: Array = values @ weights
        return added

    def _find(self, term: Any) -> int:
        """The term's index, or -1 if it has not been learned."""
        key = key_of(term, self._buckets) if self._buckets else term
        at = self._known.get(key)
        return self._new.get(key, -1) if at is None else at

    def _add(self, term: Any) -> int:
        """Give a new term the next index. The arrays grow so that their last row stays unused."""
        at = len(self._known) + len(self._new)
        self._new[key_of(term, self._buckets)] = at
        if at == len(self._variances) - 1:
            spare = max(len(self._new), _FEWEST_SPARE_ROWS)
            self._weights = np.pad(self._weights, [(0, spare), (0, 0)])
            self._variances = np.pad(
                self._variances, (0, spare), constant_values=self._unseen_variance
            )
        return at

"""Following the sparse block's coefficients between two solves."""

from __future__ import annotations

from typing import Any

import numpy as np

from online_sqn.model.row_by_row.row_encoder import Terms
from online_sqn.model.sparse_block import SparseCoefficients, key_of
from online_sqn.solvers.blas import Array

_UNSEEN_VARIANCE = 0.25


class SparseUpdates:
    """Recursive least squares with a diagonal covariance, which touches only a row's own terms.

    That is close to the exact solution, and each solve puts that back. The sums stay exact.
    """

    def __init__(self, solved: SparseCoefficients | None, outputs: int) -> None:
        solved = solved or SparseCoefficients(
            (), 0, np.empty((0, outputs)), np.array([_UNSEEN_VARIANCE])
        )
        self._known, self._buckets = solved.index, solved.buckets
        self._new: dict[Any, int] = {}
        self._unseen_variance = solved.variances[-1]
        # The last row is for the terms that have not been learned.
        self._weights = np.vstack([solved.weights, np.zeros(outputs)])
        self._variances = solved.variances.copy()

    def predict(self, terms: Terms) -> tuple[Array, float]:
        """What the terms add to the scores, and to the variance over the noise."""
        indices, values = (
            np.array([self._find(term) for term, _ in terms]),
            np.array([v for _, v in terms]),
        )
        return values @ self._weights[indices], float((values * values) @ self._variances[indices])

    def update(self, terms: Terms, errors: Array, weight: float) -> Array:
        """Take in a row on which the model made these errors. Returns what its terms now add."""
        indices = np.array(
            [at if (at := self._find(term)) >= 0 else self._add(term) for term, _ in terms]
        )
        values = np.array([value for _, value in terms])
        pull = self._variances[indices] * values
        gain = pull / (1 / weight + pull @ values)
        self._variances[indices] -= gain * pull
        self._weights[indices] = weights = self._weights[indices] + gain[:, None] * errors
        added: Array = values @ weights
        return added

    def _find(self, term: Any) -> int:
        key = key_of(term, self._buckets) if self._buckets else term
        at = self._known.get(key)
        return self._new.get(key, -1) if at is None else at

    def _add(self, term: Any) -> int:
        at = self._new[key_of(term, self._buckets)] = len(self._known) + len(self._new)
        if at == len(self._variances) - 1:
            spare = max(len(self._new), 256)
            self._weights = np.pad(self._weights, [(0, spare), (0, 0)])
            self._variances = np.pad(
                self._variances, (0, spare), constant_values=self._unseen_variance
            )
        return at

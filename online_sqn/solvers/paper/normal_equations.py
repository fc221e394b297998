"""From the `Moments` of rows [A, b] to the x that minimises ‖Ax - b‖² + λ₁‖x - x₀‖².

solvers/ridge solves the same moments for the model, which has a free intercept. The paper has none,
and pulls every coefficient towards x₀, so here the mean is put back before solving.
"""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from online_sqn.solvers.blas import Array
from online_sqn.solvers.information import Triangle
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.paper.factorise import factorise_gram, factorise_triangle

WORTH_UPDATING = 4
"""Updating beats factorising afresh while there are this many columns to each new row."""


class NormalEquations:
    """Factorised once, as R and Qᵀb of A = QR. A few more rows then cost n² operations, not n³.

    Columns far from zero (years, timestamps) are nearly parallel to a column of ones. If A has one,
    a multiple of it is taken from each other column: an exact change of variables that keeps the
    digits which centring saved.
    """

    def __init__(self, moments: Moments, lambda1: float, x0: Array) -> None:
        n = len(x0)
        ones = np.flatnonzero((moments.spread.diagonal()[:n] == 0) & (moments.mean[:n] == 1))
        intercept = self._intercept = ones[:1]
        self._origin = moments.origin * len(intercept)
        self._origin[ones] = 0
        data = partial(moments.about, self._origin)

        # The penalty is n more rows, √λ₁ [I, x₀]. The change of variables reaches only the
        # intercept's, so that one is added apart from the others.
        total, weights, start = data(), np.full(n, lambda1), x0.copy()
        apart = np.hstack([np.arange(n) == intercept[:, None], x0[intercept]]) - self._origin
        total.add_rows(np.sqrt(lambda1) * apart)
        weights[intercept] = 0
        start[intercept] -= self._intercept_shift(x0)
        if isinstance(total, Triangle):
            if lambda1:
                prior = np.zeros_like(total.upper)
                prior[:n] = np.sqrt(weights)[:, None] * np.hstack([np.eye(n), x0])
                total.add(Triangle(prior))
            regular = factorise_triangle(total.upper, start)
        else:
            total.upper[np.diag_indices(n)] += weights
            total.upper[:n, n:] += weights[:, None] * x0
            regular = factorise_gram(total.upper, start, data if lambda1 else None)
        self._factor, self._waiting = Triangle(total.upper), np.empty((0, len(total)))
        self._room = self._factor.diagonal()[:n] if regular else np.full(n, -1.0)
        """Until a column's sum of squares doubles, the conditioning is much as it was checked."""

    def follow(self, rows: Array, weight: float) -> bool:
        """Note more rows [A, b]. False means that it is time to start from the moments again."""
        n = len(self._room)
        if WORTH_UPDATING * (len(self._waiting) + len(rows)) > n:
            return False
        if self._intercept.size:
            rows = rows - rows[:, self._intercept] * self._origin
        self._waiting = np.vstack([self._waiting, weight**0.5 * rows])
        self._room -= weight * np.square(rows[:, :n]).sum(axis=0)
        return bool(self._room.min() >= 0)

    def solve(self) -> Array:
        n, size = len(self._room), len(self._factor)
        self._factor.add_rows(self._waiting)
        self._waiting = self._waiting[:0]
        # [[R, Qᵀb], [0, -I]] [x; y] = [0; I] has y = -I and Rx = Qᵀb, and needs no copy of R.
        self._factor.upper[n:, n:] = -np.eye(size - n)
        x: Array = lapack.dtrtrs(self._factor.upper, np.eye(size, size - n, -n))[0][:n]
        if self._intercept.size:
            x[self._intercept] += self._intercept_shift(x)
        return x

    def _intercept_shift(self, x: Array) -> Array:
        shift: Array = self._origin[len(x) :] - np.einsum("i,ij->j", self._origin[: len(x)], x)
        return shift

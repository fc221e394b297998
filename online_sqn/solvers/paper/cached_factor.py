"""A factorisation kept between solves, so that a few more rows cost n² operations and not n³."""

import numpy as np
from scipy.linalg import lapack

from online_sqn.solvers.blas import Array
from online_sqn.solvers.information import Triangle

WORTH_UPDATING = 4
"""Updating beats factorising afresh while there are this many columns to each new row."""


class Factor:
    """R and Qᵀb of A = QR. It is only a cache over the sums, and says when it should be dropped."""

    def __init__(self, upper: Array, projected: Array) -> None:
        n, outputs = projected.shape
        self._triangle = Triangle(np.zeros((n + outputs, n + outputs), order="F"))
        self._triangle.upper[:n, :n], self._triangle.upper[:n, n:] = upper, projected
        self._waiting = np.empty((0, n + outputs))
        self._room = self._triangle.diagonal()[:n]
        """Until a column's sum of squares doubles, the conditioning is much as it was checked."""

    def follow(self, rows: Array) -> bool:
        """Note more rows [A, b]. False means that it is time to factorise the sums afresh."""
        n = len(self._room)
        if WORTH_UPDATING * (len(self._waiting) + len(rows)) > n:
            return False
        self._waiting = np.vstack([self._waiting, rows])
        self._room -= np.square(rows[:, :n]).sum(axis=0)
        return bool(self._room.min() >= 0)

    def solve(self) -> Array:
        n, size = len(self._room), len(self._triangle)
        self._triangle.add_rows(self._waiting)
        self._waiting = self._waiting[:0]
        # [[R, Qᵀb], [0, -I]] [x; y] = [0; I] has y = -I and Rx = Qᵀb, and needs no copy of R.
        self._triangle.upper[n:, n:] = -np.eye(size - n)
        x: Array = lapack.dtrtrs(self._triangle.upper, np.eye(size, size - n, -n))[0][:n]
        return x

"""The sum over rows [A, b], measured from a typical row while A has a column of ones.

Columns far from zero (years, timestamps) are nearly parallel to a column of ones, and summing
them raw loses the digits that tell them apart. Taking a multiple of the ones from each column is
an exact change of variables that keeps those digits.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from online_sqn.solvers.blas import Array
from online_sqn.solvers.factorise import solve_gram, solve_triangle
from online_sqn.solvers.information import Information, Precision, Triangle, no_information

CHUNK_ROWS = 2048
"""Rows copied at a time: enough for BLAS to run at full speed."""

ORIGIN_ROWS = 64


class ShiftedSum:
    def __init__(self, n: int, outputs: int, precision: Precision) -> None:
        self.n, self.outputs = n, outputs
        self._sum = no_information(n + outputs, precision)
        self._empty = True
        self._ones = np.arange(n)
        """The columns that have held 1 in every row."""
        self._origin = np.zeros(n + outputs)
        """Taken from each row before it is summed. It is 0 in the columns of ones."""

    def add_rows(self, A: Array, b: Array, times: int) -> None:
        if not len(A):
            return
        ones = self._ones[A[0, self._ones] == 1]
        ones = ones[(A[:, ones] == 1).all(axis=0)]
        if self._empty and ones.size:
            # A median ignores a wild value, and leaves exact zeros in a constant column.
            self._origin = np.median(np.hstack([A[:ORIGIN_ROWS], b[:ORIGIN_ROWS]]), axis=0)
        self._narrow(ones)
        for start in range(0, len(A), CHUNK_ROWS):
            chunk = slice(start, start + CHUNK_ROWS)
            rows = np.concatenate([A[chunk], b[chunk]], axis=1)
            if ones.size:
                rows -= self._origin
            if times != 1:
                rows *= np.sqrt(times)
            self._sum.add_rows(rows)

    def add(self, other: ShiftedSum) -> None:
        if other._empty:
            return
        if self._empty:
            self._origin = other._origin.copy()
        self._narrow(np.intersect1d(self._ones, other._ones))
        self._sum.add(other._measured_from(self._origin))

    def ridge(self, penalty: float, x0: Array) -> Array:
        """The x that minimises ‖Ax - b‖² + penalty ‖x - x0‖²."""
        n, anchor = self.n, self._ones[:1]
        # The penalty is n more rows, √penalty [I, x0]. The shift reaches only the one that has
        # an entry in the column of ones, so that one is added apart from the others.
        weights = np.full(n, float(penalty))
        weights[anchor] = 0
        apart = np.sqrt(penalty) * (np.hstack([np.arange(n) == anchor[:, None], x0[anchor]]))
        apart -= np.sqrt(penalty) * self._origin
        total = self._sum.copy()
        total.add_rows(apart)
        if isinstance(total, Triangle):
            if penalty:
                prior = np.zeros_like(total.upper)
                prior[:n] = np.sqrt(weights)[:, None] * np.hstack([np.eye(n), x0])
                total.add(Triangle(prior))
            x = solve_triangle(total.upper[:n, :n], total.upper[:n, n:])
        else:
            normal = total.upper[:n, :n]
            normal[np.diag_indices(n)] += weights
            right = total.upper[:n, n:] + weights[:, None] * x0
            x = solve_gram(normal, right, unpenalised=self._sum if penalty else None)
        if anchor.size:
            x[anchor] += self._origin[n:] - np.einsum("i,ij->j", self._origin[:n], x)
        return x

    def _narrow(self, ones: np.ndarray) -> None:
        """Note which columns are still all ones. When none is left, go back to raw sums."""
        self._origin[ones] = 0
        if self._ones.size and not ones.size:
            zero = np.zeros_like(self._origin)
            self._sum, self._origin = self._measured_from(zero), zero
        self._ones, self._empty = ones, False

    def _measured_from(self, origin: Array) -> Information:
        move = self._origin - origin
        if not move.any():
            return self._sum
        size = len(move)
        entries = (move, (np.full(size, self._ones[0]), np.arange(size)))
        return self._sum.transformed(
            sparse.eye_array(size) + sparse.csr_array(entries, (size,) * 2)
        )

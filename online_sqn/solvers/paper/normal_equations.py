"""The sum over rows [A, b], measured from a typical row while A has a column of ones.

Columns far from zero (years, timestamps) are nearly parallel to a column of ones, and summing
them raw loses the digits that tell them apart. Taking a multiple of the ones from each column is
an exact change of variables that keeps those digits.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from online_sqn.solvers.blas import Array
from online_sqn.solvers.information import Information, Precision, Triangle, no_information
from online_sqn.solvers.paper.cached_factor import Factor
from online_sqn.solvers.paper.checks import Matrix, as_floats, is_sparse
from online_sqn.solvers.paper.factorise import solve_gram, solve_triangle

CHUNK_ROWS = 2048
"""Rows copied at a time: enough for BLAS to run at full speed."""

ORIGIN_ROWS = 64

SPARSE_COST = 400
"""How many of BLAS's multiplications take as long as one in a sparse product."""


class ShiftedSum:
    def __init__(self, penalty: float, x0: Array, precision: Precision) -> None:
        self.n, self.outputs = x0.shape
        self._penalty, self._x0 = penalty, x0
        self._sum = no_information(self.n + self.outputs, precision)
        self._empty = True
        self._ones = np.arange(self.n)
        """The columns that have held 1 in every row."""
        self._origin = np.zeros(self.n + self.outputs)
        """Taken from each row before it is summed. It is 0 in the columns of ones."""
        self._factor: Factor | None = None

    def add_rows(self, A: Matrix, b: Array, times: int) -> None:
        if not len(b):
            return
        ones = self._ones
        if ones.size:
            ones = ones[as_floats("A_k", A[:1])[0, ones] == 1]
            ones = ones[(A[:, ones] == 1).sum(axis=0) == len(b)]
        if self._empty and ones.size:
            # A median ignores a wild value, and leaves exact zeros in a constant column.
            first = np.hstack([as_floats("A_k", A[:ORIGIN_ROWS]), b[:ORIGIN_ROWS]])
            self._origin = np.median(first, axis=0)
        self._narrow(ones)
        if is_sparse(A) and self._add_sparse(A, b, times):
            return
        for start in range(0, len(b), CHUNK_ROWS):
            chunk = slice(start, start + CHUNK_ROWS)
            rows = np.concatenate([as_floats("A_k", A[chunk]), b[chunk]], axis=1)
            if ones.size:
                rows -= self._origin
            if times != 1:
                rows *= np.sqrt(times)
            self._sum.add_rows(rows)
            if self._factor and not self._factor.follow(rows):
                self._factor = None

    def add(self, other: ShiftedSum) -> None:
        if other._empty:
            return
        if self._empty:
            self._origin = other._origin.copy()
        self._narrow(np.intersect1d(self._ones, other._ones))
        self._sum.add(other._measured_from(self._origin))
        self._factor = None

    def ridge(self) -> Array:
        """The x that minimises ‖Ax - b‖² + penalty ‖x - x0‖²."""
        if self._factor:
            x = self._factor.solve()
        else:
            x, self._factor = self._factorise()
        x[self._ones[:1]] += self._intercept_shift(x)
        return x

    def _factorise(self) -> tuple[Array, Factor | None]:
        n, anchor, penalty, x0 = self.n, self._ones[:1], self._penalty, self._x0
        # The penalty is n more rows, √penalty [I, x0]. The shift reaches only the one that has
        # an entry in the column of ones, so that one is added apart from the others.
        weights = np.full(n, penalty)
        weights[anchor] = 0
        apart = np.hstack([np.arange(n) == anchor[:, None], x0[anchor]]) - self._origin
        total = self._sum.copy()
        total.add_rows(np.sqrt(penalty) * apart)
        start = x0.copy()
        start[anchor] -= self._intercept_shift(x0)
        if isinstance(total, Triangle):
            if penalty:
                prior = np.zeros_like(total.upper)
                prior[:n] = np.sqrt(weights)[:, None] * np.hstack([np.eye(n), x0])
                total.add(Triangle(prior))
            return solve_triangle(total.upper[:n, :n], total.upper[:n, n:], start)
        normal = total.upper[:n, :n]
        normal[np.diag_indices(n)] += weights
        right = total.upper[:n, n:] + weights[:, None] * x0
        return solve_gram(normal, right, start, unpenalised=self._sum if penalty else None)

    def _intercept_shift(self, x: Array) -> Array:
        """The change of variables moves only the coefficient of the ones, and by this much."""
        shift: Array = self._origin[self.n :] - np.einsum("i,ij->j", self._origin[: self.n], x)
        return shift

    def _add_sparse(self, A: Matrix, b: Array, times: int) -> bool:
        """Sum the rows without making them dense, if that is the faster way."""
        # The origin is a median, so it is zero in all but the columns that are mostly filled.
        entries = np.diff(A.indptr) + float(self.outputs + np.count_nonzero(self._origin))
        slower = SPARSE_COST * np.square(entries).mean() > len(self._sum) ** 2
        if slower or isinstance(self._sum, Triangle):
            return False
        origins = sparse.csr_array(np.ones((len(b), 1))) @ sparse.csr_array(self._origin[None])
        rows: Matrix = sparse.hstack([A, sparse.csr_array(b)], format="csr") - origins
        products = sparse.triu(rows.T @ rows, format="coo")
        self._sum.upper[products.coords] += times * products.data
        self._factor = None
        return True

    def _narrow(self, ones: np.ndarray) -> None:
        """Note which columns are still all ones. When none is left, go back to raw sums."""
        if len(ones) < len(self._ones):
            self._factor = None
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

"""A and b, wherever they live, read a few rows at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from online_sqn.errors import DataError
from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.paper.checks import Matrix, as_floats, as_rows, check_finite, is_sparse

CHUNK_VALUES = 2**21
"""Values held at once by a sketch that reads more rows than it returns: 16 MiB."""


class Sketched(NamedTuple):
    """WᵀA and Wᵀb for one realisation of W, and how many distinct rows of A it took."""

    A: Matrix
    """Sparse only if A is, and W just selects rows."""
    b: Array
    row_accesses: int

    def plus(self, other: "Sketched") -> "Sketched":
        """The sample of a W that is made of two parts with no row in common."""
        return Sketched(self.A + other.A, self.b + other.b, self.row_accesses + other.row_accesses)


class Problem:
    """Asks of A and b only a `shape`, and indexing by a slice or by increasing row numbers."""

    def __init__(self, A: Any, b: Any) -> None:
        self.A, self.b = _indexable("A", A), _indexable("b", b)
        if len(self.A.shape) != 2 or 0 in self.A.shape:
            raise DataError(f"A has shape {self.A.shape}, but it must be a matrix with rows.")
        self.m, self.n = map(int, self.A.shape)
        if len(self.b.shape) not in (1, 2) or self.b.shape[0] != self.m or 0 in self.b.shape:
            raise DataError(
                f"b has shape {self.b.shape}, but A has {self.m} rows. "
                f"Pass shape ({self.m},), or ({self.m}, outputs) for several right-hand sides."
            )
        self.outputs = int(np.prod(self.b.shape[1:]))
        self.x_shape = (self.n, *self.b.shape[1:])

    def select(self, rows: slice | np.ndarray) -> Sketched:
        """The sample for a W made of columns of the identity."""
        A = as_rows("A", self.A[rows])
        return Sketched(A, as_floats("b", self.b[rows]), A.shape[0])

    def mix(self, W_t: Any) -> Sketched:
        """The sample for a sparse Wᵀ in CSR form. Rows that it gives no weight are not read."""
        # Sorting is several times faster here than the hashing of `numpy.unique`.
        touched = np.sort(W_t.indices)
        touched = touched[np.diff(touched, prepend=-1) > 0]
        if _in_place(self.A) and _in_place(self.b):
            return Sketched(
                as_floats("A", W_t @ self.A), as_floats("b", W_t @ self.b), len(touched)
            )
        entries = (W_t.data, np.searchsorted(touched, W_t.indices), W_t.indptr)
        compact = sparse.csr_array(entries, shape=(W_t.shape[0], len(touched))).tocsc()
        total = self.zero(W_t.shape[0])
        for chunk in self.chunks(len(touched)):
            total = total.plus(self.mix_rows(compact[:, chunk], touched[chunk]))
        return total

    def mix_rows(self, weights: Any, rows: slice | np.ndarray) -> Sketched:
        """The sample for a Wᵀ that is `weights` on these rows and zero elsewhere."""
        return mixed(weights, self.select(rows))

    def zero(self, size: int) -> Sketched:
        return Sketched(np.zeros((size, self.n)), np.zeros((size, *self.b.shape[1:])), 0)

    def chunks(self, rows: int, *, width: int = 0) -> Iterator[slice]:
        """Slices of range(rows) that are small to hold, with `width` more values to each row."""
        return blocks(rows, max(1, CHUNK_VALUES // (self.n + self.outputs + width)))

    def check_finite(self) -> None:
        """Name the first bad value. This reads up to all of A."""
        for chunk in self.chunks(self.m):
            A, b, _ = self.select(chunk)
            check_finite("A", A, first_row=chunk.start)
            check_finite("b", b.reshape(len(b), -1), first_row=chunk.start)


def blocks(rows: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, rows)) for start in range(0, rows, size))


def mixed(weights: Any, sample: Sketched) -> Sketched:
    """`weights`, dense or sparse, times a sample."""
    b = product(weights, sample.b.reshape(len(sample.b), -1)).reshape(-1, *sample.b.shape[1:])
    return Sketched(product(weights, sample.A), b, sample.row_accesses)


def product(left: Matrix, right: Matrix) -> Array:
    """`left @ right` as a dense matrix, whichever of the two are sparse."""
    if is_sparse(left) or is_sparse(right):
        return as_floats("A", left @ right)
    return matmul(left, right)


def _indexable(name: str, values: Any) -> Any:
    if is_sparse(values):
        return sparse.csr_array(values)
    # A data frame has a shape too, but indexing one does not take rows by position.
    frame = hasattr(values, "columns") or hasattr(values, "to_numpy")
    if hasattr(values, "shape") and hasattr(values, "__getitem__") and not frame:
        return values
    return as_floats(name, values)


def _in_place(values: Any) -> bool:
    """Whether SciPy's sparse product would read these values without copying them all."""
    if is_sparse(values):
        return bool(values.dtype == np.float64)
    plain = type(values) in (np.ndarray, np.memmap)
    return plain and values.dtype == np.float64 and values.flags.c_contiguous

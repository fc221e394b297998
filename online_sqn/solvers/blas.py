"""Matrix products through SciPy's BLAS.

NumPy's and SciPy's wheels each carry an OpenBLAS with its own spinning threads. Our in-place
updates need SciPy's, and alternating between the two pools is several times slower than staying
in one, so large products on a hot path come here and not to `@`.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import blas, lapack

from online_sqn.solvers.threads import threads_for

Array: TypeAlias = NDArray[np.float64]
if TYPE_CHECKING:
    SparseMatrix: TypeAlias = Any
else:
    # The store reads this annotation. SciPy's own types do not cover its operators.
    SparseMatrix = sparse.csr_array

NARROW = 64
"""With fewer columns than this, a row is too short to be worth a call or a thread."""


def fortran(matrix: NDArray[Any]) -> tuple[NDArray[Any], int]:
    """The matrix or its transpose, whichever BLAS can take uncopied, and 1 for the transpose."""
    return (matrix, 0) if matrix.flags.f_contiguous else (matrix.T, 1)


def subtract_from_rows(rows: Array, row: Array) -> None:
    """`rows -= row`, to the same bits. As a rank-1 update it is up to three times as fast."""
    if rows.flags.c_contiguous and len(rows) and len(row) >= NARROW:
        ger: Any = blas.dger
        with threads_for(2 * rows.size):
            ger(-1.0, row, np.ones(len(rows)), a=rows.T, overwrite_a=True)
    else:
        rows -= row


def sum_of_squares(matrix: Array) -> float:
    """For a contiguous matrix that is not empty. NaN if any cell is."""
    cells = matrix.ravel("K")
    with threads_for(2 * matrix.size):
        return float(blas.ddot(cells, cells))


def solve_positive(system: Array, right: Array) -> Array:
    """For a small symmetric system that is positive definite. It takes a fifth of NumPy's time."""
    solution: Array
    _, solution, failed = lapack.dposv(system.T, right)
    return np.linalg.solve(system, right).astype(np.float64) if failed else solution


def matmul(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """`left @ right` for two matrices, in row order."""
    if not (left.size and right.size):
        return np.zeros((len(left), right.shape[1]), dtype=np.result_type(left, right))
    if right.shape[1] == 1 and left.dtype == right.dtype == np.float64:
        return _times_column(left, right)
    single = left.dtype == right.dtype == np.float32
    gemm: Any = blas.sgemm if single else blas.dgemm
    (a, trans_a), (b, trans_b) = fortran(right.T), fortran(left.T)
    # Given no output, the wrapper would fill one with zeros first.
    out = np.empty((len(left), right.shape[1]), np.float32 if single else np.float64).T
    with threads_for(2 * left.size * right.shape[1]):
        product: NDArray[Any] = gemm(1.0, a, b, 0.0, out, trans_a, trans_b, True).T
    return product


def _times_column(left: Array, column: Array) -> Array:
    """`gemm` would first copy the matrix, which takes longer than the product."""
    a, transposed = fortran(left)
    gemv: Any = blas.dgemv
    with threads_for(2 * left.size):
        product: Array = gemv(1.0, a, column[:, 0], trans=transposed)
    return product[:, None]

"""A symmetric matrix brought to band form, where each shifted system is cheap to solve.

An eigendecomposition spends most of its time on the last step down to three diagonals, which is
bound by memory. Stopping at a band takes matrix products only: about four Cholesky factorisations.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.threads import threads_for


def to_band(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Qᵀ matrix Q in LAPACK's lower band storage, and Qᵀ right, for an orthogonal Q.

    `matrix` may be overwritten.
    """
    n = len(matrix)
    # A wider band makes the products here faster, and each later factorisation slower.
    width = 32 * min(max(n // 700, 1), 4)
    band, right = np.zeros((width + 1, n), order="F"), right.copy()
    symm: Any = blas.dsymm
    syr2k: Any = blas.dsyr2k
    rest = np.asfortranarray(matrix)
    for start in range(0, n, width):
        panel, stop = np.pad(rest[:, :width], [(0, width), (0, 0)]), min(start + width, n)
        if count := min(width, n - stop):
            with threads_for(2 * panel.size * width):
                reflected, T, _ = lapack.dgeqrt(count, panel[width:-width])
            panel[width:-width], rest = reflected, _corner(rest, width)
            V = reflected[:, :count]
            V[:count] = np.tril(V[:count], -1) + np.eye(count)
            # With Q = I - VTVᵀ, QᵀAQ = A - VWᵀ - WVᵀ.
            VT = matmul(T.T, V.T).T
            W = symm(1.0, rest, VT, lower=1)
            W -= matmul(matmul(W.T, VT) / 2, V.T).T
            rest = syr2k(-1.0, V, W, 1.0, rest, lower=1, overwrite_c=1)
            right[stop:] -= matmul(V, matmul(VT.T, right[stop:]))
        columns = np.arange(stop - start)
        band[:, start:stop] = panel[columns + np.arange(width + 1)[:, None], columns]
    return band, right


def _corner(matrix: Array, skip: int) -> Array:
    """The lower triangle of matrix[skip:, skip:], moved to the front of the matrix's own memory.

    SciPy's BLAS would copy a view of the corner, and new memory is several times slower to fill.
    """
    size = len(matrix) - skip
    corner = matrix.ravel(order="F")[: size * size].reshape((size, size), order="F")
    for at in range(0, size, skip):
        corner[at:, at : at + skip] = matrix[skip + at :, skip + at : 2 * skip + at]
    return corner


def shifted_factor(band: Array, shift: float) -> Array | None:
    """The Cholesky factor of band + shift·I, or None if that is not positive definite."""
    shifted = band.copy(order="F")
    shifted[0] += shift
    factor: Array
    with threads_for(band.size * len(band)):
        factor, failed = lapack.dpbtrf(shifted, lower=1, overwrite_ab=1)
    return None if failed else factor

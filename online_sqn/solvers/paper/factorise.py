"""From the sum over rows [A, b] to a triangular system for the x that minimises ‖Ax - b‖.

Columns are scaled to unit length first, so that their units decide nothing. Where many x fit
equally well, the answer is the nearest to x₀ in those scaled units.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.conditioning import ILL_CONDITIONED, warn_if_losing_digits
from online_sqn.solvers.information import Information

ROUNDING = 1e-13
"""A pivot of a scaled matrix below this is what rounding leaves of an exactly dependent column."""


def lengths(squares: Array) -> Array:
    """What to divide columns by, given their sums of squares. An empty column stays as it is."""
    return np.sqrt(np.where(squares >= np.finfo(float).tiny, squares, 1.0))


def cholesky(upper: Array, *, condition: float) -> Array | None:
    """R with RᵀR equal to a matrix of unit diagonal, unless that is worse than `condition`."""
    factor: Array
    factor, failed = lapack.dpotrf(upper)
    # Passing 1 for the norm gives the norm of the inverse: the digits that a solve loses.
    return None if failed or lapack.dpocon(factor, 1.0)[0] * condition < 1 else factor


def factorise_gram(upper: Array, x0: Array, unpenalised: Callable[[], Information] | None) -> bool:
    """Overwrite [AᵀA, Aᵀb] with [R, Qᵀb]; or, if ill conditioned, with [I, x] and return False.

    If AᵀA includes a penalty, `unpenalised` gives the sum without it.
    """
    n = len(x0)
    scale = _equilibrate(upper[:n, :n])[:, np.newaxis]
    right, factor = upper[:n, n:] / scale, cholesky(upper[:n, :n], condition=ILL_CONDITIONED)
    if factor is not None:
        upper[:n, n:] = lapack.dtrtrs(factor, right, trans=1)[0]
        np.multiply(factor, scale.T, out=upper[:n, :n])
        return True
    factor, order = _pivoted(upper[:n, :n])
    warn_if_losing_digits(_condition(factor, unpenalised))
    x, rank = x0 * scale, len(factor)
    if rank:
        projected = lapack.dtrtrs(factor[:, :rank], right[order[:rank]], trans=1)[0]
        x[order] = _nearest(factor, projected, x[order])
    upper[:n, :n], upper[:n, n:] = np.eye(n), x / scale
    return False


def factorise_triangle(upper: Array, x0: Array) -> bool:
    """Leave [R, Qᵀb] as it is; or, if R is singular, overwrite it with [I, x] and return False."""
    n = len(x0)
    scale = lengths(np.einsum("ij,ij->j", upper[:, :n], upper[:, :n]))[:, np.newaxis]
    scaled = upper[:n, :n] / scale.T
    if lapack.dtrcon(scaled)[0] > ROUNDING:
        return True
    upper[:n, :n], upper[:n, n:] = np.eye(n), _nearest(scaled, upper[:n, n:], x0 * scale) / scale
    return False


def _equilibrate(gram: Array) -> Array:
    scale = lengths(gram.diagonal())
    gram *= 1 / scale
    gram *= 1 / scale[:, np.newaxis]
    return scale


def _pivoted(gram: Array) -> tuple[Array, np.ndarray]:
    """The rows of a pivoted Cholesky factor that stand above rounding, and its column order."""
    tolerance = max(ROUNDING, len(gram) * np.finfo(float).eps)
    factor, pivots, rank, _ = lapack.dpstrf(gram, tol=tolerance)
    return np.triu(factor[:rank]), pivots - 1


def _condition(factor: Array, unpenalised: Callable[[], Information] | None) -> float:
    """Estimated from the last pivot, leaving out columns that are exactly dependent."""
    rank, n = factor.shape
    if unpenalised is not None:
        # A faint penalty makes such columns look only nearly dependent, so ask the data alone.
        data = unpenalised().upper[:n, :n]
        _equilibrate(data)
        bare = _pivoted(data)[0]
        if len(bare) < n:
            factor = bare
        elif rank < n:
            return np.inf
    return float(factor.diagonal().min(initial=1.0) ** -2)


def _nearest(matrix: Array, right: Array, x0: Array) -> Array:
    gap = right - matmul(matrix, x0)
    move: Array = linalg.lstsq(matrix, gap, ROUNDING, check_finite=False, lapack_driver="gelsy")[0]
    return x0 + move

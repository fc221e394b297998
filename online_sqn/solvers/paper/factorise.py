"""From the sum over rows [A, b] to the x that minimises ‖Ax - b‖.

Columns are scaled to unit length first, so that their units decide nothing. Where many x fit
equally well, the answer is the nearest to x₀ in those scaled units.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.conditioning import ILL_CONDITIONED, warn_if_losing_digits
from online_sqn.solvers.information import Information
from online_sqn.solvers.paper.cached_factor import Factor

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


def solve_gram(
    normal: Array, right: Array, x0: Array, *, unpenalised: Information | None = None
) -> tuple[Array, Factor | None]:
    """Solve AᵀA x = Aᵀb, given the upper triangle of AᵀA, which is overwritten.

    If AᵀA includes a penalty, `unpenalised` is the sum without it. A factor that is well
    conditioned is returned too.
    """
    scale = _equilibrate(normal)[:, np.newaxis]
    upper = cholesky(normal, condition=ILL_CONDITIONED)
    if upper is not None:
        projected = lapack.dtrtrs(upper, right / scale, trans=1)[0]
        upper *= scale.T
        factor = Factor(upper, projected)
        return factor.solve(), factor
    upper, order = _pivoted(normal)
    warn_if_losing_digits(_condition(upper, unpenalised))
    x, rank = x0 * scale, len(upper)
    if rank:
        projected = lapack.dtrtrs(upper[:, :rank], (right / scale)[order[:rank]], trans=1)[0]
        x[order] = _nearest(upper, projected, x[order])
    return x / scale, None


def solve_triangle(upper: Array, right: Array, x0: Array) -> tuple[Array, Factor | None]:
    """Solve R x = Qᵀb. A factor that is well conditioned is returned too."""
    scale = lengths(np.einsum("ij,ij->j", upper, upper))[:, np.newaxis]
    scaled = upper / scale.T
    if lapack.dtrcon(scaled)[0] > ROUNDING:
        factor = Factor(upper, right)
        return factor.solve(), factor
    return _nearest(scaled, right, x0 * scale) / scale, None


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


def _condition(factor: Array, unpenalised: Information | None) -> float:
    """Estimated from the last pivot, leaving out columns that are exactly dependent."""
    rank, n = factor.shape
    if unpenalised is not None:
        # A faint penalty makes such columns look only nearly dependent, so ask the data alone.
        data = unpenalised.upper[:n, :n].copy(order="F")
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

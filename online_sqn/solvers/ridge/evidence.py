"""The ridge penalty that the data themselves support best.

Read as a Gaussian prior on the coefficients, a penalty λ gives the data a marginal likelihood
(MacKay, "Bayesian Interpolation", 1992). With the noise level profiled out, -2 log of it is

    (N - 1) log(bᵀb - Σ qᵢ² / (eᵢ + λ)) + Σ log(1 + eᵢ / λ)

for the eigenvalues e of the centred AᵀA and the components q of Aᵀb along its eigenvectors.
Unlike generalised cross-validation, it does not turn into 0/0 where rows ≈ columns.
"""

import numpy as np
from scipy.linalg import eigh, lapack

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.ridge.band import shifted_factor, to_band
from online_sqn.solvers.threads import threads_for

# Powers of two around the largest eigenvalue. The lowest keeps the system solvable in float64.
# On a fixed grid, sums that differ by rounding still choose the very same penalty.
_EXPONENTS = np.arange(-36, 12)
# One imagined row with this share of the target's variance as noise. Without it, a few repeated
# rows would prove that there is no noise at all, and the fit would interpolate.
_PRIOR_NOISE = 0.01
# Very few rows leave the score flat, where rounding alone would pick the minimum.
_TIE = 1e-3
# An eigenvalue that is a power of two must not move the grid by how it rounds.
_MARGIN = 1e-6
# From this width on, and unless the targets are many, the band form is the faster way.
_BAND_COLUMNS = 320
_BAND_COLUMNS_PER_TARGET = 32


def best_penalty(gram: Array, cross: Array, target_squares: float, count: float) -> float:
    """Choose λ for (gram + λI)x = cross, from centred sums over `count` rows.

    `gram` may be overwritten.
    """
    if not (target_squares > 0 and gram.diagonal().any()):
        return 1.0
    cross = cross / np.sqrt(target_squares)
    is_wide = len(gram) >= max(_BAND_COLUMNS, _BAND_COLUMNS_PER_TARGET * cross.shape[1])
    with threads_for(2 * len(gram) ** 3):
        if is_wide and count > len(gram) / 2:
            grid, score = _scores_from_band(*to_band(gram, cross), count)
        else:
            grid, score = _scores_from_spectrum(*_spectrum(gram, cross, count), count)
    return float(grid[np.flatnonzero(score <= score.min() + _TIE)[-1]])


def _misfit(explained: Array, count: float) -> Array:
    misfit: Array = max(count - 1, 0) * np.log(np.maximum(1 - explained, 0) + _PRIOR_NOISE / count)
    return misfit


def _scores_from_spectrum(
    eigenvalues: Array, components: Array, count: float
) -> tuple[Array, Array]:
    """The grid of λ, and the formula above at each."""
    grid: Array = 2.0 ** (np.ceil(np.log2(eigenvalues[-1]) + _MARGIN) + _EXPONENTS)
    explained = (np.square(components).sum(axis=1) / (eigenvalues + grid[:, None])).sum(axis=1)
    return grid, _misfit(explained, count) + np.log1p(eigenvalues / grid[:, None]).sum(axis=1)


def _scores_from_band(band: Array, cross: Array, count: float) -> tuple[Array, Array]:
    """The same, with infinity where λ cannot be the best.

    With LLᵀ = band + λI, the formula's two sums are ‖L⁻¹cross‖² and log det(LLᵀ / λ).
    """
    # s is above the largest eigenvalue exactly when sI - band has a Cholesky factor.
    top = np.floor(np.log2(band[0].max()))
    while shifted_factor(-band, 2.0 ** (top - _MARGIN)) is None:
        top += 1
    grid: Array = 2.0 ** (top + _EXPONENTS)
    explained, log_det = np.ones(len(grid)), np.full(len(grid), np.inf)

    def evaluate(at: int) -> int:
        if (factor := shifted_factor(band, grid[at])) is not None:
            explained[at] = np.square(lapack.dtbtrs(factor, cross, uplo="L")[0]).sum()
            log_det[at] = 2 * np.log(factor[0] / np.sqrt(grid[at])).sum()
        return at

    # The misfit rises with λ and the other term falls, which bounds the score between two points.
    spans = [(evaluate(0), evaluate(len(grid) - 1))]
    while spans:
        (low, high), misfit = spans.pop(), _misfit(explained, count)
        if high - low > 1 and misfit[low] + log_det[high] <= (misfit + log_det).min() + _TIE:
            middle = evaluate((low + high) // 2)
            spans += [(low, middle), (middle, high)]
    return grid, _misfit(explained, count) + log_det


def _spectrum(gram: Array, cross: Array, count: float) -> tuple[Array, Array]:
    if count > len(gram) / 2:
        eigenvalues, vectors = eigh(gram, driver="evd", check_finite=False)
        return np.maximum(eigenvalues, 0), matmul(vectors.T, cross)
    # With few rows gram = UᵀU for a short U, and the small UUᵀ has the same eigenvalues.
    upper, pivots, rank, _ = lapack.dpstrf(gram)
    short = np.triu(upper[:rank])
    eigenvalues, vectors = eigh(matmul(short, short.T), driver="evd", check_finite=False)
    kept = eigenvalues > 1e-14 * eigenvalues[-1]
    components = matmul(vectors.T[kept], matmul(short, cross[pivots - 1]))
    return eigenvalues[kept], components / np.sqrt(eigenvalues[kept])[:, None]

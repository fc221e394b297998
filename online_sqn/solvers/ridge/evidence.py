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

# Powers of two around the largest eigenvalue. The lowest keeps the system solvable in float64.
# On a fixed grid, sums that differ by rounding still choose the very same penalty.
_EXPONENTS = np.arange(-36, 12)
# One imagined row with this share of the target's variance as noise. Without it, a few repeated
# rows would prove that there is no noise at all, and the fit would interpolate.
_PRIOR_NOISE = 0.01


def best_penalty(gram: Array, cross: Array, target_squares: float, count: float) -> float:
    """Choose λ for (gram + λI)x = cross, from centred sums over `count` rows."""
    if not (target_squares > 0 and gram.diagonal().any()):
        return 1.0
    eigenvalues, components = _spectrum(gram, cross / np.sqrt(target_squares), count)
    grid: Array = 2.0 ** (np.ceil(np.log2(eigenvalues[-1]) + 1e-6) + _EXPONENTS)
    explained = (np.square(components).sum(axis=1) / (eigenvalues + grid[:, None])).sum(axis=1)
    misfit = max(count - 1, 0) * np.log(np.maximum(1 - explained, 0) + _PRIOR_NOISE / count)
    score = misfit + np.log1p(eigenvalues / grid[:, None]).sum(axis=1)
    # Very few rows leave the score flat, where rounding alone would pick the minimum.
    return float(grid[np.flatnonzero(score <= score.min() + 1e-3)[-1]])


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

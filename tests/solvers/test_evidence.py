import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from online_sqn.solvers.ridge import evidence
from online_sqn.solvers.ridge.band import to_band

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("n", [1, 31, 32, 33, 64, 100, 330])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_band_has_the_spectrum_and_the_quadratic_form_of_the_matrix(n, order):
    rng = np.random.default_rng(n)
    root, right = rng.standard_normal((n, n)), rng.standard_normal((n, 2))
    matrix = root @ root.T + np.eye(n)
    band, rotated = to_band(matrix.copy(order=order), right)
    lower = sum(np.diag(row[: n - at], -at) for at, row in enumerate(band[:n]))
    assert_allclose(np.linalg.eigvalsh(lower), np.linalg.eigvalsh(matrix))
    solved = linalg.cho_solve_banded((linalg.cholesky_banded(band, lower=True), True), rotated)
    assert_allclose(rotated.T @ solved, right.T @ np.linalg.solve(matrix, right))


def by_the_definition(X, Y):
    """Every penalty of the grid, scored from the singular values of the rows themselves."""
    left, singular, _ = np.linalg.svd(X, full_matrices=False)
    shares, e = np.square(left.T @ Y).sum(axis=1) / np.square(Y).sum(), singular**2
    grid = 2.0 ** (np.ceil(np.log2(e[0]) + 1e-6) + np.arange(-36, 12))
    scores = np.array(
        [
            (len(X) - 1) * np.log(max(1 - shares @ (e / (e + penalty)), 0) + 0.01 / len(X))
            + np.log1p(e / penalty).sum()
            for penalty in grid
        ]
    )
    return grid[scores <= scores.min() + 1e-3].max()


DESIGNS = {
    "independent": lambda X: X,
    "wide spectrum": lambda X: X * np.logspace(4, -4, X.shape[1]),
    "two scales, and so two minima": lambda X: X * np.where(np.arange(X.shape[1]) < 3, 1e4, 1),
    "low rank": lambda X: np.tile(X[:, :10], X.shape[1] // 10),
    "empty columns": lambda X: X * (np.arange(X.shape[1]) % 3 == 0),
    "orthonormal": lambda X: np.linalg.svd(X, full_matrices=False)[0],
}


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("rows", [55, 100, 400])
@pytest.mark.parametrize("band_from", [0, np.inf], ids=["band", "spectrum"])
def test_the_penalty_is_the_best_of_the_whole_grid(design, rows, band_from, monkeypatch):
    monkeypatch.setattr(evidence, "_BAND_COLUMNS", band_from)
    rng, chosen = np.random.default_rng(0), set()
    X = DESIGNS[design](rng.standard_normal((rows, 100)))
    signal = X / (X.std(axis=0) + 1e-9) @ rng.standard_normal((X.shape[1], 1))
    for outputs, noise in [(1, 0), (1, 0.01), (2, 1), (1, 5), (1, 10), (1, 20), (1, 1e4)]:
        Y = signal + noise * rng.standard_normal((rows, outputs))
        penalty = evidence.best_penalty(X.T @ X, X.T @ Y, np.square(Y).sum(), rows)
        assert penalty == by_the_definition(X, Y)
        chosen.add(penalty)
    # Orthonormal rows say nothing of the noise, so only they leave the penalty where it is.
    assert len(chosen) > 1 or (design == "orthonormal" and rows <= 100)

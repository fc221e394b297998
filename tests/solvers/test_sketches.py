import tracemalloc
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse, stats

from online_sqn import sketches
from online_sqn.errors import OptionError
from online_sqn.solvers.paper import problem

ORTHOGONAL = stats.ortho_group.rvs(5, random_state=0)
BLOCK_DIAGONAL = linalg.block_diag(ORTHOGONAL, np.eye(2))


def realisations(sketch, m, count):
    """Each Wᵀ, as the sketch of the identity."""
    return [sample.A for sample in islice(sketch.samples(np.eye(m), np.ones(m), seed=0), count)]


class Watched:
    """An array that has only what an HDF5 data set has, and notes the rows read from it."""

    def __init__(self, values):
        self.shape, self._values, self.read = values.shape, values, []

    def __getitem__(self, rows):
        self.read.extend(np.arange(self.shape[0])[rows])
        return self._values[rows]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sketch", "m", "outcomes"),
    [
        (sketches.BlockKaczmarz(2), 6, 3),
        (sketches.BlockKaczmarz(3), 7, 3),
        (sketches.BlockKaczmarz(9), 4, 1),
        (sketches.Kaczmarz(), 4, 4),
        (sketches.Kaczmarz(2), 5, 10),
        (sketches.Kaczmarz(9), 4, 1),
        (sketches.OnePass(3), 7, 3),
        (sketches.GeneralizedKaczmarz(ORTHOGONAL, 2), 5, 3),
        (sketches.GeneralizedKaczmarz(sparse.csr_array(BLOCK_DIAGONAL), 2), 7, 4),
        (sketches.Hadamard(2), 8, 4),
        (sketches.Hadamard(3), 13, 6),
        (sketches.Hadamard(9), 3, 1),
        (sketches.SparseRademacher(1, p=2), 4, 6 * 4),
        (sketches.SparseRademacher(2, p=1), 3, 6**2),
        (sketches.SparseRademacher(1, p=3), 3, 8),
        (sketches.SparseRandom.rademacher(2), 2, 16),
    ],
)
def test_all_outcomes_are_as_likely_and_average_to_beta_times_the_identity(sketch, m, outcomes):
    drawn = {}
    for W_t in realisations(sketch, m, 25 * outcomes):
        drawn.setdefault((W_t.round(12) + 0.0).tobytes(), []).append(W_t)
    assert len(drawn) == outcomes
    mean = np.mean([same[0].T @ same[0] for same in drawn.values()], axis=0)
    assert_allclose(mean, sketch.beta(m) * np.eye(m), atol=1e-12)
    assert outcomes == 1 or stats.chisquare([len(same) for same in drawn.values()]).pvalue > 1e-3


def test_achlioptas_outcomes_average_to_beta_times_the_identity_under_their_probabilities():
    sketch = sketches.SparseRandom.achlioptas(1)
    outcomes, counts = np.unique(realisations(sketch, 2, 2000), axis=0, return_counts=True)
    chances = np.where(outcomes == 0, 2 / 3, 1 / 6).prod(axis=(1, 2))
    assert stats.chisquare(counts, 2000 * chances).pvalue > 1e-3
    mean = np.einsum("k,kli,klj->ij", chances, outcomes, outcomes)
    assert_allclose(mean, sketch.beta(2) * np.eye(2), atol=1e-12)


@pytest.mark.parametrize("psi", [0.01, 0.4])
def test_sparse_random_averages_to_beta_times_the_identity(psi):
    sketch = sketches.SparseRandom(5000, psi, beta=3.0)
    mean = np.mean([W_t.T @ W_t for W_t in realisations(sketch, 4, 200)], axis=0)
    assert sketch.beta(4) == 3
    assert_allclose(mean, 3 * np.eye(4), atol=0.15)


def test_hadamard_blocks_are_columns_of_sylvesters_matrix_with_signed_rows():
    blocks = [linalg.hadamard(16)[start : start + 3] for start in range(0, 16, 3)]
    drawn = realisations(sketches.Hadamard(3), 16, 60)
    # Products of two entries in one row of Q cancel that row's sign.
    expected = {(block * block[0]).astype(float).tobytes() for block in blocks}
    assert {(16 * W_t * W_t[0]).round().tobytes() for W_t in drawn} == expected


@pytest.mark.parametrize(
    "sketch",
    [
        sketches.BlockKaczmarz(9),
        sketches.Kaczmarz(9),
        sketches.OnePass(9),
        sketches.GeneralizedKaczmarz(np.kron(np.eye(14), ORTHOGONAL), 7),
        sketches.GeneralizedKaczmarz(sparse.kron(sparse.eye(14), ORTHOGONAL), 7),
        sketches.Hadamard(5),
        sketches.SparseRademacher(4),
        sketches.SparseRandom(4, 0.003),
        sketches.SparseRandom(4, 0.1),
    ],
    ids=lambda sketch: type(sketch).__name__,
)
def test_a_sketch_reads_and_counts_just_the_rows_that_it_touches(sketch, monkeypatch):
    monkeypatch.setattr(problem, "CHUNK_VALUES", 500)
    identity, b = Watched(np.eye(70)), np.arange(140.0).reshape(70, 2)
    for W_t, sketched_b, accesses in islice(sketch.samples(identity, b, seed=0), 8):
        assert_array_equal(identity.read, np.flatnonzero(W_t.any(axis=0)))
        assert accesses == len(identity.read)
        assert_allclose(sketched_b, W_t @ b, atol=1e-12)
        identity.read.clear()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sketch", "m"),
    [
        (sketches.Kaczmarz(100), 10**9),
        (sketches.SparseRademacher(100), 10**9),
        (sketches.SparseRandom(100, 1e-8), 10**9),
        (sketches.SparseRandom.achlioptas(100), 200_000),
    ],
)
def test_no_dense_w_is_formed(sketch, m):
    A, b = np.broadcast_to(1.0, (m, 3)), np.broadcast_to(1.0, m)
    tracemalloc.start()
    try:
        sample = next(sketch.samples(A, b, seed=0))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sample.A.shape == (100, 3)
    assert peak < 100e6


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sketches.BlockKaczmarz(0), "size must"),
        (lambda: sketches.SparseRandom(2, 1.5), "probability"),
        (lambda: sketches.SparseRademacher(2, p=9), "only 4 rows"),
        (lambda: sketches.GeneralizedKaczmarz(np.ones((4, 4)), 2), "not orthogonal"),
        (lambda: sketches.GeneralizedKaczmarz(np.eye(4, 3), 2), "square"),
        (lambda: sketches.GeneralizedKaczmarz(np.eye(5), 2), "A has 4"),
    ],
)
def test_a_bad_option_is_named(make, cause):
    with pytest.raises(OptionError, match=cause):
        realisations(make(), 4, 1)

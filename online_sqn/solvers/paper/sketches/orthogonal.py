"""Generalised Kaczmarz: W is one of p blocks of columns of an orthogonal Q, so β = 1/p."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from online_sqn.errors import OptionError
from online_sqn.solvers.blas import Array
from online_sqn.solvers.paper.checks import as_rows, check_cells, is_sparse
from online_sqn.solvers.paper.problem import Problem, Sketched, mixed
from online_sqn.solvers.paper.sketches.base import Sketch, block_count, random_block


class GeneralizedKaczmarz(Sketch):
    """One of the p consecutive blocks of columns of an orthogonal matrix, at random. β = 1/p.

    Parameters
    ----------
    Q
        An m × m orthogonal matrix, dense or sparse.
    size
        The number of columns of Q in a block.

    Examples
    --------
    >>> import numpy as np
    >>> from online_sqn import sketches, solve
    >>> A = np.random.default_rng(0).standard_normal((100, 3))
    >>> Q = np.linalg.qr(np.random.default_rng(1).standard_normal((100, 100))).Q
    >>> sketch = sketches.GeneralizedKaczmarz(Q, 10)
    >>> solution = solve(A, A @ [1, 2, 3], sketch=sketch, max_iter=5, seed=0)
    >>> solution.x.round(3), solution.row_accesses
    (array([1., 2., 3.]), 500)
    """

    def __init__(self, Q: Any, size: int) -> None:
        super().__init__(size)
        Q = as_rows("Q", Q)
        self.Q: Any = Q.tocsc() if is_sparse(Q) else Q
        if self.Q.ndim != 2 or self.Q.shape[0] != self.Q.shape[1]:
            raise OptionError(f"Q has shape {self.Q.shape}, but it must be square.")
        # Random vectors find a flaw in m² operations, where forming QQᵀ takes m³.
        probes = np.random.default_rng(0).standard_normal((self.Q.shape[0], 2))
        returned: Any = self.Q @ (self.Q.T @ probes)
        if not np.allclose(returned, probes, rtol=0, atol=1e-5):
            raise OptionError(
                "Q is not orthogonal. Pass one with QQᵀ = I, as numpy.linalg.qr gives."
            )

    def _beta(self, m: int) -> float:
        if m != self.Q.shape[0]:
            raise OptionError(
                f"Q has {self.Q.shape[0]} rows, but A has {m}. Pass a Q of {m} × {m}."
            )
        return 1 / block_count(m, self.size)

    def _samples(self, problem: Problem, rng: np.random.Generator) -> Iterator[Sketched]:
        self._beta(problem.m)
        check_cells("WᵀA", min(self.size, problem.m), problem.n + problem.outputs)
        while True:
            W = self.Q[:, random_block(problem.m, self.size, rng)]
            if is_sparse(W):
                yield problem.mix(W.T)
                continue
            total = problem.zero(W.shape[1])
            touched = np.flatnonzero(W.any(axis=1))
            for chunk in problem.chunks(len(touched)):
                total = total.plus(problem.mix_rows(W[touched[chunk]].T, touched[chunk]))
            yield total


class Hadamard(Sketch):
    """A block of columns of Q = DH/√M: a Hadamard matrix with random signs on its rows.

    M is m rounded up to a power of two, as if A had rows of zeros added. Each sample reads all of
    A, at the cost of one or two additions per entry; Q is never formed.

    Parameters
    ----------
    size
        The number of columns of Q in a block.

    Examples
    --------
    >>> import numpy as np
    >>> from online_sqn import sketches, solve
    >>> A = np.random.default_rng(0).standard_normal((100, 3))
    >>> sketch = sketches.Hadamard(16)
    >>> solution = solve(A, A @ [1, 2, 3], sketch=sketch, max_iter=5, seed=0)
    >>> solution.x.round(3), solution.row_accesses
    (array([1., 2., 3.]), 500)
    """

    def _beta(self, m: int) -> float:
        return 1 / block_count(_power_of_two(m), self.size)

    def _samples(self, problem: Problem, rng: np.random.Generator) -> Iterator[Sketched]:
        order = _power_of_two(problem.m)
        small = min(_power_of_two(self.size), order)
        check_cells("Each sample", 2 * small, max(small, problem.n + problem.outputs))
        signs = 2 * rng.integers(2, size=problem.m, dtype=np.int8) - 1
        while True:
            # H[i, j] = H[i // L, j // L] · H[i % L, j % L] for any power of two L. So fold A into
            # L rows, once for each value of j // L (there are at most two), and apply H of order L.
            block = random_block(order, self.size, rng)
            columns = np.arange(block.start, block.stop)
            groups, group = np.unique(columns // small, return_inverse=True)
            folded = problem.zero(small * len(groups))
            for chunk in problem.chunks(problem.m):
                folded = folded.plus(problem.mix_rows(_fold(chunk, signs, groups, small), chunk))
            finish = np.zeros((len(columns), len(groups), small))
            finish[np.arange(len(columns)), group] = _entries(columns % small, np.arange(small))
            yield mixed(finish.reshape(len(columns), -1) / np.sqrt(order), folded)


def _fold(chunk: slice, signs: np.ndarray, groups: np.ndarray, small: int) -> Any:
    """The sparse matrix that adds row i, with its sign, to row i % small of each group."""
    rows = np.arange(chunk.start, chunk.stop)[:, np.newaxis]
    values = signs[rows] * _entries(rows[:, 0] // small, groups)
    targets = rows % small + small * np.arange(len(groups))
    entries = (values.ravel(), targets.ravel(), np.arange(0, values.size + 1, len(groups)))
    return sparse.csc_array(entries, shape=(small * len(groups), len(rows)))


def _entries(rows: np.ndarray, columns: np.ndarray) -> Array:
    """Entries of Sylvester's Hadamard matrix."""
    return np.where(np.bitwise_count(rows[:, np.newaxis] & columns) & 1, -1.0, 1.0)


def _power_of_two(least: int) -> int:
    return 1 << (int(least) - 1).bit_length()

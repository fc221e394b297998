"""Sketches whose W holds random signs at random positions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from online_sqn.errors import OptionError
from online_sqn.solvers.blas import Array
from online_sqn.solvers.paper.checks import as_count, as_number, check_cells
from online_sqn.solvers.paper.problem import CHUNK_VALUES, Problem, Sketched
from online_sqn.solvers.paper.sketches.base import Sketch

DENSE = 0.02
"""From this share of nonzeros on, making W a few dense rows at a time is the cheaper way."""


class SparseRademacher(Sketch):
    """Each column of W has ±1 in p distinct random rows. β = ℓp/m.

    Parameters
    ----------
    size
        ℓ, the number of columns of W.
    p
        The number of nonzeros in each column. By default it is ℓ, as in the paper's first
        experiment, or m if that is less.

    Examples
    --------
    >>> import numpy as np
    >>> from online_sqn import sketches, solve
    >>> A = np.random.default_rng(0).standard_normal((100, 3))
    >>> sketch = sketches.SparseRademacher(10, p=2)
    >>> solution = solve(A, A @ [1, 2, 3], sketch=sketch, max_iter=5, seed=0)
    >>> solution.x.round(3), solution.row_accesses
    (array([1., 2., 3.]), 93)
    """

    def __init__(self, size: int, p: int | None = None) -> None:
        super().__init__(size)
        self.p = None if p is None else as_count("p", p)

    def _beta(self, m: int) -> float:
        return self.size * self._nonzeros(m) / m

    def _samples(self, problem: Problem, rng: np.random.Generator) -> Iterator[Sketched]:
        m, p = problem.m, self._nonzeros(problem.m)
        check_cells("Each sample", self.size, max(p, problem.n + problem.outputs))
        starts = np.arange(0, self.size * p + 1, p)
        while True:
            # Draw all columns at once, and draw again only those that hit a row twice.
            rows = np.sort(rng.integers(m, size=(self.size, p)))
            for column in np.flatnonzero((np.diff(rows) == 0).any(axis=1)):
                rows[column] = np.sort(rng.choice(m, p, replace=False, shuffle=False))
            entries = (_signs(rows.size, rng), rows.ravel(), starts)
            yield problem.mix(sparse.csr_array(entries, shape=(self.size, m)))

    def _nonzeros(self, m: int) -> int:
        if self.p is not None and self.p > m:
            raise OptionError(f"p is {self.p}, but A has only {m} rows. Pass a smaller p.")
        return self.p or min(self.size, m)


class SparseRandom(Sketch):
    """Each entry of W is independent: ±√(β/ℓψ) with probability ψ, and otherwise 0.

    Parameters
    ----------
    size
        ℓ, the number of columns of W.
    psi
        ψ, above 0 and at most 1.
    beta
        β. By default it is ℓ, which gives the entries unit variance.

    Examples
    --------
    >>> import numpy as np
    >>> from online_sqn import sketches, solve
    >>> A = np.random.default_rng(0).standard_normal((100, 3))
    >>> sketch = sketches.SparseRandom(10, psi=0.05)
    >>> solution = solve(A, A @ [1, 2, 3], sketch=sketch, max_iter=5, seed=0)
    >>> solution.x.round(3), solution.row_accesses
    (array([1., 2., 3.]), 187)
    """

    def __init__(self, size: int, psi: float, *, beta: float | None = None) -> None:
        super().__init__(size)
        self.psi = as_number("psi", psi)
        if self.psi > 1:
            raise OptionError(f"psi is a probability, so it must be at most 1; got {psi!r}.")
        self._chosen_beta = as_number("beta", self.size if beta is None else beta)

    @classmethod
    def achlioptas(cls, size: int) -> SparseRandom:
        """The sketch with ψ = 1/3.

        Parameters
        ----------
        size
            ℓ, the number of columns of W.
        """
        return cls(size, psi=1 / 3)

    @classmethod
    def rademacher(cls, size: int) -> SparseRandom:
        """The sketch with ψ = 1, whose entries are all ±1.

        Parameters
        ----------
        size
            ℓ, the number of columns of W.
        """
        return cls(size, psi=1.0)

    def _beta(self, m: int) -> float:
        return self._chosen_beta

    def _samples(self, problem: Problem, rng: np.random.Generator) -> Iterator[Sketched]:
        check_cells("WᵀA", self.size, problem.n + problem.outputs)
        magnitude = np.sqrt(self._chosen_beta / (self.size * self.psi))
        few = self.psi < DENSE and self.psi * self.size * problem.m < 8 * CHUNK_VALUES
        draw = self._scattered if few else self._in_chunks
        while True:
            yield draw(problem, magnitude, rng)

    def _scattered(self, problem: Problem, magnitude: float, rng: np.random.Generator) -> Sketched:
        cells = self.size * problem.m
        indices = rng.choice(cells, rng.binomial(cells, self.psi), replace=False, shuffle=False)
        entries = (magnitude * _signs(len(indices), rng), np.divmod(indices, problem.m))
        return problem.mix(sparse.csr_array(entries, shape=(self.size, problem.m)))

    def _in_chunks(self, problem: Problem, magnitude: float, rng: np.random.Generator) -> Sketched:
        total = problem.zero(self.size)
        for chunk in problem.chunks(problem.m, width=self.size):
            uniform = rng.uniform(-1, 1, (chunk.stop - chunk.start, self.size))
            W = np.where(np.abs(uniform) <= self.psi, np.copysign(magnitude, uniform), 0.0)
            touched = np.flatnonzero(W.any(axis=1))
            if len(touched) == len(W):
                total = total.plus(problem.mix_rows(W.T, chunk))
            elif len(touched):
                total = total.plus(problem.mix_rows(W[touched].T, chunk.start + touched))
        return total


def _signs(count: int, rng: np.random.Generator) -> Array:
    return 2.0 * rng.integers(2, size=count) - 1.0

"""Sketches whose W is made of columns of the identity, so that WᵀA is some rows of A."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from online_sqn.solvers.paper.problem import Problem, Sketched, blocks
from online_sqn.solvers.paper.sketches.base import (
    Seed,
    Sketch,
    block_count,
    generator,
    random_block,
)


class BlockKaczmarz(Sketch):
    """One of the p consecutive blocks of rows, at random. β = 1/p.

    Parameters
    ----------
    size
        The number of rows in a block. The last block may be shorter.

    Examples
    --------
    >>> import numpy as np
    >>> from online_sqn import sketches, solve
    >>> A = np.random.default_rng(0).standard_normal((100, 3))
    >>> sketch = sketches.BlockKaczmarz(10)
    >>> solution = solve(A, A @ [1, 2, 3], sketch=sketch, max_iter=5, seed=0)
    >>> solution.x.round(3), solution.row_accesses
    (array([1., 2., 3.]), 50)
    """

    def _beta(self, m: int) -> float:
        return 1 / block_count(m, self.size)

    def _samples(self, problem: Problem, rng: np.random.Generator) -> Iterator[Sketched]:
        while True:
            yield problem.select(random_block(problem.m, self.size, rng))


def tally(
    sketch: BlockKaczmarz, problem: Problem, draws: int, seed: Seed
) -> Iterator[tuple[Sketched, int]]:
    """The sketch's first `draws` samples, each once, with the number of times it was drawn."""
    rng = generator(seed)
    counts = Counter(random_block(problem.m, sketch.size, rng).start for _ in range(draws))
    for start, times in sorted(counts.items()):
        yield problem.select(slice(start, min(start + sketch.size, problem.m))), times


class Kaczmarz(Sketch):
    """Distinct random rows, chosen afresh each time. β = ℓ/m.

    Parameters
    ----------
    size
        ℓ, the number of rows in a sample.

    Examples
    --------
    >>> import numpy as np
    >>> from online_sqn import sketches, solve
    >>> A = np.random.default_rng(0).standard_normal((100, 3))
    >>> sketch = sketches.Kaczmarz(10)
    >>> solution = solve(A, A @ [1, 2, 3], sketch=sketch, max_iter=5, seed=0)
    >>> solution.x.round(3), solution.row_accesses
    (array([1., 2., 3.]), 50)
    """

    def __init__(self, size: int = 1) -> None:
        super().__init__(size)

    def _beta(self, m: int) -> float:
        return min(self.size, m) / m

    def _samples(self, problem: Problem, rng: np.random.Generator) -> Iterator[Sketched]:
        while True:
            rows = rng.choice(problem.m, min(self.size, problem.m), replace=False, shuffle=False)
            yield problem.select(np.sort(rows))


class OnePass(Sketch):
    """Each of the p blocks of rows once, in order. β = 1/p, as the mean over the pass.

    With SQN's default settings this ends on the exact solution.

    Parameters
    ----------
    size
        The number of rows in a block. The last block may be shorter.

    Examples
    --------
    >>> import numpy as np
    >>> from online_sqn import sketches, solve
    >>> A = np.random.default_rng(0).standard_normal((100, 3))
    >>> sketch = sketches.OnePass(30)
    >>> solution = solve(A, A @ [1, 2, 3], sketch=sketch)
    >>> solution.x.round(3), solution.row_accesses
    (array([1., 2., 3.]), 100)
    """

    def __init__(self, size: int = 2048) -> None:
        super().__init__(size)

    def _beta(self, m: int) -> float:
        return 1 / block_count(m, self.size)

    def _samples(self, problem: Problem, rng: np.random.Generator) -> Iterator[Sketched]:
        return map(problem.select, blocks(problem.m, self.size))

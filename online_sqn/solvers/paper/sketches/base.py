"""What every sketch offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from online_sqn.errors import OptionError
from online_sqn.solvers.paper.checks import as_count
from online_sqn.solvers.paper.problem import Problem, Sketched

Seed: TypeAlias = int | np.random.Generator | None


class Sketch(ABC):
    """The base of all sketches: a distribution of m × ℓ matrices W.

    A sketch holds no state, so one serves many problems.

    Parameters
    ----------
    size
        ℓ, the number of rows of each sample WᵀA.

    Examples
    --------
    A loop of your own over any sketch:

    >>> import numpy as np
    >>> from online_sqn import SQN, sketches
    >>> A, b, state = np.eye(4), np.arange(4), SQN(4)
    >>> for A_k, b_k, row_accesses in sketches.OnePass(2).samples(A, b):
    ...     state.update(A_k, b_k)
    >>> state.x.round(3)
    array([0., 1., 2., 3.])
    """

    def __init__(self, size: int) -> None:
        self.size = as_count("size", size)

    def beta(self, m: int) -> float:
        """The β of E[WWᵀ] = βI.

        Parameters
        ----------
        m
            The number of rows of A.
        """
        return self._beta(as_count("m", m))

    def samples(self, A: Any, b: Any, *, seed: Seed = None) -> Iterator[Sketched]:
        """Yield (WᵀA, Wᵀb, row accesses) for W₁, W₂, and so on.

        Parameters
        ----------
        A, b
            The problem, in any form that `solve` takes.
        seed
            A whole number or a NumPy generator.
        """
        return self._samples(Problem(A, b), generator(seed))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} size={self.size}>"

    @abstractmethod
    def _beta(self, m: int) -> float: ...

    @abstractmethod
    def _samples(self, problem: Problem, rng: np.random.Generator) -> Iterator[Sketched]: ...


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise OptionError(f"seed must be a whole number, 0 or more; got {seed!r}.") from error


def block_count(rows: int, size: int) -> int:
    return -(-rows // size)


def random_block(rows: int, size: int, rng: np.random.Generator) -> slice:
    """One of the consecutive blocks of range(rows). The last may be short, and is as likely."""
    start = size * int(rng.integers(block_count(rows, size)))
    return slice(start, min(start + size, rows))

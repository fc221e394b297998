"""The paper's two tests of convergence."""

from collections import deque
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from online_sqn.solvers.blas import Array

StopReason: TypeAlias = Literal["converged", "max_iter", "end_of_pass", "callback"]

WINDOW = 10
"""The moving average is over f_{k-s}, …, f_k, with the paper's s = 9."""


class Settled(NamedTuple):
    """Which tests hold. A run stops on both: f is noisy, and meets its own early by chance."""

    x: bool
    f: bool


class Convergence:
    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._values: deque[float] = deque(maxlen=WINDOW + 1)
        self._x: Array | None = None

    def check(self, x: Array, f: float) -> Settled:
        """Take in x_k and f_k. Nothing holds until there are two moving averages to compare."""
        previous, self._x = self._x, x
        self._values.append(f)
        if previous is None or len(self._values) <= WINDOW:
            return Settled(x=False, f=False)
        change, size = np.linalg.norm(previous - x, np.inf), np.linalg.norm(x, np.inf)
        values = list(self._values)
        before, now = sum(values[:-1]) / WINDOW, sum(values[1:]) / WINDOW
        return Settled(
            x=bool(change < np.sqrt(self._tol) * (1 + size)),
            f=abs(before - now) < self._tol * (1 + before),
        )

"""The paper's two tests of convergence."""

from collections import deque
from typing import Literal, TypeAlias

import numpy as np

from online_sqn.solvers.blas import Array

Reason: TypeAlias = Literal["max_iter", "x_change", "f_change", "end_of_pass", "callback"]

WINDOW = 10
"""The moving average is over f_{k-s}, …, f_k, with the paper's s = 9."""


class Convergence:
    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._values: deque[float] = deque(maxlen=WINDOW + 1)
        self._x: Array | None = None

    def check(self, x: Array, f: float) -> Reason | None:
        """Take in x_k and f_k, and name the test that they meet, if any."""
        previous, self._x = self._x, x
        self._values.append(f)
        # The test on x waits for the window too. Otherwise drawing the first block twice, which
        # leaves x where it is, would end the run at k = 2.
        if previous is None or len(self._values) <= WINDOW:
            return None
        if np.abs(previous - x).max() < np.sqrt(self._tol) * (1 + np.abs(x).max()):
            return "x_change"
        values = list(self._values)
        before, now = sum(values[:-1]) / WINDOW, sum(values[1:]) / WINDOW
        return "f_change" if abs(before - now) < self._tol * (1 + before) else None

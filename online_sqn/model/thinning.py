"""Which rows are offered to the sample of a model that needs it only for its profile.

Hashing every row would take much of a linear regression's time. So after the first rows, fewer and
fewer are candidates. They go by their number alone, so the sample does not depend on the batches.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from online_sqn.solvers.blas import Array

_ALL_UNTIL = 4096


def candidates(rows_before: int, rows: int) -> tuple[NDArray[np.intp], Array]:
    """Their indices among the new rows, and the share of rows that are candidates about each."""
    end = rows_before + rows
    early = np.arange(rows_before, min(end, _ALL_UNTIL))
    # Candidate k is row N·exp(k/N), which leaves N/row of the rows.
    steps = np.arange(max(_step_at(rows_before) - 1, 0), _step_at(end) + 2)
    late = np.unique((_ALL_UNTIL * np.exp(steps / _ALL_UNTIL)).astype(np.intp))
    numbers = np.concatenate([early, late[(late >= rows_before) & (late < end)]])
    return numbers - rows_before, _ALL_UNTIL / np.maximum(numbers, _ALL_UNTIL)


def _step_at(row: int) -> int:
    return int(_ALL_UNTIL * math.log(max(row / _ALL_UNTIL, 1)))

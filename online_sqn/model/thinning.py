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
_RUN = 16
"""Candidates come this many together, so that most batches have none and cost nothing."""


def candidates(rows_before: int, rows: int) -> tuple[NDArray[np.intp], Array] | None:
    """Their indices among the new rows, and the share of rows that are candidates about each."""
    end = rows_before + rows
    numbers = list(range(rows_before, min(end, _ALL_UNTIL)))
    run = max(int(_ALL_UNTIL / _RUN * math.log(max(rows_before / _ALL_UNTIL, 1))) - 1, 0)
    while (start := _start_of(run)) < end:
        numbers += range(max(start, rows_before), min(start + _RUN, end))
        run += 1
    if not numbers:
        return None
    chosen = np.array(numbers, np.intp)
    return chosen - rows_before, _ALL_UNTIL / np.maximum(chosen, _ALL_UNTIL)


def _start_of(run: int) -> int:
    """The runs grow further apart, so that about row n their share is `_ALL_UNTIL` / n."""
    return int(_ALL_UNTIL * math.exp(run * _RUN / _ALL_UNTIL))

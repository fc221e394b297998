"""The grid that a column's values lie on, as counts and most instruments' readings do."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from online_sqn.solvers.blas import Array

_FEWEST_VALUES = 10
"""Distinct ones. Fewer could lie on a grid by chance."""
_FINEST_STEP = 2.0**-20
"""As a share of the largest value. A finer grid could be that of float32."""
_MOST_DIVISIONS = 10
_TOLERANCE = 0.02
"""As a share of a step."""


def step_of(values: Array) -> float:
    """The spacing of a grid that holds all the values, or 0 if none is found."""
    distinct = np.unique(values)
    if len(distinct) < _FEWEST_VALUES:
        return 0.0
    gaps = np.diff(distinct)
    span = distinct[-1] - distinct[0]
    for divisions in range(1, _MOST_DIVISIONS + 1):
        rough = gaps.min() / divisions
        if rough < _FINEST_STEP * np.abs(distinct).max():
            break
        # The whole span gives the step more digits than the smallest gap does.
        step = float(span / np.rint(gaps / rough).sum())
        if not is_off_grid(distinct, distinct[0], step).any():
            return step
    return 0.0


def is_off_grid(values: Array, origin: float, step: float) -> NDArray[np.bool_]:
    steps = (values - origin) / step
    is_off: NDArray[np.bool_] = np.abs(steps - np.rint(steps)) > _TOLERANCE
    return is_off

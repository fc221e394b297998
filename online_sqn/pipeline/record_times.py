"""Cleaning record timestamps, so that a half-life in time can rely on them."""

from __future__ import annotations

import time

import numpy as np

from online_sqn.solvers.blas import Array

_CLOCK_SKEW_SECONDS = 3600


def believable(times: Array, clock: float) -> Array:
    """Replace the timestamps that are missing or in the future.

    One time far in the future would decay the weights of all other rows to nothing. A time a
    little ahead comes from a producer's fast clock, and becomes now. A time far ahead, or a missing
    one, becomes the partition's latest time so far. `clock` is the latest time before these rows,
    or 0 if there is none.
    """
    now = time.time()
    is_valid = times <= now + _CLOCK_SKEW_SECONDS
    start = clock
    if not clock and is_valid.any():
        start = times[is_valid][0]
    known = np.where(is_valid, np.minimum(times, now), start)
    latest_so_far = np.maximum.accumulate(np.maximum(known, clock)).clip(max=now)
    return np.where(is_valid, known, latest_so_far)

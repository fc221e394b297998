"""Record timestamps that are safe to forget by."""

from __future__ import annotations

import time

import numpy as np

from online_sqn.solvers.blas import Array

_CLOCK_SKEW_SECONDS = 3600


def believable(times: Array, clock: float) -> Array:
    """Times with none in the future, where one would age all other rows to nothing.

    A time a little ahead is a producer's fast clock, and reads as now. A time far ahead, or a
    missing one, reads as the partition's latest so far. That is `clock` before these, or 0.
    """
    now = time.time()
    valid = times <= now + _CLOCK_SKEW_SECONDS
    known = np.where(valid, np.minimum(times, now), clock or times[valid][:1].sum())
    return np.where(valid, known, np.maximum.accumulate(np.maximum(known, clock)).clip(max=now))

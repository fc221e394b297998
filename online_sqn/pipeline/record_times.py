"""Record timestamps that are safe to forget by."""

from __future__ import annotations

import time

import numpy as np

from online_sqn.solvers.blas import Array

_CLOCK_SKEW_SECONDS = 3600


def believable(times: Array, clock: float) -> Array:
    """Times with none in the future, where one would age all other rows to nothing.

    A time a little ahead is a producer's fast clock, and reads as now. A time far ahead, or a
    missing one, reads as that of the record before. `clock` is the partition's latest so far.
    """
    now = time.time()
    sound = times <= now + _CLOCK_SKEW_SECONDS
    known = np.minimum(times[sound], now)
    before = clock or (known[0] if len(known) else 0.0)
    return np.append(before, known)[np.cumsum(sound)]

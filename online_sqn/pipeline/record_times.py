"""Cleaning record timestamps, so that a half-life in time and a rewind can rely on them."""

from __future__ import annotations

import time

import numpy as np

from online_sqn.features.examples import Examples
from online_sqn.solvers.blas import Array
from online_sqn.sources.base import Chunk

_CLOCK_SKEW_SECONDS = 3600
_USUAL_SKEW_SECONDS = 300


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


def latest_time(chunk: Chunk, examples: Examples, before: float | None) -> float | None:
    """The latest record time of a learned row or label, after this chunk.

    One from next year counts as a few minutes from now, or no later version could be rewound to.
    """
    if chunk.times is None:
        return before
    times = chunk.times if chunk.label_delays is None else chunk.times + chunk.label_delays.clip(0)
    if examples.features.faults:
        times = times[examples.features.valid_rows()]
    latest = min(float(np.fmax.reduce(times, initial=0)), time.time() + _USUAL_SKEW_SECONDS)
    return max(latest, before or 0) or None

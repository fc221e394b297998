"""Which older versions are worth keeping: many of the last minutes, and few of the last days."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from itertools import accumulate, pairwise

_MINUTE = 60
_STEPS = (1, 10, _MINUTE, 600, 3_600, 86_400, 604_800)
"""Seconds between kept versions."""
_FEWEST_COARSE_STEPS = 7


def spread_over(seconds: float, now: float, created: Mapping[int, float]) -> list[int]:
    """The versions that were the newest at round times, going back that far from `now`.

    Those of the widest steps come first, since they are the last that should go for lack of room.
    Round times stay where they are, so every worker chooses the same versions, each time.
    """
    versions = sorted(created)
    # A worker's clock may be ahead, but no version is newer than those after it.
    times = list(accumulate((created[version] for version in reversed(versions)), min))[::-1]
    chosen = (max(bisect_right(times, moment) - 1, 0) for moment in _round_times(seconds, now))
    return [versions[at] for at in dict.fromkeys(chosen)] if versions else []


def _round_times(seconds: float, now: float) -> Iterator[float]:
    """For a week: each of 7 days, 24 hours, 6 tens of minutes and 10 minutes, newest first."""
    widest = max(seconds / _FEWEST_COARSE_STEPS, 1)
    finest = _MINUTE if widest >= _MINUTE else 1
    steps = [step for step in reversed(_STEPS) if finest <= step <= widest]
    for span, step in pairwise([seconds, *steps]):
        latest = now // step
        for back in range(math.ceil(span / step) + 1):
            yield (latest - back) * step

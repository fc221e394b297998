"""Keeping training from holding up a live stream."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from online_sqn.monitoring.progress import Progress

REST_FACTOR = 3
"""A worker reads for at least this many times as long as it has just trained."""
_HOPELESS_FACTOR = 20


class TrainingBudget:
    """Training takes at most a quarter of the time, and waits until the last one's lag is gone."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._seconds = 0.0
        self._ended = 0.0
        self._lag_before = 0
        self._lag_after_rest: int | None = None

    def allows(self, slack: int) -> bool:
        """`slack` is the rise in the lag that does not count."""
        if not self._seconds:
            return True
        rested = (time.monotonic() - self._ended) / self._seconds
        if rested < REST_FACTOR:
            return False
        lag = self._lag()
        if lag <= self._lag_before + slack:
            return True
        if self._lag_after_rest is None:
            self._lag_after_rest = lag
        # A worker that falls behind even without training should not stop learning for that.
        return rested >= _HOPELESS_FACTOR and lag > self._lag_after_rest

    @contextmanager
    def spending(self) -> Iterator[None]:
        self._lag_before = self._lag()
        self._lag_after_rest = None
        start = time.monotonic()
        try:
            yield
        finally:
            self._ended = time.monotonic()
            self._seconds = self._ended - start

    def _lag(self) -> int:
        return sum(self._progress.lag.values())

"""The time by which every label that a model has learned was known."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from online_sqn.features.history.pace import Pace

_WITNESSES = 3


class KnownTime:
    """A mistyped date far ahead counts only until the next rows show that it is one."""

    def __init__(self, earlier: int) -> None:
        self._certain = earlier
        self._latest: NDArray[np.int64] = np.empty((0, 2), np.int64)
        self._pace = Pace()

    @property
    def value(self) -> int:
        return int(self._latest[:, 1].max(initial=self._certain))

    def add(self, moments: NDArray[np.int64]) -> None:
        """As `Examples` has them."""
        self._pace = self._pace.after(moments[:, 0])
        joined = np.concatenate([self._latest, moments])
        self._latest = joined[-_WITNESSES:]
        if len(joined) <= _WITNESSES:
            return
        times, known = joined[:-_WITNESSES].T
        following = np.median(sliding_window_view(joined[1:, 0], _WITNESSES), axis=1)
        is_stray = times - following > self._pace.stray_gap
        self._certain = int(known[~is_stray].max(initial=self._certain))

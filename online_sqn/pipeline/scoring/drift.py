"""Noticing that the error has risen.

This is ADWIN (Bifet and Gavaldà, 2007) on the means of blocks of rows. River has it too, but takes
longer to import than a small file takes to learn, and needs one Python call for each value.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from online_sqn.solvers.blas import Array

_BLOCK_ROWS = 128
_WINDOW_BLOCKS = 1024
_BLOCKS_PER_TEST = 256
_FEWEST_BLOCKS = 5
_FALSE_ALARM_RATE = 0.002
# The bound allows for values that are a whole unit apart. Means stay this much closer.
_SPREAD = _BLOCK_ROWS**-0.5


class DriftDetector:
    """Keeps a window of recent errors, and drops its older part when the two parts differ."""

    def __init__(self) -> None:
        self._window: Array = np.empty(0)
        self._remainder: Array = np.empty(0)

    def alarms(self, errors: Array) -> int:
        """Take each row's error, on a scale of about 0 to 1. Returns the rises that were found."""
        if len(self._remainder):
            errors = np.concatenate([self._remainder, errors])
        whole = len(errors) - len(errors) % _BLOCK_ROWS
        self._remainder = errors[whole:].copy()
        means = errors[:whole].reshape(-1, _BLOCK_ROWS).sum(axis=1) / _BLOCK_ROWS
        alarms = 0
        for start in range(0, len(means), _BLOCKS_PER_TEST):
            new = means[start : start + _BLOCKS_PER_TEST]
            self._window = np.concatenate([self._window, new[np.isfinite(new)]])[-_WINDOW_BLOCKS:]
            rose = False
            while cut := _change_point(self._window):
                # A model that is still improving also changes its error. That is no alarm.
                rose |= bool(self._window[cut:].mean() > self._window[:cut].mean())
                self._window = self._window[cut:]
            alarms += rose
        return alarms


def _change_point(window: Array) -> int:
    """Where the means before and after differ most, if that is more than chance. Otherwise 0."""
    size = len(window)
    if size < 2 * _FEWEST_BLOCKS:
        return 0
    to_gaps, to_deviations, reach = _split_terms(size)
    centred = window - window.sum() / size
    sums = np.abs(centred.cumsum()[_FEWEST_BLOCKS - 1 : -_FEWEST_BLOCKS])
    variance = np.square(centred).sum() / size
    if not (sums * to_gaps > np.sqrt(2 * variance * reach) + 2 / 3 * _SPREAD * reach).any():
        return 0
    return _FEWEST_BLOCKS + int((sums * to_deviations).argmax())


@lru_cache(maxsize=1)
def _split_terms(size: int) -> tuple[Array, Array, Array]:
    """What depends only on where a window is split. Most of the time the window is full."""
    before = np.arange(_FEWEST_BLOCKS, size - _FEWEST_BLOCKS + 1.0)
    to_gaps = size / (before * before[::-1])
    inverse = 1 / (before - (_FEWEST_BLOCKS - 1))
    reach = (inverse + inverse[::-1]) * math.log(2 * math.log(size) / _FALSE_ALARM_RATE)
    return to_gaps, np.sqrt(to_gaps), reach

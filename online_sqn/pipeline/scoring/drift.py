"""Noticing that the error has risen.

This is ADWIN (Bifet and Gavaldà, 2007) on the means of blocks of rows. River has it too, but takes
longer to import than a small file takes to learn, and needs one Python call for each value.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from online_sqn.solvers.blas import Array

_BLOCK_ROWS = 128
_WINDOW_BLOCKS = 1024
_BLOCKS_PER_TEST = 256
_FEWEST_BLOCKS = 5
_FALSE_ALARM_RATE = 0.002
# ADWIN's bound is for values that range over a whole unit. Block means vary this much less.
_SPREAD = _BLOCK_ROWS**-0.5


class DriftDetector:
    """Raises an alarm when the mean error rises.

    It keeps a window of recent errors, and drops the older part when the two parts differ.
    """

    def __init__(self) -> None:
        self._window: Array = np.empty(0)
        """The mean error of each recent block."""
        self._remainder: Array = np.empty(0)
        """The errors of the rows that do not fill a block yet."""

    def alarms(self, errors: Array) -> int:
        """Take each row's error, on a scale of about 0 to 1. Returns how many rises were found."""
        means = self._block_means(errors)
        alarms = 0
        for start in range(0, len(means), _BLOCKS_PER_TEST):
            new = means[start : start + _BLOCKS_PER_TEST]
            extended = np.concatenate([self._window, new[np.isfinite(new)]])
            self._window = extended[-_WINDOW_BLOCKS:]
            if self._cut_window():
                alarms += 1
        return alarms

    def _block_means(self, errors: Array) -> Array:
        """The means of the blocks that these errors complete. The rest wait for the next call."""
        if len(self._remainder):
            errors = np.concatenate([self._remainder, errors])
        whole = len(errors) - len(errors) % _BLOCK_ROWS
        self._remainder = errors[whole:].copy()
        blocks = errors[:whole].reshape(-1, _BLOCK_ROWS)
        means: Array = blocks.sum(axis=1) / _BLOCK_ROWS
        return means

    def _cut_window(self) -> bool:
        """Drop the blocks before each change point. Returns whether the error rose at any."""
        has_risen = False
        while True:
            cut = _change_point(self._window)
            if cut is None:
                return has_risen
            older = self._window[:cut]
            newer = self._window[cut:]
            # A model that is still improving also changes its error. That is no alarm.
            if newer.mean() > older.mean():
                has_risen = True
            self._window = newer


class _SplitTerms(NamedTuple):
    """The terms of ADWIN's test that depend only on where the window is split, for each split."""

    to_gaps: Array
    """Turns the centred sum of the older part into the gap between the two parts' means."""
    to_deviations: Array
    """Turns that sum into a multiple of the gap's z-score."""
    confidence: Array
    """The paper's ln(2 / δ′) / m, where m grows with the sizes of both parts."""


def _change_point(window: Array) -> int | None:
    """Where the means before and after differ most, or None if chance explains every gap."""
    size = len(window)
    if size < 2 * _FEWEST_BLOCKS:
        return None
    terms = _split_terms(size)
    centred = window - window.sum() / size
    older_sums = np.abs(centred.cumsum()[_FEWEST_BLOCKS - 1 : -_FEWEST_BLOCKS])
    gaps = older_sums * terms.to_gaps
    variance = np.square(centred).sum() / size
    # The paper's ε_cut.
    bounds = np.sqrt(2 * variance * terms.confidence) + 2 / 3 * _SPREAD * terms.confidence
    if not (gaps > bounds).any():
        return None
    clearest = int((older_sums * terms.to_deviations).argmax())
    return _FEWEST_BLOCKS + clearest


# One entry is enough, since most of the time the window is full.
@lru_cache(maxsize=1)
def _split_terms(size: int) -> _SplitTerms:
    older_sizes = np.arange(_FEWEST_BLOCKS, size - _FEWEST_BLOCKS + 1.0)
    newer_sizes = older_sizes[::-1]
    to_gaps = size / (older_sizes * newer_sizes)
    older_inverse = 1 / (older_sizes - (_FEWEST_BLOCKS - 1))
    newer_inverse = older_inverse[::-1]
    log_term = math.log(2 * math.log(size) / _FALSE_ALARM_RATE)
    confidence = (older_inverse + newer_inverse) * log_term
    return _SplitTerms(to_gaps, np.sqrt(to_gaps), confidence)

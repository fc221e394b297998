"""Warning of a count that is mostly 0, which has so few values that it passes for classes."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.inference import look_continuous
from online_sqn.features.examples import Examples
from online_sqn.sources.base import Chunk

log = logging.getLogger(__name__)

_FEWEST_VALUES = 3
"""Only 0 and 1 are ordinary classes, however rare the 1 is."""
_FEWEST_ROWS = 20


class CountsAsClasses:
    """Watches the labels of a run that has inferred a classification, and warns at most once.

    The warm-up alone cannot tell, since a server's may hold a single label.
    """

    def __init__(self, target: str, *, endless: bool) -> None:
        self._target = target
        self._endless = endless
        self._weights: defaultdict[Hashable, float] = defaultdict(float)
        self._rows = 0
        self._is_settled = False

    def observe(self, chunk: Chunk, learned: Examples) -> None:
        if self._is_settled or not len(learned):
            return
        weights = np.bincount(learned.targets, learned.weights)
        for at in np.flatnonzero(weights).tolist():
            self._weights[learned.labels[at]] += weights[at]
        self._rows += int(np.count_nonzero(learned.weights))
        is_declared = self._target in chunk.batch.categorical
        # A target with many values gets another warning.
        is_continuous = look_continuous(self._weights)
        self._is_settled = is_declared or is_continuous or not all(map(_is_count, self._weights))
        # A file is judged at its end, since it may be sorted by its classes.
        if self._endless:
            self.warn_if_due()

    def warn_if_due(self) -> None:
        if self._is_settled or self._rows < _FEWEST_ROWS or len(self._weights) < _FEWEST_VALUES:
            return
        share = self._weights.get(0, 0) / sum(self._weights.values())
        # Two standard errors, so that the first rows of balanced classes do not pass by chance.
        if share <= 0.5 + 1 / math.sqrt(self._rows):
            return
        self._is_settled = True
        log.warning(
            'The target "%s" looks like a count that is 0 in %.0f%% of rows. It is learned as '
            "classes, so most predictions will be 0. If it is a count, start a new store with "
            "--task regression.",
            clip(self._target),
            100 * share,
        )


def _is_count(label: Hashable) -> bool:
    return type(label) is int and label >= 0

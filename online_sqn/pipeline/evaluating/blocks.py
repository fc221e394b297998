"""Sums over blocks of consecutive rows, and the 95% interval that those give.

Rows that are near each other in time tend to have similar errors, so an interval that takes rows
to be independent is too narrow. Long blocks are much closer to independent than their rows are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from online_sqn.solvers.blas import Array

LEVEL = 0.95
FEWEST_ROWS = 30
"""Fewer get no interval, and are too few to judge a segment by."""
_MOST_BLOCKS = 40


class Difference(NamedTuple):
    """The first model's measure minus the second's. It has no bounds if the rows are too few."""

    difference: float
    lower: float | None = None
    upper: float | None = None


class BlockSums:
    """Sums columns over at most 40 blocks, which double in length as rows come.

    The blocks depend only on the number of rows, and not on where batches were cut.
    """

    def __init__(self, columns: int) -> None:
        self.rows = 0
        self._length = 1
        self._sums = np.zeros((_MOST_BLOCKS, columns))

    @property
    def sums(self) -> Array:
        """Blocks × columns. The last block may be short."""
        blocks = -(-self.rows // self._length)
        return self._sums[:blocks]

    def add(self, values: Array) -> None:
        """Add rows × columns."""
        start = self.rows
        self.rows += len(values)
        while self.rows > _MOST_BLOCKS * self._length:
            pairs = self._sums[0::2] + self._sums[1::2]
            self._sums = np.vstack([pairs, np.zeros_like(pairs)])
            self._length *= 2
        blocks = np.arange(start, self.rows) // self._length
        for at, column in enumerate(values.T):
            self._sums[:, at] += np.bincount(blocks, column, _MOST_BLOCKS)


def with_interval(difference: float, without_each: Array, weights: Array) -> Difference:
    """The jackknife's interval, from the difference that is left without each block.

    `weights` are those of the blocks. For a mean over equal blocks, this is the method of batch
    means. A few heavy blocks count as few, through Kish's effective sample size.
    """
    blocks = len(weights)
    shares = weights / weights.sum()
    degrees_of_freedom = 1 / np.square(shares).sum() - 1
    if degrees_of_freedom < 1:
        return Difference(difference)
    standard_error = np.sqrt((blocks - 1) * without_each.var())
    reach = float(stdtrit(degrees_of_freedom, (1 + LEVEL) / 2) * standard_error)
    return Difference(difference, difference - reach, difference + reach)


def without_each_block(sums: Array) -> Array:
    """For each block, the sum of all others. To subtract it would lose those beside a huge one."""
    return np.array([np.delete(sums, at, axis=0).sum(axis=0) for at in range(len(sums))])

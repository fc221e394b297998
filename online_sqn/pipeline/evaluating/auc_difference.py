"""An interval for the difference of two ROC AUCs: DeLong's method, with weights and blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.pipeline.evaluating.blocks import FEWEST_ROWS, BlockSums, Difference, with_interval
from online_sqn.pipeline.evaluating.candidate import Candidate
from online_sqn.pipeline.evaluating.scored import Scored
from online_sqn.solvers.blas import Array

MOST_ROWS = 2**19
"""It needs each row's rank under both models, so the rows are kept. More get no interval."""


class _Ranked(NamedTuple):
    """Rows as one model ranks them."""

    scores: Array
    is_positive: NDArray[np.bool_]
    weights: Array


class AucDifference:
    def __init__(self, positives: Sequence[int]) -> None:
        """`positives` has the index of each model's positive class."""
        self._positives = positives
        self._rows = 0
        self._batches: tuple[list[_Ranked], list[_Ranked]] = ([], [])

    @classmethod
    def of(cls, candidates: Sequence[Candidate]) -> AucDifference | None:
        """None unless there are two models, whose ROC AUCs are about the same classes."""
        if len(candidates) != 2 or not candidates[0].decides_as(candidates[1]):
            return None
        return cls([each.positive for each in candidates if each.positive is not None])

    def add(self, scored: Sequence[Scored]) -> None:
        self._rows += len(scored[0].truth)
        if self._rows > MOST_ROWS:
            self._batches = ([], [])
            return
        for batches, own, positive in zip(self._batches, scored, self._positives, strict=True):
            scores = own.predictions.probabilities[:, positive].copy()
            batches.append(_Ranked(scores, own.truth == positive, own.weights))

    def around(self, difference: float) -> Difference:
        """The difference of the two AUCs, with an interval if these rows can give one."""
        if self._rows > MOST_ROWS:
            return Difference(difference)
        first, second = map(_stacked, self._batches)
        if min(_rows_of_rarer_class(first), _rows_of_rarer_class(second)) < FEWEST_ROWS:
            return Difference(difference)
        influences = _influences(first) - _influences(second)
        if not influences.any():
            return Difference(difference)
        blocks = BlockSums(2)
        blocks.add(np.column_stack([influences, _shares_of_class(first)]))
        of_blocks, shares = blocks.sums.T
        # To first order, this is what leaving out a block would do.
        without_each = difference - of_blocks * len(of_blocks) / (len(of_blocks) - 1)
        return with_interval(difference, without_each, shares)


def _stacked(batches: Sequence[_Ranked]) -> _Ranked:
    return _Ranked(*(np.concatenate(parts) for parts in zip(*batches, strict=True)))


def _rows_of_rarer_class(rows: _Ranked) -> int:
    return int(np.bincount(rows.is_positive, minlength=2).min())


def _shares_of_class(rows: _Ranked) -> Array:
    """Each row's share of its own class's weight."""
    totals = np.bincount(rows.is_positive, rows.weights)
    shares: Array = rows.weights / totals.take(rows.is_positive)
    return shares


def _influences(rows: _Ranked) -> Array:
    """How far each row moves the AUC. They sum to 0."""
    shares = _shares_of_class(rows)
    _, ranks = np.unique(rows.scores, return_inverse=True)
    positives = np.bincount(ranks, shares * rows.is_positive)
    negatives = np.bincount(ranks, shares * ~rows.is_positive)
    # A row's placement is the share of the other class that it is ranked rightly against.
    negatives_below = np.cumsum(negatives) - negatives / 2
    positives_above = 1 - np.cumsum(positives) + positives / 2
    placements = np.where(rows.is_positive, negatives_below[ranks], positives_above[ranks])
    auc = (positives * negatives_below).sum()
    influences: Array = shares * (placements - auc)
    return influences

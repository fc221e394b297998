"""Telling the labels that a rank-1 update must not take at face value."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.row_by_row.rows import Row, sparse_rows
from online_sqn.model.sums import Sums
from online_sqn.model.wild_labels import count_outside


class LabelWatch:
    """For a regression, from sums that have every row so far. It is spent once one stands out."""

    def __init__(self, spec: Spec, sums: Sums) -> None:
        self._fence = spec.fence
        self._inputs = sums.inputs
        self._next_wild_row = sums.wild.next_row
        self.non_negative = sums.are_non_negative(spec)
        low, high = (-math.inf, math.inf) if spec.fence is None else spec.fence.usual
        self._low = max(low, 0) if self.non_negative else low
        self._high = high

    @classmethod
    def of(cls, spec: Spec, sums: Sums) -> LabelWatch | None:
        """None if no label can stand out."""
        is_needed = spec.fence is not None or sums.are_non_negative(spec)
        return cls(spec, sums) if is_needed else None

    def stands_out(self, row: Row, target: float, rows_before: int) -> bool:
        """Whether the label is wild, or the first to be negative."""
        if self._low <= target <= self._high:
            return False
        return (self.non_negative and target < 0) or self.is_wild(row, target, rows_before)

    def is_wild(self, row: Row, target: float, rows_before: int) -> bool:
        if self._fence is None or rows_before < self._next_wild_row:
            return False
        if self._low <= target <= self._high:
            return False
        one = EncodedRows(np.array([row], float), np.array([[target]]), np.ones(1))
        one = replace(one, sparse=sparse_rows([row]))
        return count_outside(self._fence, self._inputs, one) > 0

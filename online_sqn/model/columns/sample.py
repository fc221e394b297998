"""The sample that the sums hold, read by column."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.inputs.item import Input
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array


class SampleColumns:
    def __init__(self, sums: Sums) -> None:
        self.rows = sums.sample.rows
        self._sums = sums
        self._inputs = sums.inputs

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def shares(self) -> Array:
        """The share of all weight that each row stands for. A rare class has more rows for it."""
        weights = self.rows.weights.clip(1e-300)
        if self._sums.classes:
            classes = self.rows.targets.argmax(axis=1)
            within_class = weights / np.bincount(classes, weights)[classes]
            weights = within_class * self._sums.target_means().clip(1e-12)[classes]
        shares: Array = weights / weights.sum()
        return shares

    def numbers(self, feature: str) -> Array:
        """With NaN for a gap, and for a text in a mixed column."""
        numbers = self.rows.encoded[:, self._inputs.numbers[feature]].astype(np.float64)
        if self._inputs.has_values(feature):
            numbers[self.values(feature)[1] >= 0] = np.nan
        return numbers

    def gaps(self, feature: str) -> NDArray[np.bool_]:
        at = self._inputs.find(Input(feature, "missing"))
        return np.zeros(len(self), bool) if at is None else self.rows.encoded[:, at] != 0

    def values(self, feature: str) -> tuple[list[str], NDArray[np.intp]]:
        """Category values or words, and the index of each row's. That is -1 where it has none."""
        names = []
        codes = np.full(len(self), -1)
        dense = self._dense_values.get(feature)
        if dense:
            names = [self._inputs.items[at].value for at in dense]
            rows, columns = np.nonzero(self.rows.encoded[:, dense])
            codes[rows] = columns
        terms = self.rows.sparse
        own = self._sparse_values.get(feature)
        if terms is not None and own:
            cells = terms.matrix[:, own].tocoo()
            codes[cells.row] = len(names) + cells.col
            names += [terms.terms[at].value for at in own]
        return names, codes

    @cached_property
    def _dense_values(self) -> dict[str, list[int]]:
        return _values_by_column(self._inputs.items)

    @cached_property
    def _sparse_values(self) -> dict[str, list[int]]:
        return _values_by_column(() if self.rows.sparse is None else self.rows.sparse.terms)


def _values_by_column(items: tuple[Input, ...]) -> dict[str, list[int]]:
    indices = defaultdict(list)
    for at, item in enumerate(items):
        if item.role in ("category", "word"):
            indices[item.column].append(at)
    return indices

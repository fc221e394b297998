"""The cells of waiting records, kept as columns and taken out by record number."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch, concatenate
from online_sqn.pipeline.join.shard.timestamps import Integers

_SEGMENT_CELLS = 2**22
"""Segments are not merged past this many cells."""


@dataclass
class _Segment:
    """A batch of waiting records. One that leaves is only marked, until the batch is compacted."""

    numbers: Integers
    """The records' numbers, in ascending order."""
    batch: Batch
    is_live: NDArray[np.bool_]
    live: int
    """How many records have not left."""
    size: int
    """In bytes."""

    @classmethod
    def of(cls, numbers: Integers, batch: Batch) -> _Segment:
        is_live = np.ones(len(numbers), bool)
        size = batch.nbytes + numbers.nbytes + is_live.nbytes
        return cls(numbers, batch, is_live, len(numbers), size)

    def compacted(self) -> _Segment:
        """Without the records that have left."""
        if self.live == len(self.numbers):
            return self
        kept = np.flatnonzero(self.is_live)
        return _Segment.of(self.numbers[kept], self.batch.take(kept))


class WaitingCells:
    """Holds the cells of records that wait, by their numbers in the `Window`.

    They are kept in segments. Neighbours of similar size are merged, so a batch of labels has few
    segments to visit.
    """

    def __init__(self) -> None:
        self._segments: list[_Segment] = []

    @property
    def size(self) -> int:
        return sum(segment.size for segment in self._segments)

    def add(self, numbers: Integers, batch: Batch) -> None:
        """Keep these records. Their numbers must ascend, and be higher than any added before."""
        self._segments.append(_Segment.of(numbers, batch))

    def look(self, numbers: Integers) -> Batch:
        """The cells of these records, in the order asked for."""
        order = np.argsort(numbers)
        found = self._find(numbers[order])
        batch = concatenate([segment.batch.take(rows) for segment, rows in found])
        assert len(batch) == len(numbers)
        was_sorted = (np.diff(order) > 0).all()
        return batch if was_sorted else batch.take(np.argsort(order))

    def discard(self, numbers: Integers) -> None:
        for segment, rows in self._find(np.sort(numbers)):
            segment.is_live[rows] = False
            segment.live -= len(rows)

    def take(self, numbers: Integers) -> Batch:
        """Remove these records and return their cells, in the order asked for."""
        batch = self.look(numbers)
        self.discard(numbers)
        return batch

    def tidy(self) -> None:
        """Free the memory of records that have left, and merge small segments."""
        tidied: list[_Segment] = []
        for segment in self._segments:
            if not segment.live:
                continue
            is_mostly_gone = 2 * segment.live < len(segment.numbers)
            if is_mostly_gone:
                segment = segment.compacted()
            while tidied and _worth_merging(tidied[-1], segment):
                segment = _merged(tidied.pop(), segment)
            tidied.append(segment)
        self._segments = tidied

    def _find(self, numbers: Integers) -> list[tuple[_Segment, NDArray[np.intp]]]:
        """The segments that hold these records, each with their rows. The numbers must ascend."""
        if not len(numbers):
            return []
        first_numbers = [segment.numbers[0] for segment in self._segments]
        cuts = np.searchsorted(numbers, first_numbers)
        found = []
        for segment, own in zip(self._segments, np.split(numbers, cuts[1:]), strict=True):
            if len(own):
                found.append((segment, np.searchsorted(segment.numbers, own)))
        return found


def _worth_merging(older: _Segment, newer: _Segment) -> bool:
    if older.live > 2 * newer.live:
        return False
    columns = len({*older.batch.columns, *newer.batch.columns})
    return (older.live + newer.live) * columns <= _SEGMENT_CELLS


def _merged(older: _Segment, newer: _Segment) -> _Segment:
    older = older.compacted()
    newer = newer.compacted()
    numbers = np.concatenate([older.numbers, newer.numbers])
    return _Segment.of(numbers, concatenate([older.batch, newer.batch]))

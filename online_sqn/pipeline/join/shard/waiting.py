"""The cells of waiting records, kept as columns and taken out by record number."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch, concatenate
from online_sqn.pipeline.join.shard.columns import size_of
from online_sqn.pipeline.join.shard.inputs import Integers

_SEGMENT_CELLS = 2**22


@dataclass
class _Segment:
    numbers: Integers
    """In ascending order."""
    batch: Batch
    is_live: NDArray[np.bool_]
    live: int
    size: int

    @classmethod
    def of(cls, numbers: Integers, batch: Batch) -> _Segment:
        size = size_of(batch) + numbers.nbytes + len(numbers)
        return cls(numbers, batch, np.ones(len(numbers), bool), len(numbers), size)

    def compacted(self) -> _Segment:
        if self.live == len(self.numbers):
            return self
        kept = np.flatnonzero(self.is_live)
        return _Segment.of(self.numbers[kept], self.batch.take(kept))


class WaitingCells:
    """Neighbours of like size are merged, so a batch of labels has few segments to visit."""

    def __init__(self) -> None:
        self._segments: list[_Segment] = []

    @property
    def size(self) -> int:
        return sum(segment.size for segment in self._segments)

    def add(self, numbers: Integers, batch: Batch) -> None:
        """The numbers ascend, and are higher than any added before."""
        self._segments.append(_Segment.of(numbers, batch))

    def look(self, numbers: Integers) -> Batch:
        """The cells of these records, in the order asked for."""
        order = np.argsort(numbers)
        batch = concatenate([each.batch.take(rows) for each, rows in self._find(numbers[order])])
        assert len(batch) == len(numbers)
        return batch if (np.diff(order) > 0).all() else batch.take(np.argsort(order))

    def discard(self, numbers: Integers) -> None:
        for segment, rows in self._find(np.sort(numbers)):
            segment.is_live[rows] = False
            segment.live -= len(rows)

    def take(self, numbers: Integers) -> Batch:
        batch = self.look(numbers)
        self.discard(numbers)
        return batch

    def tidy(self) -> None:
        tidied: list[_Segment] = []
        for segment in self._segments:
            if not segment.live:
                continue
            tidied.append(
                segment.compacted() if 2 * segment.live < len(segment.numbers) else segment
            )
            while len(tidied) > 1 and _worth_merging(*tidied[-2:]):
                older, newer = (each.compacted() for each in tidied[-2:])
                numbers = np.concatenate([older.numbers, newer.numbers])
                tidied[-2:] = [_Segment.of(numbers, concatenate([older.batch, newer.batch]))]
        self._segments = tidied

    def _find(self, numbers: Integers) -> list[tuple[_Segment, NDArray[np.intp]]]:
        """The numbers must ascend."""
        if not len(numbers):
            return []
        cuts = np.searchsorted(numbers, [segment.numbers[0] for segment in self._segments])
        parts = zip(self._segments, np.split(numbers, cuts[1:]), strict=True)
        return [(each, np.searchsorted(each.numbers, own)) for each, own in parts if len(own)]


def _worth_merging(older: _Segment, newer: _Segment) -> bool:
    if older.live > 2 * newer.live:
        return False
    columns = len({*older.batch.columns, *newer.batch.columns})
    return (older.live + newer.live) * columns <= _SEGMENT_CELLS

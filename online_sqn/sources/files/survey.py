"""A sample from all over a table, which depends on nothing but the rows' numbers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch, concatenate
from online_sqn.errors import OnlineSQNError
from online_sqn.features.hashing import mix
from online_sqn.solvers.blas import Array

SCANNED_CELLS = 2**28
"""Of a larger table only the start of each file is read, so that learning can begin."""
SAMPLE_CELLS = 2**26


def survey(batches: Iterator[Batch], rows: int) -> Batch | None:
    """The valid rows whose numbers have the smallest hashes, in order. None if there are none."""
    return survey_files([(1, batches)], rows)


def survey_files(files: Sequence[tuple[int, Iterator[Batch]]], rows: int) -> Batch | None:
    """The same of several files, each given with its size."""
    sample, total = _Reservoir(rows), sum(size for size, _ in files)
    # A fault in a file is for the real reading to report, after it has learned the rows before.
    with suppress(OnlineSQNError):
        for size, batches in files:
            room = SCANNED_CELLS * size / max(total, 1)
            for batch in batches:
                sample.add(batch)
                room -= len(batch) * len(batch.dense_columns)
                room -= 0 if batch.sparse is None else batch.sparse.matrix.nnz
                if room < 0 and sample.seen > rows:
                    break
    return sample.batch()


class _Reservoir:
    def __init__(self, rows: int) -> None:
        self.seen = 0
        self._rows = rows
        self._columns: set[str] = set()
        self._pieces: list[tuple[Batch, Array]] = []
        """Rows that may be in the sample, and their hashes."""
        self._count = 0
        self._threshold = 1.0

    def add(self, batch: Batch) -> None:
        valid = batch.valid_rows()
        hashes = mix((self.seen + valid).astype(np.uint64))
        self.seen += len(batch)
        if not (entering := hashes <= self._threshold).any():
            return
        if len(columns := self._columns.union(batch.dense_columns)) > limits.COLUMNS:
            return
        self._columns = columns
        self._rows = min(self._rows, SAMPLE_CELLS // max(len(columns), 1))
        is_whole = entering.sum() == len(batch)
        self._pieces.append((batch if is_whole else batch.take(valid[entering]), hashes[entering]))
        self._count += int(entering.sum())
        if self._count > 1.5 * self._rows:
            self._thin()

    def batch(self) -> Batch | None:
        self._thin()
        return concatenate([batch for batch, _ in self._pieces]) if self._pieces else None

    def _thin(self) -> None:
        if self._count <= self._rows:
            return
        every = np.concatenate([hashes for _, hashes in self._pieces])
        self._threshold = np.partition(every, self._rows - 1)[self._rows - 1]
        pieces, self._pieces, self._count = self._pieces[::-1], [], self._rows
        while pieces:
            batch, hashes = pieces.pop()
            if len(kept := np.flatnonzero(hashes <= self._threshold)):
                self._pieces.append((batch.take(kept), hashes[kept]))

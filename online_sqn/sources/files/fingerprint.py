"""Knowing a file by its rows, so that a copy, a longer file or another encoding is recognised.

Stored cursors hold these digests, so how they are computed is part of the store's format.
"""

from __future__ import annotations

import zlib
from functools import lru_cache
from typing import TypeAlias

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn.batch import Batch, SparseColumns
from online_sqn.features.hashing import hash_rows, scramble, stable_hash

Hashes: TypeAlias = NDArray[np.uint64]

EDGE_ROWS = 16
_BLOCK_CELLS = 2**16


class Mark(msgspec.Struct, frozen=True):
    """Digests of a file's first n rows. As JSON, it is the mark of that file's cursor."""

    name: str
    whole: int
    but_last: int
    head: int
    """Of the first EDGE_ROWS of them."""
    tail: int
    """Of the last EDGE_ROWS of them, wherever in a file they stand."""
    earlier: tuple[tuple[int, int], ...]
    """n and `whole` where earlier runs ended, by which a shorter version is known."""

    @classmethod
    def parse(cls, text: str) -> Mark | None:
        """None for the mark of another kind of source."""
        return msgspec.json.decode(text, type=cls) if text.startswith("{") else None

    def __str__(self) -> str:
        return msgspec.json.encode(self).decode()


class Fingerprint:
    """Running digests, which do not depend on where batches are cut."""

    def __init__(self) -> None:
        self.rows = 0
        self.head = 0
        self._last: Hashes = np.zeros(EDGE_ROWS, np.uint64)
        self.wholes: Hashes = np.zeros(1, np.uint64)
        """Before the latest batch, and after each of its rows."""
        self.tails: Hashes = np.zeros(1, np.uint64)
        """After each row of the latest batch."""

    def advance(self, batch: Batch) -> None:
        hashes = row_hashes(batch)
        numbers = np.arange(self.rows, self.rows + len(batch), dtype=np.uint64)
        numbered = scramble(np.add(hashes, numbers, dtype=np.uint64))
        self.wholes = np.cumsum(np.concatenate([self.wholes[-1:], numbered]))
        recent = np.concatenate([self._last, hashes])
        running = np.cumsum(recent)
        self.tails, self._last = running[EDGE_ROWS:] - running[:-EDGE_ROWS], recent[-EDGE_ROWS:]
        if self.rows < EDGE_ROWS:
            self.head = int(self.wholes[min(EDGE_ROWS - self.rows, len(batch))])
        self.rows += len(batch)

    def mark(self, name: str, earlier: tuple[tuple[int, int], ...]) -> Mark:
        but_last, whole = self.wholes[-2:].tolist()
        return Mark(name, whole, but_last, self.head, int(self.tails[-1]), earlier)


def row_hashes(batch: Batch) -> Hashes:
    """A zero, a missing cell and an absent one all add nothing."""
    hashes = np.zeros(len(batch), np.uint64)
    step = _BLOCK_CELLS // (len(batch.names) + 1) + 1
    for start in range(0, len(batch), step):
        rows = slice(start, start + step)
        hashes[rows] = hash_rows(batch.numbers[rows], _column_hashes(batch.names))
    for texts, own in zip(batch.texts.values(), _column_hashes((*batch.texts,)), strict=True):
        coded = texts.dictionary_encode()
        checksums = [*map(zlib.crc32, coded.dictionary.cast(pa.binary()).to_pylist()), 0]
        hashes += np.array(checksums, np.uint64)[coded.indices.fill_null(-1).to_numpy()] * own
    if batch.sparse is not None:
        hashes += _sparse_hashes(batch.sparse)
    hashes[list(batch.faults)] = 0
    return scramble(hashes + np.uint64(1))


def _sparse_hashes(sparse: SparseColumns) -> Hashes:
    """The same as if the columns were dense."""
    cells = hash_rows(sparse.matrix.data[:, None], np.ones(1, np.uint64))
    cells *= _column_hashes(sparse.names)[sparse.matrix.indices]
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(cells)])
    return np.diff(running[sparse.matrix.indptr])


@lru_cache(maxsize=8)
def _column_hashes(names: tuple[str, ...]) -> Hashes:
    return np.array([stable_hash(name) | 1 for name in names], np.uint64)

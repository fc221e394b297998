"""Sorting any number of two-class scores in bounded memory, by an external merge sort."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.errors import OnlineSQNError
from online_sqn.solvers.blas import Array

ROWS_IN_MEMORY = 2**19

# The key is the negated score, so that ascending order puts the highest score first.
_COUNTS = np.dtype([("key", "f8"), ("positives", "f8"), ("negatives", "f8")])


class SortingSpace:
    """The memory and the temporary file that any number of `SortedScores` share.

    Past `ROWS_IN_MEMORY` rows in all, each moves its own to the file. `close` removes that.
    """

    def __init__(self) -> None:
        self.users: list[SortedScores] = []
        self._rows_in_memory = 0
        self._file: IO[bytes] | None = None
        self._entries = 0

    def count(self, rows: int) -> None:
        """Note that a user holds these rows too, and make room if that is due."""
        self._rows_in_memory += rows
        if self._rows_in_memory >= ROWS_IN_MEMORY:
            self._rows_in_memory = 0
            for user in self.users:
                user.spill()

    def write(self, run: NDArray[Any]) -> range:
        """Append entries to the file, and return their place in it."""
        start = self._entries
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
            self._file.seek(start * _COUNTS.itemsize)
            self._file.write(run.tobytes())
            self._file.flush()
        except OSError as error:
            raise OnlineSQNError(
                f"Cannot write the scores to a temporary file: {error.strerror}. Sorting them "
                f"takes {_COUNTS.itemsize} bytes a row. Set TMPDIR to a folder with that much room."
            ) from error
        self._entries += len(run)
        return range(start, self._entries)

    def read(self, entries: range) -> NDArray[Any]:
        assert self._file is not None
        self._file.seek(entries.start * _COUNTS.itemsize)
        return np.frombuffer(self._file.read(len(entries) * _COUNTS.itemsize), _COUNTS)

    def close(self) -> None:
        # They refer to this in turn, and would keep their rows until a garbage collection.
        self.users.clear()
        if self._file is not None:
            self._file.close()


class SortedScores:
    """Collects scores and gives them back in order, for exact ranking metrics such as ROC AUC.

    Without a `space` it has one of its own. `close` closes the space, for all who share it.
    """

    def __init__(self, space: SortingSpace | None = None) -> None:
        self._space = space or SortingSpace()
        self._space.users.append(self)
        self._pending: list[NDArray[Any]] = []
        self._runs: list[range] = []
        """Each run's entries in the file."""

    def add(
        self, scores: Array, is_positive: NDArray[np.bool_], weights: Array | float = 1.0
    ) -> None:
        """Add rows. Those whose score is NaN are left out."""
        rows = np.empty(len(scores), _COUNTS)
        rows["key"] = -scores
        rows["positives"] = weights * is_positive
        rows["negatives"] = weights * ~is_positive
        self._pending.append(rows[~np.isnan(scores)])
        self._space.count(len(rows))

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield the positive and the negative rows' weight at each score, highest first."""
        blocks: Iterable[NDArray[Any]]
        if self._runs:
            self.spill()
            blocks = self._merged_runs()
        else:
            blocks = [_summed(self._pending)]
        for block in blocks:
            if len(block):
                yield block["positives"], block["negatives"]

    def close(self) -> None:
        self._space.close()

    def spill(self) -> None:
        """Sort the rows in memory, and move them to the file as one run."""
        if self._pending:
            run = _summed(self._pending)
            self._pending = []
            self._runs.append(self._space.write(run))

    def _merged_runs(self) -> Iterator[NDArray[Any]]:
        """Yield the entries of all runs in order, a block at a time."""
        unread = [run for run in self._runs if run]
        while unread:
            head_length = max(ROWS_IN_MEMORY // len(unread), 1)
            heads = [self._space.read(run[:head_length]) for run in unread]
            # No run has anything up to this key beyond its head, since its keys are distinct.
            frontier = min(head["key"][-1] for head in heads)
            taken = [head[head["key"] <= frontier] for head in heads]
            rests = [run[len(part) :] for run, part in zip(unread, taken, strict=True)]
            unread = [rest for rest in rests if rest]
            yield _summed(taken)


def _summed(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Add up the entries that have the same key, and sort them."""
    entries = np.concatenate([np.empty(0, _COUNTS), *parts])
    keys, indices = np.unique(entries["key"], return_inverse=True)
    summed = np.empty(len(keys), _COUNTS)
    summed["key"] = keys
    for name in ("positives", "negatives"):
        summed[name] = np.bincount(indices, entries[name], len(keys))
    return summed

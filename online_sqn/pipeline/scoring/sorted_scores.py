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


class SortedScores:
    """Collects scores and gives them back in order, for exact ranking metrics such as ROC AUC.

    Past `ROWS_IN_MEMORY` rows, sorted runs go to a temporary file. `close` removes it.
    """

    def __init__(self) -> None:
        self._pending: list[NDArray[Any]] = []
        self._pending_rows = 0
        self._file: IO[bytes] | None = None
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
        self._pending_rows += len(rows)
        if self._pending_rows >= ROWS_IN_MEMORY:
            self._spill()

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield the positive and the negative rows' weight at each score, highest first."""
        blocks: Iterable[NDArray[Any]]
        if self._runs:
            self._spill()
            blocks = self._merged_runs()
        else:
            blocks = [_summed(self._pending)]
        for block in blocks:
            if len(block):
                yield block["positives"], block["negatives"]

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _spill(self) -> None:
        """Sort the rows in memory, and move them to the end of the file as one run."""
        run = _summed(self._pending)
        start = self._runs[-1].stop if self._runs else 0
        self._pending = []
        self._pending_rows = 0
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
        self._runs.append(range(start, start + len(run)))

    def _merged_runs(self) -> Iterator[NDArray[Any]]:
        """Yield the entries of all runs in order, a block at a time."""
        unread = [run for run in self._runs if run]
        while unread:
            head_length = max(ROWS_IN_MEMORY // len(unread), 1)
            heads = [self._read(run[:head_length]) for run in unread]
            # No run has anything up to this key beyond its head, since its keys are distinct.
            frontier = min(head["key"][-1] for head in heads)
            taken = [head[head["key"] <= frontier] for head in heads]
            rests = [run[len(part) :] for run, part in zip(unread, taken, strict=True)]
            unread = [rest for rest in rests if rest]
            yield _summed(taken)

    def _read(self, entries: range) -> NDArray[Any]:
        assert self._file is not None
        self._file.seek(entries.start * _COUNTS.itemsize)
        return np.frombuffer(self._file.read(len(entries) * _COUNTS.itemsize), _COUNTS)


def _summed(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Add up the entries that have the same key, and sort them."""
    entries = np.concatenate([np.empty(0, _COUNTS), *parts])
    keys, indices = np.unique(entries["key"], return_inverse=True)
    summed = np.empty(len(keys), _COUNTS)
    summed["key"] = keys
    for name in ("positives", "negatives"):
        summed[name] = np.bincount(indices, entries[name], len(keys))
    return summed

"""What `Inputs` needs to know about the cells of a conformed batch."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch, Texts


def complete_columns(batch: Batch) -> tuple[str, ...]:
    """The columns that every row has."""
    numeric: Iterable[str] = batch.names
    if batch.absent is not None:
        numeric = compress(numeric, batch.absent.sum(axis=0) == 0)
    textual = (name for name, texts in batch.texts.items() if not texts.null_count)
    return tuple(dict.fromkeys((*numeric, *textual)))


def widest_row(batch: Batch) -> int:
    """The most numbers that one row has."""
    counts = np.full(len(batch), len(batch.names))
    if batch.absent is not None:
        counts -= batch.absent.sum(axis=1)
    if batch.sparse is not None:
        counts += np.diff(batch.sparse.matrix.indptr)
    return int(counts.max())


def columns_with_missing(numbers: NDArray[Any]) -> list[int]:
    """The indices of the columns that hold a NaN."""
    # The maximum is NaN if any cell is, and it needs no temporary array.
    if numbers.dtype.kind != "f" or not np.isnan(numbers.max(initial=0)):
        return []
    return [int(at) for at in np.flatnonzero(np.isnan(numbers).any(axis=0))]


def is_empty(texts: Texts) -> NDArray[np.bool_]:
    """Which cells hold the empty text, which means a missing value. A null does not."""
    _, offsets, _ = texts.buffers()
    bounds = np.frombuffer(offsets, np.int32, count=len(texts) + 1, offset=4 * texts.offset)
    is_valid: NDArray[np.bool_] = texts.is_valid().to_numpy(zero_copy_only=False)
    empty: NDArray[np.bool_] = is_valid & (np.diff(bounds) == 0)
    return empty

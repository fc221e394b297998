"""Taking columns out of a batch, and putting one in."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch
from online_sqn.features.columns.cells import Cells


def select(batch: Batch, columns: Collection[str]) -> Batch:
    """Those of the columns that the batch has, none of them sparse."""
    return _keeping(replace(batch.with_dense(columns), sparse=None), columns.__contains__)


def without(batch: Batch, columns: Collection[str]) -> Batch:
    return _keeping(batch.with_dense(columns), lambda name: name not in columns)


def _keeping(batch: Batch, is_kept: Callable[[str], bool]) -> Batch:
    indices = [at for at, name in enumerate(batch.names) if is_kept(name)]
    texts = {name: column for name, column in batch.texts.items() if is_kept(name)}
    if len(indices) == len(batch.names):
        return replace(batch, texts=texts)
    return replace(
        batch,
        names=tuple(batch.names[at] for at in indices),
        numbers=batch.numbers[:, indices],
        texts=texts,
        absent=None if batch.absent is None else batch.absent[:, indices],
    )


def without_absent_columns(batch: Batch) -> Batch:
    """Rows that came in one batch with labels have the labels' columns, absent throughout."""
    if batch.absent is None:
        return batch
    absent = np.flatnonzero(batch.absent.all(axis=0))
    batch = without(batch, {batch.names[at] for at in absent})
    return batch if batch.absent is not None and batch.absent.any() else replace(batch, absent=None)


def with_column(batch: Batch, name: str, cells: Cells) -> Batch:
    batch = without(batch, [name])
    has_texts = cells.texts.null_count < len(batch)
    absent = batch.absent
    return replace(
        batch,
        names=(*batch.names, name),
        numbers=np.column_stack([batch.numbers, cells.numbers]),
        texts={**batch.texts, name: cells.texts} if has_texts else batch.texts,
        absent=None if absent is None else np.column_stack([absent, np.zeros(len(batch), bool)]),
    )


def has_value(cells: Cells) -> NDArray[np.bool_]:
    return cells.has_text() | ~np.isnan(cells.numbers)


def size_of(batch: Batch) -> int:
    """The bytes that it holds."""
    arrays = (batch.numbers, batch.absent, batch.positions, *batch.texts.values())
    size: int = sum(array.nbytes for array in arrays if array is not None)
    if batch.sparse is not None:
        matrix = batch.sparse.matrix
        size += matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    return size

"""Taking columns out of a batch, and putting one in."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch
from online_sqn.features.columns.cells import Cells


def select(batch: Batch, columns: Collection[str]) -> Batch:
    """A batch of only these columns, all dense. Columns that the batch lacks are passed over."""
    dense = replace(batch.with_dense(columns), sparse=None)
    return _keeping(dense, lambda name: name in columns)


def without(batch: Batch, columns: Collection[str]) -> Batch:
    return _keeping(batch.with_dense(columns), lambda name: name not in columns)


def _keeping(batch: Batch, is_kept: Callable[[str], bool]) -> Batch:
    indices = [at for at, name in enumerate(batch.names) if is_kept(name)]
    texts = {name: column for name, column in batch.texts.items() if is_kept(name)}
    written = {name: column for name, column in batch.written.items() if is_kept(name)}
    if len(indices) == len(batch.names):
        return replace(batch, texts=texts, written=written)
    return replace(
        batch,
        names=tuple(batch.names[at] for at in indices),
        numbers=batch.numbers[:, indices],
        texts=texts,
        written=written,
        absent=None if batch.absent is None else batch.absent[:, indices],
    )


def without_absent_columns(batch: Batch) -> Batch:
    """Drop the columns that no row has.

    Rows that came in one batch with labels have the labels' columns, absent in every row.
    """
    if batch.absent is None:
        return batch
    unused = np.flatnonzero(batch.absent.all(axis=0))
    batch = without(batch, {batch.names[at] for at in unused})
    if batch.absent is not None and batch.absent.any():
        return batch
    return replace(batch, absent=None)


def with_column(batch: Batch, name: str, cells: Cells) -> Batch:
    """The batch with this column added last, in place of any column of the same name."""
    batch = without(batch, [name])
    texts = batch.texts
    if cells.texts.null_count < len(batch):
        texts = {**texts, name: cells.texts}
    absent = batch.absent
    if absent is not None:
        absent = np.column_stack([absent, np.zeros(len(batch), bool)])
    numbers = np.column_stack([batch.numbers, cells.numbers])
    return replace(batch, names=(*batch.names, name), numbers=numbers, texts=texts, absent=absent)


def has_value(cells: Cells) -> NDArray[np.bool_]:
    return cells.has_text() | ~np.isnan(cells.numbers)

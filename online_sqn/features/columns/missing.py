"""Making cells missing: the user's own codes, such as -200, and those that a row leaves out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_sqn.batch import Batch
from online_sqn.features.columns.numbers import read_number


def numeric_codes(codes: Sequence[str]) -> list[float]:
    """The values of the codes that are numbers, with either decimal mark."""
    values = (read_number(code.replace(",", "."), {}) for code in codes)
    return [value for value in values if value is not None]


def blank(batch: Batch, codes: Sequence[str]) -> Batch:
    """The batch with each cell that holds one of the codes made missing."""
    if not codes:
        return batch
    spelled = [code.strip() for code in codes]
    coded = np.isin(batch.numbers, numeric_codes(codes))
    numbers = np.where(coded, np.nan, batch.numbers) if coded.any() else batch.numbers
    texts = {
        name: pc.if_else(pc.is_in(column, pa.array(spelled)), None, column)
        for name, column in batch.texts.items()
    }
    return replace(batch, numbers=numbers, texts=texts)


def with_absent_columns(batch: Batch, columns: Sequence[str]) -> Batch:
    """The batch, with any of these columns that it lacks as absent from every row."""
    present = set(batch.dense_columns)
    new = [name for name in columns if name not in present]
    if not new:
        return batch
    shape = (len(batch), len(new))
    absent = np.zeros(batch.numbers.shape, bool) if batch.absent is None else batch.absent
    return replace(
        batch,
        names=(*batch.names, *new),
        numbers=np.hstack([batch.numbers, np.full(shape, np.nan)]),
        absent=np.hstack([absent, np.ones(shape, bool)]),
    )


def with_absent_as_missing(batch: Batch, columns: Sequence[str]) -> Batch:
    """The batch in which every row has these columns. Spark's JSON, for one, leaves nulls out."""
    if batch.absent is None:
        return batch
    wanted = set(columns)
    absent = batch.absent & np.array([name not in wanted for name in batch.names], bool)
    return replace(batch, absent=absent if absent.any() else None)

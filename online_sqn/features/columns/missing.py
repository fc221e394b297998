"""The user's own codes for a missing value, such as -200."""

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

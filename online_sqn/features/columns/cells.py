"""Reading one column of a batch as numbers, or as texts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.batch import Batch, Texts
from online_sqn.features.columns.numbers import number_text, read_number
from online_sqn.solvers.blas import Array

WHOLE_WITH_POINT = r"^(-?[0-9]+)\.0$"
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
FLAG_SPELLINGS: Mapping[str, Mapping[str, float]] = {
    "words": _WORDS,
    "y/n": {**_WORDS, "y": 1.0, "n": 0.0},
    "t/f": {**_WORDS, "t": 1.0, "f": 0.0},
}
"""The texts that mean true and false in a column, for each style of column."""


@dataclass(frozen=True)
class Cells:
    """One column of a batch. Each cell is a number, a text, missing or absent."""

    numbers: Array
    """NaN where a cell holds no number."""
    texts: Texts
    """Null where a cell holds no text."""
    absent: NDArray[np.bool_]
    """True where the row does not have this column at all."""
    written: Texts = None
    """As `Batch.written`. None if the numbers say it all."""

    @classmethod
    def of(cls, batch: Batch, name: str | None) -> Cells:
        """The named column. One that the batch lacks is absent in every row."""
        rows = len(batch)
        has_texts = name is not None and name in batch.texts
        texts = batch.texts[name or ""] if has_texts else pa.nulls(rows, pa.string())
        if name not in batch.names:
            return cls(np.full(rows, np.nan), texts, np.full(rows, not has_texts))
        at = batch.names.index(name)
        absent = np.zeros(rows, dtype=bool) if batch.absent is None else batch.absent[:, at]
        return cls(batch.numbers[:, at].astype(np.float64), texts, absent, batch.written.get(name))

    def distinct_texts(self) -> tuple[list[str], NDArray[Any]]:
        """The distinct texts, and each row's index among them: -1 where it has none."""
        if self.texts.null_count == len(self.texts):
            return [], np.full(len(self.texts), -1)
        coded = self.texts.dictionary_encode()
        return coded.dictionary.to_pylist(), coded.indices.fill_null(-1).to_numpy()

    def reading_numbers(self, flags: Mapping[str, float] = _WORDS) -> Cells:
        """These cells, with each text that spells a number or a missing value converted to it."""
        if self.texts.null_count == len(self.texts):
            return self
        values, codes = self.distinct_texts()
        read = [read_number(value, flags) for value in values]
        read.append(None)  # For the code -1, which rows with no text have.
        is_number = np.array([number is not None for number in read])[codes]
        numbers = np.array(read, dtype=np.float64)[codes]
        rows_with_text = pa.array(np.arange(len(codes)), mask=is_number)
        texts = self.texts.take(rows_with_text)
        return Cells(np.where(is_number, numbers, self.numbers), texts, self.absent)

    def as_written(self, smallest: float = 0) -> Cells:
        """These cells, with each number of that size or more as the text that spelled it."""
        if self.written is None:
            return self
        is_spelled = np.abs(self.numbers) >= smallest
        is_spelled &= self.written.is_valid().to_numpy(zero_copy_only=False)
        texts = pc.if_else(is_spelled, pc.utf8_trim_whitespace(self.written), self.texts)
        return Cells(np.where(is_spelled, np.nan, self.numbers), texts, self.absent)

    def as_exact_categories(self) -> Texts:
        """`as_categories`, by which 3.10 is not 3.1. But 17.0 is 17, as programs print either."""
        texts = self.as_written().as_categories()
        if pc.any(pc.ends_with(texts, ".0")).as_py():
            return pc.replace_substring_regex(texts, WHOLE_WITH_POINT, r"\1")
        return texts

    def has_text(self) -> NDArray[np.bool_]:
        if self.texts.null_count == len(self.texts):
            return np.zeros(len(self.texts), bool)
        valid: NDArray[np.bool_] = self.texts.is_valid().to_numpy(zero_copy_only=False)
        return valid

    def is_filled(self) -> NDArray[np.bool_]:
        return self.has_text() | ~np.isnan(self.numbers)

    def as_categories(self) -> Texts:
        """Every cell as a text: empty where it is missing, and null where it is absent."""
        values, codes = self.distinct_texts()
        is_number = ~np.isnan(self.numbers)
        numbers, indices = np.unique(self.numbers[is_number], return_inverse=True)
        # The categories are the texts, then "" for a missing cell, and then the numbers.
        categories = pa.array([*values, "", *map(number_text, numbers.tolist())], pa.string())
        missing_code = len(values)
        codes = np.where(codes < 0, missing_code, codes)
        codes[is_number] = missing_code + 1 + indices
        return categories.take(pa.array(codes, mask=self.absent))

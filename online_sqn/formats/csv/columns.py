"""Well-formed CSV rows to a batch."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from online_sqn.batch import Batch, Texts
from online_sqn.features.columns.numbers import EXACT_DIGITS
from online_sqn.features.columns.schema import loosely
from online_sqn.formats.cells import rules_for
from online_sqn.formats.columns import build
from online_sqn.formats.csv.decimal_marks import DecimalMarks
from online_sqn.formats.csv.layout import Layout
from online_sqn.formats.csv.scanning import matches, may_have_leading_zero
from online_sqn.formats.options import ReadOptions

_NULLS = ["", "NA", "NaN", "nan", "NULL", "null", "N/A", "?", "\\N"]
_PLAIN = r"^(?: *[-+]?[\d%s]+(?:[eE][-+]?\d+)? *|%s)$"


class UndecidedError(Exception):
    """The decimal mark is not known yet, and later rows may show it."""


class ColumnReader:
    """Lets pyarrow convert the columns that have held only plain numbers, which is much faster.

    Wherever pyarrow could read a cell otherwise than the rules do, all are read as text again.
    """

    def __init__(self, layout: Layout, options: ReadOptions) -> None:
        self._options = options
        self._names = layout.names
        self._delimiter = layout.splitter.delimiter.decode()
        self._marks = DecimalMarks(
            layout.splitter.delimiter, options.decimal, options.learned_decimal
        )
        self._kept = {self._names[at] for at in rules_for(options).kept(self._names)}
        margin = [name for name in self._names[: layout.margin] if name in self._kept]
        self._wanted = (*margin, *self._names[layout.margin :])
        categories = set(map(loosely, options.categories))
        # pyarrow would lose how a category's numbers are spelled.
        self._plain = {
            name for name in self._wanted if loosely(name) not in categories
        } - self._kept
        self._nulls = [text for text in _NULLS if text not in rules_for(options).not_na]
        self._is_checked = False
        edge = f'[\\x{ord(self._delimiter):02x}\\n" ]'
        self._code = rf"(?:^|{edge})(?:0\d+|[-+]?\d{{16,}}){edge}"

    def read(self, text: bytes, may_wait: bool) -> Batch:
        """Raises `pyarrow.ArrowInvalid` if a row has the wrong number of cells."""
        if self._can_convert(text):
            try:
                table = self._parse(text, self._plain)
            except pa.ArrowInvalid:
                pass
            else:
                numbers = table.select([name for name in self._wanted if name in self._plain])
                matrix = numbers.to_tensor(null_to_nan=True, row_major=False).to_numpy()
                nulls = sum(column.null_count for column in numbers.columns)
                if self._agrees_with_rules(text, matrix, nulls):
                    if len(self._plain) == len(self._wanted):
                        return Batch(self._wanted, matrix)
                    return self._batch(
                        table, dict(zip(numbers.schema.names, matrix.T, strict=True))
                    )
        # By name, since a record batch would make a new object at each look-up.
        table = dict(zip(self._wanted, self._parse(text, set()).columns, strict=True))
        if self._marks.usual is None:
            columns = {name: table[name] for name in self._wanted if name not in self._kept}
            if not self._marks.settle(columns, may_wait):
                raise UndecidedError
        self._drop_unplain(table)
        return self._batch(table, {})

    def _can_convert(self, text: bytes) -> bool:
        if not self._is_checked or not self._plain:
            return False
        if self._marks.usual is None:
            has_comma = b"," in text and (self._delimiter != "," or b'"' in text)
            if b"." in text or has_comma:
                return False
        return not (may_have_leading_zero(text) and matches(text, self._code))

    def _agrees_with_rules(self, text: bytes, matrix: NDArray[Any], nulls: int) -> bool:
        """pyarrow takes "Nan" and a whole number of any length for numbers. The rules see text."""
        short = np.count_nonzero(np.abs(matrix) < 10.0**EXACT_DIGITS)
        if short + nulls == matrix.size:
            return True
        return np.count_nonzero(np.isnan(matrix)) == nulls and not matches(text, self._code)

    def _parse(self, text: bytes, numeric: set[str]) -> Any:
        types = {name: pa.float64() if name in numeric else pa.string() for name in self._wanted}
        table = csv.read_csv(
            pa.py_buffer(text),
            csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=self._names),
            csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                null_values=self._nulls,
                decimal_point=self._marks.usual or ".",
                include_columns=self._wanted if self._wanted != self._names else [],
            ),
        )
        batches = table.to_batches()
        return (batches if len(batches) == 1 else table.combine_chunks().to_batches())[0]

    def _drop_unplain(self, table: Any) -> None:
        mark = self._marks.usual or "."
        names = [name for name in self._plain if self._marks.of(name)[0] == mark]
        self._plain, self._is_checked = set(), True
        if names:
            cells = pa.concat_arrays([table[name] for name in names])
            pattern = _PLAIN % (mark, "|".join(map(re.escape, self._nulls)))
            plain = pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)
            is_plain = plain.reshape(len(names), -1).all(axis=1)
            self._plain = {name for name, yes in zip(names, is_plain, strict=True) if yes}

    def _batch(self, table: Any, numbers: dict[str, Any]) -> Batch:
        rows = len(table[self._wanted[0]])
        texts: dict[str, Texts] = {}
        written: dict[str, Texts] = {}
        by_marks: dict[str, list[str]] = {}
        for name in self._wanted:
            if name in self._kept:
                cells = table[name]
                texts[name] = pc.if_else(pc.equal(cells, ""), None, cells)
                numbers[name] = np.full(rows, np.nan)
            elif name not in numbers:
                by_marks.setdefault(self._marks.of(name), []).append(name)
        for marks, names in by_marks.items():
            cells = pa.concat_arrays([table[name] for name in names])
            found, words = rules_for(self._options, marks=marks).read_many(cells)
            has_texts = words.null_count < len(words)
            for at, name in enumerate(names):
                numbers[name] = found[at * rows : (at + 1) * rows]
                if has_texts and (column := words.slice(at * rows, rows)).null_count < rows:
                    texts[name] = column
                    self._plain.discard(name)
                if name not in self._plain and not np.isnan(numbers[name]).all():
                    written[name] = table[name]
        matrix = np.array([numbers[name] for name in self._wanted]).T
        in_order = {name: texts[name] for name in self._wanted if name in texts}
        return build(self._wanted, matrix, in_order, written=written)

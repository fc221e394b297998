"""The fast path that encodes one dict, without the cost of making a batch."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.features.columns.missing import numeric_codes
from online_sqn.features.columns.schema import Schema
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.features.inputs.sparse_rows import SparseRows
from online_sqn.formats.cells import trim
from online_sqn.formats.options import ReadOptions
from online_sqn.formats.records import from_records

Row: TypeAlias = Sequence[float]

Terms: TypeAlias = list[tuple[tuple[str, str, str], float]]
"""Terms of the sparse block, as plain tuples since those are quicker to make, and their values."""

_Cell: TypeAlias = tuple[Any, type, Any]
"""A key, the type of its value, and the value. The type keeps True apart from 1."""

_REMEMBERED_CELLS = 2**15
_LONGEST_REMEMBERED = 100
_SCALARS = (str, bool, int, float, type(None))
_NOT_NUMBERS = (str, type(None))


class SparseRow(list[float]):
    """The dense inputs of a row that also has terms in the sparse block."""

    terms: Terms

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and self.terms == getattr(other, "terms", None)

    def __ne__(self, other: object) -> bool:
        return not self == other


def with_terms(dense: Row, terms: Terms) -> Row:
    """A row of dense inputs that also carries its sparse terms, if it has any."""
    if not terms:
        return dense
    row = SparseRow(dense)
    row.terms = terms
    return row


def sparse_rows(rows: Sequence[Row]) -> SparseRows | None:
    """The sparse terms of these rows, or None if no row has any."""
    each: list[Terms] = [getattr(row, "terms", []) for row in rows]
    if not any(each):
        return None
    names = [[term for term, _ in terms] for terms in each]
    values = (value for terms in each for _, value in terms)
    return SparseRows.of(names, values)


def first_row(encoded: NDArray[Any], terms: SparseRows | None) -> Row:
    """The row of an encoded batch that has only one."""
    dense: Row = encoded[0].tolist()
    if terms is None:
        return dense
    cells = zip(terms.matrix.indices.tolist(), terms.matrix.data.tolist(), strict=True)
    return with_terms(dense, [(terms.terms[at], value) for at, value in cells])


class RowEncoder:
    """Encodes a dict as `Inputs.encode` would encode it in a batch, but faster.

    A number goes straight to its index. Any other cell is encoded once as a batch, and the result
    is cached. That is safe because an input depends on one column alone, so a cell encodes the same
    way in every row. The rules for texts, flags and missing values are thus not repeated here.
    """

    def __init__(self, schema: Schema, inputs: Inputs, *, final: bool = False) -> None:
        """Unless the inputs are `final`, a row that would add to them is left to the batch path."""
        self.schema = schema
        self.inputs = inputs
        self._final = final
        self._size = len(inputs)
        self._codes = set(numeric_codes(schema.missing))
        self._used = {name for name in schema.used if name == trim(name)}
        self._ignored = schema.columns.keys() - set(schema.used)
        self._numbers: dict[Hashable, int] = {
            name: at for name, at in inputs.numbers.items() if schema.open or name in self._used
        }
        self._keys = list(self._numbers)
        self._cells: dict[_Cell, list[tuple[int, float]]] = {
            (item.column, str, item.value): [(at, 1.0)]
            for at, item in enumerate(inputs.items)
            if schema.open and item.role == "category"
        }
        """For each cached cell, the index and the value of every input that it sets."""
        self._required: set[Hashable] = set()
        """A row without one of these changes what the inputs record."""
        if not final and inputs.complete:
            self._required.update(inputs.complete)

        # A time seldom occurs twice, and has inputs even where it is absent.
        has_times = any(column.kind == "time" for column in schema.columns.values())
        awaits_first_row = not final and inputs.complete is None
        self._applies = not (has_times or awaits_first_row)
        self._pick = itemgetter(*self._keys) if self._applies and self._only_numbers() else None
        """Takes a row that has every number, and nothing else, in one call."""

    def _only_numbers(self) -> bool:
        """Whether there are several inputs, and each is a number that is read as it stands."""
        # In a file's mixed column, true is a category value and not 1.
        if self._codes or ("mixed", "") in self.schema.columns.values():
            return False
        return not self.inputs.is_sparse and len(self._keys) == self._size > 1

    def encode(self, cells: Any) -> Row | None:
        """The row's inputs, or None if it has to be encoded as a batch."""
        try:
            if self._pick is not None and type(cells) is dict and len(cells) == self._size:
                try:
                    values: Row = self._pick(cells)
                    # One call checks that every value is real, finite and not too large.
                    if math.hypot(*values) <= limits.MAGNITUDE:
                        return values
                except (KeyError, TypeError):
                    pass
            return self._encode_cells(cells) if self._applies else None
        except (TypeError, OverflowError, AttributeError):
            return None

    def know_as(self, key: Hashable, name: str) -> None:
        """Read a key that is not a string as the column `name`."""
        if name in self._required:
            self._required ^= {name, key}  # The key takes the place of the name.
        if name in self._numbers:
            at = self._numbers[name]
            self._numbers[key] = at
            if self._pick is not None and self._keys[at] != key:
                self._keys[at] = key
                self._pick = itemgetter(*self._keys)

    def _encode_cells(self, cells: Any) -> Row | None:
        """Encode a row cell by cell. This is one function because calls would slow every row."""
        inputs = self.inputs
        numbers = self._numbers
        is_open = self.schema.open
        takes_sparse_numbers = is_open and inputs.sparse_numbers
        row = [0.0] * self._size
        terms: Terms = []
        to_look_up: list[_Cell] = []

        for key, value in cells.items():
            kind = type(value)
            is_number = kind is float or kind is int or (is_open and kind not in _NOT_NUMBERS)
            if is_number and key in numbers and value not in self._codes:
                row[numbers[key]] = value
            elif is_number and takes_sparse_numbers and type(key) in (str, int):
                name = key if type(key) is str else f"#{key}"
                if name in numbers or not abs(value) <= limits.MAGNITUDE:
                    return None
                if value:
                    terms.append(((name, "number", ""), float(value)))
            elif is_open and kind is str and value and key in inputs.sparse_columns:
                found = inputs.terms(key, value)
                terms += [(term, 1.0) for term in found]
                # A sparse column can still have dense inputs, for the values that a layer reads.
                if not found and inputs.find(Input(key, "category", value)) is not None:
                    to_look_up.append((key, kind, value))
            elif kind not in _SCALARS:
                return None
            elif key not in self._ignored:
                to_look_up.append((key, kind, value))

        if not math.hypot(*row) <= limits.MAGNITUDE:  # A NaN fails this too.
            return None
        if not is_open and self._used.isdisjoint(cells):
            return None
        if not self._required <= cells.keys():
            return None

        for cell in to_look_up:
            entries = self._cells.get(cell)
            if entries is None:
                # Only one cell is cached for each row, which bounds the cost of a row of new ones.
                self._remember(cell)
                return None
            for at, value in entries:
                row[at] = value
        return with_terms(row, terms)

    def _remember(self, cell: _Cell) -> None:
        """Encode a cell as a batch and cache the result, unless it is bad or adds an input."""
        name, _, value = cell
        is_sparse_number = self.inputs.sparse_numbers and name not in self._numbers
        is_sparse = is_sparse_number or name in self.inputs.sparse_columns
        if name not in self._used or is_sparse or len(str(value)) > _LONGEST_REMEMBERED:
            return
        options = ReadOptions(not_na=self.schema.not_missing)
        features = self.schema.conform(from_records([{name: value}], options))
        # This batch lacks the other columns, which must not count as a change to the inputs.
        inputs = replace(self.inputs, complete=()) if self._required else self.inputs
        if features.faults:
            return
        if not self._final and inputs.covering(features) is not inputs:
            return
        if len(self._cells) >= _REMEMBERED_CELLS:
            self._cells.clear()
        encoded = self.inputs.encode(features)[0]
        self._cells[cell] = [(int(at), float(encoded[at])) for at in np.flatnonzero(encoded)]

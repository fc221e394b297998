"""A short cut from a dict to its encoding, without the set-up of a batch."""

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

_REMEMBERED_CELLS = 2**15
_LONGEST_REMEMBERED = 100
_SCALARS = (str, bool, int, float, type(None))


class SparseRow(list[float]):
    """The dense inputs of a row that also has terms in the sparse block."""

    terms: Terms

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and self.terms == getattr(other, "terms", None)

    def __ne__(self, other: object) -> bool:
        return not self == other


def with_terms(dense: Row, terms: Terms) -> Row:
    if not terms:
        return dense
    row = SparseRow(dense)
    row.terms = terms
    return row


def sparse_rows(rows: Sequence[Row]) -> SparseRows | None:
    each: list[Terms] = [getattr(row, "terms", []) for row in rows]
    values = (value for terms in each for _, value in terms)
    return (
        SparseRows.of([[term for term, _ in terms] for terms in each], values)
        if any(each)
        else None
    )


def first_row(encoded: NDArray[Any], terms: SparseRows | None) -> Row:
    """Of a batch that has only one."""
    cells = (
        zip(terms.matrix.indices.tolist(), terms.matrix.data.tolist(), strict=True) if terms else ()
    )
    return with_terms(
        encoded[0].tolist(), [(terms.terms[at], value) for at, value in cells] if terms else []
    )


class RowEncoder:
    """Puts a number at its index, and any other cell where `Inputs.encode` once put it.

    An input depends on one column alone, so a cell encodes the same way in every row. That is
    why the rules for texts, flags and missing values are not repeated here.
    """

    def __init__(self, schema: Schema, inputs: Inputs, *, final: bool = False) -> None:
        """Unless the inputs are `final`, a row that would add to them takes no short cut."""
        self.schema, self.inputs, self._final = schema, inputs, final
        self._size, self._codes = len(inputs), set(numeric_codes(schema.missing))
        # A time is seldom met twice, and has inputs even where it is absent.
        self._applies = all(column.kind != "time" for column in schema.columns.values())
        self._used = {name for name in schema.used if name == trim(name)}
        self._ignored = schema.columns.keys() - set(schema.used)
        self._numbers: dict[Hashable, int] = {
            name: at for name, at in inputs.numbers.items() if schema.open or name in self._used
        }
        self._cells: dict[tuple[Any, type, Any], list[tuple[int, float]]] = {
            (item.column, str, item.value): [(at, 1.0)]
            for at, item in enumerate(inputs.items)
            if schema.open and item.role == "category"
        }
        self._keys = list(self._numbers)
        # In a file's mixed column, true is a category value and not 1.
        plain = not self._codes and ("mixed", "") not in schema.columns.values()
        self._required: set[Hashable] = set(() if final else inputs.complete or ())
        """A row without one of these changes what the inputs record."""
        self._applies &= final or inputs.complete is not None
        only_numbers = (
            self._applies and plain and not inputs.is_sparse and len(self._keys) == self._size > 1
        )
        self._pick = itemgetter(*self._keys) if only_numbers else None
        """Takes a row that has every number, and nothing else, in one call."""

    def encode(self, cells: Any) -> Row | None:
        """The inputs, or None if the row has to go by way of a batch."""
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
            self._required ^= {name, key}
        if name in self._numbers:
            self._numbers[key] = at = self._numbers[name]
            if self._pick is not None and self._keys[at] != key:
                self._keys[at] = key
                self._pick = itemgetter(*self._keys)

    def _encode_cells(self, cells: Any) -> Row | None:
        row, numbers, literal, others = [0.0] * self._size, self._numbers, self.schema.open, []
        inputs = self.inputs
        terms: Terms = []
        takes_numbers = literal and inputs.sparse_numbers
        for key, value in cells.items():
            kind = type(value)
            is_number = kind is float or kind is int or (literal and kind not in (str, type(None)))
            if is_number and key in numbers and value not in self._codes:
                row[numbers[key]] = value
            elif is_number and takes_numbers and type(key) in (str, int):
                name = key if type(key) is str else f"#{key}"
                if name in numbers or not abs(value) <= limits.MAGNITUDE:
                    return None
                if value:
                    terms.append(((name, "number", ""), float(value)))
            elif literal and kind is str and value and key in inputs.sparse_columns:
                found = inputs.terms(key, value)
                terms += [(term, 1.0) for term in found]
                if not found and inputs.find(Input(key, "category", value)) is not None:
                    others.append((key, kind, value))
            elif kind not in _SCALARS:
                return None
            elif key not in self._ignored:
                others.append((key, kind, value))
        if not math.hypot(*row) <= limits.MAGNITUDE or (
            not literal and self._used.isdisjoint(cells)
        ):
            return None
        if not self._required <= cells.keys():
            return None
        for cell in others:
            if (entries := self._cells.get(cell)) is None:
                # One cell for each row, which bounds what a row of new ones can cost.
                self._remember(cell)
                return None
            for at, value in entries:
                row[at] = value
        return with_terms(row, terms)

    def _remember(self, cell: tuple[Any, type, Any]) -> None:
        name, _, value = cell
        is_sparse = name in self.inputs.sparse_columns or (
            self.inputs.sparse_numbers and name not in self._numbers
        )
        if name not in self._used or is_sparse or len(str(value)) > _LONGEST_REMEMBERED:
            return
        features = self.schema.conform(
            from_records([{name: value}], ReadOptions(not_na=self.schema.not_missing))
        )
        inputs = replace(self.inputs, complete=()) if self._required else self.inputs
        if not features.faults and (self._final or inputs.covering(features) is inputs):
            if len(self._cells) >= _REMEMBERED_CELLS:
                self._cells.clear()
            encoded = self.inputs.encode(features)[0]
            self._cells[cell] = [(int(at), float(encoded[at])) for at in np.flatnonzero(encoded)]

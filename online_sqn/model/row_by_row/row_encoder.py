"""The fast path that encodes one dict, without the cost of making a batch."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.features.columns.missing import numeric_codes
from online_sqn.features.columns.schema import Schema
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.formats.cells import trim
from online_sqn.formats.options import ReadOptions
from online_sqn.formats.records import from_records
from online_sqn.model.row_by_row.date_encoder import DateEncoder
from online_sqn.model.row_by_row.deferred_values import can_be_deferred
from online_sqn.model.row_by_row.rows import NUMBER_TYPES, Row, Terms, with_terms

_Cell: TypeAlias = tuple[Any, type, Any]
"""A key, the type of its value, and the value. The type keeps True apart from 1."""

_Entries: TypeAlias = list[tuple[int, float]]
"""The index and the value of every input that a cell sets."""

_REMEMBERED_CELLS = 2**15
_LONGEST_REMEMBERED = 100
_SCALARS = frozenset({str, bool, int, float, type(None)})


class RowEncoder:
    """Encodes a dict as `Inputs.encode` would encode it in a batch, but faster.

    A number goes straight to its index, and a date to its `DateEncoder`. Any other cell is encoded
    once as a batch, and the result is cached. That is safe because an input depends on one column
    alone, so a cell encodes the same way in every row. The rules for texts, flags and missing
    values are thus not repeated here.
    """

    def __init__(
        self,
        schema: Schema,
        inputs: Inputs,
        *,
        final: bool = False,
        deferred: frozenset[str] = frozenset(),
    ) -> None:
        """Unless the inputs are `final`, a row that would add to them is left to the batch path.

        The exception is a new value in one of the `deferred` columns, which becomes a term.
        """
        self.schema = schema
        self.inputs = inputs
        self._final = final
        self.deferred = deferred
        self._size = len(inputs)
        self._codes = set(numeric_codes(schema.missing))
        self._used = {name for name in schema.used if name == trim(name)}
        self._usual = frozenset(() if schema.open else schema.usual)
        self._ignored = schema.columns.keys() - set(schema.used)
        self._number_types = NUMBER_TYPES | {bool, np.bool_} if schema.open else NUMBER_TYPES
        self._takes_sparse_numbers = schema.open and inputs.sparse_numbers
        self._dates = {
            name: DateEncoder(name, schema, inputs)
            for name, column in schema.columns.items()
            if column.kind == "time"
        }
        from_dates = {name for date in self._dates.values() for name in date.features}
        not_numbers = from_dates | schema.categories | self._dates.keys()
        self._numbers: dict[Hashable, int] = {
            name: at
            for name, at in inputs.numbers.items()
            if (schema.open or name in self._used) and name not in not_numbers
        }
        self._keys = list(self._numbers)
        self._cells: dict[_Cell, _Entries] = {
            (item.column, str, item.value): [(at, 1.0)]
            for at, item in enumerate(inputs.items)
            if schema.open
            and item.role == "category"
            and item.column not in from_dates
            and not inputs.is_shared(item)
        }
        self._unseen: set[_Cell] = set()
        """Category values that a final model lacks. The batch path reports those."""
        self._required: set[Hashable] = set(self._dates)
        """An absent time has inputs, and a row without one of the others changes `complete`."""
        if not final and inputs.complete:
            self._required.update(set(inputs.complete) - from_dates)

        self._last: tuple[Any, Any, Row | None] = (None, None, None)
        """The dict that was last encoded, a copy of it, and its inputs."""
        self._awaits_first_row = not final and inputs.complete is None
        self._pick = itemgetter(*self._keys) if self._only_numbers() else None
        """Takes a row that has every number, and nothing else, in one call."""

    def _only_numbers(self) -> bool:
        """Whether there are several inputs, and each is a number that is read as it stands."""
        # In a file's mixed column, true is a category value and not 1.
        if self._codes or ("mixed", "") in self.schema.columns.values():
            return False
        if self._awaits_first_row or self._dates or self.inputs.is_sparse:
            return False
        return len(self._keys) == self._size > 1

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
            if self._awaits_first_row:
                return None
            return self._encode_again(cells) if self.schema.open else self._encode_cells(cells)
        except (TypeError, ValueError, OverflowError, AttributeError):
            return None

    def know_as(self, key: Hashable, name: str) -> None:
        """Read a key that is not a string as the column `name`."""
        if name in self._required and name not in self._dates:
            self._required ^= {name, key}  # The key takes the place of the name.
        if name in self._numbers:
            at = self._numbers[name]
            self._numbers[key] = at
            if self._pick is not None and self._keys[at] != key:
                self._keys[at] = key
                self._pick = itemgetter(*self._keys)

    def _encode_again(self, cells: Any) -> Row | None:
        """A row comes twice: to be predicted, and to be learned.

        Only an open schema reads equal cells alike. A closed one tells True from 1.
        """
        source, copy, row = self._last
        if cells is source and row is not None and cells == copy:
            return row
        row = self._encode_cells(cells)
        if type(cells) is dict:
            self._last = (cells, cells.copy(), row)
        return row

    def _encode_cells(self, cells: Any) -> Row | None:
        """Numbers are handled in the loop itself, because calls would slow every row."""
        numbers = self._numbers
        plain_numbers = {} if self._codes else numbers
        number_types = self._number_types
        listed = self.schema.columns
        row = [0.0] * self._size
        terms: Terms = []
        others = []

        for key, value in cells.items():
            if type(value) is float and key in plain_numbers and value == value:
                row[numbers[key]] = value
            elif type(value) not in number_types:
                others.append((key, value))
            elif key in numbers:
                if value != value:
                    others.append((key, None))
                elif value in self._codes:
                    others.append((key, value))
                else:
                    row[numbers[key]] = value
            elif self._takes_sparse_numbers and type(key) in (str, int) and key not in listed:
                name = key if type(key) is str else f"#{key}"
                value = float(value)
                if name in numbers or name in listed or not abs(value) <= limits.MAGNITUDE:
                    return None
                if value:
                    terms.append(((name, "number", ""), value))
            else:
                others.append((key, value))

        if not math.hypot(*row) <= limits.MAGNITUDE:
            return None
        if not self.schema.open and self._used.isdisjoint(cells):
            return None
        if not self._required <= cells.keys():
            return None

        if self._usual:
            others += [(name, None) for name in self._usual.difference(cells)]
        for key, value in others:
            entries = self._entries_of(key, value, terms)
            if entries is None:
                return None
            for at, entry in entries:
                row[at] = entry
        return with_terms(row, terms)

    def _entries_of(self, key: Any, value: Any, terms: Terms) -> _Entries | None:
        """The dense inputs of a cell that is no plain number. Its terms are added to `terms`."""
        kind = type(value)
        if key in self._dates and value is not None:
            return self._dates[key].encode(value)
        if (
            key in self.schema.categories
            and self.schema.open
            and isinstance(value, int | np.integer)
        ):
            kind, value = str, str(int(value))
        if kind not in _SCALARS:
            return None
        cell = (key, kind, value)
        entries = self._cells.get(cell)
        if entries is not None:
            return entries
        if key in self._ignored:
            return []
        # As a category "17.0" is "17", which only the rules for a batch know.
        if kind is str and value and self.schema.open and not value.endswith(".0"):
            return self._entries_of_text(key, value, terms)
        # Only one cell is cached for each row, which bounds the cost of a row of new ones.
        self._remember(cell)
        return None

    def _entries_of_text(self, key: Any, text: str, terms: Terms) -> _Entries | None:
        """For a text of an open schema that is not cached."""
        if key in self.deferred and can_be_deferred(text):
            terms.append(((key, "category", text), 1.0))
            return []
        if key not in self.inputs.sparse_columns:
            self._remember((key, str, text))
            return None
        terms += [(term, 1.0) for term in self.inputs.terms(key, text)]
        # A sparse column can still have dense inputs, for the values that a layer reads.
        at = self.inputs.find(Input(key, "category", text))
        return [] if at is None else [(at, 1.0)]

    def _remember(self, cell: _Cell) -> None:
        """Encode a cell as a batch and cache the result, unless it is bad or adds an input."""
        key, _, value = cell
        name = self.inputs.items[self._numbers[key]].column if key in self._numbers else key
        if cell in self._unseen or not self._can_remember(name, value):
            return
        options = ReadOptions().for_model(self.schema)
        features = self._schema_for(name).conform(from_records([{name: value}], options))
        # This batch lacks the other columns, which must not count as a change to the inputs.
        inputs = replace(self.inputs, complete=()) if self.inputs.complete else self.inputs
        if features.faults:
            return
        if not self._final and inputs.covering(features) is not inputs:
            return
        if len(self._cells) + len(self._unseen) >= _REMEMBERED_CELLS:
            self._cells.clear()
            self._unseen.clear()
        if self._final and self._has_unseen_value(features):
            self._unseen.add(cell)
            return
        encoded = self.inputs.encode(features)[0]
        self._cells[cell] = [(int(at), float(encoded[at])) for at in np.flatnonzero(encoded)]

    def _has_unseen_value(self, features: Batch) -> bool:
        values = ((column, texts[0].as_py()) for column, texts in features.texts.items())
        items = (Input(column, "category", value) for column, value in values if value)
        return any(self.inputs.find(item) is None for item in items)

    def _can_remember(self, name: Any, value: Any) -> bool:
        if value is None:
            return name in self._used or (self.schema.open and name in self.inputs.numbers)
        # A time seldom occurs twice.
        if name not in self._used or name in self._dates or name in self.inputs.sparse_columns:
            return False
        is_sparse_number = self.inputs.sparse_numbers and name not in self._numbers
        return not is_sparse_number and len(str(value)) <= _LONGEST_REMEMBERED

    def _schema_for(self, name: str) -> Schema:
        """The schema without the columns that a row of one cell would have as missing."""
        others = self._dates.keys() - {name}
        columns = {key: kind for key, kind in self.schema.columns.items() if key not in others}
        return replace(self.schema, columns=columns, usual=())

"""A short cut from one JSON row to the model's inputs, without the set-up of a batch."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import astuple

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.features.columns.missing import blank
from online_sqn.formats.cells import trim
from online_sqn.formats.records import from_records
from online_sqn.model.predictor import Predictor

_REMEMBERED_CELLS = 8192
_LONGEST_REMEMBERED = 100
_WIDEST_STRUCT = 256
_SCALARS = (str, bool, int, float, type(None))


class RowEncoder:
    """Puts numbers in their places, and any other cell where the batch path once put it.

    An input depends on one column alone, so a cell encodes the same way in every row. That is
    why the rules for texts, flags and missing values are not repeated here.
    """

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self._size = len(predictor.inputs)
        self._codes = predictor.spec.schema.missing
        columns, places = predictor.spec.schema.columns, predictor.inputs.numbers
        kinds = {name: column.kind for name, column in columns.items() if name == trim(name)}
        if any(column.kind == "time" for column in columns.values()):
            kinds = {}  # A time is seldom met twice, and has inputs even where it is absent.
        self._ignored = {name for name, kind in kinds.items() if kind == "ignored"}
        self._used = kinds.keys() - self._ignored
        self._numbers = {
            name: places[name]
            for name, kind in kinds.items()
            if kind in ("number", "mixed") and name in places
        }
        self._cells: dict[tuple[str, type, Any], list[tuple[int, float]]] = {}
        only_numbers = len(self._numbers) == self._size and not self._codes
        self._decode_numbers = _decoder_of(list(places)) if only_numbers else None

    def encode(self, body: bytes) -> Sequence[float] | None:
        """The inputs, or None if the body has to go by way of a batch."""
        if self._decode_numbers is not None:
            try:
                row = astuple(self._decode_numbers(body))
                return row if math.hypot(*row) <= limits.MAGNITUDE else None
            except ValueError:
                pass  # It has other keys, or other cells.
        try:
            value = msgspec.json.decode(body)
        except (ValueError, RecursionError):
            return None
        if type(value) is list and len(value) == 1:
            value = value[0]
        return self._encode_cells(value) if type(value) is dict else None

    def _encode_cells(self, cells: dict[str, Any]) -> list[float] | None:
        row, numbers, others = [0.0] * self._size, self._numbers, []
        for name, value in cells.items():
            if (type(value) is float or type(value) is int) and name in numbers:
                row[numbers[name]] = value
            elif type(value) not in _SCALARS:
                return None
            elif name not in self._ignored:
                others.append((name, type(value), value))
        try:
            if not math.hypot(*row) <= limits.MAGNITUDE or self._used.isdisjoint(cells):
                return None
        except OverflowError:
            return None
        if self._codes and self._holds_a_code(row):
            return None
        for cell in others:
            if (entries := self._cells.get(cell)) is None:
                # One cell for each request, which bounds what a row of new ones can cost.
                self._remember(cell)
                return None
            for at, value in entries:
                row[at] = value
        return row

    def _holds_a_code(self, row: list[float]) -> bool:
        blanked = blank(Batch((), np.array([row], np.float64)), self._codes)
        return bool(np.isnan(blanked.numbers).any())

    def _remember(self, cell: tuple[str, type, Any]) -> None:
        name, _, value = cell
        if name not in self._used or len(str(value)) > _LONGEST_REMEMBERED:
            return
        features = self._predictor.spec.schema.conform(from_records([{name: value}]))
        if not features.faults:
            if len(self._cells) >= _REMEMBERED_CELLS:
                self._cells.clear()
            encoded = self._predictor.inputs.encode(features)[0]
            self._cells[cell] = [(int(at), float(encoded[at])) for at in np.flatnonzero(encoded)]


def _decoder_of(names: list[str]) -> Callable[[bytes], Any] | None:
    """Reads a row of exactly these numbers into their order, and builds no dict."""
    # msgspec searches the fields in turn for each key, and cannot match one that needs escapes.
    if not 0 < len(names) <= _WIDEST_STRUCT or re.search(r'["\\\x00-\x1f]', "".join(names)):
        return None
    keys = {f"f{at}": name for at, name in enumerate(names)}
    fields = [(field, float) for field in keys]
    row = msgspec.defstruct("Row", fields, rename=keys, forbid_unknown_fields=True, gc=False)
    return msgspec.json.Decoder(row).decode

"""Gathering JSON rows, one at a time, into a batch."""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import astuple

from online_sqn import limits
from online_sqn.batch import Batch, Fault
from online_sqn.errors import DataError
from online_sqn.formats.columns import RAW_BYTES, check_rows, fault_from, placed
from online_sqn.formats.flatten import column_names
from online_sqn.formats.json.values import parse_json
from online_sqn.formats.messages.envelopes import TOMBSTONE, unwrap
from online_sqn.formats.options import ReadOptions
from online_sqn.formats.records import from_records

_WIDEST_STRUCT = 2_048
"""msgspec searches a struct's fields in turn, which is slow for many keys in another order."""
_TRIES = 8


class RowCollector:
    """Decoded rows and faults, in the order of their positions."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._records: list[dict[str, Any]] = []
        self._positions: list[int] = []
        self._raws: list[bytes | None] = []
        self._faults: dict[int, Fault] = {}

    def add(self, position: int, value: Any, raw: bytes | None = None) -> None:
        try:
            row = unwrap(value)
        except DataError as error:
            row = fault_from(error, raw or _as_json(value))
        if isinstance(row, Fault):
            self.reject(position, row)
        else:
            self._append(position, row, raw)

    def reject(self, position: int, fault: Fault) -> None:
        self._faults[len(self._records)] = fault
        self._append(position, {}, None)

    def add_text(self, position: int, text: bytes) -> None:
        """One row, as JSON text."""
        try:
            value = parse_json(text)
        except DataError as error:
            self.reject(position, fault_from(error, text))
        else:
            self.add(position, value, text)

    def add_message(self, position: int, text: bytes) -> None:
        """An object, an array of objects or JSON Lines. Raises if no row can be made out."""
        try:
            value = parse_json(text)
        except DataError as error:
            lines = _json_lines(text) if type(error) is DataError else []
            if not lines:
                raise
            for line in lines:
                self.add_text(position, line)
        else:
            self.add_value(position, value, text)

    def add_value(self, position: int, value: Any, raw: bytes) -> None:
        if value is None:
            self.reject(position, TOMBSTONE)
        elif type(value) is list:
            check_rows(len(value))
            for element in value:
                self.add(position, element)
        else:
            self.add(position, value, raw)

    def batch(self) -> Batch:
        batch = from_records(self._records, self._options)
        faults = {
            row: replace(fault, raw=(self._raws[row] or _as_json(self._records[row]))[:RAW_BYTES])
            for row, fault in batch.faults.items()
        }
        positions = np.array(self._positions, np.int64)
        return replace(batch, positions=positions, faults=faults | self._faults)

    def _append(self, position: int, record: dict[str, Any], raw: bytes | None) -> None:
        self._records.append(record)
        self._positions.append(position)
        self._raws.append(raw)


def _as_json(value: Any) -> bytes:
    try:
        return json.dumps(value, default=str).encode()
    except (RecursionError, ValueError):
        return b""


def _json_lines(text: bytes) -> list[bytes]:
    """The lines, unless they are the pieces of one broken array or indented object."""
    if text.lstrip().startswith(b"["):
        return []
    check_rows(text.count(b"\n"))
    lines = [line for line in text.splitlines() if line.strip()]
    whole = (line.startswith(b"{") and line.rstrip().endswith(b"}") for line in lines)
    return lines if len(lines) > 1 and lines[0].strip() != b"{" and any(whole) else []


def numeric_rows(texts: Sequence[bytes | None], options: ReadOptions) -> tuple[Batch, list[int]]:
    """Decode the texts that are flat objects of numbers with the same keys, building no dicts.

    Returns their rows, with indices as positions, and the indices of the other texts.
    """
    shapes = filter(None, map(_shape, texts[:_TRIES]))
    shape = None if options.keep_text else next(shapes, None)
    if shape is None or max(map(len, filter(None, texts))) > limits.MESSAGE_BYTES:
        return placed(Batch((), np.empty((0, 0))), []), list(range(len(texts)))
    names, decode = shape
    # Packed at once, each row's floats are freed for the next row to reuse.
    pack, packed, others = struct.Struct(f"{len(names)}d").pack, bytearray(), []
    for at, text in enumerate(texts):
        try:
            packed += pack(*(values := astuple(decode(text))))
        except struct.error:  # A null.
            packed += pack(*[math.nan if value is None else value for value in values])
        except (ValueError, TypeError):
            others.append(at)
    numbers = np.frombuffer(packed).reshape(-1, len(names))
    return placed(Batch(names, numbers), np.delete(np.arange(len(texts)), others)), others


def _shape(text: bytes | None) -> tuple[tuple[str, ...], Callable[[Any], Any]] | None:
    if not text or len(text) > limits.JSON_VALUES:
        return None
    try:
        keys = tuple(_decode_numbers(text))
        return _struct_decoder(keys) if 0 < len(keys) <= _WIDEST_STRUCT else None
    except ValueError:
        return None


_decode_numbers = msgspec.json.Decoder(dict[str, float | None]).decode


@lru_cache(maxsize=16)
def _struct_decoder(keys: tuple[str, ...]) -> tuple[tuple[str, ...], Callable[[Any], Any]] | None:
    if "payload" in keys or any(key.startswith("__") for key in keys):
        return None  # it may be an envelope
    fields = {f"f{at}": key for at, key in enumerate(keys)}
    types: Any = [(field, float | None) for field in fields]
    row = msgspec.defstruct("Row", types, rename=fields, forbid_unknown_fields=True, gc=False)
    return column_names(keys, False), msgspec.json.Decoder(row).decode

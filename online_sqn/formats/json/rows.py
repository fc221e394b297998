"""Gathering JSON rows, one at a time, into a batch."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np

from online_sqn.batch import Batch, Fault
from online_sqn.errors import DataError
from online_sqn.formats.columns import RAW_BYTES, check_rows, fault_from
from online_sqn.formats.json.values import parse_json
from online_sqn.formats.messages.envelopes import TOMBSTONE, unwrap
from online_sqn.formats.options import ReadOptions
from online_sqn.formats.records import from_records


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

"""JSON Lines, and JSON documents of any size, to batches."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import DataError, LimitError
from online_sqn.formats.columns import fault_from, interleave, placed
from online_sqn.formats.files.stream import Stream
from online_sqn.formats.files.text import TOO_LONG, TOO_LONG_FAULT, line_blocks
from online_sqn.formats.json.rows import RowCollector
from online_sqn.formats.json.tables import rows_inside
from online_sqn.formats.json.values import parse_json
from online_sqn.formats.messages.uniform_json import uniform_rows
from online_sqn.formats.options import ReadOptions

_ROWS = 8_192
_ESCAPE = re.compile(rb'\\[\\"]')
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
_IS_STRUCTURE = np.isin(np.arange(256), list(b'[]{},"'))


def read_json_lines(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    first = 1
    for block in line_blocks(stream.chunks()):
        lines = block.split(b"\n")[:-1]
        filled = [at for at, line in enumerate(lines) if line.strip(b" \t\x1a\0")]
        yield from _batches(
            [lines[at] for at in filled], first + np.array(filled, np.int64), options
        )
        first += len(lines)


def read_json(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    """An array of rows, objects one after another, or one object with a table inside."""
    cutter = _Cutter()
    first = 1
    for chunk in stream.chunks():
        texts = cutter.cut(chunk)
        if first == 1 and texts and not cutter.is_array and (table := _table_in(texts[0])):
            for start in range(0, len(table), _ROWS):
                rows = RowCollector(options)
                for at, row in enumerate(table[start : start + _ROWS]):
                    rows.add(first + start + at, row)
                yield rows.batch()
            first, texts = first + len(table), texts[1:]
        yield from _batches(texts, first + np.arange(len(texts)), options)
        first += len(texts)
    if cutter.is_unfinished():
        raise DataError(
            f"the JSON ends inside record {first:,}: it is cut short, or a quote or a bracket "
            "is not closed."
        )


def _table_in(text: bytes) -> list[Any] | None:
    try:
        return rows_inside(parse_json(text))
    except DataError:
        return None  # reported as that record's fault


def _batches(
    texts: Sequence[bytes], positions: NDArray[np.int64], options: ReadOptions
) -> Iterator[Batch]:
    for start in range(0, len(texts), _ROWS):
        part = texts[start : start + _ROWS]
        numeric, others = uniform_rows(part, options)
        rows = RowCollector(options)
        for at in others:
            if part[at] == TOO_LONG:
                rows.reject(at, TOO_LONG_FAULT)
                continue
            try:
                value = parse_json(part[at])
                is_rows = type(value) is list and dict in map(type, value)
                (rows.add_value if is_rows or value is None else rows.add)(at, value, part[at])
            except DataError as error:
                rows.reject(at, fault_from(error, part[at]))
        batch = interleave([numeric, rows.batch()])
        yield placed(batch, positions[start:][batch.positions])


class _Cutter:
    """Finds where records end without parsing them, by counting brackets outside strings."""

    def __init__(self) -> None:
        self.is_array: bool | None = None
        self._pending = bytearray()
        self._depth = 0
        self._in_string = False
        self._escapes_next = False

    def cut(self, chunk: bytes) -> list[bytes]:
        if self.is_array is None:
            if not (chunk := chunk.lstrip()):
                return []
            if not chunk.startswith((b"[", b"{")):
                raise DataError("this is not JSON, which starts with [ or {. Check --input-format.")
            self.is_array = chunk.startswith(b"[")
        indices, signs, depths = self._structure(chunk)
        level = int(self.is_array)
        closes = (_STEPS[signs] < 0) & (depths == level)
        is_between = (signs == ord(",")) & (depths == level)
        if self.is_array:
            is_between |= ((signs == ord("[")) & (depths == 1)) | (depths < 1)
        ends = closes | is_between
        texts, start = [], 0
        for at, is_part in zip(indices[ends].tolist(), closes[ends].tolist(), strict=True):
            text = chunk[start : at + is_part]
            if self._pending:
                text = bytes(self._pending) + text
                self._pending.clear()
            if text := text.strip():
                texts.append(text)
            start = at + 1
        self._pending += chunk[start:]
        if len(self._pending) > limits.MESSAGE_BYTES:
            raise LimitError(
                f"one record is longer than the limit of {limits.MESSAGE_BYTES // 2**20} MiB. "
                "Write the rows as an array or as JSON Lines."
            )
        return texts

    def is_unfinished(self) -> bool:
        return bool(self._depth or self._pending.strip(b" \t\r\n\x1a\0"))

    def _structure(self, chunk: bytes) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """The indices of the brackets and commas, which each is, and the depth after it."""
        masked = _ESCAPE.sub(b"__", b"\\" + chunk if self._escapes_next else chunk)
        data = np.frombuffer(masked, np.uint8)[self._escapes_next :]
        self._escapes_next = masked.endswith(b"\\")
        indices = np.flatnonzero(_IS_STRUCTURE[data])
        is_quote = data[indices] == ord('"')
        is_outside = (np.cumsum(is_quote) + self._in_string) % 2 == 0
        self._in_string ^= bool(is_quote.sum() % 2)
        indices = indices[is_outside & ~is_quote]
        depths = self._depth + np.cumsum(_STEPS[data[indices]], dtype=np.int64)
        self._depth = int(depths[-1]) if len(depths) else self._depth
        return indices, data[indices], depths

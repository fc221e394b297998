"""CSV and its relatives to batches."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason
from online_sqn.errors import DataError
from online_sqn.formats.columns import RAW_BYTES, faulty, interleave, placed
from online_sqn.formats.csv.columns import ColumnReader, UndecidedError
from online_sqn.formats.csv.layout import Layout, find_layout
from online_sqn.formats.csv.records import Record, fits, is_blank
from online_sqn.formats.csv.scanning import line_ends, matches, may_have_line_of
from online_sqn.formats.files.stream import Stream
from online_sqn.formats.files.text import TOO_LONG, TOO_LONG_FAULT, line_blocks
from online_sqn.formats.options import ReadOptions

_PATIENCE_LINES = 1_000
"""How many rows are kept back in the hope of one that shows the decimal mark."""


def read_csv(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    line = 1 + (options.skip_lines or 0)
    text, table = b"", None
    for block in chain(_skipping(line_blocks(stream.chunks()), line - 1), [b""]):
        text += block
        is_final = not block
        if table is None:
            if not text.strip():
                line, text = line + text.count(b"\n"), b""
            layout = find_layout(text, options, is_final or len(text) > limits.MESSAGE_BYTES, line)
            if layout is None:
                if len(text) > limits.MESSAGE_BYTES:
                    raise DataError("no table starts near the top. Pass --skip-lines.")
                continue
            table = _Table(layout, options)
            line += text.count(b"\n", 0, layout.start)
            text = text[layout.start :]
        with suppress(UndecidedError):
            batch, end, lines = table.read(text, line, is_final)
            line += lines
            text = text[end:]
            yield batch


def _skipping(blocks: Iterable[bytes], lines: int) -> Iterator[bytes]:
    for block in blocks:
        if lines:
            *skipped, block = block.split(b"\n", min(lines, len(block)))
            lines -= len(skipped)
        if block:
            yield block


class _Table:
    def __init__(self, layout: Layout, options: ReadOptions) -> None:
        self._layout = layout
        self._columns = ColumnReader(layout, options)
        self._delimiter = layout.splitter.delimiter
        gap = f"\\x{ord(self._delimiter):02x}"
        self._well_quoted = rf'^(?:(?:"(?:[^"\n]|"")*"|[^"{gap}\n]*)[{gap}\n])*$'
        self._irregular = rf'(?:^|\n)[{gap} \t"\x00\x1a=+:-]*\n'
        if self._delimiter == b" ":
            self._irregular += r"|(?:^|[ \n]) | \n|\t"

    def read(self, text: bytes, line: int, is_final: bool) -> tuple[Batch, int, int]:
        """The rows that are complete, and how many bytes and lines they take."""
        lines = len(ends := line_ends(text))
        may_wait = not is_final and lines < _PATIENCE_LINES
        if text and self._is_regular(text, ends):
            padding = self._delimiter * self._layout.padding
            with suppress(pa.ArrowInvalid):
                trimmed = text.replace(padding + b"\n", b"\n") if padding else text
                batch = self._columns.read(trimmed, may_wait)
                return placed(batch, np.arange(line, line + lines)), len(text), lines
        batch, end = self._read_irregular(text, line, is_final, may_wait)
        return batch, end, text.count(b"\n", 0, end)

    def _is_regular(self, text: bytes, ends: NDArray[np.intp]) -> bool:
        """Whether each line is one row, which pyarrow would split as we do."""
        header = self._layout.header
        # Only a line of its length can repeat the header.
        may_repeat = header and (np.diff(ends, prepend=-1) == len(header) + 1).any()
        if TOO_LONG in text or (header and may_repeat and header + b"\n" in text):
            return False
        if b'"' in text and not matches(text, self._well_quoted):
            return False
        signs = self._delimiter + b' \t"\0\x1a=+:-'
        is_suspect = self._delimiter == b" " or may_have_line_of(signs, text, ends)
        return not (is_suspect and matches(text, self._irregular))

    def _read_irregular(
        self, text: bytes, line: int, is_final: bool, may_wait: bool
    ) -> tuple[Batch, int]:
        width = len(self._layout.names)
        rows: dict[int, bytes] = {}
        faults: dict[int, Fault] = {}
        end = 0
        for record in self._layout.splitter.records(text, width, is_final):
            end = record.start + len(record.raw) + 1
            if self._is_no_row(record):
                continue
            if record.cells is None or not fits(record.cells, width) or record.raw == TOO_LONG:
                if not record.is_comment:
                    faults[line + record.line] = _fault(record, width)
            else:
                cells = record.cells[:width]
                if b'"' in record.raw:
                    cells = [b'"%s"' % cell.replace(b'"', b'""') for cell in cells]
                rows[line + record.line] = self._delimiter.join(cells)
        parts = [faulty(faults)]
        if rows:
            batch = self._columns.read(b"\n".join([*rows.values(), b""]), may_wait)
            parts.append(placed(batch, list(rows)))
        return interleave(parts), end

    def _is_no_row(self, record: Record) -> bool:
        """Empty rows, and the header again where files were joined end to end."""
        if record.cells is None:
            return False
        is_missing_value = record.raw == b'""' and len(self._layout.names) == 1
        is_empty = is_blank(record.cells) and not is_missing_value
        return is_empty or record.is_decoration or record.raw == self._layout.header


def _fault(record: Record, width: int) -> Fault:
    if record.raw == TOO_LONG:
        return TOO_LONG_FAULT
    if record.cells is None:
        message = "a quote is opened and not closed."
    else:
        cells = "1 cell" if len(record.cells) == 1 else f"{len(record.cells):,} cells"
        message = f"the row has {cells}, but the table has {width:,}. Check quotes and --delimiter."
    return Fault(Reason.MALFORMED, message, record.raw[:RAW_BYTES])

"""Messages that are Arrow IPC streams."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import DataError, LimitError
from online_sqn.formats.arrow.sizes import cells_in, expanded_size, is_compressed
from online_sqn.formats.arrow.tables import ArrowConverter
from online_sqn.formats.columns import (
    check_rows,
    check_width,
    fault_from,
    faulty,
    of_numbers,
    placed,
)
from online_sqn.formats.options import ReadOptions

STREAM_MAGIC = b"\xff\xff\xff\xff"
FILE_MAGIC = b"ARROW1\0\0"
ONE_THREAD = pa.ipc.IpcReadOptions(use_threads=False)

_TEMPLATES = 16
_BLOCK_BYTES = 8_192
"""Smaller messages are quicker to join first, though that copies them twice."""


@contextmanager
def arrow_errors(kind: str = "Arrow") -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except (pa.ArrowException, OSError, ValueError, EOFError) as error:
        cause = ascii(str(error).partition("\n")[0][:200].rstrip(". "))[1:-1]
        raise DataError(f"this {kind} data is damaged or cut short ({cause}).") from None


def read_message(value: bytes) -> Any:
    """The `pyarrow.Table` in one message, checked against the limits and for damage."""
    # Relative to its size too, since hundreds of messages are decoded at once.
    most = limits.EXPANSION * len(value)
    with arrow_errors():
        room = min(most, limits.DECOMPRESSED_BYTES)
        if sum(map(expanded_size, _parts(value))) > room:
            raise LimitError(f"it expands past the limit of {room:,} bytes. Compress it less.")
        table = pa.ipc.open_stream(_stream(value), options=ONE_THREAD).read_all()
        check_rows(table.num_rows)
        check_width(table.num_columns)
        table.validate(full=True)
        if cells_in(table) > (room := min(most, limits.CELLS)):
            raise LimitError(f"it holds more than {room:,} cells. Send fewer rows at a time.")
    return table


def _stream(value: bytes) -> Any:
    """The file format is a stream between a magic number and a footer."""
    return pa.py_buffer(value)[len(FILE_MAGIC) if value.startswith(FILE_MAGIC) else 0 :]


def _parts(value: bytes) -> Any:
    return pa.ipc.MessageReader.open_stream(_stream(value))


@dataclass(frozen=True, eq=False)
class _Template:
    """A message of plain numbers. Others with the same framing have theirs at the same offsets."""

    head: bytes
    tail: bytes
    names: tuple[str, ...]
    columns: np.dtype[Any]
    rows: int
    block: tuple[int, int] | None
    """The start and stride of columns that have one type, and so can be copied as one matrix."""

    @classmethod
    def of(cls, value: bytes, table: Any, names: tuple[str, ...]) -> _Template | None:
        if any(map(is_compressed, _parts(value))):
            return None
        if not names or any(c.num_chunks != 1 or c.null_count for c in table.columns):
            return None
        arrays = [column.chunk(0).to_numpy() for column in table.columns]
        base = pa.py_buffer(value).address
        starts = [array.ctypes.data - base for array in arrays]
        end = max(start + array.nbytes for start, array in zip(starts, arrays, strict=True))
        if min(starts) < 0 or end > len(value) or not table.num_rows:
            return None  # pyarrow made copies
        layout: Any = {
            "names": [str(at) for at in range(len(names))],
            "formats": [(array.dtype, array.shape) for array in arrays],
            "offsets": starts,
            "itemsize": len(value),
        }
        strides = set(np.diff(starts).tolist())
        is_block = len(strides) == len({array.dtype for array in arrays}) == 1
        block = (starts[0], *strides) if is_block and len(value) >= _BLOCK_BYTES else None
        head, tail = value[: min(starts)], value[end:]
        return cls(head, tail, names, np.dtype(layout), table.num_rows, block)

    @cached_property
    def has_long_type(self) -> bool:
        return any(self.columns[at].base in (np.int64, np.uint64) for at in range(len(self.names)))

    def fits(self, value: bytes) -> bool:
        return value.startswith(self.head) and value.endswith(self.tail)

    def read(self, messages: Mapping[int, bytes]) -> Batch:
        if self.block is not None:
            start, stride = self.block
            shape, kind = (len(self.names), self.rows), self.columns[0].base
            strides = stride, kind.itemsize
            views = [np.ndarray(shape, kind, value, start, strides) for value in messages.values()]
            numbers = np.concatenate(views, axis=1)
        else:
            packed = np.frombuffer(b"".join(messages.values()), self.columns)
            numbers = np.stack([packed[field] for field in self.columns.names or ()])

        def column_at(at: int) -> Any:
            return np.frombuffer(b"".join(messages.values()), self.columns)[str(at)].ravel()

        matrix = numbers.reshape(len(self.names), -1).T
        batch = of_numbers(self.names, matrix, column_at if self.has_long_type else None)
        return placed(batch, np.repeat(list(messages), self.rows))


class ArrowMessages:
    """Converts the messages that share a schema together, since each conversion has a set cost."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._templates: dict[int, _Template] = {}

    def decode(self, messages: Mapping[int, bytes]) -> list[Batch]:
        """Batches whose positions are the keys of `messages`."""
        stamped: dict[_Template, dict[int, bytes]] = {}
        runs: list[dict[int, Any]] = []
        schema, faults = None, {}
        for at, value in messages.items():
            template = self._templates.get(len(value))
            if template is not None and template.fits(value):
                stamped.setdefault(template, {})[at] = value
                continue
            try:
                table = read_message(value)
                if schema is None or not table.schema.equals(schema):
                    with arrow_errors():
                        converter = ArrowConverter(table.schema, self._options)
                    schema = table.schema
                    runs.append({})
            except DataError as error:
                faults[at] = fault_from(error, value)
                continue
            runs[-1][at] = table
            if not converter.other_columns:
                self._remember(value, table, converter.names)
        parts = [template.read(values) for template, values in stamped.items()]
        parts += [part for run in runs for part in self._convert(run, messages)]
        return [*parts, faulty(faults)]

    def _remember(self, value: bytes, table: Any, names: tuple[str, ...]) -> None:
        if template := _Template.of(value, table, names):
            if len(self._templates) >= _TEMPLATES:
                self._templates.clear()
            self._templates[len(value)] = template

    def _convert(self, tables: Mapping[int, Any], messages: Mapping[int, bytes]) -> Sequence[Batch]:
        try:
            with arrow_errors():
                # concat_tables would lose the rows of a table that has no columns.
                pieces = [piece for table in tables.values() for piece in table.to_batches()]
                whole = pa.Table.from_batches(pieces, next(iter(tables.values())).schema)
                batch = ArrowConverter(whole.schema, self._options).convert(whole)
        except DataError as error:
            if len(tables) == 1:
                return [faulty({at: fault_from(error, messages[at]) for at in tables})]
            return [part for at in tables for part in self._convert({at: tables[at]}, messages)]
        return [placed(batch, np.repeat(list(tables), [len(table) for table in tables.values()]))]

"""IDX and .npy files, which each hold one array, to batches."""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from tokenize import TokenError
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import DataError, LimitError
from online_sqn.formats.arrow.tables import from_arrow
from online_sqn.formats.columns import (
    LABEL,
    batch_rows,
    beside,
    check_width,
    numbered,
    of_numbers,
    placed,
)
from online_sqn.formats.file_formats import FORMATS
from online_sqn.formats.files.stream import Stream, naming, open_stream
from online_sqn.formats.flatten import element_names
from online_sqn.formats.options import ReadOptions

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_NPY_HEADER_BYTES = 2**20


class ArrayFile:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        head = stream.peek(4)
        self._is_idx = bool(re.match(FORMATS["idx"].start, head))
        if not self._is_idx and not re.match(FORMATS["npy"].start, head):
            raise DataError("this is neither an IDX file nor a .npy file.")
        self._shape, self._is_by_column, self._dtype = (
            _idx_header(stream) if self._is_idx else _npy_header(stream)
        )
        if not self._shape or min(self._shape) < 0 or not self._dtype.itemsize:
            raise DataError("the array has no rows. Save it with a row for each example.")
        self.rows, self.width = self._shape[0], math.prod(self._shape[1:])
        if not self.width:
            raise DataError("the array has no columns.")
        check_width(self.width)
        self.row_bytes = self.width * self._dtype.itemsize
        if self.row_bytes > limits.MESSAGE_BYTES:
            raise LimitError(f"a row is past the limit of {limits.MESSAGE_BYTES // 2**20} MiB.")

    @property
    def names(self) -> tuple[str, ...]:
        is_images = self._is_idx or len(self._shape) > 2
        return element_names("pixel", self.width) if is_images else numbered(self.width)

    def blocks(self, step: int) -> Iterator[NDArray[Any]]:
        """Rows × width, `step` rows at a time."""
        if self._is_by_column and self.width > 1:
            yield from self._transposed(step)
            return
        for start in range(0, self.rows, step):
            rows = min(step, self.rows - start)
            yield self._values(self._stream.read(rows * self.row_bytes), rows * self.width).reshape(
                rows, self.width
            )

    def _transposed(self, step: int) -> Iterator[NDArray[Any]]:
        size = self._dtype.itemsize
        with self._stream.seekable_file() as file:
            origin = file.tell()
            if file.seek(0, 2) - origin < self.rows * self.row_bytes:
                raise self._cut_short()
            for start in range(0, self.rows, step):
                rows = min(step, self.rows - start)
                columns = []
                for column in range(self.width):
                    file.seek(origin + (column * self.rows + start) * size)
                    columns.append(file.read(rows * size))
                values = self._values(b"".join(columns), rows * self.width)
                yield values.reshape((rows, *self._shape[1:]), order="F").reshape(rows, -1)

    def _values(self, data: bytes, count: int) -> NDArray[Any]:
        if len(data) < count * self._dtype.itemsize:
            raise self._cut_short()
        return np.frombuffer(data, self._dtype).astype(self._dtype.newbyteorder("="))

    def _cut_short(self) -> DataError:
        return DataError(f"the file ends before its {self.rows:,} rows do. Copy it again.")


def read_arrays(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    with ExitStack() as stack:
        data, labels = ArrayFile(stream), None
        if options.labels is not None:
            with naming(f"--labels {options.labels}"):
                labels = ArrayFile(stack.enter_context(open_stream(options.labels)))
        yield from _batches(data, labels, options)


def _batches(data: ArrayFile, labels: ArrayFile | None, options: ReadOptions) -> Iterator[Batch]:
    if labels is not None and (labels.rows, labels.width) != (data.rows, 1):
        raise DataError(
            f"it has {data.rows:,} rows, but the file of labels has {labels.rows:,} × "
            f"{labels.width:,} values. Check --labels."
        )
    widest = max(data.row_bytes, labels.row_bytes if labels else 0)
    step = min(batch_rows(data.width), limits.MESSAGE_BYTES // widest)
    label_blocks = labels.blocks(step) if labels else None
    names = data.names
    for at, block in enumerate(data.blocks(step)):
        parts = [_batch(block, names, options)]
        if label_blocks is not None:
            parts.append(_batch(next(label_blocks), (LABEL,), options))
        yield placed(beside(parts), at * step + 1 + np.arange(len(block)))


def _batch(block: NDArray[Any], names: tuple[str, ...], options: ReadOptions) -> Batch:
    is_plain = block.dtype.kind in "iu" or block.dtype in (np.float32, np.float64)
    if is_plain and not options.keep_text:
        return of_numbers(names, block)
    if block.dtype.names and len(names) == 1:
        fields = {name: block[name][:, 0] for name in block.dtype.names}
    else:
        fields = dict(zip(names, block.T, strict=True))
    try:
        table = pa.table({name: _arrow_column(values) for name, values in fields.items()})
    except (pa.ArrowException, UnicodeError):
        raise DataError(f"values of type {block.dtype} cannot be read. Convert them.") from None
    return from_arrow(table, options)


def _arrow_column(values: NDArray[Any]) -> Any:
    if values.ndim == 1:
        return pa.array(values)
    return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), values[0].size)


def _idx_header(stream: Stream) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    _, _, kind, axes = stream.read(4)
    if len(sizes := stream.read(4 * axes)) < 4 * axes:
        raise DataError("the IDX header is cut short.")
    return struct.unpack(f">{axes}I", sizes), False, np.dtype(_IDX_TYPES[kind])


def _npy_header(stream: Stream) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    npy = np.lib.format
    try:
        major, _ = npy.read_magic(stream)
        if major > 1 and int.from_bytes(stream.peek(4)[:4], "little") > _NPY_HEADER_BYTES:
            raise ValueError
        read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, is_by_column, dtype = read(stream, max_header_size=_NPY_HEADER_BYTES)
    except (ValueError, TypeError, SyntaxError, TokenError, RecursionError, MemoryError):
        raise DataError("the .npy header is damaged.") from None
    if dtype.hasobject:
        raise DataError(
            "it holds pickled Python objects, which are not safe to load. "
            "Save numbers, or save the table as Parquet."
        )
    return shape, is_by_column, dtype

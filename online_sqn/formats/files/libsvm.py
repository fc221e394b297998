"""LIBSVM's sparse lines to batches."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.batch import Batch, Fault, Reason, SparseColumns
from online_sqn.formats.arrow.tables import from_arrow
from online_sqn.formats.columns import (
    LABEL,
    RAW_BYTES,
    batch_rows,
    beside,
    check_width,
    overfull_rows,
    stays_sparse,
)
from online_sqn.formats.files.stream import Stream
from online_sqn.formats.files.text import TOO_LONG, TOO_LONG_FAULT, line_blocks
from online_sqn.formats.options import ReadOptions

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan|NaN|inf)"
_ROW = rf"^[^\s\v:]+(?:\s+\d{{1,15}}:{_NUMBER})*$"
_NOTES = re.compile(rb"#[^\n]*|[ \t]qid:\d+")


class _Block(NamedTuple):
    labels: Any
    rows: NDArray[Any]
    indices: NDArray[Any]
    values: NDArray[Any]
    lines: NDArray[np.int64]
    """Counted from 0."""
    faults: dict[int, Fault]


def read_libsvm(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    """Dense batches of a file have all its columns. From a pipe they have those seen so far."""
    columns, first = _Columns(), 1
    # A model's dense columns are fixed by its first rows, where a rare feature may not occur.
    for text in line_blocks(stream.reread() if stream.reread else ()):
        if not columns.add(_parse(text)):
            break
    for text in line_blocks(stream.chunks()):
        block = _parse(text)
        is_dense = columns.add(block)
        indices = columns.indices if is_dense else np.unique(block.indices)
        names = tuple(f"column_{index}" for index in indices.tolist())
        cells = block.rows, np.searchsorted(indices, block.indices), block.values
        labels = from_arrow(pa.table({LABEL: block.labels}), options)
        labels = replace(labels, positions=first + block.lines, faults=block.faults)
        if is_dense:
            yield from _dense_batches(labels, names, *cells)
        else:
            sparse = SparseColumns.of(names, len(labels), *cells)
            yield replace(labels, sparse=sparse, faults=overfull_rows(sparse) | block.faults)
        first += text.count(b"\n")


class _Columns:
    """The indices that have occurred, until they prove too many and too rare to be dense."""

    def __init__(self) -> None:
        self.indices = np.empty(0, np.int64)
        self._rows = self._values = 0
        self._is_dense = True

    def add(self, block: _Block) -> bool:
        """Returns whether the columns are still dense."""
        if self._is_dense:
            self.indices = np.union1d(self.indices, pa.array(block.indices).unique().to_numpy())
            self._rows += len(block.lines)
            self._values += len(block.values)
            self._is_dense = not stays_sparse(len(self.indices) + 1, self._rows, self._values)
        return self._is_dense


def _dense_batches(
    labels: Batch,
    names: tuple[str, ...],
    rows: NDArray[Any],
    columns: NDArray[Any],
    values: NDArray[Any],
) -> Iterator[Batch]:
    check_width(len(names) + 1)
    step = batch_rows(len(names))
    for start in range(0, len(labels), step):
        own = labels.take(slice(start, start + step))
        cells = slice(*np.searchsorted(rows, [start, start + step]))
        numbers = np.zeros((len(own), len(names)))
        numbers[rows[cells] - start, columns[cells]] = values[cells]
        yield replace(beside([Batch(names, numbers), own]), positions=own.positions)


def _parse(text: bytes) -> _Block:
    has_notes = b"#" in text or b"qid:" in text
    raws = (_NOTES.sub(b"", text) if has_notes else text).split(b"\n")
    lines = [at for at, raw in enumerate(raws) if raw.strip()]
    rows = pa.array([raws[at].strip().replace(TOO_LONG, b":") for at in lines], pa.string())
    is_valid = pc.match_substring_regex(rows, _ROW)
    faults = {
        row: _fault(raws[lines[row]])
        for row in np.flatnonzero(~is_valid.to_numpy(zero_copy_only=False)).tolist()
    }
    rows = pc.replace_substring(pc.if_else(is_valid, rows, "?"), ":", " ")
    tokens = pc.ascii_split_whitespace(rows)
    pairs = pc.list_slice(tokens, 1)
    numbers = pairs.flatten().cast(pa.float64()).to_numpy()
    owners = pc.list_parent_indices(pairs).to_numpy()[::2]
    indices = numbers[::2].astype(np.int64)
    labels = pc.list_element(tokens, 0)
    return _Block(labels, owners, indices, numbers[1::2], np.array(lines, np.int64), faults)


def _fault(raw: bytes) -> Fault:
    if raw == TOO_LONG:
        return TOO_LONG_FAULT
    return Fault(Reason.MALFORMED, "this is not LABEL INDEX:VALUE INDEX:VALUE…", raw[:RAW_BYTES])

"""LIBSVM's sparse lines to dense batches."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.batch import Batch, Fault, Reason
from online_sqn.formats.arrow.tables import from_arrow
from online_sqn.formats.columns import LABEL, RAW_BYTES, batch_rows, beside, check_width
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
    """Every batch of a file has all its columns. From a pipe it has those seen so far."""
    known, first = np.empty(0, np.int64), 1
    # A model's columns are fixed by its first rows, where a rare feature may not occur.
    for text in line_blocks(stream.reread() if stream.reread else ()):
        known = _including(known, _parse(text).indices)
    for text in line_blocks(stream.chunks()):
        block = _parse(text)
        known = _including(known, block.indices)
        names = tuple(f"column_{index}" for index in known.tolist())
        columns = np.searchsorted(known, block.indices)
        step = batch_rows(len(names))
        for start in range(0, len(block.lines), step):
            lines = first + block.lines[start : start + step]
            cells = slice(*np.searchsorted(block.rows, [start, start + step]))
            numbers = np.zeros((len(lines), len(names)))
            numbers[block.rows[cells] - start, columns[cells]] = block.values[cells]
            labels = from_arrow(pa.table({LABEL: block.labels[start : start + step]}), options)
            whole = beside([Batch(names, numbers), labels])
            faults = {at - start: f for at, f in block.faults.items() if 0 <= at - start < step}
            yield Batch(whole.names, whole.numbers, whole.texts, None, lines, faults)
        first += text.count(b"\n")


def _including(known: NDArray[np.int64], indices: NDArray[Any]) -> NDArray[np.int64]:
    known = np.union1d(known, pa.array(indices).unique().to_numpy())
    check_width(len(known) + 1)
    return known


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

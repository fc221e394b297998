"""LIBSVM's sparse lines to dense batches."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.batch import Batch, Fault, Reason
from online_sqn.formats.arrow.tables import from_arrow
from online_sqn.formats.columns import LABEL, RAW_BYTES, batch_rows, beside, check_width
from online_sqn.formats.files.text import TOO_LONG, TOO_LONG_FAULT
from online_sqn.formats.options import ReadOptions

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan|NaN|inf)"
_ROW = rf"^[^\s\v:]+(?:\s+\d{{1,15}}:{_NUMBER})*$"
_NOTES = re.compile(rb"#[^\n]*|[ \t]qid:\d+")
_START = re.compile(
    rb"(?:\s*+(?:#[^\n]*+|[-+]?\d++[ \t]*+)\n)*+\s*+[-+\d.,eE]++(?: qid:\d++)?"
    rb"(?:[ \t]++\d++:[-+.\deEnaif]++)++[ \t]*+(?:[#\r\n]|\d*:?\Z)"
)


class _Block(NamedTuple):
    labels: Any
    rows: NDArray[Any]
    indices: NDArray[Any]
    values: NDArray[Any]
    lines: NDArray[np.int64]
    """Counted from 0."""
    faults: dict[int, Fault]


def looks_like_libsvm(head: bytes) -> bool:
    return bool(_START.match(head))


def indices_in(blocks: Iterable[bytes]) -> NDArray[np.int64]:
    known = np.empty(0, np.int64)
    for block in blocks:
        known = _including(known, _parse(block).indices)
    return known


def read_libsvm(
    blocks: Iterable[bytes], options: ReadOptions, known: NDArray[np.int64]
) -> Iterator[Batch]:
    """Every batch has a column for each index in `known`, and for each seen since."""
    first = 1
    for text in blocks:
        block = _parse(text)
        known = _including(known, block.indices)
        names = tuple(f"column_{index}" for index in known.tolist())
        places = np.searchsorted(known, block.indices)
        step = batch_rows(len(names))
        for start in range(0, len(block.lines), step):
            lines = first + block.lines[start : start + step]
            cells = slice(*np.searchsorted(block.rows, [start, start + step]))
            numbers = np.zeros((len(lines), len(names)))
            numbers[block.rows[cells] - start, places[cells]] = block.values[cells]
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
    is_sound = pc.match_substring_regex(rows, _ROW)
    faults = {
        row: _fault(raws[lines[row]])
        for row in np.flatnonzero(~is_sound.to_numpy(zero_copy_only=False)).tolist()
    }
    rows = pc.replace_substring(pc.if_else(is_sound, rows, "?"), ":", " ")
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

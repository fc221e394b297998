"""A batch to messages that decode to the same cells."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_sqn.batch import LONG, Batch
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.numbers import number_text
from online_sqn.formats.arrow.sparse import SPARSE_COLUMN, to_sparse_column

_PLAIN_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


def json_messages(batch: Batch, rows_per_message: int) -> Iterator[bytes]:
    encode = msgspec.json.Encoder().encode
    batch = _with_spellings(batch)
    names = batch.dense_columns
    columns = [_json_cells(batch, name) for name in names]
    rows = [dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True)]
    if batch.absent is not None:
        for row, at in np.argwhere(batch.absent).tolist():
            del rows[row][names[at]]
    rows = rows or [{}] * len(batch)
    if batch.sparse is not None:
        rows = [row | _json_sparse(batch.sparse.row(at)) for at, row in enumerate(rows)]
    for start in range(0, len(rows), rows_per_message):
        part = rows[start : start + rows_per_message]
        yield encode(part if rows_per_message > 1 else part[0])


def _with_spellings(batch: Batch) -> Batch:
    """A code such as 3.10, or a long id, goes as a text. It still reads as the same number."""
    texts = dict(batch.texts)
    for name in batch.written.keys() & batch.names:
        cells = Cells.of(batch, name)
        pairs = zip(cells.written.to_pylist(), cells.numbers.tolist(), strict=True)
        spelled = pa.array(
            [text if _says_more(text, n) else None for text, n in pairs], pa.string()
        )
        if spelled.null_count < len(spelled):
            texts[name] = pc.coalesce(cells.texts, spelled)
    return replace(batch, texts=texts)


def _says_more(text: str | None, number: float) -> bool:
    if text is None or not _PLAIN_NUMBER.fullmatch(text) or float(text) != number:
        return False
    is_long_integer = abs(number) >= LONG and text.removeprefix("-").isdigit()
    return is_long_integer or text not in (number_text(number), repr(number))


def _json_cells(batch: Batch, name: str) -> list[Any]:
    if name not in batch.names:
        return list(batch.texts[name].to_pylist())
    numbers = batch.numbers[:, batch.names.index(name)]
    if numbers.dtype.kind == "f" and _is_whole(numbers):
        numbers = numbers.astype(np.int64)
    cells: list[Any] = numbers.tolist()  # NaN is written as null
    for row in np.flatnonzero(np.isinf(numbers)).tolist():
        cells[row] = str(cells[row])
    if name in batch.texts:
        texts = batch.texts[name].to_pylist()
        return [cell if text is None else text for cell, text in zip(cells, texts, strict=True)]
    return cells


def _json_sparse(cells: dict[str, float]) -> dict[str, float | str]:
    return {name: str(cell) if math.isinf(cell) else cell for name, cell in cells.items()}


def _is_whole(numbers: Any) -> bool:
    return bool(((np.abs(numbers) < LONG) & (numbers == np.rint(numbers))).all())


def arrow_messages(batch: Batch, rows_per_message: int) -> Iterator[bytes]:
    """Arrow cannot say that a row lacks a key, so a message ends where the keys change."""
    batch = _with_spellings(batch)
    by_column = np.ascontiguousarray(batch.numbers.T)
    arrays = {name: pa.array(values) for name, values in zip(batch.names, by_column, strict=True)}
    for name, texts in batch.texts.items():
        arrays[name] = _mixed(arrays[name], texts) if name in arrays else texts
    if batch.sparse is not None:
        arrays[SPARSE_COLUMN] = to_sparse_column(batch.sparse)
    table = pa.record_batch(arrays) if arrays else _no_columns(len(batch))
    cuts = [0, len(batch)]
    if batch.absent is not None:
        cuts[1:1] = (np.flatnonzero(np.diff(batch.absent, axis=0).any(axis=1)) + 1).tolist()
    for start, end in pairwise(cuts):
        run = table.slice(start, end - start)
        if batch.absent is not None and end > start:
            gone = set(np.flatnonzero(batch.absent[start]).tolist())
            run = run.select([at for at in range(len(arrays)) if at not in gone])
        schema = run.schema.serialize().to_pybytes()
        for first in range(0, end - start, rows_per_message):
            rows = run.slice(first, min(rows_per_message, end - start - first))
            yield b"".join((schema, rows.serialize(), _END_OF_STREAM))


def _mixed(numbers: Any, texts: Any) -> Any:
    """One column of strings, in which the numbers are spelled so as to read back exactly."""
    cells = zip(numbers.to_pylist(), texts.to_pylist(), strict=True)
    spelled = [repr(float(number)) if text is None else text for number, text in cells]
    return pa.array(spelled, pa.string())


def _no_columns(rows: int) -> Any:
    return pa.record_batch({"": pa.nulls(rows)}).select([])

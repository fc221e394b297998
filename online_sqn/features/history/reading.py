"""A batch's keys, times and labels, as history needs them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.batch import LONG, Batch, Fault, Reason
from online_sqn.features.columns import dates
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip, fault_cells
from online_sqn.features.columns.labels import as_read, label_text
from online_sqn.features.columns.missing import blank
from online_sqn.features.columns.schema import Schema
from online_sqn.features.columns.times import UNIX, moments_of
from online_sqn.features.hashing import scramble, stable_hashes
from online_sqn.features.history.decayed_sums import NO_KEY, Hashes, Times
from online_sqn.features.history.plan import SECOND, HistoryPlan, TimeColumn
from online_sqn.solvers.blas import Array

_LATEST_SECONDS = 2.6e11
"""Just past the year 9999."""
_LARGEST_LABEL = 1e28
"""The sums are single precision."""


@dataclass(frozen=True)
class KeyedRows:
    keys: Hashes
    """Rows × the plan's keys."""
    times: Times | None
    """None if the clock counts rows."""
    label_times: Times | None
    faults: dict[int, Fault]

    def take(self, rows: slice | NDArray[np.intp]) -> KeyedRows:
        """Rows that have no fault."""
        times = None if self.times is None else self.times[rows]
        label_times = None if self.label_times is None else self.label_times[rows]
        return KeyedRows(self.keys[rows], times, label_times, {})


def read_rows(
    plan: HistoryPlan, schema: Schema, batch: Batch, stamps: Array | None, *, labelled: bool
) -> KeyedRows:
    """`stamps` are the records' timestamps in seconds, for a clock that goes by those."""
    sources = schema.match(batch).sources
    batch = blank(batch.with_dense(schema.columns), schema.missing)
    faults: dict[int, Fault] = {}

    def cells(name: str) -> Cells:
        return Cells.of(batch, sources.get(name))

    columns = {name: _hashes(plan, schema, name, cells(name), faults) for name in plan.key_columns}
    keys = np.empty((len(batch), len(plan.keys)), np.uint64)
    for at, key in enumerate(plan.keys):
        keys[:, at] = _combined([columns[name] for name in key])

    times = None
    label_times = None
    if plan.time is not None:
        times = read_times(plan.time, cells(plan.time.name), faults)
    elif plan.clock == "records":
        seconds = np.full(len(batch), np.nan) if stamps is None else stamps
        times = _microseconds(seconds, "its record has no timestamp", faults)
    if labelled and plan.label_time is not None:
        label_times = read_times(plan.label_time, cells(plan.label_time.name), faults)
    return KeyedRows(keys, times, label_times, faults)


def read_times(column: TimeColumn, cells: Cells, faults: dict[int, Fault]) -> Times:
    if column.style == "yyyymmdd":
        cells = cells.reading_numbers({})
        seconds = packed_dates(cells)
    else:
        seconds = moments_of(cells, UNIX if column.style == "number" else column.style).seconds
    is_filled = cells.has_text() | ~np.isnan(cells.numbers)
    is_unread = is_filled & ~(np.abs(seconds) < _LATEST_SECONDS)
    fault_cells(column.name, cells, is_unread, "the history needs a time there.", faults)
    return _microseconds(seconds, f'column "{clip(column.name)}" has no time', faults)


def packed_dates(cells: Cells) -> Array:
    """Numbers such as 20250131 as Unix seconds, and any other as NaN."""
    digits = replace(cells, texts=pa.nulls(len(cells.texts), pa.string())).as_categories()
    spelled = pc.replace_substring_regex(digits, r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3")
    seconds: Array = dates.to_seconds(pc.if_else(pc.equal(spelled, digits), None, spelled), "ymd")
    return seconds


def read_outputs(
    plan: HistoryPlan, targets: NDArray[Any], labels: tuple[Hashable, ...]
) -> tuple[tuple[str, ...], NDArray[Any]]:
    """The outputs that some examples have, in order of their first rows, and their values."""
    if plan.base_class is None:
        targets = targets.clip(-_LARGEST_LABEL, _LARGEST_LABEL)
        return ("",), targets.astype(np.float32)[:, None]
    names = np.array([class_name(label, plan.folds_case) for label in labels], object)
    of_rows = names[targets]
    outputs = tuple(name for name in dict.fromkeys(of_rows) if name != plan.base_class)
    return outputs, np.equal.outer(of_rows, np.array(outputs, object)).astype(np.float32)


def class_name(label: Hashable, folds_case: bool) -> str:
    name = label_text(as_read(label))
    return name.casefold() if folds_case else name


def _microseconds(seconds: Array, lack: str, faults: dict[int, Fault]) -> Times:
    is_time = np.abs(seconds) < _LATEST_SECONDS
    fault = Fault(Reason.BAD_VALUE, f"{lack}, and the history needs one.")
    for row in np.flatnonzero(~is_time).tolist():
        faults.setdefault(row, fault)
    times: Times = np.rint(np.where(is_time, seconds, 0) * SECOND).astype(np.int64)
    return times


def _hashes(
    plan: HistoryPlan, schema: Schema, name: str, cells: Cells, faults: dict[int, Fault]
) -> Hashes:
    but = "so long a number may have lost the digits that tell keys apart. Give the key as text."
    fault_cells(name, cells, np.abs(cells.as_written(LONG).numbers) >= LONG, but, faults)
    coded = schema.categories_of(name, cells).fill_null("").dictionary_encode()
    values = coded.dictionary.to_pylist()
    if plan.folds_case:
        values = [value.casefold() for value in values]
    hashes = stable_hashes(name, values)
    if "" in values:
        hashes[values.index("")] = NO_KEY
    return hashes.take(np.asarray(coded.indices))


def _combined(columns: list[Hashes]) -> Hashes:
    """The hash of a key of several columns. It is missing where any of them is."""
    hashes, *others = columns
    for other in others:
        is_missing = (hashes == NO_KEY) | (other == NO_KEY)
        hashes = scramble(scramble(hashes) + other)
        hashes[is_missing] = NO_KEY
    return hashes

"""Naming columns, and putting columns and rows together into a batch."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import LONG, Batch, Fault, Reason, SparseColumns, Texts, concatenate
from online_sqn.errors import DataError, LimitError
from online_sqn.formats.cells import spelling_indices

RAW_BYTES = 16_384
"""How much of an unreadable line or message its fault keeps."""

LABEL = "label"
"""The target of the formats that keep it apart from the other columns."""

BATCH_ROWS = 16_384
_BATCH_CELLS = 2**20
_FEWEST_SPARSE_COLUMNS = 256
_SPARSE_SHARE = 0.1


def batch_rows(width: int) -> int:
    """How many rows of a file to convert at a time."""
    return min(max(_BATCH_CELLS // max(width, 1), 1), BATCH_ROWS)


def fault_from(error: DataError, raw: bytes | None = None) -> Fault:
    reason = Reason.TOO_LARGE if isinstance(error, LimitError) else Reason.MALFORMED
    return Fault(reason, str(error), raw and raw[:RAW_BYTES])


def check_width(columns: int) -> None:
    if columns > limits.COLUMNS:
        raise LimitError(
            f"there are {columns:,} columns or more, and the limit is {limits.COLUMNS:,}. "
            "Send fewer columns."
        )


def stays_sparse(columns: int, rows: int, values: int) -> bool:
    """Whether rows that list only their non-zero `values` are better not made dense."""
    is_thin = columns > _FEWEST_SPARSE_COLUMNS and values < _SPARSE_SHARE * rows * columns
    return is_thin or columns > limits.WIDTH


def overfull_rows(sparse: SparseColumns) -> dict[int, Fault]:
    """A row adds the square of its count of values to the sums, so that count has a limit."""
    fault = Fault(Reason.TOO_LARGE, f"it has more than {limits.COLUMNS:,} values that are not 0.")
    counts = np.diff(sparse.matrix.indptr)
    return dict.fromkeys(np.flatnonzero(counts > limits.COLUMNS).tolist(), fault)


def check_rows(rows: int) -> None:
    if rows > limits.MESSAGE_ROWS:
        raise LimitError(
            f"it holds more than {limits.MESSAGE_ROWS:,} rows. Send fewer rows at a time."
        )


def check_name(name: str) -> None:
    if len(name) > limits.NAME_LENGTH:
        raise LimitError(
            f"the column name {name[:40]!r}… is longer than the limit of "
            f"{limits.NAME_LENGTH:,} characters. Shorten it."
        )


def check_depth(depth: int) -> None:
    if depth > limits.NESTING:
        raise too_deep()


def too_deep() -> LimitError:
    return LimitError(f"nesting is deeper than the limit of {limits.NESTING} levels. Flatten it.")


def numbered(count: int) -> tuple[str, ...]:
    return tuple(f"column_{at + 1}" for at in range(count))


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """Name unnamed columns by their index, and number repeats.

    >>> distinct(["a", "", "a", "a_2"])
    ('a', 'column_2', 'a_3', 'a_2')
    """
    check_width(len(names))
    given, repeats = set(names), Counter[str]()
    result: dict[str, None] = {}
    for at, name in enumerate(names):
        check_name(name)
        stem = unique = name or f"column_{at + 1}"
        while unique in result or (unique != name and unique in given):
            repeats[stem] += 1
            unique = f"{stem}_{repeats[stem] + 1}"
        result[unique] = None
    return tuple(result)


def build(
    names: tuple[str, ...],
    numbers: NDArray[Any],
    texts: Mapping[str, Texts],
    absent: NDArray[np.bool_] | None = None,
    written: Mapping[str, Texts] | None = None,
) -> Batch:
    """A batch in which columns that hold only text take no room among the numbers."""
    if absent is not None and not absent.any():
        absent = None
    order = names if texts else ()
    if texts:
        needed = [
            at
            for at, name in enumerate(names)
            if name not in texts
            or not np.isnan(numbers[:, at]).all()
            or (spelling_indices(numbers[:, at]) >= 0).any()
            or (absent is not None and absent[:, at].any())
        ]
        names, numbers = tuple(names[at] for at in needed), numbers[:, needed]
        absent = None if absent is None else absent[:, needed]
    return Batch(names, numbers, texts, absent, order=order, written=written or {})


def of_numbers(
    names: tuple[str, ...], numbers: NDArray[Any], column_at: Callable[[int], Any] | None = None
) -> Batch:
    """A batch of a matrix, which keeps all the digits of long integers.

    If the matrix has been made of columns of several types, `column_at` gives each as it was.
    """
    may_be_long = column_at is not None or (numbers.dtype.kind in "iu" and numbers.itemsize == 8)
    written = {}
    for at in long_columns(numbers) if may_be_long else ():
        column = numbers[:, at] if column_at is None else column_at(at)
        column = pa.chunked_array([column]) if isinstance(column, np.ndarray | pa.Array) else column
        if pa.types.is_integer(column.type):
            written[names[at]] = column.combine_chunks().cast(pa.string())
    return Batch(names, numbers, written=written)


def long_columns(numbers: NDArray[Any]) -> list[int]:
    """The indices of the columns that hold a number of size `LONG` or more."""
    if numbers.itemsize < 8 or not numbers.size:
        return []
    if np.fmin.reduce(numbers, None).item() > -LONG and np.fmax.reduce(numbers, None) < LONG:
        return []
    found: list[int] = np.flatnonzero((np.abs(numbers * 1.0) >= LONG).any(axis=0)).tolist()
    return found


def beside(parts: Sequence[Batch]) -> Batch:
    """Join batches that hold different columns of the same rows. At most one is sparse."""
    if len(parts) == 1:
        return parts[0]
    check_width(sum(len(part.dense_columns) for part in parts))
    check_distinct([name for part in parts for name in part.columns])
    numeric = [part for part in parts if part.names] or parts[:1]
    absent = None
    if any(part.absent is not None for part in numeric):
        absent = np.hstack(
            [np.zeros(p.numbers.shape, bool) if p.absent is None else p.absent for p in numeric]
        )
    return Batch(
        tuple(name for part in numeric for name in part.names),
        np.hstack([part.numbers for part in numeric]) if numeric[1:] else numeric[0].numbers,
        {name: column for part in parts for name, column in part.texts.items()},
        absent,
        faults={row: fault for part in parts for row, fault in part.faults.items()},
        sparse=next((part.sparse for part in parts if part.sparse is not None), None),
        categorical=frozenset[str]().union(*(part.categorical for part in parts)),
        order=tuple(name for part in parts for name in part.order or part.dense_columns),
        written={name: column for part in parts for name, column in part.written.items()},
    )


def check_distinct(names: Sequence[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise DataError(f'two keys both give the column "{name}". Rename one.')
        seen.add(name)


def faulty(faults: Mapping[int, Fault]) -> Batch:
    """Rows that hold only a fault each, given by position."""
    positions = np.array(list(faults), np.int64)
    rows = dict(enumerate(faults.values()))
    return Batch((), np.empty((len(faults), 0)), positions=positions, faults=rows)


def placed(batch: Batch, positions: Iterable[int] | NDArray[Any]) -> Batch:
    return replace(batch, positions=np.asarray(positions, np.int64))


def interleave(parts: Sequence[Batch]) -> Batch:
    """Stack batches, and order the rows by position."""
    parts = [part for part in parts if len(part)]
    if not parts:
        return faulty({})
    if len(parts) == 1:
        return parts[0]
    counts: dict[tuple[str, ...], int] = {}
    for part in parts:
        counts[part.dense_columns] = counts.get(part.dense_columns, 0) + len(part)
    if crowded := crowded_out(counts):
        parts = [_all_rejected(part) if part.dense_columns in crowded else part for part in parts]
    whole = concatenate(parts)
    assert whole.positions is not None
    if (np.diff(whole.positions) >= 0).all():
        return whole
    return whole.take(np.argsort(whole.positions, kind="stable"))


CROWDED_OUT = Fault(
    Reason.TOO_LARGE,
    f"its keys would take a batch past {limits.COLUMNS:,} columns or {limits.CELLS:,} cells. "
    "Use the same keys in every row.",
)


def crowded_out(counts: Mapping[tuple[str, ...], int]) -> set[tuple[str, ...]]:
    """The sets of columns to leave out so that rows with different keys fit in one table.

    Common and narrow rows go in first, so that a row with thousands of keys of its own
    costs only itself.
    """
    if len(counts) == 1:
        return set()
    rows = sum(counts.values())
    filled = sum(len(names) * count for names, count in counts.items())
    room = min(limits.COLUMNS, max(limits.CELLS, 4 * filled) // max(rows, 1))
    admitted, refused = set[str](), set()
    for names in sorted(counts, key=lambda names: len(names) / counts[names]):
        new = set(names) - admitted
        if len(admitted) + len(new) > room:
            refused.add(names)
        else:
            admitted |= new
    return refused


def _all_rejected(part: Batch) -> Batch:
    faults = dict.fromkeys(range(len(part)), CROWDED_OUT)
    return Batch((), np.empty((len(part), 0)), positions=part.positions, faults=faults)

"""Rows as named columns: what decoders make and models take."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Texts: TypeAlias = Any
"""A `pyarrow.StringArray`, null where a cell holds no text."""

LONG = 2**53
"""From here on, a float64 cannot hold every whole number."""


class Reason(StrEnum):
    """Why a row is not learned. A closed set, since it labels a metric."""

    MALFORMED = "malformed"
    TOO_LARGE = "too_large"
    BAD_VALUE = "bad_value"
    NO_TARGET = "no_target"
    NO_COLUMNS = "no_columns"
    NO_ROW = "no_row"
    """A label that found no row to join."""
    REPEATED_ID = "repeated_id"
    """A join has had this id before, with other values."""
    TOMBSTONE = "tombstone"
    CHANGE_EVENT = "change_event"
    LEFT_OUT = "left_out"
    """A step has left the row out on purpose."""

    @property
    def is_error(self) -> bool:
        """Rows with the other reasons are ordinary traffic: counted, but not dead letters."""
        return self not in (Reason.TOMBSTONE, Reason.CHANGE_EVENT, Reason.LEFT_OUT)


@dataclass(frozen=True, slots=True)
class Fault:
    reason: Reason
    cause: str
    raw: bytes | None = None
    """The line or message as it came, where it could not be decoded."""
    remedy: str = ""
    """Advice that names a flag of `learn`, and so is left out for other callers."""

    comes_in_runs: ClassVar[bool] = False
    """Whether many in a row are normal, so that they do not count towards `--max-rejected`."""

    @property
    def message(self) -> str:
        return f"{self.cause} {self.remedy}" if self.remedy else self.cause


@dataclass(frozen=True, slots=True)
class SparseColumns:
    """Numeric columns that are 0 where nothing is stored. A stored NaN is a missing value."""

    names: tuple[str, ...]
    """Only those that may occur in these rows, so each batch has its own."""
    matrix: csr_array[np.float64]
    """Rows × names, with no cell stored twice."""

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        length: int,
        rows: NDArray[Any],
        columns: NDArray[Any],
        values: NDArray[Any],
    ) -> SparseColumns:
        """From cells in any order. Of a cell that is given twice, the last value counts."""
        from scipy.sparse import csr_array

        cells = rows.astype(np.int64) * len(names) + columns
        kept = np.arange(len(cells))
        if (np.diff(cells) <= 0).any():
            kept = len(cells) - 1 - np.unique(cells[::-1], return_index=True)[1]
        kept = kept[values[kept] != 0]
        used, indices = np.unique(columns[kept], return_inverse=True)
        starts = np.searchsorted(rows[kept], np.arange(length + 1))
        parts = values[kept].astype(np.float64), indices, starts
        return cls(tuple(names[at] for at in used.tolist()), csr_array(parts, (length, len(used))))

    def with_missing(self) -> set[str]:
        """The columns that hold a NaN."""
        if not np.isnan(self.matrix.data).any():
            return set()
        _, columns, values = self.cells()
        return {self.names[at] for at in np.unique(columns[np.isnan(values)])}

    def cells(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[np.float64]]:
        """The row, the column and the value of each stored cell."""
        counts = np.diff(self.matrix.indptr)
        return np.repeat(np.arange(len(counts)), counts), self.matrix.indices, self.matrix.data

    def take(self, rows: NDArray[np.intp]) -> SparseColumns:
        """These rows, with only the columns that occur in them."""
        selected = SparseColumns(self.names, self.matrix[rows])
        return SparseColumns.of(self.names, len(rows), *selected.cells())

    def row(self, index: int) -> dict[str, float]:
        stored = slice(*self.matrix.indptr[index : index + 2])
        names = (self.names[at] for at in self.matrix.indices[stored].tolist())
        return dict(zip(names, self.matrix.data[stored].tolist(), strict=True))


@dataclass(frozen=True, slots=True)
class Batch:
    """A table in which each cell is a number, a text, missing or absent.

    A cell's type depends on that cell alone, never on its neighbours, so a model cannot depend
    on where batches were cut. A column with cells of both types is in `names` and in `texts`.
    An unreadable row or message keeps its place as a row with a fault, whose cells mean nothing.
    """

    names: tuple[str, ...]
    numbers: NDArray[Any]
    """Rows × names, of any real type and memory order. NaN where a cell holds no number."""
    texts: Mapping[str, Texts] = field(default_factory=dict)
    absent: NDArray[np.bool_] | None = None
    """Rows × names: true where a row lacks the key. A column with such cells is in `names`."""
    positions: NDArray[np.int64] | None = None
    """Each row's line, record number or Kafka offset."""
    faults: Mapping[int, Fault] = field(default_factory=dict)
    sparse: SparseColumns | None = None
    """Further numeric columns, none of which is in `names` or `texts`."""
    categorical: frozenset[str] = frozenset()
    """Columns that the format declares to hold categories, even if their cells are numbers."""
    order: tuple[str, ...] = ()
    """Columns as the source had them. Empty where that is the order of `dense_columns`."""
    written: Mapping[str, Texts] = field(default_factory=dict)
    """How numbers were spelled, where they were texts or `LONG` integers. Categories go by this."""

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def nbytes(self) -> int:
        """The memory that its arrays take."""
        texts = (*self.texts.values(), *self.written.values())
        arrays = (self.numbers, self.absent, self.positions, *texts)
        size: int = sum(array.nbytes for array in arrays if array is not None)
        if self.sparse is not None:
            matrix = self.sparse.matrix
            size += matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
        return size

    @property
    def columns(self) -> tuple[str, ...]:
        dense = self.dense_columns
        return dense if self.sparse is None else (*dense, *self.sparse.names)

    @property
    def dense_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.names, *self.texts))) if self.texts else self.names

    @property
    def dense_columns_in_source_order(self) -> tuple[str, ...]:
        """`dense_columns` puts the numeric ones first."""
        if not self.order:
            return self.dense_columns
        present = dict.fromkeys(self.dense_columns)
        return tuple({name: None for name in self.order if name in present} | present)

    def take(self, rows: slice | NDArray[np.intp]) -> Batch:
        """Select rows. An index array must not repeat a row."""
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        index = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        faults = {}
        if self.faults:
            kept = np.flatnonzero(np.isin(index, list(self.faults)))
            faults = {int(row): self.faults[int(index[row])] for row in kept}
        return Batch(
            self.names,
            self.numbers[rows],
            {name: column.take(index) for name, column in self.texts.items()},
            None if self.absent is None else self.absent[rows],
            None if self.positions is None else self.positions[rows],
            faults,
            None if self.sparse is None else self.sparse.take(index),
            self.categorical,
            self.order,
            {name: column.take(index) for name, column in self.written.items()},
        )

    def with_dense(self, wanted: Collection[str]) -> Batch:
        """The same cells, with those of the sparse columns that are `wanted` moved to `numbers`."""
        if self.sparse is None:
            return self
        is_wanted = np.array([name in wanted for name in self.sparse.names], bool)
        if not is_wanted.any():
            return self
        (moved, block), kept = (
            (tuple(self.sparse.names[at] for at in indices), self.sparse.matrix[:, indices])
            for indices in (np.flatnonzero(is_wanted), np.flatnonzero(~is_wanted))
        )
        absent = self.absent
        return replace(
            self,
            names=(*self.names, *moved),
            numbers=np.hstack([self.numbers, block.toarray()]),
            absent=None if absent is None else np.pad(absent, [(0, 0), (0, len(moved))]),
            sparse=SparseColumns(*kept),
        )

    def valid_rows(self) -> NDArray[np.intp]:
        """The indices of the rows that have no fault."""
        return np.delete(np.arange(len(self)), list(self.faults))

    def row(self, index: int) -> dict[str, float | str | None]:
        """One row as a flat dict, with None for a missing cell and without sparse zeros."""
        cells: dict[str, float | str | None] = {
            name: None if value != value else value
            for at, (name, value) in enumerate(
                zip(self.names, self.numbers[index].tolist(), strict=True)
            )
            if self.absent is None or not self.absent[index, at]
        }
        for name, column in self.texts.items():
            text = column[index].as_py()
            if text is not None or name not in self.names:
                cells[name] = text
        for name, column in self.written.items():
            digits = column[index].as_py() or ""
            if (
                name in cells
                and digits.removeprefix("-").isdecimal()
                and abs(float(digits)) >= LONG
            ):
                cells[name] = digits
        if self.sparse is not None:
            cells |= {name: None if v != v else v for name, v in self.sparse.row(index).items()}
        return cells


def concatenate(batches: Sequence[Batch]) -> Batch:
    """Stack batches, aligning columns by name. A column that a batch lacks is absent there."""
    if len(batches) == 1:
        return batches[0]
    if not batches:
        return Batch((), np.empty((0, 0)))
    starts = np.cumsum([0, *map(len, batches)]).tolist()
    sparse = None
    if any(b.sparse is not None for b in batches):
        dense = {name for b in batches for name in b.dense_columns}
        batches = [b.with_dense(dense) for b in batches]
        sparse = _stack_sparse(batches, starts)
    names, numbers, absent = _stack_numbers(batches, starts)
    lengths = list(map(len, batches))
    texts = _stack_texts([b.texts for b in batches], lengths)
    written = _stack_texts([b.written for b in batches], lengths)
    placed = [b.positions for b in batches if b.positions is not None]
    positions = np.concatenate(placed) if len(placed) == len(batches) else None
    faults = {
        start + row: fault
        for start, b in zip(starts, batches, strict=False)
        for row, fault in b.faults.items()
    }
    categorical = frozenset[str]().union(*(b.categorical for b in batches))
    orders = dict.fromkeys(b.order or b.dense_columns for b in batches)
    order = tuple(dict.fromkeys(name for each in orders for name in each))
    return Batch(
        names, numbers, texts, absent, positions, faults, sparse, categorical, order, written
    )


def _stack_texts(parts: Sequence[Mapping[str, Texts]], lengths: Sequence[int]) -> dict[str, Texts]:
    def pieces(name: str) -> list[Texts]:
        return [
            part[name] if name in part else pa.nulls(length, pa.string())
            for part, length in zip(parts, lengths, strict=True)
        ]

    names = dict.fromkeys(name for part in parts for name in part)
    return {name: pa.concat_arrays(pieces(name)) for name in names}


def _stack_sparse(batches: Sequence[Batch], starts: Sequence[int]) -> SparseColumns:
    index: dict[str, int] = {}
    cells = []
    for start, b in zip(starts, batches, strict=False):
        if b.sparse is not None:
            own = np.array([index.setdefault(name, len(index)) for name in b.sparse.names], np.intp)
            rows, columns, values = b.sparse.cells()
            cells.append((start + rows, own[columns], values))
    rows, columns, values = map(np.concatenate, zip(*cells, strict=True))
    return SparseColumns.of(tuple(index), starts[-1], rows, columns, values)


def _stack_numbers(
    batches: Sequence[Batch], starts: Sequence[int]
) -> tuple[tuple[str, ...], NDArray[Any], NDArray[np.bool_] | None]:
    first = batches[0]
    if all(
        b.names == first.names and b.texts.keys() == first.texts.keys() and b.absent is None
        for b in batches
    ):
        return first.names, np.concatenate([b.numbers for b in batches]), None
    names = tuple(dict.fromkeys(name for b in batches for name in b.dense_columns))
    index = {name: at for at, name in enumerate(names)}
    numbers = np.full((starts[-1], len(names)), np.nan)
    absent = np.ones(numbers.shape, dtype=bool)
    for start, b in zip(starts, batches, strict=False):
        rows, columns = slice(start, start + len(b)), [index[name] for name in b.names]
        numbers[rows, columns] = b.numbers
        absent[rows, [index[name] for name in b.texts]] = False
        absent[rows, columns] = False if b.absent is None else b.absent
    return names, numbers, absent if absent.any() else None

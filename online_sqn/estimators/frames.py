"""What River hands an estimator (dicts, frames, arrays) as batches, and results handed back."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, time
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from river.utils.dataframe import to_native_frame, to_native_series
from scipy import sparse

from online_sqn.batch import Batch, SparseColumns
from online_sqn.errors import DataError
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import listing
from online_sqn.features.columns.schema import Column, Schema
from online_sqn.features.history.values import PREFIX
from online_sqn.features.inputs.dense import Inputs
from online_sqn.formats.arrow.tables import from_arrow
from online_sqn.formats.columns import beside, of_numbers
from online_sqn.formats.records import from_records

log = logging.getLogger(__name__)

_DATE, _CLOCK = Column("time", "ymd"), Column("time", "clock")


def column_name(key: Hashable) -> str:
    """A feature's name. A key that is no string is marked, so that 1 and "1" stay apart."""
    return str(key) if isinstance(key, str) else f"#{_spelled(key)}"


def _spelled(key: object) -> str:
    if isinstance(key, np.generic):
        key = key.item()
    if isinstance(key, tuple):
        return f"({', '.join(map(_spelled, key))})"
    if isinstance(key, frozenset):
        return f"{{{', '.join(sorted(map(_spelled, key)))}}}"
    # Keys that a dict takes for one, as it does 1, 1.0 and True, must get one name.
    whole = isinstance(key, bool) or (isinstance(key, float) and key.is_integer())
    return repr(int(key) if whole and isinstance(key, int | float) else key)


@dataclass(frozen=True)
class Table:
    batch: Batch
    kinds: Schema
    """The columns that were handed over as dates or times, and any others that are decided."""
    frame: Any = None
    """The data frame that results should look like, if there was one."""
    is_table: bool = True
    """False for a dict."""

    def series(self, values: NDArray[Any] | Sequence[Any]) -> Any:
        if self.frame is None:
            mixed = len(set(map(type, values))) > 1 if isinstance(values, list) else False
            return np.array(values, dtype=object if mixed else None)
        is_pandas = self.frame.implementation.is_pandas_like()
        return to_native_series(values, name=None if is_pandas else "", like=self.frame)

    def columns(self, values: NDArray[Any], names: Sequence[Any]) -> Any:
        if self.frame is None:
            return values
        return to_native_frame(values, like=self.frame, columns=names)


def read_row(x: Mapping[Any, Any], *, literal: bool) -> Table:
    if not hasattr(x, "items"):
        raise DataError(f"A row must be a dict of features, not a {type(x).__name__}.")
    named = {column_name(key): value for key, value in x.items()}
    return Table(from_records([named], literal=literal), _time_columns(named), is_table=False)


def read_table(X: Any, *, literal: bool) -> Table:
    if isinstance(X, np.ndarray):
        return _read_array(X, literal)
    if sparse.issparse(X):
        return _read_sparse(X)
    if isinstance(X, list | tuple | dict):
        raise DataError(f"X must be a data frame or a NumPy array, not a {type(X).__name__}.")
    source = pa.Table.from_batches([X]) if isinstance(X, pa.RecordBatch) else X
    try:
        frame = nw.from_native(source, eager_only=True)
    except (TypeError, ValueError) as error:
        raise DataError(
            "X must be a pandas, Polars or Arrow frame with distinct column names, or a NumPy "
            f"array. Got a {type(X).__name__}: {str(error).splitlines()[0]}"
        ) from error
    names = tuple(map(column_name, frame.columns))
    if not frame.implementation.is_pandas_like():
        table = frame.to_arrow()
        return replace(_read_arrow(table, literal), frame=frame)
    if all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in set(X.dtypes)):
        numbers = of_numbers(names, _real(X.to_numpy()), lambda at: X.iloc[:, at].to_numpy())
        return Table(numbers, Schema(), frame)
    parts = [_read_series(name, X.iloc[:, at], literal) for at, name in enumerate(names)]
    times = {name: kind for part in parts for name, kind in part.kinds.columns.items()}
    return Table(beside([part.batch for part in parts]), Schema(times), frame)


def check_columns(table: Table, features: Batch, inputs: Inputs) -> None:
    """Features come and go in River, so only an array is refused for lacking them."""
    if features.sparse is not None or inputs.sparse_numbers:
        return
    known = dict.fromkeys((*(item.column for item in inputs.items), *inputs.sparse_columns))
    given = set(features.columns)
    if table.frame is None and (
        lacking := [name for name in known if name not in given and not name.startswith(PREFIX)]
    ):
        raise DataError(
            f"X is an array of {len(table.batch.columns):,} columns, and so lacks the model's "
            f"{listing(lacking)}. Give it the columns that it learned from."
        )
    if known and len(features) and given.isdisjoint(known):
        log.warning("X has none of the model's columns (%s).", listing(known))


def read_vector(values: Any, what: str, rows: int) -> NDArray[Any]:
    """Targets or weights as an array, one for each row."""
    if isinstance(values, list | tuple):
        array = np.fromiter(values, dtype=object, count=len(values))
    elif isinstance(values, pa.Array | pa.ChunkedArray):
        array = values.to_numpy(zero_copy_only=False)
    else:
        array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (rows,):
        size = f"{len(array):,} values" if array.ndim == 1 else f"shape {array.shape}"
        raise DataError(f"X has {rows:,} rows, but {what} has {size}. Their lengths must match.")
    return array


def cells_of(values: NDArray[Any]) -> Cells:
    if values.dtype.kind in "biuf":
        return Cells.of(Batch(("",), values[:, None]), "")
    batch = from_records([{"v": value} for value in values.tolist()], literal=True)
    return Cells.of(batch, "v")


def _read_array(array: NDArray[Any], literal: bool) -> Table:
    if array.ndim != 2:
        raise DataError(f"X must have rows and columns, but its shape is {array.shape}.")
    names = tuple(f"#{at}" for at in range(array.shape[1]))
    if array.dtype.kind in "biuf":
        return Table(of_numbers(names, _real(array)), Schema())
    records = [dict(zip(names, row, strict=True)) for row in array.tolist()]
    return Table(from_records(records, literal=literal), Schema())


def _read_sparse(X: Any) -> Table:
    if X.ndim != 2 or X.dtype.kind not in "biuf":
        raise DataError(f"A sparse X must be a matrix of real numbers, not {X.dtype} {X.shape}.")
    cells = sparse.coo_array(X, copy=True)
    cells.sum_duplicates()
    used, columns = np.unique(cells.coords[1], return_inverse=True)
    names = [f"#{at}" for at in used.tolist()]
    terms = SparseColumns.of(names, X.shape[0], cells.coords[0], columns, cells.data)
    return Table(Batch((), np.empty((X.shape[0], 0)), sparse=terms), Schema())


def _read_series(name: str, series: Any, literal: bool) -> Table:
    try:
        table = pa.table({name: pa.array(series)})
    except (pa.ArrowException, OverflowError):  # Its values are of several types.
        records = [{name: value} for value in series]
        return Table(from_records(records, literal=literal), Schema())
    return _read_arrow(table, literal)


def _read_arrow(table: Any, literal: bool) -> Table:
    declared = (field.name for field in table.schema if pa.types.is_dictionary(field.type))
    batch = replace(from_arrow(table, literal=literal), categorical=frozenset(declared))
    return Table(batch, _arrow_time_columns(table))


def _real(array: NDArray[Any]) -> NDArray[Any]:
    plain = array.dtype.kind in "iu" or array.dtype in (np.float32, np.float64)
    return np.asarray(array) if plain else array.astype(np.float64)


def _time_columns(row: Mapping[str, Any]) -> Schema:
    return Schema(
        {
            name: _CLOCK if isinstance(value, time) else _DATE
            for name, value in row.items()
            if isinstance(value, date | time | np.datetime64)
        }
    )


def _arrow_time_columns(table: Any) -> Schema:
    types = pa.types
    return Schema(
        {
            name: _CLOCK if types.is_time(kind) else _DATE
            for name, kind in zip(table.schema.names, table.schema.types, strict=True)
            if types.is_time(kind) or types.is_date(kind) or types.is_timestamp(kind)
        }
    )

"""An Arrow table to a batch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason, Texts
from online_sqn.errors import DataError
from online_sqn.formats.arrow.spark_vectors import from_spark_vectors, is_spark_vector
from online_sqn.formats.arrow.sparse import SPARSE_COLUMN, SPARSE_TYPE, from_sparse_column
from online_sqn.formats.arrow.timestamps import in_utc, iso_texts
from online_sqn.formats.cells import CellRules, rules_for, text_array, trim
from online_sqn.formats.columns import (
    beside,
    build,
    check_depth,
    check_name,
    distinct,
    long_columns,
    of_numbers,
)
from online_sqn.formats.flatten import bytes_as_text, element_names
from online_sqn.formats.options import DEFAULTS, ReadOptions
from online_sqn.formats.records import from_records

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def from_arrow(table: Any, options: ReadOptions = DEFAULTS, *, literal: bool = False) -> Batch:
    """The rows of a `pyarrow.Table` or `RecordBatch`, by the same rules as `from_records`."""
    return ArrowConverter(table.schema, options, literal).convert(table)


class ArrowConverter:
    """Converts tables of one schema. What depends only on the schema is worked out once."""

    def __init__(self, schema: Any, options: ReadOptions, literal: bool = False) -> None:
        self._options = options
        self._rules = rules_for(options, literal)
        self.names = distinct([name if literal else trim(name) for name in schema.names])
        kept = set(self._rules.kept(self.names))
        is_simple = [_fits_tensor(kind) and at not in kept for at, kind in enumerate(schema.types)]
        self._simple = [at for at, simple in enumerate(is_simple) if simple]
        self._simple_names = tuple(self.names[at] for at in self._simple)
        self._has_long_type = not {pa.int64(), pa.uint64()}.isdisjoint(schema.types)
        self.other_columns = [at for at, simple in enumerate(is_simple) if not simple]

    def convert(self, table: Any) -> Batch:
        if not table.num_rows:
            return Batch(self.names, np.empty((0, len(self.names))))
        parts = []
        if self._simple:
            simple = table.select(self._simple) if self.other_columns else table
            column_at = simple.column if self._has_long_type else None
            parts.append(of_numbers(self._simple_names, _matrix(simple), column_at))
        flattened: dict[int, list[str]] = {}
        for at in self.other_columns:
            column = table.column(at)
            if isinstance(column, pa.ChunkedArray):
                column = column.combine_chunks()
            own = list(self._column(self.names[at], column, 1))
            flattened[at] = [name for part in own for name in part.order or part.dense_columns]
            parts += own
        batch = beside(parts or [Batch((), np.empty((table.num_rows, 0)))])
        if not flattened:
            return batch
        order = (name for at, own in enumerate(self.names) for name in flattened.get(at, [own]))
        return replace(batch, order=tuple(order))

    def _column(self, name: str, column: Any, depth: int) -> Iterator[Batch]:
        check_depth(depth)
        check_name(name)
        column, rules = _decoded(column), self._rules
        kind = column.type
        if name == SPARSE_COLUMN and kind == SPARSE_TYPE:
            yield from_sparse_column(column)
        elif is_spark_vector(kind) and not self._options.as_format_2:
            yield from_spark_vectors(name, column)
        elif types.is_struct(kind):
            for field, child in zip(kind, column.flatten(), strict=True):
                key = field.name if rules.literal else trim(field.name)
                yield from self._column(f"{name}.{key}", child, depth + 1)
        elif (block := _numeric_lists(column)) is not None and not rules.kept(
            names := element_names(name, block.shape[1])
        ):
            yield of_numbers(names, block)
        elif (scalars := _scalars(name, self._in_its_zone(column), rules)) is not None:
            yield scalars
        else:
            yield self._through_python(name, column)

    def _in_its_zone(self, column: Any) -> Any:
        has_zone = types.is_timestamp(column.type) and column.type.tz
        is_utc = has_zone and self._options.as_format_2
        return column.cast(pa.timestamp(column.type.unit, "UTC")) if is_utc else column

    def _through_python(self, name: str, column: Any) -> Batch:
        """Ragged lists, maps and unions: rare, and best left to the rules for records."""
        records, faults = [], {}
        for row, cell in enumerate(column):
            try:
                if isinstance(cell, pa.ListScalar) and cell.is_valid and len(cell) > limits.COLUMNS:
                    raise DataError(f"it has more than {limits.COLUMNS:,} elements")
                value = cell.as_py(maps_as_pydicts="strict")
                records.append({name: in_utc(value) if self._options.as_format_2 else value})
            except (ValueError, KeyError, OverflowError, TypeError, pa.ArrowException) as error:
                records.append({})
                faults[row] = Fault(Reason.BAD_VALUE, f'column "{name}" cannot be read: {error}.')
        batch = from_records(records, self._options, literal=self._rules.literal)
        return beside([batch, Batch((), np.empty((len(batch), 0)), faults=faults)])


def _fits_tensor(kind: Any) -> bool:
    return bool(types.is_integer(kind) or types.is_float32(kind) or types.is_float64(kind))


def _matrix(table: Any) -> NDArray[Any]:
    """All columns in one call, in the narrowest type that holds them."""
    if isinstance(table, pa.Table):
        blocks = [_matrix(batch) for batch in table.to_batches() if batch.num_rows]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    try:
        tensor = table.to_tensor(row_major=False)
    except pa.ArrowTypeError:  # it holds nulls
        tensor = table.to_tensor(null_to_nan=True, row_major=False)
    matrix: NDArray[Any] = tensor.to_numpy()
    return matrix


def _decoded(column: Any) -> Any:
    """Undo the encodings that change how values are stored and not what they are."""
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType) and kind.extension_name != "arrow.uuid":
        return _decoded(column.storage)
    if types.is_dictionary(kind):
        return _decoded(column.dictionary).take(column.indices)
    if types.is_run_end_encoded(kind):
        return _decoded(pc.run_end_decode(column))
    if types.is_string_view(kind) or types.is_large_string(kind):
        return column.cast(pa.string())
    if types.is_binary_view(kind) or types.is_large_binary(kind):
        return column.cast(pa.binary())
    return column


def _numeric_lists(column: Any) -> NDArray[Any] | None:
    """Rows × elements, if every row is a list of the same number of numbers."""
    kind = column.type
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    if not is_list or column.null_count or not _fits_tensor(kind.value_type):
        return None
    lengths = pc.list_value_length(column).to_numpy()
    if (lengths != lengths[0]).any() or lengths[0] > limits.COLUMNS:
        return None
    values: NDArray[Any] = column.flatten().to_numpy(zero_copy_only=False)
    return values.reshape(len(column), lengths[0])


def _scalars(name: str, column: Any, rules: CellRules) -> Batch | None:
    kind, is_kept = column.type, bool(rules.kept([name]))
    if types.is_duration(kind):
        column = pc.divide(_floats(column.cast(pa.int64())), float(_PER_SECOND[kind.unit]))
    elif types.is_boolean(kind) and rules.literal:
        column = column.cast(pa.uint8())
    is_numeric = types.is_integer(column.type) or types.is_floating(column.type)
    if types.is_decimal(kind) or types.is_null(kind) or is_numeric:
        if is_kept:
            return Batch((), np.empty((len(column), 0)), {name: column.cast(pa.string())})
        # By way of text a decimal becomes the nearest float, which a direct cast can miss.
        numbers = _floats(column.cast(pa.string()) if types.is_decimal(kind) else column)
        matrix = numbers.to_numpy(zero_copy_only=False)[:, None]
        is_whole = types.is_integer(kind) or (types.is_decimal(kind) and not kind.scale)
        is_long = is_whole and long_columns(matrix)
        return Batch((name,), matrix, written={name: column.cast(pa.string())} if is_long else {})
    texts = _texts(column, rules.literal)
    if texts is None:
        return None
    found = np.full(len(column), np.nan)
    words = texts
    if not is_kept and (types.is_string(kind) or types.is_binary(kind)):
        found, words = rules.read_many(texts)
    has_text = words.null_count < len(words)
    written = {} if np.isnan(found).all() else {name: texts}
    return build((name,), found[:, None], {name: words} if has_text else {}, written=written)


def _floats(column: Any) -> Any:
    return column.cast(pa.float64(), safe=False)


def _texts(column: Any, literal: bool) -> Texts | None:
    kind = column.type
    if types.is_string(kind) or types.is_boolean(kind) or types.is_date(kind):
        return column.cast(pa.string())
    if types.is_binary(kind) and not literal:
        return text_array([None if v is None else bytes_as_text(v) for v in column.to_pylist()])
    if not (types.is_timestamp(kind) or types.is_time(kind)):
        return None
    return iso_texts(column)

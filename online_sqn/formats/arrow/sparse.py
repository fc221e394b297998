"""Sparse columns in Arrow: one map column, from a column's name to its value."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_sqn.batch import Batch, SparseColumns
from online_sqn.formats.columns import check_name, overfull_rows

SPARSE_COLUMN = "online_sqn.sparse"
SPARSE_TYPE = pa.map_(pa.string(), pa.float64())


def to_sparse_column(sparse: SparseColumns) -> Any:
    keys = pa.array(sparse.names, pa.string()).take(sparse.matrix.indices)
    starts = pa.array(sparse.matrix.indptr, pa.int32())
    return pa.MapArray.from_arrays(starts, keys, pa.array(sparse.matrix.data))


def from_sparse_column(column: Any) -> Batch:
    lists = column.cast(pa.list_(pa.struct([column.type.key_field, column.type.item_field])))
    keys, values = lists.flatten().flatten()
    rows = np.repeat(np.arange(len(lists)), pc.list_value_length(lists).fill_null(0).to_numpy())
    coded = keys.dictionary_encode()
    names = coded.dictionary.to_pylist()
    check_name(max(names, key=len, default=""))
    numbers = values.to_numpy(zero_copy_only=False)
    sparse = SparseColumns.of(names, len(column), rows, coded.indices.to_numpy(), numbers)
    return Batch((), np.empty((len(column), 0)), faults=overfull_rows(sparse), sparse=sparse)

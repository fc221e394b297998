"""Spark ML's vectors. A dense one lists its values, and a sparse one their indices too."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason, SparseColumns
from online_sqn.features.columns.faults import clip
from online_sqn.formats.columns import overfull_rows
from online_sqn.formats.flatten import element_names

_FIELDS = ["type", "size", "indices", "values"]
_SPARSE = 0
_MOST_DENSE = 1024
"""It goes by the size alone, so that all batches of a table agree."""


def is_spark_vector(kind: Any) -> bool:
    if not pa.types.is_struct(kind) or [field.name for field in kind] != _FIELDS:
        return False
    tag, size, indices, values = (field.type for field in kind)
    lists = (pa.list_(pa.int32()), pa.list_(pa.float64()))
    found = tuple(
        pa.types.is_list(each) and pa.list_(each.value_type) for each in (indices, values)
    )
    return (tag, size) == (pa.int8(), pa.int32()) and found == lists


def from_spark_vectors(name: str, column: Any) -> Batch:
    """Element 3 is the column `name.3`, as in a list. A null vector's elements are missing."""
    tags, sizes, indices, values = column.flatten()
    is_sparse = tags.fill_null(1).to_numpy() == _SPARSE
    counts = _lengths(values)
    sizes = np.where(is_sparse, sizes.fill_null(0).to_numpy(), counts)
    is_bad = is_sparse & (_lengths(indices) != counts)

    rows = np.repeat(np.arange(len(column)), counts)
    places = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    has_indices = is_sparse & ~is_bad
    places[has_indices[rows]] = indices.filter(has_indices).flatten().fill_null(-1).to_numpy()
    is_bad[rows[(places < 0) | (places >= sizes[rows])]] = True
    kept = ~is_bad[rows]
    numbers = values.flatten().to_numpy(zero_copy_only=False)[kept]
    rows = rows[kept]
    places = places[kept]

    fault = Fault(Reason.BAD_VALUE, f'the indices of the vector "{clip(name)}" do not fit it.')
    faults = dict.fromkeys(np.flatnonzero(is_bad).tolist(), fault)
    width = int(sizes[~is_bad].max(initial=0))
    is_wide = width > _MOST_DENSE and is_sparse.any()
    if is_wide or width > limits.COLUMNS:
        used, places = np.unique(places, return_inverse=True)
        names = [f"{name}.{at}" for at in used.tolist()]
        sparse = SparseColumns.of(names, len(column), rows, places, numbers)
        empty = Batch((), np.empty((len(column), 0)), sparse=sparse)
        return replace(empty, faults=overfull_rows(sparse) | faults)
    matrix = np.zeros((len(column), width))
    matrix[rows, places] = numbers
    matrix[column.is_null().to_numpy(zero_copy_only=False)] = np.nan
    return Batch(element_names(name, width), matrix, faults=faults)


def _lengths(lists: Any) -> NDArray[np.int64]:
    lengths: NDArray[np.int64] = (
        pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)
    )
    return lengths

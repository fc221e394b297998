"""How input tensors stand for a model's columns: one tensor for each, or one matrix for all."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from online_sqn.batch import Batch
from online_sqn.errors import DataError
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.schema import Schema
from online_sqn.formats.arrow.tables import from_arrow
from online_sqn.formats.cells import text_array
from online_sqn.formats.columns import beside, check_width, of_numbers
from online_sqn.formats.options import ReadOptions
from online_sqn.serving.v2.tensors import Tensor


def to_batch(tensors: Mapping[str, Tensor], schema: Schema) -> Batch:
    if not tensors:
        raise DataError('"inputs" is empty.')
    options = ReadOptions().for_model(schema)
    if len(tensors) == 1:
        [(name, tensor)] = tensors.items()
        if not _names_columns(name, tensor, schema):
            return _from_matrix(name, tensor, schema.used, options)
    parts = {
        name: _from_named(name, np.atleast_1d(tensor), options) for name, tensor in tensors.items()
    }
    first = next(iter(parts))
    for name, part in parts.items():
        if len(part) != len(parts[first]):
            raise DataError(
                f'Input "{clip(name)}" has {len(part):,} rows, '
                f'but "{clip(first)}" has {len(parts[first]):,}.'
            )
    batch = beside(list(parts.values()))
    _check_columns(batch, schema)
    return batch


def _names_columns(name: str, tensor: Tensor, schema: Schema) -> bool:
    """Whether a tensor is named for a column, or for an array that was flattened to columns."""
    is_wide = math.prod(tensor.shape[1:]) != 1
    return (name + ".0" * (tensor.ndim - 1) if is_wide else name) in schema.columns


def _from_matrix(
    name: str, tensor: Tensor, columns: tuple[str, ...], options: ReadOptions
) -> Batch:
    if tensor.ndim < 2:
        tensor = tensor.reshape((tensor.size, 1) if len(columns) == 1 else (1, tensor.size))
    if (width := math.prod(tensor.shape[1:])) != len(columns):
        raise DataError(
            f'Input "{clip(name)}" is no column of the model, and as a matrix its "shape" gives '
            f"{width:,} values a row where {len(columns):,} are needed: {listing(columns)}."
        )
    return _block(columns, tensor.reshape(len(tensor), width), options)


def _from_named(name: str, tensor: Tensor, options: ReadOptions) -> Batch:
    check_width(width := math.prod(tensor.shape[1:]))
    # As the arrays of a JSON row are flattened: "pixels.0.1".
    names = (".".join([name, *map(str, index)]) for index in np.ndindex(tensor.shape[1:]))
    return _block(
        (name,) if width == 1 else tuple(names), tensor.reshape(len(tensor), width), options
    )


def _block(names: tuple[str, ...], values: Tensor, options: ReadOptions) -> Batch:
    if values.dtype.kind in "iuf":
        return of_numbers(
            names, values.astype(np.float32) if values.dtype == np.float16 else values
        )
    if not names:
        return Batch((), np.empty((len(values), 0)))
    # By the rules for any other table, so that "12.5" is a number here as it is in a file.
    as_array = text_array if values.dtype == object else pa.array
    return from_arrow(
        pa.table([as_array(column.tolist()) for column in values.T], list(names)), options
    )


def _check_columns(batch: Batch, schema: Schema) -> None:
    match = schema.match(batch)
    if match.unknown:
        raise DataError(
            f"The model has no input {listing(match.unknown)}. It takes {listing(schema.used)}."
        )
    if missing := [name for name in schema.used if name not in match.sources]:
        raise DataError(f'"inputs" lacks {listing(missing)}. Send NaN or "" for a missing value.')

"""Turning a conformed batch into a dense matrix and sparse rows. `Inputs` says what goes where."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn.batch import Batch, SparseColumns, Texts
from online_sqn.features.inputs.batch_summary import columns_with_missing, is_empty
from online_sqn.features.inputs.item import Input
from online_sqn.features.inputs.sparse_rows import SparseRows, looked_up, positions, selection
from online_sqn.solvers.blas import Array

if TYPE_CHECKING:
    from online_sqn.features.inputs.dense import Inputs


def dense_matrix(inputs: Inputs, batch: Batch) -> Array:
    """Rows × inputs: the numbers, the indicators of missing values, and one-hot categories."""
    encoded = np.zeros((len(batch), len(inputs)), order="F")
    _write_numbers(inputs, batch, encoded)
    if batch.sparse is not None:
        _write_sparse_numbers(inputs, batch.sparse, encoded)
    for source in columns_with_missing(batch.numbers):
        indicator = inputs.find(Input(batch.names[source], "missing"))
        if indicator is not None:
            encoded[:, indicator] = np.isnan(batch.numbers[:, source])
    for column, texts in batch.texts.items():
        if inputs.has_dense_values(column):
            _write_one_hot(inputs, column, texts, encoded)
            continue
        indicator = inputs.find(Input(column, "missing"))
        if indicator is not None:
            encoded[is_empty(texts), indicator] = 1
    return encoded


def _write_numbers(inputs: Inputs, batch: Batch, encoded: Array) -> None:
    sources = [at for at, name in enumerate(batch.names) if name in inputs.numbers]
    indices = [inputs.numbers[batch.names[at]] for at in sources]
    encoded[:, indices] = batch.numbers[:, sources]


def _write_sparse_numbers(inputs: Inputs, numbers: SparseColumns, encoded: Array) -> None:
    """Write the columns that are sparse in the batch, but have a dense input in the model."""
    rows, columns, values = numbers.cells()
    input_of_column = np.array([inputs.numbers.get(name, -1) for name in numbers.names], np.intp)
    indices = input_of_column[columns]
    known = indices >= 0
    encoded[rows[known], indices[known]] = values[known]


def _write_one_hot(inputs: Inputs, column: str, texts: Texts, encoded: Array) -> None:
    coded = texts.dictionary_encode()
    found = [inputs.find(Input.of_text(column, text)) for text in coded.dictionary.to_pylist()]
    found.append(None)  # For the code -1, which rows with no text get.
    input_of_code = np.array([-1 if at is None else at for at in found])
    indices = input_of_code[coded.indices.fill_null(-1).to_numpy()]
    rows = np.flatnonzero(indices >= 0)
    encoded[rows, indices[rows]] = 1


def sparse_terms(inputs: Inputs, batch: Batch) -> SparseRows | None:
    """The rows' terms in the sparse block, from texts and from numbers. None if there are none."""
    columns = sorted(inputs.sparse_columns.keys() & batch.texts.keys())
    columns = [column for column in columns if inputs.sparse_columns[column] != "dropped"]
    parts = [_text_terms(inputs, column, batch.texts[column]) for column in columns]
    if inputs.sparse_numbers:
        numbers = sparse.csr_array(batch.numbers, dtype=np.float64)
        parts.append(_number_terms(inputs, batch.names, numbers))
        if batch.sparse is not None:
            parts.append(_number_terms(inputs, batch.sparse.names, batch.sparse.matrix))
    return SparseRows.beside(parts)


def _text_terms(inputs: Inputs, column: str, texts: Texts) -> SparseRows:
    # Each distinct text is split into terms only once.
    coded = texts.dictionary_encode(null_encoding="encode")
    values = coded.dictionary.fill_null("").to_numpy(zero_copy_only=False).tolist()
    codes = coded.indices.to_numpy()
    if inputs.are_plain_ids(column, values):
        return _id_terms(column, map(str.casefold, values) if inputs.folds_case else values, codes)
    distinct = SparseRows.of([inputs.terms(column, text) for text in values])
    return SparseRows(distinct.terms, distinct.matrix[codes])


def _id_terms(column: str, values: Iterable[str], codes: NDArray[Any]) -> SparseRows:
    """For rows that each have one term, or none if the value is empty. No loop is in Python."""
    values = list(values)
    index = positions(filter(None, values))
    found = looked_up(index, values)
    return SparseRows(Input.categories(column, index), selection(found[codes], len(index)))


def _number_terms(inputs: Inputs, names: tuple[str, ...], matrix: Any) -> SparseRows:
    """The columns that have no dense input, with 0 for a missing number."""
    values: NDArray[Any] = np.nan_to_num(matrix.data)
    filled = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    numbers = SparseRows(tuple(map(Input, names)), filled)
    return numbers.only(lambda term: term.column not in inputs.numbers)

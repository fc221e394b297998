"""Sparse columns hold the same cells as dense ones would."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from online_sqn.batch import Batch, SparseColumns, concatenate
from online_sqn.formats.messages.decoder import encode_messages
from online_sqn.sources.files.fingerprint import Fingerprint
from tests.formats.reading import decode, rows_of

NAMES = tuple("abcde")
CELLS = st.sampled_from([0, 0, 0, 1, -2.5, 1e-300, np.nan, np.inf])
TABLES = arrays(float, st.tuples(st.integers(1, 8), st.just(len(NAMES))), elements=CELLS)


def partly_sparse(table, dense):
    """The first `dense` columns are dense."""
    rows, columns = np.indices(table[:, dense:].shape).reshape(2, -1)
    sparse = SparseColumns.of(NAMES[dense:], len(table), rows, columns, table[:, dense:].ravel())
    return Batch(NAMES[:dense], table[:, :dense], sparse=sparse)


def non_zeros(batch):
    return [{name: cell for name, cell in row.items() if cell != 0} for row in rows_of(batch)]


@given(TABLES, st.integers(0, 5), st.randoms(use_true_random=False))
def test_taking_rows_keeps_their_cells_and_only_their_columns(table, dense, random):
    rows = np.array(random.sample(range(len(table)), random.randint(0, len(table))), np.intp)
    taken = partly_sparse(table, dense).take(rows)
    assert non_zeros(taken) == non_zeros(Batch(NAMES, table[rows]))
    assert {*taken.columns} == {*NAMES[:dense]}.union(*rows_of(taken))


@given(st.lists(st.tuples(TABLES, st.integers(0, 5)), min_size=2, max_size=3))
def test_a_column_may_be_sparse_in_one_batch_and_dense_in_another(parts):
    whole = concatenate([partly_sparse(*part) for part in parts])
    assert non_zeros(whole) == non_zeros(Batch(NAMES, np.vstack([table for table, _ in parts])))
    assert {*whole.names} == {*NAMES[: max(dense for _, dense in parts)]}
    assert not {*whole.names} & {*whole.sparse.names}


def test_the_last_value_of_a_repeated_cell_counts():
    rows, columns = np.array([[1, 0, 1, 1], [2, 1, 0, 2]])
    sparse = SparseColumns.of(NAMES, 3, rows, columns, np.array([5, 6, 7, 8]))
    assert sparse.matrix.toarray().tolist() == [[0, 6, 0], [7, 0, 8], [0, 0, 0]]


@given(TABLES, st.integers(0, 5))
def test_the_fingerprint_is_that_of_the_dense_rows(table, dense):
    one, other = Fingerprint(), Fingerprint()
    one.advance(partly_sparse(table, dense))
    other.advance(Batch(NAMES, table))
    assert one.mark("", ()) == other.mark("", ())


@pytest.mark.parametrize("format", ["json", "arrow"])
@given(TABLES, st.integers(1, 4))
def test_sparse_rows_survive_encoding(format, table, dense):
    batch = partly_sparse(table, dense)
    decoded = decode(*encode_messages(batch, format, 3))
    assert rows_of(decoded) == rows_of(batch)
    assert (decoded.sparse is not None) == (format == "arrow")

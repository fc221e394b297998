"""Sparse columns hold the same cells as dense ones would."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Ridge

from online_sqn.batch import Batch, SparseColumns, concatenate
from online_sqn.formats.messages.decoder import encode_messages
from online_sqn.sources.files.fingerprint import Fingerprint
from tests.formats.reading import decode, read_path, rows_of
from tests.formats.saving import arff
from tests.support import tables
from tests.support.cli import learn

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


def save(path, width, density):
    """A LIBSVM or a sparse ARFF file, with the same column names in both."""
    x = scipy.sparse.random_array((200, width), density=density, rng=0).toarray().round(3)
    y = (x @ np.random.default_rng(0).normal(size=width) + 5).round(3)
    if path.suffix == ".svm":
        dump_svmlight_file(x, y, str(path))
    else:
        names = [*(f"column_{at}" for at in range(width)), "label"]
        path.write_bytes(arff(dict.fromkeys(names, "real"), np.c_[x, y].tolist(), sparse=True))
    return x, y


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.svm", "a.arff"])
@pytest.mark.parametrize(
    ("width", "density", "is_sparse"), [(400, 0.03, True), (400, 0.2, False), (200, 0.03, False)]
)
def test_only_a_wide_and_thin_file_stays_sparse(tmp_path, name, width, density, is_sparse):
    x, y = save(tmp_path / name, width, density)
    batch = read_path(tmp_path / name)
    assert (batch.sparse is not None) == is_sparse
    assert non_zeros(batch) == [
        {f"column_{at}": row[at] for at in np.flatnonzero(row)} | {"label": label}
        for row, label in zip(x, y, strict=True)
    ]


def test_a_file_may_have_millions_of_columns(read):
    lines = (" ".join(f"{9_000_000 * row + at}:1" for at in range(9_000)) for row in range(2))
    batch = read("".join(f"1 {line}\n" for line in lines))
    assert (batch.names, batch.sparse.matrix.nnz) == (("label",), 18_000)
    assert batch.row(1)["column_9008999"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.svm", "a.arff"])
def test_a_sparse_file_is_fitted_and_then_recognised(tmp_path, name):
    x, y = save(path := tmp_path / name, 400, 0.03)
    store, options = tmp_path / "store", ("--target", "label", "--hidden", 0, "--l2", 1e-6)
    assert learn(path, store, *options).json["rows"] == 200
    expected = Ridge(1e-6).fit(x, y).predict(x)
    np.testing.assert_allclose(tables.predictions(store, path).prediction, expected, atol=1e-3)
    assert learn(path, store).json["rows"] == 0


def test_a_store_that_learned_a_file_dense_goes_on_with_it_sparse(tmp_path, monkeypatch):
    save(path := tmp_path / "a.svm", 400, 0.03)
    with monkeypatch.context() as earlier:
        earlier.setattr("online_sqn.formats.columns._SPARSE_SHARE", 0)
        learn(path, tmp_path / "store", "--hidden", 0)
        expected = tables.predictions(tmp_path / "store", path).prediction
    assert learn(path, tmp_path / "store").json["rows"] == 0
    np.testing.assert_allclose(tables.predictions(tmp_path / "store", path).prediction, expected)

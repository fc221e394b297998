"""Ids, words and sparse numbers, against a direct solve."""

import pickle

import numpy as np
import pandas as pd
import pytest
from river import feature_extraction
from scipy import sparse
from sklearn.linear_model import Ridge

from online_sqn import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor, limits, load
from online_sqn.features.columns.schema import Schema
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.model.row_by_row.row_encoder import RowEncoder
from online_sqn.solvers.ridge.sparse_solution import SparseRidge
from tests.support import tables


def shops(rows=4000, seed=0):
    random = np.random.default_rng(seed)
    users, stores = random.integers(1200, size=rows), random.zipf(1.2, rows) % 900
    X = pd.DataFrame({"user": [f"u{k}" for k in users], "shop": [f"s{k}" for k in stores]})
    X["price"], X["time"] = random.normal(size=rows), 1.7e9 + random.normal(size=rows)
    X["city"] = random.choice(["Ghent", "Mons"], rows)
    effect = np.random.default_rng(1).normal(size=1200)
    return X, effect[users] + effect[stores] + 2 * X.price.to_numpy() + 0.3 * random.normal(
        size=rows
    )


def direct(X, y, l2, weights=None):
    A = pd.get_dummies(X, dtype=float).to_numpy()
    A -= A[0]
    return Ridge(l2, solver="cholesky").fit(A, y, sample_weight=weights).predict(A)


def fitted(model, X, y, size=500):
    for start in range(0, len(y), size):
        model.learn_many(X[start : start + size], y[start : start + size])
    return model


@pytest.fixture(scope="module")
def problem():
    X, y = shops()
    return X, y, direct(X, y, 2.0)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["at once", "in batches", "backwards", "merged", "by row"])
def test_it_equals_a_direct_solve_however_the_rows_come(how, problem, monkeypatch):
    X, y, expected = problem
    model = SQNRegressor(l2=2.0)
    if how == "merged":
        # The first part is still dense, and the second has a column that is.
        fitted(model, X[:300], y[:300]).merge(fitted(model.clone(), X[300:1200], y[300:1200]))
        model.merge(fitted(model.clone(), X[1200:], y[1200:]))
    elif how == "by row":
        monkeypatch.setattr(limits, "CATEGORIES", 40)  # Each dense value widens the sums.
        for row, target in zip(X.to_dict("records"), y.tolist(), strict=True):
            model.learn_one(row, target)
    else:
        order = slice(None, None, -1 if how == "backwards" else 1)
        fitted(model, X[order], y[order], len(y) if how == "at once" else 170)
    assert model._path.current().sums.inputs.sparse_columns.keys() == {"user", "shop"}
    np.testing.assert_allclose(model.predict_many(X), expected, atol=1e-7)
    assert model.predict_one(X.iloc[5].to_dict()) == pytest.approx(expected[5], abs=1e-7)


@pytest.mark.slow
def test_it_takes_weights_forgets_and_resumes(problem, tmp_path):
    X, y, _ = problem
    weights, model = (
        np.random.default_rng(0).uniform(0.5, 2, len(y)),
        SQNRegressor(l2=2.0, half_life=900),
    )
    model.learn_many(X[:2500], y[:2500], weights[:2500])
    model.save(tmp_path / "model")
    model = pickle.loads(pickle.dumps(load(tmp_path / "model")))
    model.learn_many(X[2500:], y[2500:], weights[2500:])
    faded = weights * 0.5 ** (np.arange(len(y))[::-1] / 900)
    np.testing.assert_allclose(model.predict_many(X), direct(X, y, 2.0, faded), atol=1e-7)


@pytest.mark.slow
def test_the_automatic_penalty_is_near_the_best_and_the_same_in_any_order(problem):
    (X, y, _), (new_X, new_y) = problem, shops(seed=5)
    model, backwards = fitted(SQNRegressor(), X, y), fitted(SQNRegressor(), X[::-1], y[::-1], 900)
    np.testing.assert_allclose(model.predict_many(X), backwards.predict_many(X), atol=1e-7)

    def error(model):
        return np.sqrt(np.mean((model.predict_many(new_X) - new_y) ** 2))

    assert error(model) < 1.02 * min(
        error(fitted(SQNRegressor(l2=l2), X, y, 4000)) for l2 in (0.03, 0.1, 0.3, 1, 3)
    )


@pytest.mark.slow
def test_ids_work_beside_a_hidden_layer_and_in_a_classifier(problem):
    (X, y, _), (new_X, new_y) = problem, shops(seed=5)
    assert np.std(fitted(ELMRegressor(32), X, y).predict_many(new_X) - new_y) < 0.8
    model = fitted(SQNClassifier(), X, y > 0)
    chance = model.predict_proba_many(new_X)[True].to_numpy()
    right = (chance > 0.5) == (new_y > 0)
    # In-sample scores of ids are nearly perfect, and would promise far more.
    assert np.maximum(chance, 1 - chance).mean() == pytest.approx(right.mean(), abs=0.03)


def counts(rows=1500):
    random = np.random.default_rng(0)
    X = sparse.random_array((rows, 600), density=0.015, rng=random, format="csr")
    return X, X @ random.normal(size=600) + 0.1 * random.normal(size=rows)


def as_dicts(X):
    return [
        dict(zip(row.coords[-1].tolist(), row.data.tolist(), strict=True))
        for row in map(sparse.coo_array, X)
    ]


@pytest.mark.slow
def test_sparse_matrices_and_sparse_dicts_give_the_direct_solution():
    X, y = counts()
    expected = Ridge(0.5, solver="cholesky").fit(X.toarray(), y).predict(X.toarray())
    by_matrix, by_dict = fitted(SQNRegressor(l2=0.5), X, y), SQNRegressor(l2=0.5)
    for row, target in zip(as_dicts(X), y.tolist(), strict=True):
        by_dict.learn_one(row, target)
    for model in (by_matrix, by_dict):
        assert len(model._path.current().sums.inputs) == 0
        np.testing.assert_allclose(model.predict_many(X), expected, atol=1e-7)
        np.testing.assert_allclose(model.predict_many(X.toarray()), expected, atol=1e-7)


@pytest.mark.slow
def test_between_solves_a_row_is_predicted_nearly_as_well_as_by_a_fresh_one():
    X, y = counts(2500)
    model, errors, exact = SQNRegressor(l2=0.1), [], []
    for at, (row, target) in enumerate(zip(as_dicts(X), y.tolist(), strict=True)):
        errors.append(model.predict_one(row) - target)
        model.learn_one(row, target)
        if at >= 1000 and at % 100 == 99:
            fresh = Ridge(0.1).fit(X[: at - 99], y[: at - 99])
            exact += list(fresh.predict(X[at - 99 : at + 1]) - y[at - 99 : at + 1])
    assert np.std(errors[1000:]) < 1.3 * np.std(exact)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SQNClassifier, ELMClassifier])
def test_it_follows_rivers_bag_of_words(kind):
    random = np.random.default_rng(0)
    model, hits = feature_extraction.BagOfWords() | kind(), []
    for label in random.integers(2, size=900).tolist():
        words = [f"w{k}" for k in random.integers(30_000, size=8)] + [
            f"c{label}x{random.integers(9)}"
        ]
        hits.append(model.predict_one(" ".join(words)) == label)
        model.learn_one(" ".join(words), label)
    assert np.mean(hits[300:]) > 0.97


def test_a_row_that_lacks_its_keys_does_not_make_a_dense_table_sparse():
    X, model = np.random.default_rng(0).normal(size=(50, 200)), SQNRegressor()
    model.learn_many(X, X[:, 0])
    model.learn_one({"other": 1.0}, 0.0)
    assert len(model._path.current().sums.inputs) == 201


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "value"), [("SPARSE_TERMS", 1100), ("SPARSE_PAIRS", 2000)])
def test_past_its_budget_it_hashes_warns_and_still_adds_up(
    limit, value, problem, monkeypatch, caplog
):
    monkeypatch.setattr(limits, limit, value)
    X, y, _ = problem
    whole, merged = fitted(SQNRegressor(l2=1), X, y), fitted(SQNRegressor(l2=1), X[:900], y[:900])
    merged.merge(fitted(SQNRegressor(l2=1), X[900:], y[900:]))
    block = whole._path.current().sums.sparse
    assert len(block.terms) <= block.buckets <= 1024
    assert "past its memory budget" in caplog.text
    np.testing.assert_allclose(merged.predict_many(X), whole.predict_many(X), atol=1e-7)


@pytest.mark.slow
def test_known_ids_after_a_pickle_are_kept_when_a_new_one_follows():
    X, y = shops()
    X = pd.concat([X, X[:500], X[:1].assign(user="new")], ignore_index=True)
    y = np.concatenate([y, y[:500] + 3, [0]])
    model = pickle.loads(pickle.dumps(fitted(SQNRegressor(l2=2.0), X[:4000], y[:4000])))
    model.predict_many(X[:1])
    for part in (slice(4000, 4500), slice(4500, None)):
        model.learn_many(X[part], y[part])
        model.predict_many(X[:1])
    np.testing.assert_allclose(model.predict_many(X), direct(X, y, 2.0), atol=1e-6)


def bags(rows=3000):
    random = np.random.default_rng(0)
    X = sparse.random_array((rows, 300), density=0.02, format="csr", rng=random).ceil()
    return X, X @ random.normal(size=300) + 0.1 * random.normal(size=rows)


@pytest.mark.parametrize(("size", "l2"), [(1e3, "auto"), (1.7e9, "auto"), (1.7e9, 0.1)])
def test_one_large_number_does_not_shrink_the_words_beside_it(size, l2):
    X, y = bags()
    large = np.random.default_rng(1).uniform(0.5, 1.5, (len(y), 1)) * size
    X = sparse.hstack([X, large], format="csr")
    model = fitted(SQNRegressor(l2=l2), X, y)
    assert np.std(model.predict_many(X) - y) < 0.15


def test_a_model_of_a_sparse_matrix_reads_files_by_position(tmp_path):
    X, y = bags()
    model = fitted(SQNRegressor(), X, y)
    model.save(saved := tmp_path / "model.safetensors")
    pd.DataFrame(X[:20].toarray()).to_csv(tmp_path / "rows.csv", index=False, header=False)
    lines = [" ".join(f"{at + 1}:1" for at in X[[row]].indices) for row in range(20)]
    (tmp_path / "rows.svm").write_text("".join(f"0 {line}\n" for line in lines))
    for name in ("rows.csv", "rows.svm"):
        found = tables.predictions(saved, tmp_path / name).prediction
        np.testing.assert_allclose(found, model.predict_many(X[:20]), atol=1e-6)


def test_a_nan_in_a_sparse_matrix_is_missing_as_in_a_dense_one():
    X = np.random.default_rng(0).normal(size=(400, 5)).round()
    X[::7, 2] = np.nan
    y = np.nan_to_num(X, nan=9).sum(axis=1)
    dense, model = (fitted(SQNRegressor(l2=1.0), M, y, 50) for M in (X, sparse.csr_array(X)))
    np.testing.assert_allclose(model.predict_many(sparse.csr_array(X)), dense.predict_many(X))


@pytest.mark.slow
def test_new_words_do_not_bring_a_solve_for_every_few_rows(monkeypatch):
    solves, solve = [], SparseRidge.__init__
    monkeypatch.setattr(SparseRidge, "__init__", lambda *a: solves.append(1) or solve(*a))
    random, model = np.random.default_rng(0), SQNRegressor()
    slopes = random.normal(size=500)
    for words in random.integers(500, size=(2000, 10)).tolist():
        x = {f"word{at}": 1.0 for at in words}
        model.predict_one(x)
        model.learn_one(x, slopes[list(set(words))].sum())
    assert 0 < len(solves) < 30


@pytest.mark.slow
def test_a_dense_column_under_an_integer_key_is_read_beside_sparse_numbers():
    random = np.random.default_rng(0)
    picks, first = random.integers(1, 400, 600), random.normal(size=600)
    rows = [{0: value, int(pick): 1.0} for value, pick in zip(first.tolist(), picks, strict=True)]
    model = SQNRegressor(l2=1.0)
    for row in rows:
        model.learn_one(row, 3 * row[0])
    # A copy has forgotten which keys stand for which columns.
    restored = pickle.loads(pickle.dumps(model))
    assert restored.predict_one({0: 2.0, 7: 1.0}) == pytest.approx(6, abs=0.1)


def test_the_row_encoder_does_not_lose_a_dense_value_in_another_case():
    main = Input("shop", "category", "Main")
    inputs = Inputs((main,), 1, sparse_columns={"shop": "values"}, complete=(), folds_case=True)
    encoder = RowEncoder(Schema(open=True), inputs)
    assert encoder.encode({"shop": "Main"}) == [1.0]
    # None leaves the row to the batch path.
    assert encoder.encode({"shop": "MAIN"}) in (None, [1.0])

"""Columns of some hundred values beside a column of ids: in a linear model, and a renewed one."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import Ridge as ReferenceRidge

from online_sqn import ELMClassifier, ELMRegressor, SQNRegressor, limits, load
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.cross_products import Summary
from online_sqn.solvers.ridge.solution import Penalty, Ridge
from online_sqn.solvers.ridge.sparse_moments import SparseMoments
from online_sqn.solvers.ridge.sparse_solution import SparseRidge
from tests.model.test_learned_layer import fitted, spec_of
from tests.support import cli, tables

NOISE = 0.3


def purchases(rows, seed=0, shops=range(30)):
    """Each shop has a level and a slope of its own, and each user a level."""
    random = np.random.default_rng(seed)
    effects = np.random.default_rng(99).normal(size=(3, 700))
    user = random.integers(700, size=rows)
    shop = random.choice(shops, rows)
    price = random.normal(size=rows)
    X = pd.DataFrame({"user": [f"u{k}" for k in user], "shop": [f"s{k}" for k in shop]})
    y = effects[0, user] / 2 + effects[1, shop] + effects[2, shop] * price
    return X.assign(price=price), y + NOISE * random.normal(size=rows)


def rmse(model, X, y):
    return np.sqrt(np.mean(np.square(model.predict_many(X) - y)))


def sums_of(model):
    return model._path.settled().sums


@pytest.mark.slow
@pytest.mark.parametrize("size", [100, 3000])
def test_in_a_linear_model_they_follow_the_ids_and_the_fit_stays_exact(size):
    X, y = purchases(3000)
    model = fitted(SQNRegressor(l2=1.0), X, y, size=size)
    assert sums_of(model).sparse.moments.cross.shape[1] == 2
    design = pd.get_dummies(X, dtype=float).to_numpy()
    expected = ReferenceRidge(1.0).fit(design, y).predict(design)
    np.testing.assert_allclose(model.predict_many(X), expected, atol=1e-7)


def test_without_ids_they_stay_dense():
    X, y = purchases(500)
    assert sums_of(fitted(SQNRegressor(), X.drop(columns="user"), y)).sparse is None


def test_whether_terms_are_hashed_does_not_depend_on_the_order(monkeypatch):
    monkeypatch.setattr(limits, "SPARSE_PAIRS", 14_000)
    X = sparse.kron(sparse.eye_array(70), np.ones((1, 20)), format="csr")
    y = np.random.default_rng(0).normal(size=70)
    found = []
    for batches in ([slice(70), slice(20)], [slice(20), slice(70)]):
        model = SQNRegressor(l2=1.0)
        for rows in batches:
            model.learn_many(X[rows], y[rows])
        found.append(model.predict_many(X))
        assert sums_of(model).sparse.buckets
    np.testing.assert_allclose(*found, atol=1e-9)


def test_a_summary_gives_the_fit_of_the_gram_matrix_that_it_implies():
    random = np.random.default_rng(0)
    terms = sparse.csr_array(np.eye(40)[random.integers(40, size=500)])
    dense = random.normal(size=(500, 8)) + terms @ random.normal(size=(40, 8))
    y = dense @ random.normal(size=8) + terms @ random.normal(size=40)
    rows = np.column_stack([dense, y])
    summary = Summary(random.normal(size=(6, 2)))
    block = SparseMoments.empty(rows[0], summary)
    block.grow(40)
    block.add_rows(terms, np.arange(40), rows, np.ones(500))
    moments = Moments.empty(9, "gram")
    moments.add_rows(rows.copy(), np.ones(500))
    ridge = Ridge(moments, Penalty(1.0, np.zeros(8, bool)))
    found = SparseRidge(ridge, block, lambda: np.ones(40), 1.0)

    Z, S = (part - part.mean(axis=0) for part in (dense, terms.toarray()))
    kept = np.column_stack([Z[:, :6] @ summary.mixes, Z[:, 6:]])
    cross = S.T @ kept @ np.linalg.lstsq(kept, Z)[0]
    gram = np.block([[Z.T @ Z, cross.T], [cross, S.T @ S]])
    expected = np.linalg.solve(gram + np.eye(48), np.hstack([Z, S]).T @ y)
    np.testing.assert_allclose(np.append(found.x, found.weights), expected, atol=1e-8)


@pytest.mark.usefixtures("small_sample")
class TestUnderARenewedLayer:
    @pytest.mark.slow
    def test_a_network_reads_them_and_no_term_is_crossed_with_every_unit(self, tmp_path):
        model = fitted(ELMRegressor(32), *purchases(9000))
        assert spec_of(model).inputs.sparse_columns["shop"] == "shared"
        assert sums_of(model).sparse.moments.cross.shape[1] == 3
        X, y = purchases(1000, seed=1)
        # Without each shop's slope the error would be about 1.
        assert rmse(model, X, y) < 1.6 * NOISE

        expected = model.predict_many(X[:50])
        by_row = [model.predict_one(x) for x in X[:50].to_dict("records")]
        np.testing.assert_allclose(by_row, expected, atol=1e-4)
        model.save(tmp_path / "model")
        X[:50].to_csv(tmp_path / "rows.csv", index=False)
        from_file = tables.predictions(tmp_path / "model", tmp_path / "rows.csv").prediction
        np.testing.assert_allclose(from_file, expected, atol=1e-4)

    @pytest.mark.slow
    def test_a_column_whose_effects_drift_stays_dense(self):
        X, y = purchases(5000)
        drift = np.where(X.shop < "s2", 1, -1) * np.linspace(0, 4, len(y))
        model = fitted(ELMRegressor(32), X, y + drift)
        assert list(spec_of(model).inputs.sparse_columns) == ["user"]

    @pytest.mark.slow
    def test_a_later_generation_takes_up_a_value_that_came_later(self):
        model = fitted(ELMRegressor(32), *purchases(4000))
        model.learn_many(*purchases(12_000, seed=1, shops=range(25, 35)))
        assert rmse(model, *purchases(1000, seed=2, shops=range(30, 35))) < 1.6 * NOISE

    @pytest.mark.slow
    def test_a_column_is_shared_once_ids_appear_and_rows_keep_their_hashes(self):
        X, y = purchases(14_000)
        model = fitted(ELMRegressor(32), X[:3000].drop(columns="user"), y[:3000])
        before = sums_of(model)
        keys = before.row_keys(before.sample.rows)
        model.learn_many(X[3000:], y[3000:])
        after = sums_of(model)
        assert after.inputs.sparse_columns["shop"] == "shared"
        recoded = before.recoded(spec_of(model), before.sample.rows, after)
        np.testing.assert_array_equal(after.row_keys(recoded), keys)
        assert rmse(model, *purchases(1000, seed=1)) < 1.6 * NOISE

    @pytest.mark.slow
    @pytest.mark.parametrize("options", [{"loss": "poisson"}, {"half_life": 9000}], ids=str)
    def test_they_work_with_weights_and_other_options(self, options):
        X, y = purchases(8000)
        model = ELMRegressor(32, **options)
        model.learn_many(X, y + 10, np.where(X.price > 0, 2.0, 1.0))
        X, y = purchases(1000, seed=1)
        assert rmse(model, X, y + 10) < 2 * NOISE

    @pytest.mark.slow
    def test_models_of_different_generations_and_a_young_one_merge(self):
        X, y = purchases(7000)
        model = fitted(ELMClassifier(32), X[:5000], y[:5000] > 0)
        model.merge(model.clone(include_attributes=True))
        model.merge(fitted(ELMClassifier(32), X[5000:6000], y[5000:6000] > 0))
        assert model.n_rows == 11_000
        assert (model.predict_many(X[6000:]) == (y[6000:] > 0)).mean() > 0.85

    @pytest.mark.slow
    def test_a_store_resumes_and_refits(self, tmp_path):
        X, y = purchases(9000)
        store = tmp_path / "store"
        rows = X.assign(y=y)
        rows[:5000].to_csv(tmp_path / "rows.csv", index=False)
        cli.learn(tmp_path / "rows.csv", store, "--target=y", "--hidden=32")
        rows.to_csv(tmp_path / "rows.csv", index=False)
        for flags in ([], ["--refit"]):
            cli.learn(tmp_path / "rows.csv", store, *flags)
            model = load(store)
            assert model.n_rows == 9000
            assert spec_of(model).inputs.sparse_columns["shop"] == "shared"
            assert rmse(model, *purchases(1000, seed=1)) < 1.7 * NOISE

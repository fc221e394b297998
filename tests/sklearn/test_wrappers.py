import inspect
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    check_estimator,
)

import online_sqn
from online_sqn import sklearn as wrapped
from online_sqn.errors import DataError, OptionError
from online_sqn.sklearn import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor
from tests.support import tables

each_name = pytest.mark.parametrize("name", wrapped.__all__)


def small(name):
    return getattr(wrapped, name)(**{"hidden": 16, "layer": "sampled"} if "ELM" in name else {})


def messy(model, rows=240):
    """Strings and gaps, in both kinds of column."""
    table = tables.regression(rows)
    y = table.pop("y")
    table.loc[::17, "c"], table.loc[::13, "city"] = np.nan, None
    return table, np.where(y > 1, "high", "low") if is_classifier(model) else y.to_numpy()


def outputs(model, X):
    return model.predict_proba(X) if is_classifier(model) else model.predict(X)


@pytest.mark.slow
@each_name
def test_scikit_learns_checks_pass_with_the_defaults(name):
    model = getattr(wrapped, name)()
    results = check_estimator(model, on_skip=None)
    assert {r["check_name"] for r in results if r["status"] != "passed"} <= {
        "check_array_api_input"
    }
    assert "check_sample_weight_equivalence_on_sparse_data" in {r["check_name"] for r in results}
    check_dataframe_column_names_consistency(name, model)


@each_name
def test_the_parameters_and_defaults_are_those_of_the_river_estimator(name):
    ours, rivers = (
        [(p.name, p.kind, p.default) for p in inspect.signature(kind).parameters.values()]
        for kind in (getattr(wrapped, name), getattr(online_sqn, name))
    )
    assert [each for each in ours if each[0] != "class_weight"] == rivers


@pytest.mark.slow
@each_name
def test_it_is_tuned_in_a_pipeline_on_a_frame_with_strings_and_gaps(name):
    X, y = messy(model := small(name))
    scale = make_column_transformer((StandardScaler(), ["a", "b"]), remainder="passthrough")
    pipeline = make_pipeline(scale.set_output(transform="pandas"), model)
    key = f"{name.lower()}__l2"
    search = GridSearchCV(pipeline, {key: [1e9, "auto"]}, cv=3, error_score="raise").fit(X, y)
    assert search.best_params_ == {key: "auto"}
    assert search.best_score_ > 0.9


@pytest.mark.parametrize("scale", [1, 0.37, 1e6], ids=["counts", "fractions", "large counts"])
def test_a_numeric_penalty_gives_scikit_learns_ridge_with_weights(scale):
    rng = np.random.default_rng(0)
    X, y, weights = rng.random((90, 4)), rng.random(90), scale * rng.integers(4, size=90)
    expected = Ridge(alpha=2.5).fit(X, y, weights).predict(X)
    assert_allclose(SQNRegressor(l2=2.5).fit(X, y, weights).predict(X), expected)
    parts = SQNRegressor(l2=2.5)
    for rows in np.array_split(np.arange(90), 4):
        parts.partial_fit(X[rows], y[rows], weights[rows])
    assert_allclose(parts.predict(X), expected)


@each_name
def test_partial_fit_gives_the_river_estimator(name):
    X, y = messy(model := small(name))
    parameters = model.get_params()
    parameters.pop("class_weight", None)
    river = getattr(online_sqn, name)(**parameters)
    river.learn_many(X, y)
    model.partial_fit(X[:100], y[:100]).partial_fit(X[100:], y[100:])
    expected = river.predict_proba_many(X) if is_classifier(model) else river.predict_many(X)
    assert_allclose(outputs(model, X), expected, atol=1e-7)


@pytest.mark.slow
@each_name
@pytest.mark.parametrize("form", [pl.from_pandas, pa.Table.from_pandas])
def test_every_kind_of_frame_gives_the_same_predictions(name, form):
    X, y = messy(model := small(name))
    expected = outputs(clone(model).partial_fit(X, y), X)
    assert_allclose(outputs(clone(model).partial_fit(form(X), y), form(X)), expected, atol=1e-7)
    assert model.fit(form(X), y, np.arange(len(y)) % 3).score(form(X), y) > 0.9


@pytest.mark.slow
@each_name
def test_columns_are_matched_by_position_when_one_side_has_no_names(name):
    X, y = messy(model := small(name))
    for learned, asked in [(X, X.to_numpy()), (X.to_numpy(), X), (X.to_numpy(), pl.from_pandas(X))]:
        expected = outputs(model.fit(learned, y), learned)
        assert model.score(learned, y) > 0.9
        with pytest.warns(UserWarning, match="feature names"):
            assert_allclose(outputs(model, asked), expected)


@each_name
def test_sparse_and_dense_rows_get_the_same_predictions_from_one_model(name):
    model, A = small(name), sparse.random_array((300, 8), density=0.4, format="csr", random_state=0)
    y = A @ np.arange(8) > 5 if is_classifier(model) else A @ np.arange(8)
    for learned in (A, A.toarray()):
        assert model.fit(learned, y).score(learned, y) > 0.9
        assert_allclose(outputs(model, A.tocsc()), outputs(model, A.toarray()), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("form", [pd.DataFrame.copy, pl.from_pandas, pd.DataFrame.to_numpy])
def test_fit_gives_one_layer_however_the_table_is_sorted(form):
    X, y = messy(model := ELMClassifier(16), rows=300)
    order = np.argsort(y)
    by_class = clone(model).fit(form(X.iloc[order]), y[order])
    assert_allclose(outputs(by_class, form(X)), outputs(model.fit(form(X), y), form(X)), atol=1e-9)


def test_with_a_half_life_fit_keeps_the_order_of_the_rows():
    X, y = np.random.default_rng(0).random((600, 2)), np.repeat([0.0, 5.0], 300)
    assert_allclose(ELMRegressor(4, half_life=20).fit(X, y).predict(X), 5, atol=0.05)


def test_classes_may_be_declared_early_or_come_late():
    X = np.repeat([[0.0, 0], [5, 0], [0, 5]], 20, axis=0) + np.random.default_rng(0).random((60, 2))
    y = np.repeat(["m", "z", "a"], 20)
    model = SQNClassifier().partial_fit(X[:40], y[:40], classes=["m", "never", "z"])
    assert model.classes_.tolist() == ["m", "never", "z"]
    assert_array_equal(model.partial_fit(X[40:], y[40:]).predict(X), y)
    assert model.classes_.tolist() == ["a", "m", "never", "z"]
    assert not model.predict_proba(X)[:, 2].any()
    with pytest.raises(DataError, match="'a', which is not in classes"):
        model.partial_fit(X, y, classes=["m", "z"])
    with pytest.raises(ValueError, match="Mix of label input types"):
        model.partial_fit(X, np.arange(60) % 2)


def test_it_serves_in_a_meta_estimator_that_needs_probabilities():
    X, y = messy(model := SQNClassifier())
    assert CalibratedClassifierCV(model, cv=2).fit(X, y).score(X, y) > 0.9


@each_name
def test_a_bad_row_is_named_and_a_failed_call_leaves_no_wrong_model(name):
    X, y = messy(model := small(name))
    expected, bad = outputs(model.fit(X, y), X), X.copy()
    bad.loc[77, "a"] = np.inf
    with pytest.raises(DataError, match="Row 77"):
        model.partial_fit(bad, y, sample_weight=2)
    assert_array_equal(outputs(model, X), expected)
    with pytest.raises(DataError, match="Row 77"):
        model.fit(bad, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


@each_name
@pytest.mark.parametrize("weight", [-1, np.nan, np.inf])
def test_a_bad_weight_is_refused(name, weight):
    X, y = messy(model := small(name))
    with pytest.raises(DataError, match="Row 5"):
        model.fit(X, y, np.where(np.arange(len(y)) == 5, weight, 1))


def test_a_parameter_that_is_changed_midway_is_never_ignored():
    X, y = messy(model := SQNRegressor())
    with pytest.raises(OptionError, match="l2 has changed"):
        model.partial_fit(X, y).set_params(l2=1).partial_fit(X, y)
    with pytest.raises(OptionError, match="l2 must be"):
        SQNRegressor(l2=-1).fit(X, y)


def test_the_fitted_model_is_saved_for_serving_under_its_column_names(tmp_path):
    X, y = messy(model := SQNRegressor())
    pickle.loads(pickle.dumps(model.fit(X, y))).estimator_.save(tmp_path / "model.safetensors")
    loaded = online_sqn.load(tmp_path / "model.safetensors")
    assert_allclose(loaded.predict_many(X[X.columns[::-1]]), model.predict(X))


def test_without_scikit_learn_the_error_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import online_sqn.sklearn"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[sklearn]"' in done.stderr

"""River's conventions."""

import copy
import pickle
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from river import checks, datasets, ensemble, evaluate, metrics, model_selection, preprocessing

from online_sqn import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor
from tests.support import tables

KINDS = [SQNRegressor, SQNClassifier, ELMRegressor, ELMClassifier]


def table_for(kind, rows):
    table = (tables.classification if "Classifier" in kind.__name__ else tables.regression)(rows)
    return table.drop(columns="y"), table.y


def scores(model, X):
    many = getattr(model, "predict_proba_many", model.predict_many)
    return np.asarray(many(X), dtype=float)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_rivers_own_checks_pass_with_none_skipped(kind):
    assert not kind()._unit_test_skips()
    checks.check_estimator(kind())


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_frame_gives_the_same_model(kind):
    X, y = table_for(kind, 200)
    found = []
    for frame, target in ((X, y), (pl.from_pandas(X), pl.Series(y)), (pa.table(X), pa.array(y))):
        model = kind()
        model.learn_many(frame, target)
        found.append(scores(model, X))
        assert len(model.predict_many(frame)) == 200
    np.testing.assert_allclose(found[1], found[0], atol=1e-10)
    np.testing.assert_allclose(found[2], found[0], atol=1e-10)


def test_results_come_in_the_library_of_the_frame():
    X, y = table_for(SQNRegressor, 20)
    X.index += 100
    model = SQNRegressor()
    model.learn_many(X, y.to_numpy())
    assert model.predict_many(X).index.equals(X.index)
    assert isinstance(model.predict_many(pl.from_pandas(X)), pl.Series)


def test_an_array_is_a_row_whose_keys_are_positions():
    X = np.random.default_rng(0).standard_normal((50, 2))
    model = SQNRegressor(l2=0)
    model.learn_many(X, X @ [3, -1])
    assert model.predict_one({0: 1.0, 1: 1.0}) == pytest.approx(2)
    assert isinstance(model.predict_many(X), np.ndarray)


@pytest.mark.parametrize("labels", [(False, True), (3, 7), ("1", "b")])
def test_labels_come_back_with_their_own_type(labels, tmp_path):
    model = SQNClassifier()
    for x in (-2, -1, 1, 2) * 5:
        model.learn_one({"x": x}, labels[x > 0])
    predicted = model.predict_one({"x": 3})
    assert (predicted, type(predicted)) == (labels[1], type(labels[1]))
    assert [type(label) for label in model.predict_proba_one({"x": 0})] == [type(labels[0])] * 2


def test_any_hashable_is_a_key_and_an_absent_one_is_zero():
    model, random = SQNRegressor(l2=0), np.random.default_rng(0)
    keys = [1, "1", ("a", 2), frozenset({3})]
    for _ in range(60):
        x = {key: random.normal() for key in keys if random.random() < 0.7}
        model.learn_one(x, sum(at * x.get(key, 0) for at, key in enumerate(keys, 1)))
    assert [model.predict_one({key: 1}) for key in keys] == pytest.approx([1, 2, 3, 4])


def test_none_and_nan_are_missing_and_not_zero():
    model = SQNRegressor(l2=0)
    for x, y in [(1, 1), (2, 2), (0, 0), (None, 10), (float("nan"), 10)]:
        model.learn_one({"x": x}, y)
    found = [model.predict_one(x) for x in ({"x": None}, {"x": float("nan")}, {})]
    assert found == pytest.approx([10, 10, 0], abs=1e-9)


def test_a_datetime_gives_the_time_of_day():
    model, start = SQNRegressor(), datetime(2026, 1, 1)
    for hour in range(24 * 20):
        model.learn_one({"at": start + timedelta(hours=hour)}, np.sin(hour / 24 * 2 * np.pi))
    assert model.predict_one({"at": datetime(2026, 1, 25, 6)}) == pytest.approx(1, abs=0.02)


def test_a_weight_of_two_is_the_row_twice():
    X, y = table_for(SQNRegressor, 40)
    weighted, repeated = SQNRegressor(l2=3), SQNRegressor(l2=3)
    for at, (x, target) in enumerate(zip(X.to_dict("records"), y, strict=True)):
        weighted.learn_one(x, target, w=at % 3)
        for _ in range(at % 3):
            repeated.learn_one(x, target)
    np.testing.assert_allclose(scores(weighted, X), scores(repeated, X), atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_an_empty_model_predicts(kind):
    model = kind()
    assert model.predict_one({"a": 1}) == (None if "Classifier" in kind.__name__ else 0.0)
    assert len(model.predict_many(pd.DataFrame({"a": [1, 2]}))) == 2


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"l2": 1}, {"adapt": True}, {"l2": 1, "half_life": 50}])
def test_predicting_and_pickling_change_nothing(options):
    X, y = table_for(ELMRegressor, 300)
    asked, left_alone = ELMRegressor(20, **options), ELMRegressor(20, **options)
    for at, (x, target) in enumerate(zip(X.to_dict("records"), y, strict=True)):
        before = pickle.dumps(asked) if at % 50 == 0 else None
        asked.predict_one({**x, "stranger": 1, "city": "Mons"})
        assert before in (None, pickle.dumps(asked))
        asked.learn_one(x, target)
        left_alone.learn_one(x, target)
        if at % 70 == 0:
            asked = pickle.loads(pickle.dumps(copy.deepcopy(asked)))
    np.testing.assert_allclose(scores(asked, X), scores(left_alone, X), atol=1e-7)


@pytest.mark.slow
def test_they_work_in_pipelines_ensembles_and_model_selection():
    candidates = [SQNClassifier(l2=l2) for l2 in (0.1, 1e9)]
    for model in (
        preprocessing.StandardScaler() | ELMClassifier(hidden=16),
        ensemble.BaggingClassifier(SQNClassifier(), n_models=3, seed=0),
        model_selection.SuccessiveHalvingClassifier(candidates, metrics.Accuracy(), budget=200),
    ):
        rows = datasets.Phishing().take(400)
        assert evaluate.progressive_val_score(rows, model, metrics.Accuracy()).get() > 0.82


def test_debug_one_adds_up_to_the_prediction():
    X, y = table_for(SQNRegressor, 100)
    model, x = SQNRegressor(), {"a": 1.5, "b": -2.0, "c": 0.3, "city": "Ghent"}
    model.learn_many(X, y)
    lines = model.debug_one(x).splitlines()[1:]
    assert sum(float(line.split()[-1]) for line in lines) == pytest.approx(
        model.predict_one(x), 1e-4
    )
    assert set(model.coefficients) == {"a", "b", "c", "city=Ghent", "city=Liège", "city=Namur"}


@pytest.mark.parametrize("weight", [2.0**-20, 8, 2.0**20])
def test_the_unit_of_the_weights_changes_nothing(weight):
    table = tables.regression(200)
    X, plain, weighted = table.drop(columns="y"), ELMRegressor(), ELMRegressor()
    plain.learn_many(X, table.y)
    weighted.learn_many(X, table.y, weight)
    found, expected = (model.predict_dist_one({"a": 1}) for model in (weighted, plain))
    assert (found.mu, found.sigma) == pytest.approx((expected.mu, expected.sigma))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("number", [Decimal, Fraction, np.int8, np.float32])
def test_any_type_of_number_is_learned_as_a_float(number):
    typed, plain = SQNRegressor(), SQNRegressor()
    for a, b, c in np.random.default_rng(0).integers(60, 120, (60, 3)).tolist():
        row = {"a": number(a), "b": number(b), "c": c / 2}
        floats = {name: float(value) for name, value in row.items()}
        assert typed.predict_one(row) == pytest.approx(plain.predict_one(floats))
        typed.learn_one(row, a - c)
        plain.learn_one(floats, a - c)

"""Adaptation is used only as far as it helps at the staleness that a prediction really has."""

import copy

import numpy as np
import pandas as pd
import pytest

from online_sqn import SQNClassifier, SQNRegressor, load
from online_sqn.model.row_by_row.outstanding import Outstanding
from online_sqn.sklearn import SQNRegressor as WrappedRegressor
from tests.support import tables
from tests.support.cli import learn, run

slow = pytest.mark.slow


def runs_of_ten(rows):
    """The last label is nearly always right, and a label from 10 rows back says nothing."""
    random = np.random.default_rng(0)
    y = np.repeat(random.integers(6, size=rows // 10), 10)
    X = pd.DataFrame(random.normal(size=(rows, 6)) + 2 * np.eye(6)[y]).add_prefix("f")
    return X, np.array([f"k{k}" for k in y])


def wandering_level(rows):
    """The level is forgotten after some 50 rows."""
    random = np.random.default_rng(0)
    levels = [0.0]
    for step in random.normal(0, 0.3, rows - 1):
        levels.append(0.95 * levels[-1] + step)
    x = random.normal(size=rows)
    return pd.DataFrame({"x": x}), 2 * x + levels


def mean_error(predicted, y):
    predicted = np.array(predicted)
    return np.mean(np.abs(predicted - y) if y.dtype == float else predicted != y)


def error_with_delay(model, X, y, delay):
    rows = X.to_dict("records")
    labels = y.tolist()
    predicted = []
    for at, row in enumerate(rows):
        predicted.append(model.predict_one(row))
        if at >= delay:
            model.learn_one(rows[at - delay], labels[at - delay])
    return mean_error(predicted[300:], y[300:])


PASSING = pytest.mark.parametrize(
    ("kind", "stream"), [(SQNClassifier, runs_of_ten), (SQNRegressor, wandering_level)]
)


@slow
@PASSING
@pytest.mark.parametrize(("delay", "most"), [(0, 0.6), (1, 0.9), (10, 1.05), (100, 1.05)])
def test_late_labels_gain_what_they_can_and_lose_little(kind, stream, delay, most):
    X, y = stream(1500)
    plain = error_with_delay(kind(), X, y, delay)
    assert error_with_delay(kind(adapt=True), X, y, delay) < most * plain


@slow
@PASSING
def test_many_rows_with_no_label_are_predicted_as_well_as_without_adapting(kind, stream, tmp_path):
    X, y = stream(2000)
    plain = kind()
    model = kind(adapt=True)
    plain.learn_many(X[:1200], y[:1200])
    model.learn_many(X[:1200], y[:1200])
    model.save(tmp_path / "model")
    later = X[1200:]
    ways = [
        copy.deepcopy(model).predict_many(later),
        [model.predict_one(row) for row in later.to_dict("records")],
        tables.predictions(tmp_path / "model", tables.saved(later, tmp_path / "x.csv")).prediction,
    ]
    most = 1.05 * mean_error(plain.predict_many(later), y[1200:])
    assert max(mean_error(predicted, y[1200:]) for predicted in ways) < most


@slow
@pytest.mark.parametrize("kind", [SQNRegressor, SQNClassifier])
def test_a_saved_model_follows_drift_that_lasts(kind, tmp_path):
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(3000, 2)), columns=["a", "b"])
    y = np.where(X.index < 1500, 1, -1) * X.a.to_numpy() + random.normal(0, 0.2, 3000)
    if kind is SQNClassifier:
        y = np.where(y > 0, "up", "down")
    plain = kind()
    model = kind(adapt=True)
    plain.learn_many(X[:2400], y[:2400])
    model.learn_many(X[:2400], y[:2400])
    model.save(tmp_path / "model")
    later = X[2400:]
    served = tables.predictions(tmp_path / "model", tables.saved(later, tmp_path / "x.csv"))
    most = mean_error(plain.predict_many(later), y[2400:]) / 2
    assert mean_error(served.prediction, y[2400:]) < most
    # By now a row on its own is as stale as a saved model assumes.
    by_frame = model.predict_many(later)
    by_row = [model.predict_one(row) for row in later.to_dict("records")]
    assert mean_error(by_row, np.array(by_frame, y.dtype)) < 1e-9


@slow
@PASSING
def test_neither_predicting_nor_saving_changes_what_the_trials_find(kind, stream, tmp_path):
    X, y = stream(800)
    X = X.mask(np.random.default_rng(1).random(X.shape) < 0.02)
    whole = kind(adapt=True)
    whole.learn_many(X, y)
    resumed = kind(adapt=True)
    resumed.learn_many(X[:400], y[:400])
    resumed.predict_many(X[:5])
    resumed.save(tmp_path / "model")
    resumed = load(tmp_path / "model")
    resumed.learn_many(X[400:], y[400:])
    found, expected = (model._path.settled().learner.trials for model in (resumed, whole))
    assert expected.products.any()
    np.testing.assert_allclose(found.products, expected.products, rtol=0.02, atol=0.02)


def test_after_scikit_learns_fit_a_row_has_one_prediction():
    X, y = wandering_level(700)
    model = WrappedRegressor(adapt=True).fit(X[:600], y[:600])
    by_row = [model.predict(X[at : at + 1])[0] for at in range(600, 610)]
    np.testing.assert_allclose(by_row, model.predict(X[600:])[:10])


@slow
def test_learn_reports_what_its_snapshot_serves(tmp_path):
    X, y = runs_of_ten(4000)
    table = X.assign(y=y)
    past = tables.saved(table[:3000], tmp_path / "past.csv")
    later = tables.saved(table[3000:], tmp_path / "later.csv")
    told = learn(past, tmp_path / "store", "--target", "y", "--hidden", 0, "--adapt").json
    served = run("evaluate", tmp_path / "store", later, "--json").json
    assert served["metrics"]["accuracy"] > 0.72
    assert told["metrics"]["accuracy"] == pytest.approx(served["metrics"]["accuracy"], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SQNRegressor, SQNClassifier])
def test_adding_a_constant_to_a_column_with_gaps_changes_nothing(kind):
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.uniform(-1, 1, (400, 2)), columns=["a", "b"])
    y = X.a * X.b > 0 if kind is SQNClassifier else X.a * np.sin(X.index / 40)
    X = X.mask(random.random(X.shape) < 0.02)
    X.loc[0:2, "a"] = np.nan
    plain, shifted = (
        error_with_delay(kind(adapt=True), X + shift, y.to_numpy(), 0) for shift in (0, 1000)
    )
    assert shifted == pytest.approx(plain, rel=0.02)


@slow
def test_rows_of_weight_zero_change_nothing_beside_ids(tmp_path):
    X, y = wandering_level(1500)
    users = np.random.default_rng(0).integers(700, size=1500)
    table = X.assign(user=[f"u{user}" for user in users], y=y, w=1.0)
    options = ("--target", "y", "--hidden", 0, "--adapt", "--weight", "w")
    for name, ignored in {"tame": 0.0, "wild": -9999.0}.items():
        table.loc[50::100, ["y", "w"]] = ignored, 0.0
        learn(tables.saved(table, tmp_path / f"{name}.csv"), tmp_path / name, *options)
    tame, wild = (tables.predictions(tmp_path / n, tmp_path / "tame.csv") for n in ("tame", "wild"))
    np.testing.assert_allclose(wild, tame, atol=1e-6)


def last_staleness(keys, delay, outstanding=None, calls=1, relabel=lambda key: key):
    outstanding = outstanding or Outstanding()
    for at, key in enumerate(keys):
        for _ in range(calls):
            staleness = outstanding.predict([key])
        if at >= delay:
            outstanding.learn(relabel(keys[at - delay]))
    return staleness


KEYS = pytest.mark.parametrize(
    "keys",
    [list(range(200)), np.random.default_rng(0).integers(2, size=200).tolist(), [7] * 200],
    ids=["distinct", "two values", "constant"],
)


@KEYS
@pytest.mark.parametrize("delay", [0, 30])
@pytest.mark.parametrize(
    "relabel", [lambda key: key, lambda key: key + 1000], ids=["same", "other"]
)
def test_staleness_is_the_delay_of_the_labels(keys, delay, relabel):
    assert last_staleness(keys, delay, relabel=relabel) == delay


@KEYS
def test_asking_twice_about_a_row_is_one_prediction(keys):
    assert last_staleness(keys, 0, calls=2) == 0
    assert last_staleness(keys, 0, calls=2, relabel=lambda key: key + 1000) == 0


def test_predictions_that_never_get_a_label_stop_counting():
    outstanding = Outstanding()
    assert outstanding.predict(list(range(1000, 1500))) == 499
    assert last_staleness([1, 2], 0, outstanding) == 0


def test_a_delay_is_found_again_after_a_restart():
    outstanding = Outstanding()
    for key in range(100):
        staleness = outstanding.predict([key])
        outstanding.learn(key - 30)
    assert staleness == 30

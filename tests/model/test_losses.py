"""A loss that is only listed in the table works through every interface."""

import numpy as np
import pandas as pd
import pytest

from online_sqn import SQNRegressor, load
from online_sqn.cli.root import root
from online_sqn.errors import DataError, MergeError
from online_sqn.features.losses.regression import RegressionLoss
from online_sqn.features.losses.table import REGRESSION_LOSSES
from tests.serving import running
from tests.support import tables
from tests.support.cli import inspect, learn, run

FEATURES = ["a", "b", "c", "city"]


class SquaredLogLoss(RegressionLoss):
    def link(self, targets):
        return np.log(targets)

    def inverse_link(self, scores):
        return np.exp(scores)


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(REGRESSION_LOSSES, "squared-log", f"{__name__}:SquaredLogLoss")
    # The option took its choices from the table when it was imported.
    (option,) = (param for param in root.commands["learn"].params if param.name == "loss")
    monkeypatch.setattr(option.type, "choices", (*option.type.choices, "squared-log"))


@pytest.fixture
def amounts():
    table = tables.regression(400)
    return table.assign(y=np.exp(table.y))


@pytest.fixture
def source(amounts, tmp_path):
    return tables.saved(amounts, tmp_path / "amounts.csv")


@pytest.fixture
def store(source, tmp_path):
    learn(source, tmp_path / "store", *tables.LINEAR, "--loss", "squared-log")
    return tmp_path / "store"


def reference(train, test=None):
    return np.exp(tables.lstsq_predictions(train.assign(y=np.log(train.y)), test))


def test_predict_and_evaluate_give_the_targets_units(amounts, source, store):
    expected = reference(amounts)
    found = tables.predictions(store, source, "--interval", 0.9)
    np.testing.assert_allclose(found.prediction, expected)
    np.testing.assert_allclose(found.upper / found.prediction, found.prediction / found.lower)
    assert amounts.y.between(found.lower, found.upper).mean() == pytest.approx(0.9, abs=0.05)
    metrics = run("evaluate", store, source, "--json").json["metrics"]
    assert metrics["mae"] == pytest.approx(np.abs(expected - amounts.y).mean())
    assert inspect(store)["settings"]["loss"] == "squared-log"


def test_a_server_answers_in_the_targets_units(amounts, store):
    rows = amounts[FEATURES][:3].to_dict("records")
    with running.serving(store) as client:
        one = client.post("/predict", json=rows[0]).json()["predictions"]
        many = client.post("/predict", json=rows).json()["predictions"]
    np.testing.assert_allclose([*one, *many], reference(amounts)[[0, 0, 1, 2]])


def test_an_estimator_goes_on_by_rows_and_by_batches(amounts, store):
    model = load(store)
    more = amounts[:100].assign(y=2 * amounts.y)
    rows = more[FEATURES].to_dict("records")
    for x, y in zip(rows[:50], more.y[:50], strict=True):
        model.predict_one(x)
        model.learn_one(x, y)
    model.learn_many(more[FEATURES][50:], more.y[50:])
    expected = reference(pd.concat([amounts, more]), more)
    np.testing.assert_allclose(model.predict_many(more[FEATURES]), expected)
    assert model.predict_one(rows[0]) == pytest.approx(expected[0])
    assert model.predict_dist_one(rows[0]).mu == pytest.approx(expected[0])


@pytest.mark.parametrize("options", [["--hidden", 8], ["--hidden", 0, "--adapt"]])
def test_learn_scores_in_the_targets_units(options, amounts, source, tmp_path):
    result = learn(source, tmp_path / "store", "--target", "y", "--loss", "squared-log", *options)
    best = np.abs(reference(amounts) - amounts.y).mean()
    assert best / 3 < result.json["metrics"]["mae"] < 3 * best


def test_a_target_that_the_link_cannot_take_is_refused(amounts, store, tmp_path):
    refunds = tables.saved(amounts[:30].assign(y=[-1.0] + [2.0] * 29), tmp_path / "refunds.csv")
    done = learn(refunds, store)
    assert (done.json["rows"], done.json["rejected"]) == (29, 1)
    assert 'holds "-1", but the loss "squared-log" cannot fit that' in done.err
    with pytest.raises(DataError, match="cannot fit that"):
        load(store).learn_one({"a": 1.0, "b": 1.0, "c": 1.0, "city": "Ghent"}, 0.0)


def test_another_loss_neither_merges_nor_resumes(source, store):
    with pytest.raises(MergeError, match="loss differs"):
        SQNRegressor().merge(load(store))
    assert "--loss squared contradicts" in learn(source, store, "--loss", "squared", status=2).err


def test_a_release_that_lacks_the_loss_says_to_upgrade(source, store, monkeypatch):
    monkeypatch.delitem(REGRESSION_LOSSES, "squared-log")
    assert "Upgrade online-sqn" in run("predict", store, source, status=1).err


def test_the_loss_that_auto_stands_for_can_be_named(source, tmp_path):
    learn(source, tmp_path / "store", *tables.LINEAR)
    assert learn(source, tmp_path / "store", "--loss", "squared").json["rows"] == 0


def test_a_refit_keeps_the_loss_unless_the_target_is_new(amounts, source, store):
    learn(source, store, "--refit")
    np.testing.assert_allclose(tables.predictions(store, source).prediction, reference(amounts))
    learn(source, store, "--refit", "--target", "city")
    assert inspect(store)["task"] == "classification"


def test_a_classifier_takes_no_loss_for_regression(source, tmp_path):
    done = learn(source, tmp_path / "store", "--target", "city", "--loss", "squared", status=2)
    assert 'The loss "squared" is for a regression' in done.err

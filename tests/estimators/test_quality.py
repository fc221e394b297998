"""The automatic penalty, drift and uncertainty, on streams whose truth is known."""

import numpy as np
import pytest

from online_sqn import ELMClassifier, SQNClassifier, SQNRegressor
from online_sqn.formats.files.readers import read_file
from online_sqn.formats.options import ReadOptions
from tests.support import needs


def errors_row_by_row(model, X, y):
    errors = []
    for row, target in zip(X.tolist(), y.tolist(), strict=True):
        x = dict(enumerate(row))
        predicted = model.predict_one(x)
        errors.append(predicted != target if y.dtype == bool else abs(predicted - target))
        model.learn_one(x, target)
    return np.array(errors, dtype=float)


def calibration_error(probabilities, correct):
    confidence = probabilities.max(axis=1)
    bins = np.minimum((15 * confidence).astype(int), 14)
    return np.abs(np.bincount(bins, confidence - correct)).sum() / len(bins)


@pytest.mark.parametrize("rows", [40, 59, 60, 61, 62, 80])
def test_the_automatic_penalty_survives_as_many_rows_as_columns(rows):
    random = np.random.default_rng(rows)
    X, truth = random.standard_normal((rows + 2000, 60)), random.normal(0, 0.25, 60)
    y = X @ truth + random.standard_normal(len(X))

    def test_error(l2):
        model = SQNRegressor(l2=l2)
        model.learn_many(X[:rows], y[:rows])
        return np.square(model.predict_many(X[rows:]) - y[rows:]).mean()

    # 16 is the Bayes penalty: the noise's variance over the coefficients'.
    assert test_error("auto") < 1.5 * test_error(16)


def test_a_short_half_life_recovers_from_a_long_idle_stretch():
    model = SQNRegressor(half_life=10)
    model.learn_many(np.zeros((98_000, 1)), np.zeros(98_000))
    errors_row_by_row(model, np.zeros((2_000, 1)), np.zeros(2_000))
    x = np.random.default_rng(0).standard_normal((200, 1))
    assert np.isfinite(errors_row_by_row(model, x, 2 * x[:, 0])).all()
    assert model.coefficients["#0"] == pytest.approx(2, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SQNRegressor, SQNClassifier])
def test_adapting_follows_a_change_and_costs_little_without_one(kind):
    random = np.random.default_rng(0)
    X = random.standard_normal((3000, 3))
    y = np.where(np.arange(3000) < 2000, 1, -1) * X[:, 0] + 0.2 * random.standard_normal(3000)
    y = y > 0 if kind is SQNClassifier else y
    plain, adapting = errors_row_by_row(kind(), X, y), errors_row_by_row(kind(adapt=True), X, y)
    assert adapting[2100:].mean() < plain[2100:].mean() / 4
    assert adapting[100:2000].mean() < 1.1 * plain[100:2000].mean()


@pytest.mark.slow
def test_an_adaptive_classifier_takes_the_vote_of_the_nearest_rows():
    # No line separates these classes, and the order of the rows says nothing. So neither the exact
    # model, nor its correction, nor the latest labels can do better than chance.
    X = np.random.default_rng(0).uniform(-1, 1, (1000, 2))
    y = X[:, 0] * X[:, 1] > 0
    # Distances must not depend on a column's units.
    X[:, 1] *= 1000
    assert errors_row_by_row(SQNClassifier(), X, y)[500:].mean() > 0.4
    assert errors_row_by_row(SQNClassifier(adapt=True), X, y)[500:].mean() < 0.1


def test_intervals_cover_what_they_promise():
    random, model, covered = np.random.default_rng(0), SQNRegressor(), []
    for row in random.standard_normal((4000, 5)):
        x, y = dict(enumerate(row.tolist())), float(row.sum() + random.normal(0, 2))
        covered.append(0.05 < model.predict_dist_one(x).cdf(y) < 0.95)
        model.learn_one(x, y)
    assert 0.88 <= np.mean(covered) <= 0.92


@pytest.mark.slow
def test_mnist_is_accurate_and_calibrated_in_one_pass():
    folder, model = needs.shared_data("mnist"), ELMClassifier(300)

    def read(part):
        labels = ReadOptions(labels=str(folder / f"{part}-labels-idx1-ubyte.gz"))
        batches = read_file(str(folder / f"{part}-images-idx3-ubyte.gz"), labels)
        table = np.concatenate([batch.numbers for batch in batches])
        return table[:, :-1], table[:, -1]

    model.learn_many(*read("train"))
    X, y = read("t10k")
    correct = model.predict_many(X) == y
    assert correct.mean() >= 0.9
    assert calibration_error(model.predict_proba_many(X), correct) <= 0.03

"""Probabilities, beside logistic regression where that is the true model."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from online_sqn import ELMClassifier, SQNClassifier


def rare(rows, share, seed):
    random = np.random.default_rng(seed)
    y, X = random.random(rows) < share, random.normal(size=(rows, 8))
    X[y, :4] += 1.5
    return X, y


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.01, 0.002])
def test_a_rare_class_has_nearly_the_log_loss_of_logistic_regression(share):
    train, (X, y), model = rare(60_000, share, 0), rare(200_000, share, 1), SQNClassifier()
    model.learn_many(*train)
    peer = LogisticRegression().fit(*train)
    assert log_loss(y, model.predict_proba_many(X)) < 1.05 * log_loss(y, peer.predict_proba(X))
    assert model.predict_many(X)[y].mean() > 0.7 * peer.predict(X)[y].mean()


def test_it_is_the_same_in_any_order_and_after_a_merge():
    X, y = rare(9000, 0.02, 0)
    y = y + 2 * (np.arange(9000) > 8000)
    whole, one, other = SQNClassifier(), SQNClassifier(), SQNClassifier()
    whole.learn_many(X, y)
    one.learn_many(X[:4000][::-1], y[:4000][::-1])
    other.learn_many(X[4000:], y[4000:])
    other.merge(one)
    np.testing.assert_allclose(other.predict_proba_many(X), whole.predict_proba_many(X), atol=1e-8)


def test_a_middle_class_is_not_masked():
    random = np.random.default_rng(0)
    y = random.integers(5, size=3000)
    X, model = np.c_[4 * y, 0 * y] + random.normal(size=(3000, 2)), SQNClassifier()
    model.learn_many(X, y)
    assert min((model.predict_many(X[y == label]) == label).mean() for label in range(5)) > 0.9


@pytest.mark.slow
def test_a_table_of_few_distinct_rows_gets_their_frequencies():
    random = np.random.default_rng(0)
    codes = random.integers(3, size=(6000, 2))
    chance = np.array([[0.1, 0.8, 0.3], [0.9, 0.2, 0.6], [0.5, 0.05, 0.95]])[*codes.T]
    X, model = pd.DataFrame(codes).map("v{}".format), ELMClassifier(32)
    model.learn_many(X, random.random(6000) < chance)
    assert abs(model.predict_proba_many(X)[True] - chance).max() < 0.07

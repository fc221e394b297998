"""coef_, class_weight and memory maps, against scikit-learn's own estimators."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.feature_selection import RFE
from sklearn.linear_model import Ridge, RidgeClassifier

from online_sqn.errors import OptionError
from online_sqn.sklearn import ELMClassifier, SQNClassifier, SQNRegressor

X = np.random.default_rng(0).normal(size=(300, 4))
Y = 3 + X @ [2, 0, -1, 0.1]


@pytest.mark.parametrize("table", [np.asarray, pd.DataFrame, sparse.csr_array])
def test_coefficients_are_ridges(table):
    ours, theirs = SQNRegressor(l2=5).fit(table(X), Y), Ridge(5).fit(X, Y)
    assert ours.coef_ == pytest.approx(theirs.coef_)
    assert ours.intercept_ == pytest.approx(theirs.intercept_)


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 5, 1: 0.5}])
@pytest.mark.parametrize(("edges", "scale"), [([5], 1), ([1, 5], 2)])
def test_a_classifiers_are_those_of_ridge_classifier(class_weight, edges, scale):
    """Its targets are -1 and 1, where ours are 0 and 1."""
    y = np.digitize(Y, edges)
    ours = SQNClassifier(l2=5, class_weight=class_weight).fit(X, y)
    theirs = RidgeClassifier(5, class_weight=class_weight).fit(X, y)
    assert scale * ours.coef_ == pytest.approx(np.atleast_2d(theirs.coef_))
    assert scale * ours.intercept_ - (scale - 1) == pytest.approx(theirs.intercept_)


def test_features_can_be_selected():
    assert RFE(SQNRegressor(), n_features_to_select=2).fit(X, Y).support_.tolist() == [1, 0, 1, 0]


def test_a_category_has_no_single_coefficient():
    model = SQNRegressor().fit(pd.DataFrame({"x": X[:, 0], "c": ["a", "b"] * 150}), Y)
    with pytest.raises(AttributeError, match="c=a"):
        _ = model.coef_
    assert not hasattr(SQNRegressor(), "coef_")


@pytest.mark.parametrize("kind", [SQNClassifier, lambda **given: ELMClassifier(8, **given)])
def test_balanced_classes_find_more_of_the_rare_one(kind):
    y = Y + np.random.default_rng(1).normal(0, 3, 300) > 7
    plain, balanced = (kind(class_weight=each).fit(X, y) for each in (None, "balanced"))
    assert balanced.predict(X[y]).mean() > plain.predict(X[y]).mean() + 0.2


def test_class_weights_that_cannot_be_meant_are_refused():
    with pytest.raises(OptionError, match="partial_fit cannot"):
        SQNClassifier(class_weight="balanced").partial_fit(X, Y > 3)
    with pytest.raises(OptionError, match="'spam', which is not in y"):
        SQNClassifier(class_weight={"spam": 2}).fit(X, np.where(Y > 3, "Spam", "ham"))


@pytest.mark.slow
def test_a_model_that_is_mapped_into_memory_goes_on_learning(tmp_path):
    """In a process of its own, since the fault was a crash."""
    script = """
import joblib, numpy as np
from online_sqn.sklearn import ELMRegressor, SQNRegressor
X = np.random.default_rng(0).normal(size=(200, 3))
for model in SQNRegressor(), ELMRegressor(8), SQNRegressor(adapt=True):
    joblib.dump(model.fit(X, X[:, 0]), "model.joblib")
    mapped = joblib.load("model.joblib", mmap_mode="r").partial_fit(X, X[:, 1])
    np.testing.assert_allclose(mapped.predict(X), model.partial_fit(X, X[:, 1]).predict(X))
    mapped.estimator_.save("model.safetensors")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)

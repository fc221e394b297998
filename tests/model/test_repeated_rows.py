"""Copies of a row are no new evidence. Natural repeats are."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss, roc_auc_score

from online_sqn import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor, load
from online_sqn import sklearn as wrapped
from online_sqn.features.hashing import mix
from online_sqn.model.encoded_rows import HELD_OUT_SHARE
from online_sqn.model.held_out import is_held_out
from tests.support.cli import learn

ROWS = 1000


def table(seed, rows=ROWS, users=0):
    """Inputs of which one matters, a noisy number, and a class that a fifth of the rows have."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 8)).round(3), columns=list("abcdefgh"))
    signal = X.a.to_numpy()
    if users:
        user = rng.integers(users, size=rows)
        X["user"] = [f"u{number}" for number in user]
        signal = signal + 0.5 * np.sin(user)
    noisy = signal + 1.5 * rng.normal(size=rows)
    return X, noisy, (noisy > 1.5).astype(int)


def copied(counts):
    return np.random.default_rng(0).permutation(np.repeat(np.arange(len(counts)), counts))


def taught(estimator, X, y, counts=1):
    rows = copied(np.broadcast_to(counts, len(y)))
    estimator.learn_many(X.iloc[rows], y[rows])
    return estimator


def chances(classifier, X):
    return np.asarray(classifier.predict_proba_many(X))[:, 1]


def model_of(estimator):
    return estimator._path.settled()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "common", "rare"), [(0, 2, 2), (0, 1, 4), (0, 20, 20), (1500, 10, 10)]
)
def test_learn_reports_and_reaches_the_auc_of_the_rows_alone(tmp_path, users, common, rare):
    X, _, y = table(0, users=users)
    new, _, truth = table(1, 3000, users)
    files = {"once": np.ones(ROWS, int), "copies": np.where(y, rare, common)}
    reported = {}
    real = {}
    for name, counts in files.items():
        X.assign(y=y).iloc[copied(counts)].to_csv(tmp_path / f"{name}.csv", index=False)
        result = learn(tmp_path / f"{name}.csv", tmp_path / name, "--target", "y").json
        reported[name] = result["metrics"]["roc_auc"]
        real[name] = roc_auc_score(truth, chances(load(tmp_path / name), new))
    assert real["copies"] == pytest.approx(real["once"], abs=0.02)
    assert reported["copies"] == pytest.approx(reported["once"], abs=0.03)


@pytest.mark.parametrize("copies", [2, 20])
@pytest.mark.parametrize(
    ("make", "users"),
    [(SQNRegressor, 1500), pytest.param(ELMRegressor, 0, marks=pytest.mark.slow)],
)
def test_copies_leave_a_regressions_error_and_its_error_bars(make, users, copies):
    X, y, _ = table(0, users=users)
    new, truth, _ = table(1, users=users)
    models = [taught(make(), X, y, count) for count in (1, copies)]
    errors = [np.std(np.asarray(model.predict_many(new)) - truth) for model in models]
    sigmas = [model.predict_dist_one(new.iloc[0].to_dict()).sigma for model in models]
    assert errors[1] == pytest.approx(errors[0], rel=0.02)
    assert sigmas[1] == pytest.approx(sigmas[0], rel=0.05)


@pytest.mark.parametrize(
    ("make", "users"),
    [(SQNClassifier, 1500), pytest.param(ELMClassifier, 0, marks=pytest.mark.slow)],
)
def test_copies_leave_a_classifier_calibrated(make, users):
    X, _, y = table(0, users=users)
    new, _, truth = table(1, users=users)
    once = log_loss(truth, chances(taught(make(), X, y), new))
    assert log_loss(truth, chances(taught(make(), X, y, 10), new)) == pytest.approx(once, rel=0.02)


@pytest.mark.slow
def test_whole_class_weights_do_no_harm_in_scikit_learn():
    X, _, y = table(0)
    new, _, truth = table(1, 3000)
    plain = wrapped.ELMClassifier().fit(X, y).predict_proba(new)[:, 1]
    weighted = wrapped.ELMClassifier().fit(X, y, 1 + 3 * y).predict_proba(new)[:, 1]
    assert roc_auc_score(truth, weighted) == pytest.approx(roc_auc_score(truth, plain), abs=0.02)


def test_a_numeric_penalty_still_fits_every_copy():
    X, y, _ = table(0)
    counts = 1 + np.arange(ROWS) % 4
    expected = Ridge(alpha=50).fit(X, y, counts).predict(X)
    assert_allclose(taught(SQNRegressor(l2=50), X, y, counts).predict_many(X), expected)


def test_copies_are_held_out_by_their_hash_alone():
    X, y, _ = table(0, 200)
    model = model_of(taught(ELMRegressor(8, layer="sampled"), X, y, 3))
    rows = model.retained_rows()
    expected = mix(model.sums.row_keys(rows)) < HELD_OUT_SHARE
    assert_array_equal(is_held_out(model.sums, rows), expected)


@pytest.mark.parametrize(("count", "are_ample"), [(1000, False), (5000, True)])
def test_order_batches_shards_and_saving_change_nothing(count, are_ample, tmp_path):
    X, y, _ = table(0, count)
    rows = copied(np.full(len(y), 3))
    whole = SQNRegressor()
    whole.learn_many(X.iloc[np.sort(rows)], y[np.sort(rows)])
    shards = [SQNRegressor(), SQNRegressor()]
    for at, part in enumerate(np.array_split(rows, 7)):
        columns = X.columns[:: 1 if at % 2 else -1]
        shards[at % 2].learn_many(X.iloc[part][columns], y[part])
    shards[0].merge(shards[1])
    shards[0].save(tmp_path / "model.safetensors")
    merged = load(tmp_path / "model.safetensors")

    census = model_of(merged).sums.census_of_copies
    if are_ample:
        assert census is None
    else:
        assert census.redundancy == pytest.approx(3)
        assert_array_equal(census.marks, model_of(whole).sums.census.marks)
    assert_allclose(merged.predict_many(X), whole.predict_many(X), atol=1e-9)


def natural_tables():
    rng = np.random.default_rng(0)
    rows = 3000
    flips = rng.random(rows) < 0.1
    grid = pd.DataFrame(rng.integers(4, size=(rows, 4)), columns=list("abcd"))
    rule = ((grid.a * grid.b + grid.c) % 3 == 0).to_numpy()
    city = rng.integers(300, size=rows)
    places = pd.DataFrame({"city": city, "country": city % 30}).map("p{}".format)
    flags = pd.DataFrame(rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 14)) > 1)
    defaults, _, labels = table(0, rows)
    defaults[flips] = 0
    # Most customers buy a product once, and a few again and again.
    baskets = np.arange(2500).repeat(
        np.where(rng.random(2500) < 0.1, rng.geometric(0.6, 2500) + 1, 1)
    )
    purchases = pd.DataFrame(rng.integers(400, size=(2500, 2))[baskets]).map("id{}".format)
    return {
        "repeated purchases": (purchases.add_prefix("key"), (rng.random(2500) < 0.5)[baskets]),
        "independent columns": (grid, rule),
        "noisy labels": (grid, rule ^ flips),
        "a column that determines another": (places, city % 7 < 3),
        "correlated flags": (flags.add_prefix("flag"), (flags[0] ^ flags[1]).to_numpy()),
        "one row of defaults": (defaults, labels),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", natural_tables())
def test_natural_repeats_each_count_as_a_row(name):
    X, y = natural_tables()[name]
    counting_all = SQNClassifier()
    model = model_of(counting_all)
    model.spec = replace(model.spec, finds_copies=False)
    model.sums.census = None
    expected = chances(taught(counting_all, X, y), X)
    assert model_of(counting_all).sums.census is None
    assert_array_equal(chances(taught(SQNClassifier(), X, y), X), expected)

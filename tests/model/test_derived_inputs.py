"""An input that we derive may barely vary while it is learned. It must do no harm when it moves.

Five shops sell about 110 whatever the time, with noise of 5.
"""

import numpy as np
import pandas as pd
import pytest

from online_sqn import ELMRegressor, SQNClassifier, SQNRegressor

HOUR = 3600
DAY = 24 * HOUR
SHOPS = [*"abcde"]


def sales(seconds, random, jitter=0):
    seconds = np.asarray(seconds) + random.integers(jitter + 1, size=len(seconds))
    when = pd.Timestamp("2024-01-01 02:00") + pd.to_timedelta(seconds, "s")
    X = pd.DataFrame({"when": when.repeat(len(SHOPS)), "shop": SHOPS * len(when)})
    return X, 100 + 5 * X.shop.map(SHOPS.index) + random.normal(0, 5, len(X))


def assert_is_sensible(model, X):
    assert np.abs(model.predict_many(X) - 110).max() < 30
    assert abs(model.predict_one(X.to_dict("records")[0]) - 110) < 30


@pytest.mark.parametrize("jitter", [20, 1800])
@pytest.mark.parametrize(
    "model",
    [SQNRegressor(), SQNRegressor(loss="poisson"), ELMRegressor(16)],
    ids=["linear", "poisson", "default"],
)
def test_a_nightly_job_that_runs_at_another_hour(model, jitter):
    random = np.random.default_rng(0)
    model = model.clone()
    model.learn_many(*sales(DAY * np.arange(200), random, jitter))
    assert_is_sensible(model, sales(200 * DAY + HOUR * np.array([1, 10]), random)[0])


def test_a_rare_class_stays_rare_at_another_hour():
    random = np.random.default_rng(0)
    X, _ = sales(DAY * np.arange(400), random, jitter=20)
    model = SQNClassifier()
    model.learn_many(X, random.random(len(X)) < 0.02)
    asked, _ = sales(400 * DAY + HOUR * np.array([-1, 1]), random)
    assert model.predict_proba_many(asked)[True].max() < 0.1


def test_an_effect_within_a_narrow_window_is_still_learned():
    random = np.random.default_rng(0)
    X, y = sales(DAY * np.arange(400), random, jitter=2 * HOUR)
    effect = 10 * ((X.when.dt.hour - 2) + X.when.dt.minute / 60)
    model = SQNRegressor()
    model.learn_many(X, y + effect)
    assert np.std(model.predict_many(X) - y - effect) < 5.2


def test_a_new_key_once_the_first_rows_are_forgotten():
    random = np.random.default_rng(0)
    model = SQNRegressor(history_by=["shop"], half_life=200)
    model.learn_many(*sales(HOUR * np.arange(2000), random))
    assert_is_sensible(model, sales([2000 * HOUR], random)[0].assign(shop="new"))


def test_the_hours_after_an_outage():
    random = np.random.default_rng(0)
    model = SQNRegressor(history_by=["shop"], half_life=1000)
    model.learn_many(*sales(HOUR * np.arange(3000), random, jitter=5))
    for hour in range(3100, 3104):
        X, y = sales([hour * HOUR], random)
        assert_is_sensible(model, X)
        model.learn_many(X, y)


@pytest.mark.parametrize("seed", [0, 1])
def test_daily_rows_that_become_hourly(seed):
    random = np.random.default_rng(seed)
    model = SQNRegressor(history_by=["shop"])
    model.learn_many(*sales(DAY * np.arange(200), random))
    for hour in range(30):
        X, y = sales([200 * DAY + hour * HOUR], random)
        assert_is_sensible(model, X)
        model.learn_many(X, y)


def test_rows_and_frames_agree_while_a_settled_columns_variance_moves():
    """Past its first rows, a tuning holds the variances. The row path must hold them too."""
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(3100, 3))).add_prefix("x")
    X[3000:] *= 1.3
    y = 0.2 * X.x0 + random.normal(size=len(X))
    model = SQNRegressor()
    model.learn_many(X[:3000], y[:3000])
    for row, target in zip(X[3000:].to_dict("records"), y[3000:].tolist(), strict=True):
        model.predict_one(row)
        model.learn_one(row, target)
    by_row = model.predict_one(X.iloc[0].to_dict())
    assert by_row == pytest.approx(model.predict_many(X[:1]).iloc[0], abs=1e-10)

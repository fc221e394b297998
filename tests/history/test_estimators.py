"""`history_by=` on the estimators."""

import copy
import logging
import pickle
from datetime import timedelta
from functools import partial

import numpy as np
import pandas as pd
import pytest
from river import evaluate, metrics

from online_sqn import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor, load
from online_sqn import sklearn as wrapped
from online_sqn.errors import DataError, MergeError, OptionError
from online_sqn.features.history.labels import Labels
from tests.history.streams import rmse, sales

ROWS = sales()
X = ROWS.drop(columns="units")
Y = ROWS.units
LAST_DAY = slice(-12, None)


def day_by_day(model, X, y, first_day=150):
    """Each later day is predicted, and then learned."""
    start = 12 * first_day
    model.learn_many(X[:start], y[:start])
    predicted = []
    for day in range(start, len(X), 12):
        predicted += list(model.predict_many(X[day : day + 12]))
        model.learn_many(X[day : day + 12], y[day : day + 12])
    return np.array(predicted), y[start:].to_numpy()


def learned(model, rows=-12):
    model.learn_many(X[:rows], Y[:rows])
    return model


@pytest.mark.slow
@pytest.mark.parametrize("keys", [["store"], "store", "auto"])
def test_history_halves_the_error_of_a_wandering_level(keys):
    with_history = rmse(*day_by_day(SQNRegressor(history_by=keys), X, Y, 185))
    assert with_history < 3.6
    assert with_history < 0.5 * rmse(*day_by_day(SQNRegressor(), X, Y, 185))


@pytest.mark.slow
def test_it_helps_a_hidden_layer_and_classes():
    assert rmse(*day_by_day(ELMRegressor(32, history_by="store"), X, Y, 180)) < 3.8
    bands = pd.cut(Y, [-99, 42, 52, 999], labels=["low", "mid", "high"]).astype(str)
    predicted, truth = day_by_day(ELMClassifier(32, history_by="store"), X, bands, 180)
    assert np.mean(predicted == truth) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("pace", ["1s", "30D"])
def test_the_same_defaults_suit_seconds_and_months(pace):
    steps = (X.date - X.date[0]).dt.days
    paced = X.assign(date=pd.Timestamp("2001-01-01") + steps * pd.Timedelta(pace))
    assert rmse(*day_by_day(SQNRegressor(history_by="store"), paced, Y, 180)) < 3.7


@pytest.mark.slow
def test_without_a_date_the_order_of_the_rows_is_the_time(caplog):
    model = SQNRegressor(history_by="store")
    with caplog.at_level(logging.INFO):
        model.learn_many(X[["store"]][:-120], Y[:-120])
    rows = zip(X[["store"]][-120:].to_dict("records"), Y[-120:], strict=True)
    assert "with time from the order of the rows" in caplog.text
    assert evaluate.progressive_val_score(rows, model, metrics.RMSE()).get() < 4


@pytest.mark.slow
def test_single_rows_give_the_model_that_a_frame_does():
    by_row = SQNRegressor(l2=1, history_by="store")
    for x, y in zip(X[:240].to_dict("records"), Y, strict=False):
        by_row.predict_one(x)
        by_row.learn_one(x, y)
    whole = learned(SQNRegressor(l2=1, history_by="store"), 240)
    single = [by_row.predict_one(x) for x in X[240:252].to_dict("records")]
    np.testing.assert_allclose(single, whole.predict_many(X[240:252]), rtol=1e-3)


def test_dates_as_text_and_numbers_as_keys_are_read_as_such():
    plain = X.assign(date=X.date.astype(str), store=X.store.str[1:].astype(int))
    model = SQNRegressor(l2=1, history_by="store")
    model.learn_many(plain[:-12], Y[:-12])
    expected = learned(SQNRegressor(l2=1, history_by="store")).predict_many(X[LAST_DAY])
    np.testing.assert_allclose(model.predict_many(plain[LAST_DAY]), expected, rtol=1e-6)


@pytest.mark.parametrize("horizon", ["7d", timedelta(days=7), 604_800])
def test_a_horizon_hides_the_labels_within_it_from_the_history(horizon):
    def last_label_input(changed_day):
        y = Y[:600].copy()
        y[12 * changed_day] += 100
        model = SQNRegressor(history_by="store", horizon=horizon)
        model.learn_many(X[:600], y)
        (line,) = (
            s
            for s in model.debug_one(X.iloc[600].to_dict()).splitlines()
            if "store: last label" in s
        )
        return float(line.split()[-3]) - Y[12 * 43]

    assert last_label_input(44) == pytest.approx(0, abs=1e-3)
    assert last_label_input(43) == pytest.approx(100, abs=1e-3)


@pytest.mark.slow
def test_a_row_that_is_taught_late_is_learned_as_it_was_predicted():
    rows = sales(120, 4)
    stream = list(zip(rows.drop(columns="units").to_dict("records"), rows.units, strict=True))
    model = SQNRegressor(l2=1, history_by="store")
    evaluate.progressive_val_score(stream, model, metrics.MAE(), "date", timedelta(days=9.5))
    # The rows saw labels that were ten days old, and not one day.
    sums = model._path.settled().sums
    at = sums.inputs.numbers["history of store: age of the last label (log)"]
    assert np.expm1(sums.moments.mean[at]) / 86400 > 8


def test_a_label_that_comes_after_later_rows_counts_only_from_then():
    random = np.random.default_rng(0)
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(4000), "min")
    is_slow = random.random(4000) < 0.5
    order = np.argsort(np.arange(4000) + np.where(is_slow, 50.5, 10.2))
    frame = pd.DataFrame({"when": when, "key": random.choice(list("abc"), 4000)}).iloc[order]
    model = SQNRegressor(history_by="key")
    model.learn_many(frame, is_slow[order])
    labels = Labels.stacked(model._own_history.history.recent).take(slice(100, -100))
    minutes = (labels.known - labels.times) / 60e6
    assert minutes[labels.values[:, 0] == 1].mean() == pytest.approx(40, abs=6)
    assert minutes[labels.values[:, 0] == 0].max() < 1


@pytest.mark.slow
@pytest.mark.usefixtures("settles_early")
@pytest.mark.parametrize("way", ["file", "pickle", "copy", "clone"])
def test_the_history_goes_wherever_the_model_does(way, tmp_path):
    model = learned(SQNRegressor(history_by=["store"], horizon="2d"), 1200)
    model.save(tmp_path / "model")
    other = {
        "file": lambda: load(tmp_path / "model"),
        "pickle": lambda: pickle.loads(pickle.dumps(model)),
        "copy": lambda: copy.copy(model),
        "clone": lambda: model.clone(include_attributes=True),
    }[way]()
    assert other.history_by == ["store"]
    for each in (model, other):
        each.learn_many(X[1200:-12], Y[1200:-12])
    np.testing.assert_allclose(other.predict_many(X[LAST_DAY]), model.predict_many(X[LAST_DAY]))


def test_merged_models_know_each_others_keys():
    halves = [SQNRegressor(history_by="store") for _ in range(2)]
    for number, half in enumerate(halves):
        own = X[:-12][number::2]
        half.learn_many(own, Y[own.index])
    halves[0].merge(halves[1])
    assert rmse(halves[0].predict_many(X[LAST_DAY]), Y[LAST_DAY]) < 5
    with pytest.raises(MergeError, match="history_by"):
        halves[0].merge(learned(SQNRegressor()))


def test_an_unknown_or_missing_key_gets_the_whole_streams_history():
    model = learned(SQNRegressor(history_by="store"))
    row = X.iloc[-1].to_dict()
    table = model.debug_one(row | {"store": "new"}).splitlines()
    means = {line.split()[-3] for line in table if ": mean" in line or "store: last label" in line}
    assert len(means) == 1
    for store in ("new", None):
        assert model.predict_one(row | {"store": store}) == pytest.approx(Y.mean(), abs=4)


def test_a_forecast_from_further_ahead_than_was_learned_stays_sane():
    model = learned(SQNRegressor(history_by="store"))
    later = X[LAST_DAY].assign(date=X.date.max() + pd.Timedelta(days=14))
    assert rmse(model.predict_many(later), model.predict_many(X[LAST_DAY])) < 1.5


def test_a_row_of_weight_0_leaves_no_label():
    weights = np.ones(len(X) - 12)
    weights[-5] = 0
    y = Y[:-12].copy()
    y.iloc[-5] = 1e6
    model = SQNRegressor(history_by="store")
    model.learn_many(X[:-12], y, weights)
    assert model.predict_many(X[LAST_DAY]).max() < 100


def test_a_scikit_learn_wrapper_keeps_the_rows_in_order():
    options = {"hidden": 8, "layer": "sampled", "history_by": ["store"]}
    fitted = wrapped.ELMRegressor(**options).fit(X[:-12], Y[:-12])
    expected = learned(ELMRegressor(**options)).predict_many(X[LAST_DAY])
    np.testing.assert_allclose(fitted.predict(X[LAST_DAY]), expected)


def test_adaptation_works_on_top_of_it():
    model = SQNClassifier(adapt=True, history_by="store")
    model.learn_many(X[:240], Y[:240] > 47)
    row = X.iloc[240].to_dict()
    model.learn_one(row, True)
    assert model.n_rows == 241
    assert sum(model.predict_proba_one(row).values()) == pytest.approx(1)


def test_a_time_before_the_history_is_refused():
    model = learned(SQNRegressor(history_by="store"))
    with pytest.raises(DataError, match=r"Row 0: by the column \"date\", it is \d+ days.* before"):
        model.predict_many(X[1200:1212])


def test_rows_that_are_sorted_by_key_get_a_warning(caplog):
    by_store = ROWS.sort_values(["store", "date"])
    SQNRegressor(history_by="store").learn_many(by_store[X.columns], by_store.units)
    assert 'far out of the order of the column "date"' in caplog.text


@pytest.mark.usefixtures("settles_early")
@pytest.mark.parametrize("date", [None, pd.Timestamp("2024-01-02")])
def test_a_refused_row_leaves_the_model_and_the_history_as_they_were(date):
    model = learned(SQNRegressor(history_by="store"), -24)
    before = model.predict_many(X[LAST_DAY])
    bad = X[-24:-12].copy()
    bad.loc[bad.index[5], "date"] = date
    with pytest.raises(DataError, match=r"Row 5: .*history"):
        model.learn_many(bad, Y[-24:-12])
    assert model.predict_many(X[LAST_DAY]).equals(before)


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"history_by": "shop"}, X, 'no column "shop"'),
        ({"history_by": "store", "time": "store"}, X, "must hold dates"),
        ({"history_by": "date"}, X, "is the time"),
        ({"history_by": "store"}, X.assign(paid=X.date), 'any of "date", "paid"'),
        ({"history_by": "store", "horizon": "1d"}, X[["store"]], "no date column"),
        ({"history_by": "store", "horizon": "soon"}, X, "horizon must be a time"),
        ({"horizon": "1d"}, X, "needs history_by"),
    ],
)
def test_an_option_that_cannot_work_says_why(options, rows, message):
    with pytest.raises(OptionError, match=message):
        SQNRegressor(**options).learn_many(rows, Y)


@pytest.mark.parametrize("make", [SQNRegressor, partial(ELMRegressor, 16)])
def test_a_missed_day_after_labels_like_clockwork_changes_little(make, tmp_path, caplog):
    """A nightly job's times differ by seconds, and a slope over those gave errors in the 1000s."""
    random = np.random.default_rng(0)
    seconds = 86_400 * np.arange(400) + random.integers(6, size=400)
    nights = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    X = pd.DataFrame({"when": nights.repeat(5), "shop": [*"abcde"] * 400})
    X["x"] = random.normal(size=len(X))
    truth = 2 * X.x + (X.shop == "b")
    model = make(history_by=["shop"])
    model.learn_many(X, truth + random.normal(0, 0.3, len(X)))
    model.save(tmp_path / "model")
    asked = X[-5:].assign(when=nights[-1] + pd.Timedelta(days=3))
    found = model.predict_many(asked)
    np.testing.assert_allclose(found, truth[-5:], atol=0.5)
    by_row = [model.predict_one(row) for row in asked.to_dict("records")]
    np.testing.assert_allclose(by_row, found, atol=1e-3)
    np.testing.assert_allclose(load(tmp_path / "model").predict_many(asked), found, atol=1e-6)
    assert "history of" not in caplog.text

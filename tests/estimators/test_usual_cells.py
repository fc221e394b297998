"""NumPy's scalars, gaps, dates and ids stay on the row path, and give what a batch gives."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

from online_sqn import ELMRegressor, SQNClassifier, SQNRegressor, limits
from online_sqn.errors import DataError
from online_sqn.estimators import base
from online_sqn.model.model import Model

START = dt.datetime(2024, 1, 1)
ZONES = [None, dt.UTC, dt.timezone(dt.timedelta(hours=5, minutes=30))]
MOMENTS = st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(2200, 1, 1), timezones=st.just(None))
ZONED = st.builds(lambda time, zone: time.replace(tzinfo=zone), MOMENTS, st.sampled_from(ZONES))
DAYS = st.dates(dt.date(1000, 1, 1), dt.date(9998, 1, 1))
DATES = ZONED | DAYS | ZONED.map(pd.Timestamp) | MOMENTS.map(np.datetime64)
NUMBERS = st.builds(
    lambda kind, value: kind(value),
    st.sampled_from([float, int, bool, np.float64, np.float32, np.int8, np.bool_]),
    st.floats(-100, 100),
)


def mixed_rows(count):
    random = np.random.default_rng(0)
    for at in range(count):
        size, price = random.normal(size=2).tolist()
        x = {
            "size": None if at % 3 == 0 else np.float32(size),
            "price": np.nan if at % 5 == 0 else price,
            "when": START + dt.timedelta(hours=7 * at),
            "paid": None if at % 4 == 0 else START.date() + dt.timedelta(days=at % 50),
            "city": "abc"[at % 3],
        }
        yield x, np.float32(size + price + at % 3)


def taught(model, rows):
    for x, y in rows:
        model.predict_one(x)
        model.learn_one(x, y)
    return model


@pytest.fixture(scope="module")
def mixed_model():
    return taught(SQNRegressor(), mixed_rows(200))


@pytest.fixture
def batches(monkeypatch):
    """Gains an item for each row that leaves the row path."""
    seen = []
    read_row = base.read_row
    monkeypatch.setattr(base, "read_row", lambda x, **how: seen.append(x) or read_row(x, **how))
    return seen


@pytest.mark.slow
@given(NUMBERS | st.none(), NUMBERS | st.just(np.nan), DATES, DATES | st.none())
def test_a_row_is_encoded_as_a_batch_would_be(mixed_model, size, price, when, paid):
    x = {"size": size, "price": price, "when": when, "paid": paid, "city": "b"}
    path = mixed_model._path
    table = base.read_row(x, literal=True)
    expected = path.encode(mixed_model._features_to_predict(table, is_single=True))
    # Each call can cache one new cell.
    *_, found = (path.encoder.encode(dict(x)) for _ in range(4))
    np.testing.assert_allclose(np.array(found, float), expected, 0, 2e-12)


@pytest.mark.slow
@pytest.mark.parametrize("make", [SQNRegressor, lambda: ELMRegressor(hidden=8, layer="sampled")])
def test_usual_cells_stay_on_the_row_path_and_predict_as_a_frame_does(make, batches):
    rows = list(mixed_rows(1500))
    model = taught(make(), rows[:1400])
    batches.clear()
    for x, y in rows[1400:]:
        model.learn_one(x, y)
        found = model.predict_one(x)
    assert not batches
    frame = pd.DataFrame([x, *(x for x, _ in rows[1400:1410])])
    assert found == pytest.approx(model.predict_many(frame)[0], abs=1e-7)
    gappy = [model.predict_one(x) for x, _ in rows[1400:1410]]
    np.testing.assert_allclose(gappy, model.predict_many(frame)[1:], atol=1e-7)


def test_a_dict_that_is_changed_after_its_prediction_is_learned_as_it_then_is():
    model = SQNRegressor(l2=1e-9)
    x = {"city": "a", "size": 0.0}
    for size in range(20):
        model.predict_one(x)
        x["size"] = float(size)
        model.learn_one(x, 2.0 * size)
    assert model.predict_one({"city": "a", "size": 50.0}) == pytest.approx(100)


@pytest.mark.parametrize("bad", [np.float32("inf"), np.float64(1e200), 10**400])
def test_a_bad_scalar_is_still_refused(mixed_model, bad):
    model = pickle.loads(pickle.dumps(mixed_model))
    x, y = next(mixed_rows(1))
    for arguments in [(x | {"price": bad}, y), (x, bad), (x, y, bad)]:
        with pytest.raises(DataError):
            model.learn_one(*arguments)
    assert model.n_rows == 200


def users(count, values):
    random = np.random.default_rng(0)
    ids = random.integers(values, size=count)
    X = pd.DataFrame({"user": [f"u{k}" for k in ids], "price": random.normal(size=count)})
    return X, random.normal(size=values)[ids] + X.price.to_numpy(), random.uniform(0.5, 2, count)


@pytest.mark.slow
@pytest.mark.parametrize("values", [200, 900])
@pytest.mark.parametrize("asks", [True, False])
def test_new_ids_widen_the_sums_together_and_the_fit_is_exact(values, asks, monkeypatch):
    widenings = []
    widen = Model._widen
    monkeypatch.setattr(Model, "_widen", lambda *given: widenings.append(1) or widen(*given))
    X, y, weights = users(1500, values)
    model = SQNRegressor(l2=1.0)
    for x, target, weight in zip(X.to_dict("records"), y, weights, strict=True):
        if asks:
            model.predict_one(x)
        model.learn_one(x, target, weight)
    assert len(widenings) < 60
    design = pd.get_dummies(X, dtype=float).to_numpy()
    expected = Ridge(1.0).fit(design, y, sample_weight=weights).predict(design)
    np.testing.assert_allclose(model.predict_many(X), expected, atol=1e-7)


def test_an_id_counts_from_its_first_row():
    X, y, _ = users(300, 100)
    model = taught(SQNRegressor(l2=1.0), zip(X.to_dict("records"), y, strict=True))
    new = {"user": "new", "price": 0.0}
    before = model.predict_one(new)
    model.learn_one(new, before + 1)
    assert before + 0.1 < model.predict_one(new) < before + 1


@pytest.mark.slow
def test_new_ids_meet_quantiles_classes_and_copies():
    X, y, _ = users(400, 150)
    regressor = ELMRegressor(hidden=8, layer="sampled")
    classifier = SQNClassifier(l2=1.0)
    labels = np.digitize(y, [-1, 1])
    for at, x in enumerate(X.to_dict("records")):
        low, high = regressor.predict_quantiles_one(x, [0.1, 0.9]).values()
        assert low <= high
        regressor.learn_one(x, y[at])
        classifier.predict_proba_one(x)
        classifier.learn_one(x, labels[at])
        if at % 97 == 0:
            classifier = pickle.loads(pickle.dumps(classifier))
    at_once = SQNClassifier(l2=1.0)
    at_once.learn_many(X, labels)
    assert regressor.n_rows == classifier.n_rows == 400
    assert (classifier.predict_many(X) == at_once.predict_many(X)).mean() > 0.9
    ours, theirs = (each._path.settled().predictor() for each in (classifier, at_once))
    assert ours.coefficients()[0] == pytest.approx(theirs.coefficients()[0], abs=1e-8)


def test_an_id_that_would_pass_the_width_limit_is_refused_when_it_comes(monkeypatch):
    monkeypatch.setattr(limits, "WIDTH", 50)
    model = SQNRegressor()
    for at in range(50):
        model.learn_one({"user": f"u{at}"}, 1.0)
    with pytest.raises(DataError):
        model.learn_one({"user": "one more"}, 1.0)
    assert model.n_rows == 50


def test_a_new_id_counts_in_a_row_that_leaves_the_row_path():
    X, y, _ = users(600, 40)
    model = taught(SQNRegressor(l2=0.1), zip(X.to_dict("records"), y, strict=True))
    taught(model, [({"user": "new", "price": 0.0}, 1.5)] * 20)
    assert model.predict_one({"user": np.str_("new"), "price": 0.0}) == pytest.approx(1.5, abs=0.05)


@pytest.mark.slow
def test_a_number_in_a_column_of_dates_is_refused_beside_sparse_numbers():
    model = taught(SQNRegressor(), (({"when": START, f"word{at}": 1}, 1.0) for at in range(200)))
    with pytest.raises(DataError, match="held dates"):
        model.learn_one({"when": 16.0, "word1": 1}, 1.0)

"""The renewed layer in the estimators: what it follows, what it keeps, and what stays exact."""

import numpy as np
import pandas as pd
import pytest

from online_sqn import ELMClassifier, ELMRegressor, load
from tests.model.test_learned_layer import fitted, spec_of
from tests.support.changes import CAPACITY, NOISE, changing, rmse, split

pytestmark = pytest.mark.usefixtures("small_sample")

STREAM = changing(7000, at=4000)
NEW = changing(1000, at=0, seed=1)


def memory_of(model):
    return spec_of(model).renewal.generation.memory


@pytest.mark.slow
def test_a_lasting_change_is_followed_where_a_final_layer_is_lost():
    renewed = fitted(ELMRegressor(32), *split(STREAM))
    final = fitted(ELMRegressor(32, layer="learned"), *split(STREAM))
    assert rmse(renewed, NEW) < 1.5 * NOISE < rmse(final, NEW) / 2
    assert memory_of(renewed).first_row > 3800
    assert renewed.n_rows == len(STREAM)


@pytest.mark.slow
def test_a_steady_stream_keeps_its_past_in_a_sample_that_stops_growing():
    model = ELMRegressor(32)
    held = []
    for seed in range(3):
        model.learn_many(*split(changing(16_000, seed=seed)))
        held.append(len(model._path.current().retained))
    assert max(held) < 2.5 * CAPACITY
    assert memory_of(model).first_row is None
    assert rmse(model, changing(1000, seed=9)) < 1.15 * NOISE
    # The sample's weights stand for all the rows.
    assert model._path.current().sums.moments.weight == pytest.approx(48_000, rel=0.1)


@pytest.mark.slow
def test_neither_batch_sizes_nor_saving_change_the_model(tmp_path):
    X, y = split(STREAM)
    whole = fitted(ELMRegressor(32), X, y)
    in_parts = fitted(ELMRegressor(32), X[:4321], y[:4321], size=333)
    in_parts.predict_many(X[:5])
    in_parts.save(tmp_path / "model")
    in_parts = fitted(load(tmp_path / "model"), X[4321:], y[4321:], size=777)
    assert spec_of(in_parts).layer_state.generation == spec_of(whole).layer_state.generation
    np.testing.assert_allclose(in_parts.predict_many(X), whole.predict_many(X), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"adapt": True}, {"half_life": 50_000}, {"l2": 1.0}], ids=str
)
def test_the_change_is_followed_row_by_row(options):
    model = ELMRegressor(32, **options)
    errors = []
    for row in STREAM.to_dict("records"):
        y = row.pop("y")
        errors.append(model.predict_one(row) - y)
        model.learn_one(row, y)
    assert np.sqrt(np.mean(np.square(errors[-1000:]))) < 1.6 * NOISE
    assert model.n_rows == len(STREAM)


@pytest.mark.slow
def test_a_classifier_follows_a_change_with_calibrated_probabilities():
    X, y = split(STREAM)
    model = fitted(ELMClassifier(32), X, y > 0)
    X, y = split(NEW)
    probabilities = model.predict_proba_many(X)
    confidence = probabilities.max(axis=1).mean()
    accuracy = (model.predict_many(X) == (y > 0)).mean()
    assert accuracy > 0.88
    assert confidence == pytest.approx(accuracy, abs=0.04)


@pytest.mark.slow
def test_columns_classes_and_missing_numbers_may_appear_after_renewal_has_begun():
    X, y = split(changing(9000))
    X = X.assign(late=np.where(np.arange(9000) % 3, "no", "yes"))
    labels = np.where(y > 0, "up", "down").astype(object)
    model = fitted(ELMClassifier(32), X[:3000].drop(columns="late"), labels[:3000])
    labels[X.late == "yes"] = "third"
    X.loc[::50, "x1"] = np.nan
    fitted(model, X[3000:8000], labels[3000:8000])
    assert (model.predict_many(X[8000:]) == labels[8000:]).mean() > 0.88


@pytest.mark.slow
@pytest.mark.parametrize("ids_change", [False, True])
def test_ids_keep_their_past_through_a_change_unless_it_is_theirs(ids_change):
    random = np.random.default_rng(0)
    ids = random.integers(600, size=21_000)
    old, new = random.normal(size=(2, 600))
    effects = np.where(ids_change & (np.arange(21_000) >= 12_000), new[ids], old[ids])
    table = changing(21_000, at=12_000)
    table = table.assign(y=table.y + effects, user=[f"u{number}" for number in ids])
    rows = 20_000 if ids_change else 14_000
    model = fitted(ELMRegressor(32), *split(table[:rows]))
    # An id's effect alone is 1, and the stale ones would be 0.8 off.
    assert rmse(model, table[20_000:]) < 0.5


@pytest.mark.slow
def test_heavy_rows_count_for_more_in_every_generation():
    table = changing(8000)
    is_light = np.arange(8000) % 2 == 0
    X, y = split(table)
    model = ELMRegressor(32)
    model.learn_many(X, y + 2 * is_light, w=pd.Series(np.where(is_light, 1.0, 9.0)))
    assert (model.predict_many(X) - y).mean() == pytest.approx(0.2, abs=0.05)


def test_warming_up_still_fixes_the_layer_so_that_models_merge_exactly():
    X, y = split(STREAM)
    whole, first, second = (ELMRegressor(32) for _ in range(3))
    for model, rows in ((whole, slice(None)), (first, slice(3000)), (second, slice(3000, None))):
        model.warm_up(X, y)
        model.learn_many(X[rows], y[rows])
    first.merge(second)
    np.testing.assert_allclose(first.predict_many(X), whole.predict_many(X), atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_probabilities_stay_calibrated_when_the_past_of_ids_fades():
    random = np.random.default_rng(0)
    users = random.integers(600, size=21_000)
    old, new = 2 * random.normal(size=(2, 600))
    X, y = split(changing(21_000))
    X = X.assign(user=[f"u{number}" for number in users])
    labels = y + np.where(np.arange(21_000) < 12_000, old[users], new[users]) > 0
    model = fitted(ELMClassifier(32), X[:12_000], labels[:12_000])
    for start in range(12_000, 19_000, 500):
        model.learn_many(X[start : start + 500], labels[start : start + 500])
        assert_the_sparse_block_has_the_calibration_rows(model)
    assert memory_of(model).ids_first_row > 12_000
    confidence = model.predict_proba_many(X[19_000:]).max(axis=1).mean()
    accuracy = (model.predict_many(X[19_000:]) == labels[19_000:]).mean()
    assert accuracy > 0.75
    assert confidence == pytest.approx(accuracy, abs=0.05)


def assert_the_sparse_block_has_the_calibration_rows(model):
    """Calibration leaves them out of it, which diverges if it takes more than is there."""
    sums = model._path.current().sums
    rows = sums.sample.rows
    in_block = sums.sparse.moments.upper().diagonal()[sums.sparse.find(rows.sparse.terms)]
    assert (rows.sparse.matrix.T @ rows.weights <= in_block + 1e-9).all()

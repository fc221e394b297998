"""What an app does to an estimator: threads, changed parameters, and streams that turn."""

import copy
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from online_sqn import ELMClassifier, ELMRegressor, OnlineSQNError, SQNClassifier, SQNRegressor

X = np.random.default_rng(0).normal(size=(2000, 4))
ROWS = [dict(zip("abcd", row, strict=True)) for row in X.tolist()]


def learned(model, targets):
    for row, target in zip(ROWS, targets, strict=False):
        model.learn_one(row, target)
    return model


@pytest.fixture
def eager_threads():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


def test_threads_that_predict_each_get_their_own_answer(eager_threads):
    model = learned(ELMRegressor(layer="sampled"), X.sum(axis=1))
    alone = [model.predict_one(row) for row in ROWS]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(model.predict_one, ROWS)) == pytest.approx(alone, abs=1e-9)


def test_readers_cost_a_learning_thread_no_rows(eager_threads):
    model, done, y = SQNRegressor(l2=1), threading.Event(), X.sum(axis=1) + X[:, 0] ** 2

    def read():
        while not done.wait(1e-4):
            model.predict_one(ROWS[0])
            assert copy.deepcopy(model).n_rows <= model.n_rows

    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(read) for _ in range(2)]
        learned(model, y)
        done.set()
        for reader in readers:
            reader.result()
    assert model.n_rows == len(ROWS)
    assert model.coefficients == pytest.approx(learned(SQNRegressor(l2=1), y).coefficients)


@pytest.mark.parametrize("model", [SQNClassifier(), ELMClassifier(32)], ids=str)
def test_the_first_row_of_a_second_class_does_not_make_it_likely(model):
    chances = []
    for at, row in enumerate(ROWS[:1300]):
        chances.append(model.predict_proba_one(row).get(True, 0))
        model.learn_one(row, at == 1100)
    assert np.mean(chances[1101:]) < 0.01


def test_a_class_that_starts_late_is_soon_recalled():
    random = np.random.default_rng(0)
    y = np.r_[random.integers(3, size=1200), random.integers(4, size=800)]
    model, hits = SQNClassifier(), []
    for values, label in zip((3 * np.eye(4)[y] + X).tolist(), y.tolist(), strict=True):
        hits.append(model.predict_one(row := dict(enumerate(values))) == label)
        model.learn_one(row, label)
    assert np.mean(np.array(hits)[y == 3]) > 0.85


def test_intervals_open_once_a_constant_target_moves():
    model, sigmas = SQNRegressor(), []
    for at, row in enumerate(ROWS[:1400]):
        sigmas.append(model.predict_dist_one(row).sigma)
        model.learn_one(row, X[at].sum() * (at >= 1200))
    assert min(sigmas[1201:]) > 0
    assert sigmas[-1] > 0.4


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1000])
def test_adapting_gives_a_row_of_tiny_weight_no_say(unit):
    truth = X.sum(axis=1) + 2 * np.sin(np.arange(2000) / 100)

    def error(small):
        model, gaps = SQNRegressor(adapt=True), []
        for at, row in enumerate(ROWS):
            gaps.append(abs(model.predict_one(row) - truth[at]))
            is_wrong = at % 20 == 19
            model.learn_one(row, truth[at] + 50 * is_wrong, w=unit * (small if is_wrong else 1))
        return np.mean(gaps[200:])

    assert error(1e-9) == pytest.approx(error(0), rel=0.1)


@pytest.mark.slow
def test_adapting_goes_on_after_one_very_heavy_row():
    labels = (np.arange(2000) // 50 % 2).tolist()
    model, hits = SQNClassifier(adapt=True, half_life=60), []
    for at, (row, label) in enumerate(zip(ROWS, labels, strict=True)):
        hits.append(model.predict_one(row) == label)
        model.learn_one(row, label, w=1e5 if at == 420 else 1)
    # Only the last label tells the class, and it is wrong once in 50 rows.
    assert np.mean(hits[1400:]) > 0.95


def test_a_number_sent_as_text_is_read_and_other_text_is_reported(caplog):
    model = learned(SQNRegressor(), 3 * X[:100, 0])
    assert model.predict_one(ROWS[0] | {"a": "10.5"}) == pytest.approx(31.5, abs=0.01)
    assert not caplog.text
    model.predict_one(ROWS[0] | {"a": "ten"})
    assert 'Column "a" has held only numbers, and now holds "ten"' in caplog.text


def test_strings_of_digits_are_still_categories_in_a_column_of_their_own():
    model = SQNRegressor(l2=0)
    for code, y in [("1", 5), ("2", 0), ("3", 5)]:
        model.learn_one({"code": code}, y)
    assert model.predict_one({"code": "2"}) == pytest.approx(0, abs=1e-9)


def test_the_penalty_that_is_shown_is_the_one_that_is_used():
    model, expected = (learned(SQNRegressor(l2=l2), X[:100, 0]) for l2 in (0, 1e3))
    assigned, cloned = copy.deepcopy(model), model.clone({"l2": 1e3}, include_attributes=True)
    assigned.l2 = 1e3
    for other in (assigned, cloned):
        assert (other.l2, other.coefficients) == (1e3, pytest.approx(expected.coefficients))
    for changes in ({"l2": 1e3, "adapt": True}, {"l2": -1}):
        with pytest.raises(ValueError, match=r"adapt|l2"):
            model.mutate(changes)
    assert (model.l2, model.coefficients["a"]) == (0, pytest.approx(1))


def test_other_parameters_change_only_before_the_first_row():
    model = ELMRegressor()
    model.hidden = 8
    assert learned(model, X[:50, 0])._path.current().spec.hidden == 8
    with pytest.raises(OnlineSQNError, match="hidden cannot change"):
        model.hidden = 9
    with pytest.raises(OnlineSQNError, match="half_life cannot change"):
        model.clone({"half_life": 5}, include_attributes=True)
    assert model.hidden == 8


def test_a_seed_of_none_is_a_random_one():
    one, other = (learned(ELMRegressor(8, seed=None), X[:50, 0] ** 2) for _ in range(2))
    assert one.seed is None
    assert one.predict_one(ROWS[99]) != other.predict_one(ROWS[99])


def test_the_papers_layer_takes_a_number_that_was_missing_at_first():
    model = ELMRegressor(8, layer="paper")
    for x in ({"x": 1.0, "z": None}, {"x": 2.0, "z": 3.0}, {"x": 2.5, "z": 1.0}):
        model.predict_one(x)
        model.learn_one(x, 2.0)
    assert model.predict_one({"x": 2.0, "z": None}) == pytest.approx(2)

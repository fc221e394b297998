"""One mistyped label does not ruin the default model, and real far labels are not lost."""

import numpy as np
import pandas as pd
import pytest

from online_sqn import ELMRegressor, SQNRegressor, load
from online_sqn.model.growth.fences import fence_for
from online_sqn.model.wild_labels import count_outside
from tests.serving import running
from tests.support import tables
from tests.support.amounts import amounts, fitted, rmse, row_by_row, signed
from tests.support.broker import free_port
from tests.support.changes import CAPACITY
from tests.support.cli import learn

NEW = signed(2000, seed=1)
WARNING = "far outside the range of the others"


def mistyped(y, place):
    wrong = y.copy()
    wrong[place] *= 10_000
    return wrong


def wild_count(model):
    return model._path.current().sums.wild.count


@pytest.fixture(scope="module")
def clean_error():
    return rmse(fitted(ELMRegressor(16), *signed(2100)), *NEW)


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 700, 2099])
def test_one_wild_label_anywhere_is_bounded_counted_and_named(place, clean_error, caplog):
    X, y = signed(2100)
    y = mistyped(y, place)
    model = fitted(ELMRegressor(16), X, y)
    assert rmse(model, *NEW) == pytest.approx(clean_error, rel=0.02)
    assert (model.n_rows, wild_count(model)) == (2100, 1)
    assert caplog.text.count(WARNING) == 1
    assert f"{y[place]:.12g}" in caplog.text
    assert model.predict_dist_one({"a": 0.0, "b": 0.0, "shop": "p"}).sigma < 0.5


def test_a_final_layer_stays_exact_and_is_ruined(clean_error):
    X, y = signed(2100)
    model = fitted(ELMRegressor(16, layer="learned"), X, mistyped(y, 700))
    assert rmse(model, *NEW) > 2 * clean_error


@pytest.mark.slow
def test_a_small_amount_that_is_mistyped_is_told_by_its_row():
    X, y = amounts(2048)
    place = int(np.argsort(y)[10])
    wrong = mistyped(y, place)
    assert wrong[place] < 10 * y.max()
    clean, model = (fitted(ELMRegressor(16), X, targets) for targets in (y, wrong))
    assert wild_count(model) == 1
    assert model.predict_many(X).sum() == pytest.approx(clean.predict_many(X).sum(), rel=0.01)


@pytest.mark.parametrize("options", [{}, {"adapt": True}], ids=str)
def test_row_by_row_the_very_next_predictions_are_unharmed(options, caplog):
    X, y = signed(400)
    predictions = row_by_row(ELMRegressor(8, **options), X, mistyped(y, 300))
    assert np.abs(predictions - y)[301:].max() < 3
    assert caplog.text.count(WARNING) == 1


HEAVY_TAILS = {
    "lognormal": lambda random, rows: random.lognormal(0, 2, rows),
    "pareto": lambda random, rows: random.pareto(1.5, rows),
    "cauchy": lambda random, rows: random.standard_cauchy(rows),
    "rare claims": lambda random, rows: (random.random(rows) < 0.02) * random.lognormal(8, 1, rows),
    "rare large orders": lambda random, rows: (
        random.uniform(1, 2, rows) * np.where(random.random(rows) < 0.01, 1000, 1)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HEAVY_TAILS)
def test_a_real_heavy_tail_is_left_alone(name):
    outside = 0
    for seed in range(10):
        random = np.random.default_rng(seed)
        model = ELMRegressor(1)
        model.learn_many(random.normal(size=(4000, 2)), HEAVY_TAILS[name](random, 4000))
        held = model._path.settled()
        rows = held.retained_rows()
        fence = fence_for(held.spec, held.sums.inputs, rows.take(slice(2000)))
        outside += count_outside(fence, held.sums.inputs, rows)
    assert outside == 0


@pytest.mark.slow
@pytest.mark.parametrize("values", [2, 1000], ids=["category", "id"])
def test_a_rare_segment_with_large_labels_is_real(values):
    X, y = signed(4096)
    names = np.array([f"c{at % (values - 1)}" for at in range(len(y))], object)
    names[::1000] = "big"
    y = np.where(names == "big", 10_000 + y, 100 + y)
    X = X.assign(customer=names)
    model = fitted(ELMRegressor(8), X, y)
    assert model.predict_many(X[:1]).item() > 5000
    model.learn_one(X.to_dict("records")[0], 10_000)
    assert wild_count(model) == 0


@pytest.mark.slow
def test_a_burst_that_the_fence_has_seen_is_bounded_whole():
    X, y = signed(8192)
    model = fitted(ELMRegressor(8), X, np.where(np.arange(8192) // 11 == 300, 1e4, y))
    assert rmse(model, *NEW) < 0.5
    assert wild_count(model) == 11


def test_one_from_before_a_stores_first_fence_is_counted_with_the_next_layer(tmp_path):
    X, y = signed(600)
    table = X.assign(y=mistyped(y, 5))
    source = tables.saved(table[:20], tmp_path / "rows.csv")
    learn(source, tmp_path / "store", "--target", "y", "--hidden", 4)
    done = learn(tables.saved(table, source), tmp_path / "store")
    assert done.json["wild_labels"] == 1
    assert WARNING in done.err


def test_a_store_that_starts_from_a_few_rows_gets_a_fence(tmp_path):
    X, y = signed(1500)
    fitted(ELMRegressor(8), X[:20], y[:20]).save(tmp_path / "few")
    source = tables.saved(X.assign(y=mistyped(y, 1400))[20:], tmp_path / "rows.csv")
    done = learn(source, tmp_path / "store", "--init", tmp_path / "few", "--target", "y")
    assert done.json["wild_labels"] == 1
    assert rmse(load(tmp_path / "store"), *NEW) < 0.5


def test_a_change_of_unit_is_taken_as_real_after_a_few_rows():
    X, y = signed(1200)
    y = y + 5
    y[1024:] *= 1000
    model = fitted(ELMRegressor(8), X[:1024], y[:1024])
    model.predict_many(X[:1])
    model.learn_many(X[1024:], y[1024:])
    assert wild_count(model) == 8
    assert model.predict_many(X).sum() == pytest.approx(y.sum(), rel=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("small_sample")
def test_typos_all_through_a_renewed_stream_do_no_harm_at_any_batch_size():
    X, y = signed(4 * CAPACITY)
    wrong = mistyped(y, np.arange(900, len(y), 2500))
    whole, in_parts = (fitted(ELMRegressor(16), X, wrong, size) for size in (None, 333))
    assert wild_count(whole) == wild_count(in_parts) == 3
    np.testing.assert_allclose(whole.predict_many(X), in_parts.predict_many(X), atol=1e-6)
    assert rmse(whole, *NEW) < 1.05 * rmse(fitted(ELMRegressor(16), X, y), *NEW)


def test_learn_counts_it(tmp_path, clean_error):
    X, y = signed(2100)
    source = tables.saved(X.assign(y=mistyped(y, 1500)), tmp_path / "rows.csv")
    done = learn(source, tmp_path / "store", "--target", "y", "--hidden", 16)
    assert (done.json["rows"], done.json["wild_labels"]) == (2100, 1)
    assert WARNING in done.err
    found = tables.predictions(tmp_path / "store", tables.saved(NEW[0], tmp_path / "new.csv"))
    assert np.sqrt(np.mean((found.prediction - NEW[1]) ** 2)) < 1.03 * clean_error


@pytest.mark.slow
def test_one_that_comes_alone_to_a_server_is_counted(tmp_path, caplog):
    X, y = signed(300)
    port = free_port()
    options = ("--learn", "--target", "y", "--hidden", 4, "--snapshot-every", 0.1)
    options += ("--metrics-port", port)
    row = {"a": 0.0, "b": 0.0, "shop": "p"}
    with (
        running.learning(tmp_path / "store", *options) as client,
        running.client_of(f"http://127.0.0.1:{port}") as learner,
    ):
        client.post("/learn", json=X.assign(y=y).to_dict("records"))
        running.eventually(lambda: client.post("/predict", json=row).status_code == 200)
        before = client.post("/predict", json=row).json()
        client.post("/learn", json=row | {"y": 1e7})
        running.eventually(lambda: running.samples(learner).get(("wild_labels_total",)) == 1)

        def newer():
            reply = client.post("/predict", json=row).json()
            return reply["version"] > before["version"] and reply

        after = running.eventually(newer)
    assert abs(after["predictions"][0]) < 1
    assert WARNING in caplog.text


@pytest.mark.parametrize("singly", [False, True])
@pytest.mark.parametrize("column", ["a", "y"])
def test_a_linear_estimator_stays_exact_and_warns(column, singly, caplog):
    X, y = signed(300)
    table = X.assign(y=y)
    table.loc[200, column] = 1e5
    model = SQNRegressor(l2=0)
    (row_by_row if singly else fitted)(model, table.drop(columns="y"), table.y)
    found = model.predict_many(table.drop(columns="y"))
    np.testing.assert_allclose(found, tables.lstsq_predictions(table), rtol=1e-6, atol=1e-6)
    assert f'Column "{column}" holds 100000' in caplog.text
    assert "--" not in caplog.text


def test_a_linear_estimator_says_nothing_of_ordinary_rows(caplog):
    X, y = amounts(2000)
    fitted(SQNRegressor(), pd.concat([X, X.a.rename("c") ** 3], axis=1), y, size=100)
    assert not caplog.text

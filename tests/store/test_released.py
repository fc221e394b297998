"""What a release stored opens whole, and learning goes on from it.

Each store in format-1/ learned the first 150 rows of rows.csv. expected.csv has its predictions
as that release gave them, then and after all the rows. The stores in format-1-wide/ and format-2/
learned 800 of 900 rows, those in format-2-stateful/ 300 of 400, and those in format-2-amounts/ all
400. None of these files may be made again.
"""

import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from online_sqn import load
from tests.serving import running
from tests.support import tables
from tests.support.cli import inspect, learn, run

RELEASED = Path(__file__).with_name("format-1")
ROWS = RELEASED / "rows.csv"
STATEFUL = RELEASED.with_name("format-2-stateful")
MONGODB = RELEASED.with_name("format-1-mongodb")


def assert_predicts_as_released(location, column, folder=RELEASED, *options, rtol=1e-7):
    found = tables.predictions(location, folder / "rows.csv", *options).iloc[:, -1]
    expected = pd.read_csv(folder / "expected.csv")[column]
    pd.testing.assert_series_equal(found, expected, check_names=False, rtol=rtol, atol=rtol)


@pytest.mark.parametrize("name", ["classifier", "elm", "adaptive", "qr", "gradient"])
def test_a_store_predicts_as_it_did_and_resumes_its_file(name, tmp_path):
    store = shutil.copytree(RELEASED / name, tmp_path / name)
    assert inspect(store)["rows"] == load(store).n_rows == 150
    assert_predicts_as_released(store, name)
    start = tmp_path / "start.csv"
    start.write_bytes(b"".join(ROWS.read_bytes().splitlines(keepends=True)[:151]))
    assert [learn(path, store).json["rows"] for path in (start, ROWS)] == [0, 50]
    assert_predicts_as_released(store, f"{name} after")


def test_a_saved_estimator_predicts_as_it_did_and_goes_on():
    assert_predicts_as_released(RELEASED / "saved.safetensors", "saved")
    model, table = load(RELEASED / "saved.safetensors"), pd.read_csv(ROWS)
    X = table[["a", "b", "city"]]
    model.learn_many(X[150:], table.y[150:])
    expected = pd.read_csv(RELEASED / "expected.csv")["saved after"]
    np.testing.assert_allclose(model.predict_many(X), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        *(("format-1-wide", name) for name in ("buckets", "adaptive")),
        *(("format-2", name) for name in ("learned", "classifier", "sparse", "adaptive")),
    ],
)
def test_a_store_with_ids_and_dates_predicts_as_it_did_and_resumes(folder, name, tmp_path):
    folder = RELEASED.with_name(folder)
    store = shutil.copytree(folder / name, tmp_path / name)
    options = ["--probabilities"] * (name == "classifier")
    # A learned layer is computed in float32, whose rounding depends on the machine.
    assert_predicts_as_released(store, name, folder, *options, rtol=1e-4)
    assert learn(folder / "rows.csv", store).json["rows"] == 100
    assert inspect(store)["rows"] == 900
    if name in ("buckets", "sparse"):
        assert_predicts_as_released(store, f"{name} after", folder, rtol=1e-6)


def test_a_saved_estimator_with_a_learned_layer_predicts_as_it_did_and_goes_on():
    folder = RELEASED.with_name("format-2")
    assert_predicts_as_released(folder / "saved.safetensors", "saved", folder, rtol=1e-4)
    model, table = load(folder / "saved.safetensors"), pd.read_csv(folder / "rows.csv")
    model.learn_many(table[["a", "b", "user"]][800:], table.y[800:])
    assert model.n_rows == 900


def test_a_saved_estimator_of_format_1_still_takes_a_quoted_number_for_a_category():
    model = load(RELEASED / "saved.safetensors")
    quoted, other = ({"a": a, "b": 1.0, "city": "Namur"} for a in ("10.5", "never seen"))
    assert model.predict_one(quoted) == model.predict_one(other)


def test_a_column_that_was_learned_inside_mongodbs_wrapper_is_still_read(tmp_path):
    store = shutil.copytree(MONGODB / "one-wrapper", tmp_path / "store")
    expected = pd.read_json(MONGODB / "rows.jsonl", lines=True).y
    np.testing.assert_allclose(
        tables.predictions(store, MONGODB / "rows.jsonl").prediction, expected
    )
    # The version that this release writes reads it too.
    more = tmp_path / "more.jsonl"
    more.write_text('{"_id": 1, "qty": {"$numberLong": "10"}, "y": 21.5}\n')
    assert learn(more, store).json["rows"] == 1
    np.testing.assert_allclose(
        tables.predictions(store, MONGODB / "rows.jsonl").prediction, expected
    )


def test_a_saved_estimator_keeps_such_a_column_when_it_is_saved_again(tmp_path):
    load(MONGODB / "saved.safetensors").save(tmp_path / "again.safetensors")
    found = tables.predictions(tmp_path / "again.safetensors", MONGODB / "rows.jsonl").prediction
    np.testing.assert_allclose(found, pd.read_json(MONGODB / "rows.jsonl", lines=True).y)


def test_a_field_that_was_learned_under_two_wrappers_asks_for_a_refit():
    done = run("predict", MONGODB / "two-wrappers", MONGODB / "mixed.jsonl")
    assert '"price" was learned as several' in done.err
    assert "--refit" in done.err


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("adaptive-classifier", ["--probabilities"]),
        ("newton", ["--probabilities"]),
        ("half-life", ["--interval", 0.9]),
    ],
)
def test_a_store_that_depends_on_order_goes_on_as_that_release_would(name, options, tmp_path):
    store = shutil.copytree(STATEFUL / name, tmp_path / name)
    assert_predicts_as_released(store, name, STATEFUL, *options, rtol=1e-6)
    assert learn(STATEFUL / "rows.csv", store).json["rows"] == 100
    assert_predicts_as_released(store, f"{name} after", STATEFUL, *options, rtol=1e-6)


def test_a_store_goes_on_adding_new_columns(tmp_path):
    store = shutil.copytree(STATEFUL / "half-life", tmp_path / "store")
    wider = pd.read_csv(STATEFUL / "rows.csv").assign(extra=np.arange(400) % 5)
    learn(tables.saved(wider, tmp_path / "wider.csv"), store)
    assert "extra" in inspect(store)["columns"]


def test_a_saved_adaptive_classifier_goes_on_as_that_release_would():
    saved = STATEFUL / "adaptive.safetensors"
    assert_predicts_as_released(saved, "saved", STATEFUL, "--probabilities", rtol=1e-6)
    model = load(saved)
    table = pd.read_csv(STATEFUL / "rows.csv")
    X = table[["a", "b", "city"]]
    for x, y in zip(X[300:].to_dict("records"), table.kind[300:], strict=True):
        model.predict_one(x)
        model.learn_one(x, y)
    expected = pd.read_csv(STATEFUL / "expected.csv")["saved after"]
    np.testing.assert_allclose(model.predict_proba_many(X).iloc[:, -1], expected, atol=1e-6)


def assert_is_the_fit_of_all_joined_rows(store):
    table = pd.read_csv(STATEFUL / "rows.csv")[["a", "b", "city", "y"]]
    assert inspect(store)["rows"] == len(table)
    found = tables.predictions(store, STATEFUL / "rows.csv").prediction
    np.testing.assert_allclose(found, tables.lstsq_predictions(table), atol=1e-8)


def test_a_join_of_two_files_resumes(tmp_path):
    store = shutil.copytree(STATEFUL / "joined-files", tmp_path / "store")
    table = pd.read_csv(STATEFUL / "rows.csv")
    features = tables.saved(table[["id", "a", "b", "city"]], tmp_path / "features.csv")
    labels = tables.saved(table[["id", "y"]], tmp_path / "labels.csv")
    assert learn(features, store, "--labels", labels).json["rows"] == 100
    assert_is_the_fit_of_all_joined_rows(store)


def test_rows_that_waited_in_a_servers_join_still_get_their_labels(tmp_path, monkeypatch):
    """The log has 300 rows, and the labels of the first 200."""
    store = shutil.copytree(STATEFUL / "joined-log", tmp_path / "store")
    table = pd.read_csv(STATEFUL / "rows.csv")
    a_day_after_the_log = 1_750_000_000 + 86_400
    started = time.monotonic()
    monkeypatch.setattr(time, "time", lambda: a_day_after_the_log + time.monotonic() - started)
    with running.learning(store, "--learn") as client:
        rows = table[["id", "a", "b", "city"]][300:].to_dict("records")
        client.post("/predict", json=rows).raise_for_status()
        labels = table[["id", "y"]][200:].to_dict("records")
        client.post("/learn", json=labels).raise_for_status()
    assert_is_the_fit_of_all_joined_rows(store)


def test_an_id_that_has_not_repeated_yet_still_has_no_effect(tmp_path):
    """The store has learned 1,100 rows from a pipe, each with its own user."""
    store = shutil.copytree(STATEFUL / "undecided", tmp_path / "store")
    new = pd.DataFrame({"a": [0.5], "b": [0.5], "user": ["new"], "y": [9.0]})
    assert learn(tables.saved(new, tmp_path / "new.csv"), store).json["rows"] == 1
    assert inspect(store)["columns"]["user"] == "category"
    assert sorted(inspect(store)["coefficients"]) == ["a", "b"]


def test_a_store_of_format_1_that_format_2_has_written_to_keeps_its_rules(tmp_path):
    """format-1/elm, after that release had learned 20 more rows."""
    store = shutil.copytree(STATEFUL / "upgraded", tmp_path / "store")
    assert learn(ROWS, store).json["rows"] == 30
    assert_predicts_as_released(store, "elm after")
    assert inspect(store)["settings"]["layer"] == "sampled"
    learn(ROWS, store, "--refit")
    assert inspect(store)["settings"]["layer"] == "auto"


@pytest.mark.parametrize("name", ["learned", "sampled"])
def test_a_model_of_amounts_keeps_its_loss_and_its_intervals_until_a_refit(name, tmp_path):
    folder = RELEASED.with_name("format-2-amounts")
    store = shutil.copytree(folder / name, tmp_path / name)
    expected = pd.read_csv(folder / "expected.csv").filter(like=name)
    assert expected[f"{name} lower"].min() < 0
    found = tables.predictions(store, folder / "rows.csv", "--interval", 0.9)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)

    X = pd.read_csv(folder / "rows.csv")
    y = X.pop("y")
    model = load(store)
    bounds = model.predict_quantiles_many(X, [0.05, 0.95])
    np.testing.assert_allclose(bounds, expected.iloc[:, 1:], rtol=1e-6, atol=1e-6)
    model.learn_many(X + 0.01, y)
    assert model.predict_quantiles_many(X, [0.05]).to_numpy().min() < 0

    learn(folder / "rows.csv", store, "--refit")
    assert tables.predictions(store, folder / "rows.csv", "--interval", 0.9).lower.min() >= 0

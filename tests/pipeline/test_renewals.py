"""A store whose layer is renewed, where that meets the other features."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from online_sqn import load
from online_sqn.store.store import Store
from tests.support import tables
from tests.support.changes import NOISE, changing, rmse, split
from tests.support.cli import inspect, learn, run

pytestmark = [pytest.mark.usefixtures("small_sample"), pytest.mark.slow]

SMALL = ("--target", "y", "--hidden", 32)
OLD = changing(1000, seed=1)
NEW = changing(1000, at=0, seed=1)


@pytest.fixture
def before(tmp_path):
    return tables.saved(changing(4000), tmp_path / "before.csv")


@pytest.fixture
def after(tmp_path):
    return tables.saved(changing(5000, at=0, seed=2), tmp_path / "after.csv")


def assert_same_model(one, other):
    X, _ = split(NEW)
    np.testing.assert_allclose(load(one).predict_many(X), load(other).predict_many(X), atol=1e-6)


def test_the_batch_size_does_not_change_the_model(tmp_path):
    source = tables.saved(changing(8000, at=4000), tmp_path / "rows.csv")
    for size in (300, 5000):
        said = learn(source, tmp_path / str(size), *SMALL, "--batch-size", size)
        assert said.json["rows"] == 8000
    assert rmse(load(tmp_path / "300"), NEW) < 1.5 * NOISE
    assert_same_model(tmp_path / "300", tmp_path / "5000")


@pytest.mark.parametrize("options", [(), ("--precision", "qr"), ("--adapt",)], ids=str)
def test_a_change_between_files_is_followed_and_a_rewind_undoes_it(before, after, store, options):
    learn(before, store, *SMALL, *options)
    version = inspect(store)["version"]
    learn(after, store)
    assert rmse(load(store), NEW) < 1.5 * NOISE

    run("snapshots", "rewind", store, version)
    assert rmse(load(store), OLD) < 1.5 * NOISE
    assert learn(after, store).json["rows"] == 5000
    assert inspect(store)["rows"] == 9000
    assert rmse(load(store), NEW) < 1.5 * NOISE


def test_the_log_and_the_page_say_what_was_forgotten(before, after, store, tmp_path):
    learn(before, store, *SMALL)
    log = run("learn", after, "--store", store).err
    assert "The error has risen." in log
    assert "It forgets all but the latest" in log
    run("report", store, "--output", tmp_path / "page.html")
    first_row = Store(store).current_spec().renewal.generation.memory.first_row
    assert f"forgets its first {first_row:,} rows" in (tmp_path / "page.html").read_text()


def test_a_final_layer_is_switched_without_a_refit(before, after, store):
    learn(before, store, *SMALL, "--layer", "learned")
    learn(after, store, "--layer", "renewed")
    assert inspect(store)["rows"] == 9000
    assert rmse(load(store), NEW) < 1.5 * NOISE


def test_a_refit_to_a_final_layer_is_exact_again(before, store, tmp_path):
    learn(before, store, *SMALL)
    learn(before, store, "--refit", "--layer", "learned")
    learn(before, tmp_path / "fresh", *SMALL, "--layer", "learned")
    assert_same_model(store, tmp_path / "fresh")


def test_a_model_given_to_init_goes_on_being_renewed(before, after, store, tmp_path):
    learn(before, tmp_path / "first", *SMALL)
    load(tmp_path / "first").save(tmp_path / "model")
    learn(after, store, "--init", tmp_path / "model")
    assert inspect(store)["rows"] == 9000
    assert rmse(load(store), NEW) < 1.5 * NOISE


def test_a_damaged_shard_is_replayed_under_the_current_generation(before, after, store):
    learn(before, store, *SMALL)
    learn(after, store)
    entry = max(Store(store).newest().shards.values(), key=lambda entry: entry.rows)
    next(store.rglob(Path(entry.file).name)).write_bytes(b"damaged")
    learn(after, store)
    assert inspect(store)["rows"] == 9000
    assert rmse(load(store), NEW) < 1.5 * NOISE


def test_late_labels_are_joined_through_generations(store, tmp_path):
    table = changing(8000, at=4000).assign(id=np.arange(8000))
    rows = table.drop(columns="y").set_axis(table.index * 1.0)
    labels = table[["id", "y"]].set_axis(table.index + 20.5)
    source = tables.saved(pd.concat([rows, labels]).sort_index(), tmp_path / "events.csv")
    learn(source, store, *SMALL, "--join-on", "id")
    assert inspect(store)["rows"] == 8000
    assert rmse(load(store), NEW) < 1.5 * NOISE


def test_a_file_sorted_by_class_is_not_drift(tmp_path):
    table = changing(10_000)
    table["y"] = np.array(list("abc"))[np.digitize(table.y, [-0.4, 0.4])]
    shuffled, test = table[:9000], tables.saved(table[9000:], tmp_path / "test.csv")
    accuracies = []
    for name, rows in (("shuffled", shuffled), ("sorted", shuffled.sort_values("y"))):
        learn(tables.saved(rows, tmp_path / f"{name}.csv"), tmp_path / name, *SMALL)
        scores = run("evaluate", tmp_path / name, test, "--json").json["metrics"]
        accuracies.append(scores["accuracy"])
    assert accuracies[1] > accuracies[0] - 0.03 > 0.75

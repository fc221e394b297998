"""A store through its changes of layer, and through --refit."""

import shutil
from threading import Event

import numpy as np
import pandas as pd
import pytest

from online_sqn import load
from online_sqn.features.layers import network
from online_sqn.model.growth import budget
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline import learn as pipeline
from online_sqn.pipeline.options import Job, ModelOptions
from online_sqn.sources.opening import SourceOptions
from online_sqn.store.store import Store
from tests.model.test_learned_layer import thresholds
from tests.store.test_released import RELEASED, ROWS
from tests.support import tables
from tests.support.cli import inspect, learn, run

SMALL = ("--target", "y", "--hidden", 32)


@pytest.fixture
def csv(tmp_path):
    def write(rows, seed):
        X, y = thresholds(rows, seed)
        table = pd.DataFrame(X).add_prefix("x").assign(y=y)
        return tables.saved(table, tmp_path / f"{rows}-{seed}.csv")

    return write


def rmse(store, path, *options):
    return run("evaluate", store, path, "--json", *options).json["metrics"]["rmse"]


def retained(store):
    newest = Store(store).newest()
    return sum(
        len(Store(store).shard(entry, newest.predictor.spec).retained or ())
        for entry in newest.shards.values()
    )


def assert_is_the_fit_of(store, *paths):
    """The store's model is least squares on its own layer's units, over each row once."""
    table, spec = pd.concat(map(pd.read_csv, paths)), Store(store).current_spec()
    X = table[[item.column for item in spec.inputs.items]].to_numpy()
    A = np.hstack([spec.layer.activate(X), X])
    A -= A.mean(axis=0)
    stacked = np.vstack([A, np.eye(A.shape[1])])
    x = np.linalg.lstsq(stacked, np.pad(table.y - table.y.mean(), (0, A.shape[1])))[0]
    assert inspect(store)["rows"] == len(table)
    found = load(store).predict_many(table.drop(columns="y"))
    np.testing.assert_allclose(found, A @ x + table.y.mean(), atol=1e-7)


@pytest.mark.slow
def test_three_rows_and_then_many_do_as_well_as_all_at_once(csv, tmp_path):
    slow, quick, new = tmp_path / "slow", tmp_path / "quick", csv(2000, 9)
    learn(csv(3, 0), slow, *SMALL)
    learn(csv(3000, 1), slow)
    learn(csv(3000, 1), quick, *SMALL)
    assert rmse(slow, new) < 1.1 * rmse(quick, new)
    assert inspect(slow)["rows"] == retained(slow) == 3003


@pytest.mark.slow
def test_every_shard_follows_the_layer_and_the_last_layer_drops_the_rows(csv, store, monkeypatch):
    monkeypatch.setattr(budget, "MOST_TRAINING_ROWS", 1024)
    paths = [csv(100, 0), csv(400, 1), csv(2500, 2)]
    learn(paths[0], store, *SMALL, "--l2", 1, "--layer", "learned")
    learn(paths[1], store)
    middle = inspect(store)["version"]
    assert_is_the_fit_of(store, *paths[:2])
    learn(paths[2], store, "--batch-size", 300)
    assert_is_the_fit_of(store, *paths)
    assert (retained(store), Store(store).current_spec().layer_state.is_final) == (0, True)

    run("snapshots", "rewind", store, middle)
    assert retained(store) == 500
    assert learn(paths[2], store).json["rows"] == 2500
    assert_is_the_fit_of(store, *paths)


@pytest.mark.slow
def test_a_damaged_shard_falls_back_to_one_from_before_the_layer_changed(csv, store):
    paths = [csv(100, 0), csv(400, 1)]
    learn(paths[0], store, *SMALL, "--l2", 1)
    before = Store(store).newest().shards
    learn(paths[1], store)
    [key], after = before, Store(store).newest().shards
    for file in (store / "shards").glob(f"{after[key].file[:16]}*"):
        if file.name != before[key].file:
            file.write_bytes(b"damaged")
    learn(paths[1], store)
    learn(more := csv(10, 2), store)
    assert_is_the_fit_of(store, *paths, more)


@pytest.mark.slow
def test_training_shows_progress_keeps_the_worker_alive_and_yields_to_a_signal(
    csv, store, monkeypatch
):
    progress, stop, seen, step = Progress(), Event(), [], network._adam_direction

    def watched(*arguments):
        seen.append((progress.training, progress.last_poll))
        if len(seen) == 20:
            stop.set()
        step(*arguments)

    monkeypatch.setattr(network, "_adam_direction", watched)
    path = csv(3000, 0)
    pipeline.learn(Job(SourceOptions(str(path)), str(store), ModelOptions("y")), progress, stop)
    assert len(seen) == 20
    assert 0 < seen[1][0] < seen[-1][0] < 1
    assert seen[1][1] < seen[-1][1]
    assert progress.training is None
    learn(path, store)
    assert (inspect(store)["rows"], rmse(store, csv(1000, 1)) < 0.5) == (3000, True)


@pytest.mark.slow
def test_refit_can_change_the_kind_of_layer_and_says_what_it_leaves_out(csv, store):
    gone, kept, new = csv(200, 0), csv(2500, 1), csv(1000, 2)
    learn(gone, store, *SMALL, "--layer", "sampled", "--drop", "x5")
    learn(kept, store)
    old = inspect(store)["version"]
    done = learn(kept, store, "--refit", "--layer", "auto")
    assert (done.json["rows"], done.json["left_out"]) == (2500, 200)
    assert "leaves out 200 rows" in done.err
    assert rmse(store, new) < 0.7 * rmse(store, new, "--version", old)
    facts = inspect(store)
    assert (facts["settings"]["hidden"], facts["columns"]["x5"]) == (32, "ignored")
    assert [learn(path, store).json["rows"] for path in (kept, gone)] == [0, 200]


def test_a_refit_keeps_a_sampled_layer_that_was_asked_for(csv, store):
    learn(path := csv(200, 0), store, *SMALL, "--layer", "sampled")
    learn(path, store, "--refit")
    assert inspect(store)["settings"]["layer"] == "sampled"


def test_a_refit_that_fails_leaves_the_store_as_it_was(csv, store, tmp_path):
    learn(csv(200, 0), store, *SMALL)
    before = inspect(store)
    other = tables.saved(pd.DataFrame({"a": [1, 2]}), tmp_path / "other.csv")
    assert 'no column "y"' in learn(other, store, "--refit", status=2).err
    assert inspect(store) == before


def test_a_store_of_format_1_can_be_refitted(tmp_path):
    store = shutil.copytree(RELEASED / "elm", tmp_path / "elm")
    result = learn(ROWS, store, "--refit").json
    assert (result["rows"], result["left_out"], inspect(store)["settings"]["layer"]) == (
        200,
        0,
        "auto",
    )

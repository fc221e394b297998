"""A refit keeps what its store knows, and one that fails changes nothing."""

import errno
import os

import pytest

from online_sqn.pipeline.worker import Worker
from online_sqn.store.store import Store
from tests.operations.helpers import SERVE, contents, post, table
from tests.serving.models import EXACT, assert_fits_exactly, points, rows_in
from tests.serving.running import eventually, learning
from tests.support.cli import inspect, learn, run

FIRST = points(1100)


def during_the_refit(monkeypatch, action):
    work = Worker.run

    def after_another_run(worker, owed):
        monkeypatch.setattr(Worker, "run", work)
        action()
        return work(worker, owed)

    monkeypatch.setattr(Worker, "run", after_another_run)


def test_rows_that_another_run_publishes_meanwhile_are_counted(store, tmp_path, monkeypatch):
    first = table(tmp_path / "first.jsonl", FIRST)
    more = table(tmp_path / "more.jsonl", points(70, seed=1))
    learn(first, store, *EXACT)
    during_the_refit(monkeypatch, lambda: learn(more, store))
    assert learn(first, store, "--refit").json["left_out"] == 70
    assert learn(more, store).json["rows"] == 70
    assert_fits_exactly(store, FIRST + points(70, seed=1))


@pytest.mark.slow
def test_a_refit_that_fails_changes_no_file(store, tmp_path):
    learn(table(tmp_path / "first.jsonl", FIRST), store, *EXACT)
    before = contents(store)
    rows = [row | {"id": at} for at, row in enumerate(FIRST)]
    rows += [{"id": -at, "a": "text", "b": 0, "y": 0} for at in range(1, 30_000)]
    bad = table(tmp_path / "bad.jsonl", rows)
    assert "Stopping" in learn(bad, store, "--refit", "--join-on", "id", status=1).err
    assert contents(store) == before


def test_a_full_disk_at_the_commit_leaves_the_old_model_and_no_litter(store, tmp_path, monkeypatch):
    first = table(tmp_path / "first.jsonl", FIRST)
    learn(first, store, *EXACT)
    before = contents(store)

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    during_the_refit(monkeypatch, lambda: monkeypatch.setattr(os, "link", full))
    assert "No space left" in learn(first, store, "--refit", status=1).err
    assert contents(store) == before


def test_a_refit_changes_the_join_and_a_rewind_takes_that_back(store, tmp_path):
    rows = [{"id": at, "a": row["a"], "b": row["b"]} for at, row in enumerate(FIRST)]
    labels = [{"id": at, "y": row["y"]} for at, row in enumerate(FIRST[:600])]
    path = table(tmp_path / "events.jsonl", rows + labels)
    learn(path, store, *EXACT, "--join-on", "id", "--default-label", 0)
    learn(path, store, "--refit", "--default-label", 5)
    assert_fits_exactly(store, FIRST[:600] + [row | {"y": 5} for row in FIRST[600:]])
    assert "contradicts" in learn(path, store, "--default-label", 0, status=2).err
    run("snapshots", "rewind", store, 1)
    assert learn(path, store, "--default-label", 0).json["rows"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("more", [(), ("--half-life", 1e15)], ids=["shards", "one shard"])
@pytest.mark.slow
def test_a_server_goes_on_after_a_refit_from_a_file(store, tmp_path, more):
    with learning(store, *SERVE, *more, "--keep", 1) as client:
        post(client, FIRST)
        eventually(lambda: rows_in(store) == 1100)
    past = points(200, seed=1)
    later = points(30, seed=2)
    assert learn(table(tmp_path / "past.jsonl", past), store, "--refit").json["left_out"] == 1100
    with learning(store, "--learn") as client:
        post(client, later)
    assert_fits_exactly(store, past + later)


@pytest.mark.slow
def test_rows_go_on_waiting_through_a_refit_from_a_file_with_other_columns(store, tmp_path):
    past = points(200, seed=1)
    later = points(30, seed=2)
    with learning(store, *SERVE, "--join-on", "id") as client:
        post(client, [{"a": row["a"], "y": row["y"]} for row in FIRST])
        eventually(lambda: client.get("/v2/models/default/ready").is_success)
        asked = [{"id": at, "a": row["a"], "b": row["b"]} for at, row in enumerate(later)]
        post(client, asked, "/predict")
        post(client, {"a": 0, "y": 0})
    learn(table(tmp_path / "past.jsonl", past), store, "--refit")
    with learning(store, "--learn") as client:
        post(client, [{"id": at, "y": row["y"]} for at, row in enumerate(later)])
    assert_fits_exactly(store, past + later)


@pytest.mark.slow
def test_a_server_refits_from_its_own_log_once(store):
    later = points(30, seed=2)
    with learning(store, *SERVE, "--drop", "b") as client:
        post(client, FIRST)
        eventually(lambda: rows_in(store) == 1100)
    with learning(store, "--learn", "--refit", "--numeric", "b", "--snapshot-every", 0.1) as client:
        eventually(lambda: inspect(store)["columns"]["b"] == "number")
        refitted = inspect(store)["version"]
        post(client, later)
        eventually(lambda: rows_in(store) == 1130)
        again = Store(store).rewind(refitted)
        eventually(lambda: rows_in(store) == 1130)
    assert Store(store).newest().epoch == again.version
    assert_fits_exactly(store, FIRST + later)

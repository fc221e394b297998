"""Pins, rewinds and the versions that a store keeps."""

import time
from itertools import pairwise
from unittest import mock

import pytest

from online_sqn import limits, load
from online_sqn.monitoring.page.versions import VersionLog
from online_sqn.pipeline.worker import Worker
from online_sqn.store.media.base import MediumError
from online_sqn.store.media.folder import FolderBlobs
from online_sqn.store.store import Store
from tests.operations.helpers import flip_a_bit, iso, table
from tests.serving.running import serving
from tests.support.cli import inspect, learn, run

HOUR = 3600
DAY = 24 * HOUR
OPTIONS = ("--hidden", 0, "--batch-size", 10, "--snapshot-every", 0)


def rows(count):
    return f"generator:linear?features=2&rows={count}"


def snapshot_file(store, version):
    return store / "snapshots" / f"{version:012d}.safetensors"


def versions(store):
    return run("snapshots", "list", store, "--json").json["versions"]


def test_a_pin_that_loses_its_race_with_retention_leaves_the_earlier_pin(store, monkeypatch):
    learn(rows(30), store, *OPTIONS)
    run("snapshots", "pin", store, 1)
    read = FolderBlobs.read
    reads = []

    def removed_once_it_is_read(blobs, name):
        data = read(blobs, name)
        reads.append(name)
        if reads.count(f"snapshots/{2:012d}.safetensors") == 2:
            snapshot_file(store, 2).unlink(missing_ok=True)
        return data

    with monkeypatch.context() as patch:
        patch.setattr(FolderBlobs, "read", removed_once_it_is_read)
        assert "just removed" in run("snapshots", "pin", store, 2, status=1).err
    learn(rows(60), store, *OPTIONS, "--keep", 1)
    assert (inspect(store)["version"], load(store).n_rows) == (1, 10)
    assert list(Store(store).versions()) == [1, 6]


def test_a_pin_that_was_cut_off_holds_its_version_for_an_hour(store, clock):
    learn(rows(20), store, *OPTIONS)
    with mock.patch.object(FolderBlobs, "replace", side_effect=MediumError("The store is away.")):
        run("snapshots", "pin", store, 1, status=1)
    learn(rows(30), store, *OPTIONS, "--keep", 1)
    assert list(Store(store).versions()) == [1, 3]
    clock.pass_by(2 * HOUR)
    learn(rows(40), store, *OPTIONS, "--keep", 1)
    assert list(Store(store).versions()) == [4]


@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: path.unlink()], ids=["bit", "gone"])
def test_no_reader_falls_back_to_a_version_that_is_undone(store, damage):
    learn(rows(50), store, *OPTIONS)
    run("snapshots", "rewind", store, 2)
    damage(snapshot_file(store, 6))
    with serving(store) as client:
        assert client.post("/predict", json={"x0": 1, "x1": 1}).json()["version"] == 2
    page = VersionLog(Store(store))
    page.lines(Store(store).snapshot(1))
    assert (page.newest.version, inspect(store)["version"], load(store).n_rows) == (2, 2, 20)
    assert [each["version"] for each in versions(store) if each["undone"]] == [3, 4, 5]
    assert learn(rows(30), store).json["rows"] == 10
    assert inspect(store)["rows"] == 30


def test_a_worker_stops_at_a_rewind_whose_snapshot_is_damaged(store, monkeypatch):
    learn(rows(30), store, *OPTIONS)
    checkpoint = Worker._checkpoint

    def after_a_rewind(worker):
        monkeypatch.setattr(Worker, "_checkpoint", checkpoint)
        flip_a_bit(snapshot_file(store, Store(store).rewind(1).version))
        return checkpoint(worker)

    monkeypatch.setattr(Worker, "_checkpoint", after_a_rewind)
    assert "has been rewound" in learn(rows(50), store, *OPTIONS, status=1).err
    assert inspect(store)["rows"] == 10


def test_a_rewind_that_is_cut_off_after_its_commit_has_undone_the_versions(store, monkeypatch):
    learn(rows(50), store, *OPTIONS)
    create = FolderBlobs.create

    def die_at_the_mark(blobs, name, data):
        if name.startswith("rewinds/"):
            raise KeyboardInterrupt
        return create(blobs, name, data)

    with monkeypatch.context() as patch:
        patch.setattr(FolderBlobs, "create", die_at_the_mark)
        with pytest.raises(KeyboardInterrupt):
            Store(store).rewind(2)
    assert [snapshot.version for snapshot in Store(store).snapshots()] == [6, 2, 1]


def test_a_flipped_bit_in_the_joins_options_is_found(store, tmp_path):
    rows = [{"id": at, "x": at % 7} | ({} if at % 2 else {"y": 0}) for at in range(60)]
    options = ("--target=y", "--task=regression", "--hidden=0", "--join-on=id", "--default-label=0")
    learn(path := table(tmp_path / "rows.jsonl", rows), store, *options)
    sound = (store / "join.json").read_bytes()
    for old, new in [(b'label":0', b'label":1'), (b"crc32c", b"crc32b")]:
        (store / "join.json").write_bytes(sound.replace(old, new))
        assert "join.json is damaged" in learn(path, store, status=1).err
    (store / "join.json").unlink()
    assert "lost the join's options" in learn(path, store, status=1).err
    assert learn(path, store, *options).json["rows"] == 0


def learn_over_time(store, clock, monkeypatch, count, seconds, *options):
    """`count` more versions, that many seconds apart."""
    publish = Store.publish

    def later(self, snapshot):
        clock.pass_by(seconds)
        return publish(self, snapshot)

    newest = Store(store).newest()
    with monkeypatch.context() as patch:
        patch.setattr(Store, "publish", later)
        learn(rows(10 * count + (newest.rows if newest else 0)), store, *OPTIONS, *options)


def ages(store):
    created = [snapshot.created for snapshot in Store(store).snapshots()]
    return [created[0] - each for each in created]


def widest_gap(ages, within):
    return max(older - newer for newer, older in pairwise(ages) if newer < within)


@pytest.mark.slow
def test_versions_thin_out_over_a_week(store, clock, monkeypatch):
    learn_over_time(store, clock, monkeypatch, 60, 4 * HOUR)
    learn_over_time(store, clock, monkeypatch, 80, HOUR / 3)
    kept = ages(store)
    assert len(kept) <= 10 + 2 * 25
    assert 7 * DAY <= kept[-1] < 8.5 * DAY
    assert widest_gap(kept, DAY) < 1.01 * HOUR
    assert widest_gap(kept, 7 * DAY) < 1.01 * DAY
    assert len(list((store / "shards").iterdir())) == len(kept)

    moment = time.time() - 5 * HOUR
    run("snapshots", "pin", store, iso(moment))
    pinned = Store(store).current()
    assert moment - 1.01 * HOUR < pinned.created <= moment
    run("snapshots", "rewind", store, iso(moment))
    assert Store(store).newest().rows == pinned.rows
    assert "--refit" in run("snapshots", "rewind", store, iso(moment - 9 * DAY), status=1).err
    assert "neither a version" in run("snapshots", "pin", store, "yesterday", status=2).err


@pytest.mark.slow
def test_a_store_remembers_how_long_to_keep_versions(store, clock, monkeypatch):
    learn_over_time(store, clock, monkeypatch, 20, DAY, "--keep-for", "30d", "--keep", 1)
    learn_over_time(store, clock, monkeypatch, 20, DAY, "--keep", 1)
    assert 30 * DAY <= ages(store)[-1] < 32 * DAY
    learn_over_time(store, clock, monkeypatch, 1, DAY, "--keep-for", 0)
    assert len(ages(store)) == 10


def test_older_versions_stay_within_their_size(store, clock, monkeypatch):
    monkeypatch.setattr(limits, "OLDER_VERSIONS_BYTES", 2**21)
    learn_over_time(store, clock, monkeypatch, 20, 6 * HOUR, "--keep-for", "7d", "--keep", 1)
    kept = ages(store)
    assert len(kept) == 1 + 3
    assert kept[-1] >= 2 * DAY


def test_a_rewind_can_be_taken_back_for_as_long_as_versions_are_kept(store, clock, monkeypatch):
    options = ("--keep-for", "7d", "--keep", 1)
    learn_over_time(store, clock, monkeypatch, 5, 1, *options)
    run("snapshots", "rewind", store, 1)
    learn_over_time(store, clock, monkeypatch, 3, DAY, *options)
    run("snapshots", "rewind", store, 5)
    assert inspect(store)["rows"] == 50

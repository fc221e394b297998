"""Damage, full disks and retention."""

import errno
import os
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_sqn import OnlineSQNError, load
from online_sqn.errors import CorruptError
from online_sqn.store.format import container
from online_sqn.store.media.base import MediumError
from online_sqn.store.media.folder import FolderBlobs
from online_sqn.store.records import Snapshot
from online_sqn.store.store import Store
from tests.support.cli import inspect, learn, run

OPTIONS = ("--hidden", 0, "--batch-size", 100, "--snapshot-every", 0)


def rows(count):
    return f"generator:linear?features=2&rows={count}"


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    learn(rows(500), store := tmp_path_factory.mktemp("sound"), *OPTIONS)
    assert list(Store(store).versions()) == [1, 2, 3, 4, 5]
    return store


@pytest.fixture
def store(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "store")


def flip(path):
    data = bytearray(path.read_bytes())
    data[-9] ^= 4
    path.write_bytes(data)


def truncate(path):
    path.write_bytes(path.read_bytes()[:100])


def assert_same_model(store, sound):
    found, expected = load(store), load(sound)
    assert found.n_rows == inspect(store)["rows"] == 500
    assert found.coefficients == pytest.approx(expected.coefficients, abs=1e-12)


@given(st.data())
def test_any_flipped_bit_or_cut_is_detected(sound, data):
    whole = (sound / "snapshots" / "000000000005.safetensors").read_bytes()
    at, damaged = data.draw(st.integers(0, len(whole) - 1)), bytearray(whole)
    damaged[at] ^= 1 << data.draw(st.integers(0, 7))
    for content in (bytes(damaged), whole[:at]):
        with pytest.raises(CorruptError):
            container.unpack(content, "file", "snapshot", Snapshot)


@pytest.mark.parametrize("damage", [flip, truncate])
def test_a_damaged_snapshot_falls_back_and_is_replayed(damage, store, sound):
    damage(store / "snapshots" / "000000000005.safetensors")
    assert inspect(store)["rows"] == 400
    assert "damaged" in run("snapshots", "list", store).out
    done = learn(rows(500), store)
    assert "Falling back" in done.err
    assert (done.json["rows"], done.json["version"]) == (100, 6)
    assert_same_model(store, sound)


@pytest.mark.slow
@pytest.mark.parametrize("damage", [flip, truncate, os.remove])
@pytest.mark.parametrize("versions", [[5], [4, 5], [1, 2, 3, 4, 5]], ids=str)
def test_damaged_shards_fall_back_and_are_replayed(damage, versions, store, sound):
    for version in versions:
        (entry,) = Store(store).snapshot(version).shards.values()
        damage(store / "shards" / entry.file)
    done = learn(rows(500), store)
    assert f"Falling back to the first {500 - 100 * len(versions)} of the 500 rows" in done.err
    assert_same_model(store, sound)


def test_a_store_with_every_snapshot_damaged_is_rebuilt(store, sound):
    for path in (store / "snapshots").iterdir():
        truncate(path)
    assert "Every snapshot" in run("inspect", store, status=1).err
    learn(rows(500), store)
    assert_same_model(store, sound)


def test_a_damaged_spec_is_taken_from_a_snapshot(store):
    flip(store / "spec.safetensors")
    assert learn(rows(600), store).json["rows"] == 100


@pytest.mark.parametrize("failures", [range(3, 7), range(3, 1000)], ids=["passing", "lasting"])
def test_a_full_disk_loses_nothing(failures, sound, tmp_path, monkeypatch):
    store, calls, fsync = tmp_path / "store", iter(range(1000)), os.fsync
    learn(rows(100), store, *OPTIONS)

    def sometimes_full(descriptor):
        if next(calls) in failures:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sometimes_full)
        done = learn(rows(500), store, *OPTIONS, status=int(len(failures) > 10))
    assert "No space left on device. Free some space." in done.err
    assert not list(store.rglob("*.partial"))
    learn(rows(500), store)
    assert_same_model(store, sound)


def test_retention_keeps_the_newest_and_the_pinned_with_their_shards(store):
    run("snapshots", "pin", store, 2)
    learn(rows(900), store, *OPTIONS, "--keep", 2)
    assert list(Store(store).versions()) == [2, 8, 9]
    assert len(list((store / "shards").iterdir())) == 3
    assert (load(store).n_rows, inspect(store)["version"], load(store, 9).n_rows) == (200, 2, 900)
    run("snapshots", "unpin", store)
    assert inspect(store)["version"] == 9


def test_a_rewind_returns_learning_to_a_version(store, sound):
    run("snapshots", "rewind", store, 2)
    assert (inspect(store)["version"], inspect(store)["rows"]) == (6, 200)
    assert learn(rows(500), store, "--keep", 1).json["rows"] == 300
    assert len(list((store / "shards").iterdir())) == 1
    assert_same_model(store, sound)
    assert "no version 2" in run("snapshots", "rewind", store, 2, status=1).err


def test_a_newer_format_is_refused_and_not_taken_for_damage(store, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT", container.FORMAT + 1)
        learn(rows(600), store)
    assert "Upgrade online-sqn" in learn(rows(700), store, status=1).err
    with pytest.raises(OnlineSQNError, match=f"in format {container.FORMAT + 1}"):
        load(store)


@pytest.mark.slow
def test_an_outage_of_reads_is_waited_out(store, sound, monkeypatch):
    read, failures = FolderBlobs.read, iter([True, True])

    def flaky(blobs, name):
        if name.startswith("shards/") and next(failures, False):
            raise MediumError("The store is away.")
        return read(blobs, name)

    monkeypatch.setattr(FolderBlobs, "read", flaky)
    done = learn(rows(700), store)
    assert (done.json["rows"], done.err.count("Trying again")) == (200, 2)


def test_a_damaged_initial_model_is_planted_again(sound, tmp_path):
    load(sound).save(tmp_path / "model")
    store, options = tmp_path / "store", ("--init", tmp_path / "model")
    learn(f"{rows(100)}&seed=1", store, *options)
    truncate(store / "shards" / Store(store).newest().shards["init"].file)
    for _ in range(2):
        learn(f"{rows(200)}&seed=1", store, *options)
    assert load(store).n_rows == 700

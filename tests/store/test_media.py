"""What a store asks of its medium, and what retention reads from it."""

import errno
import os
from contextlib import suppress

import pytest

from online_sqn import load
from online_sqn.store.media.folder import FolderBlobs
from online_sqn.store.retention import Retention
from online_sqn.store.store import Store
from tests.support.cli import learn

OPTIONS = ("--hidden", 0, "--batch-size", 100, "--snapshot-every", 0, "--keep", 2)


def rows(count):
    return f"generator:linear?features=2&rows={count}"


@pytest.mark.parametrize("medium", ["folder", "memory"])
def test_memory_behaves_as_a_folder_does(medium, tmp_path):
    from online_sqn.store.media.memory import MemoryBlobs

    blobs = Store(tmp_path if medium == "folder" else MemoryBlobs()).blobs
    data = bytearray(b"one")
    assert [blobs.create(name, data) for name in ("a/x", "a/y", "ab/z", "a/x")] == [1, 1, 1, 0]
    data[0] = 0
    blobs.replace("a/y", b"other")
    assert (blobs.read("a/x"), blobs.sizes("a"), blobs.sizes("b")) == (b"one", {"x": 3, "y": 5}, {})
    for _ in range(2):
        blobs.delete("a/x")
    assert (blobs.read("a/x"), blobs.exists("a/x"), blobs.exists("a/y")) == (None, False, True)


@pytest.mark.parametrize("code", [errno.EPERM, errno.ENOTSUP, errno.ENOSYS])
def test_a_folder_with_no_hard_links_says_so(code, tmp_path, monkeypatch):
    def link(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "link", link)
    assert "no hard links" in learn(rows(100), tmp_path, *OPTIONS, status=1).err
    assert not list(tmp_path.iterdir())


def test_a_link_that_nfs_repeats_counts_as_written(tmp_path, monkeypatch):
    link = os.link
    monkeypatch.setattr(os, "link", lambda *paths: [link(*paths), link(*paths)])
    blobs = FolderBlobs(tmp_path)
    assert [blobs.create("file", b"same") for _ in range(2)] == [True, False]


def test_retention_reads_no_snapshot_that_it_deletes(tmp_path, monkeypatch):
    learn(rows(800), tmp_path, *OPTIONS, "--keep", 8)
    names, read = set(), FolderBlobs.read
    monkeypatch.setattr(FolderBlobs, "read", lambda self, n: names.add(n) or read(self, n))
    learn(rows(900), tmp_path, *OPTIONS)
    assert list(Store(tmp_path).versions()) == [8, 9]
    assert {name for name in names if "snapshots" in name} <= {
        f"snapshots/{version:012d}.safetensors" for version in (8, 9)
    }


def test_a_pin_survives_a_worker_that_dies_having_deleted_its_version(tmp_path, monkeypatch):
    learn(rows(200), tmp_path, *OPTIONS)
    delete = FolderBlobs.delete

    def race_and_die(self, name):
        if not name.startswith("snapshots/"):
            return
        Store(tmp_path).pin(1)
        delete(self, name)
        raise MemoryError

    with monkeypatch.context() as patch, suppress(MemoryError):
        patch.setattr(FolderBlobs, "delete", race_and_die)
        learn(rows(300), tmp_path, *OPTIONS, status=1)
    assert list(Store(tmp_path).versions()) == [2, 3]
    learn(rows(500), tmp_path, *OPTIONS)
    assert (list(Store(tmp_path).versions()), load(tmp_path).n_rows) == ([1, 4, 5], 100)


def test_a_listing_that_lags_does_not_cost_the_newest_version_its_shards(tmp_path, monkeypatch):
    learn(rows(200), tmp_path, *OPTIONS)
    store = Store(tmp_path)
    newest = store.newest()
    monkeypatch.setattr(store, "versions", lambda: {1: 0})
    Retention(store, keep=2).apply(newest)
    assert all(map(store.has, newest.shards.values()))

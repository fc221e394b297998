"""A renewed layer in a store of several shards. tests/simulation adds the faults."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from online_sqn.batch import Batch
from online_sqn.features.layers.renewal import Memory
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.state.published_shards import PublishedShards
from online_sqn.store import training_lease
from online_sqn.store.cursor import Cursor
from online_sqn.store.history import History
from online_sqn.store.media.memory import MemoryBlobs
from online_sqn.store.store import Store
from online_sqn.store.training_lease import take_lease
from tests.simulation.scheduler import replaced
from tests.support.cli import inspect, learn


@pytest.fixture(autouse=True)
def small_sample():
    with replaced(MOST_TRAINING_ROWS=256, MOST_STEPS=2, CATEGORIES=5):
        yield


def table(rows, seed):
    random = np.random.default_rng(seed)
    return pd.DataFrame(random.normal(size=(rows, 3)), columns=["a", "b", "y"])


@pytest.mark.slow
@pytest.mark.parametrize("has_ids", [False, True])
def test_a_shard_may_lack_a_class_that_the_generation_knows(has_ids, tmp_path):
    for seed, edges in enumerate([[-1, 1], [0]]):
        rows = table(600, seed)
        rows["y"] = np.array(["x", "y", "z"])[np.digitize(rows["ab"[seed]], edges)]
        if has_ids:
            rows["shop"] = [f"shop {number % 20}" for number in range(len(rows))]
        rows.to_csv(tmp_path / f"{seed}.csv", index=False)
        learn(tmp_path / f"{seed}.csv", tmp_path / "store", "--target=y", "--hidden=4")
    assert inspect(tmp_path / "store")["rows"] == 1200
    assert Store(tmp_path / "store").current_spec().renewal.generation.clock > 600


class Worker:
    """As much of a worker as it takes to add rows to a store's one shard, and to publish."""

    def __init__(self, store):
        self.owned = OwnedShards(PublishedShards(store, store.current_spec()))
        self.checkpoints = Checkpoints(store, self.owned, keep=10)
        (self._key,) = self.owned.published.entries
        self.owned.claim([self._key])

    def learn(self, rows):
        shard = self.owned.shards[self._key]
        shard.model.learn(self.owned.spec.examples(Batch(tuple(rows), rows.to_numpy())))
        shard.cursors[self._key] = Cursor(shard.cursors[self._key].offset + len(rows))

    def publish(self):
        self.checkpoints.write(History(), lambda: None)


def test_of_two_shards_at_one_offset_the_stores_is_in_the_model(tmp_path):
    table(300, seed=0).to_csv(tmp_path / "rows.csv", index=False)
    learn(tmp_path / "rows.csv", tmp_path / "store", "--target=y", "--hidden=4")
    store = Store(tmp_path / "store")
    early, late = Worker(store), Worker(store)
    spec = early.owned.spec
    # Its clock is past the new rows, so the worker that has them already keeps only a sample.
    generation = replace(spec.renewal.generation, id="next", clock=600, memory=Memory())
    state = replace(spec.layer_state, renewal=replace(spec.renewal, generation=generation))

    early.checkpoints.propose(replace(spec, layer_state=state))
    early.publish()
    for worker in (early, late):
        worker.learn(table(200, seed=1))
    early.publish()
    late.checkpoints.catch_up()

    (entry,) = store.newest().shards.values()
    stored = store.shard(entry, store.current_spec()).sums.moments
    np.testing.assert_allclose(late.owned.merged().sums.moments.mean, stored.mean, atol=1e-12)


def test_a_lease_is_for_one_worker_until_it_is_too_old(monkeypatch):
    store = Store(MemoryBlobs("memory"))
    assert take_lease(store, epoch=0, tried_rows=100)
    assert not take_lease(store, epoch=0, tried_rows=100)
    monkeypatch.setattr(training_lease, "LEASE_SECONDS", 0)
    assert take_lease(store, epoch=0, tried_rows=100)


def test_a_worker_that_is_behind_does_not_end_a_later_lease():
    store = Store(MemoryBlobs("memory"))
    assert take_lease(store, epoch=0, tried_rows=200)
    take_lease(store, epoch=0, tried_rows=100)
    assert not take_lease(store, epoch=0, tried_rows=200)


def test_earlier_leases_are_removed():
    store = Store(MemoryBlobs("memory"))
    for epoch, tried_rows in [(0, 900), (0, 1000), (7, 50)]:
        assert take_lease(store, epoch, tried_rows)
    assert len(store.blobs.sizes("training")) == 1

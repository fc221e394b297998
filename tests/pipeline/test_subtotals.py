"""A checkpoint reads one file for each other worker, and not one for each partition."""

import numpy as np
import pytest

from online_sqn.batch import Batch
from online_sqn.model.model import Model
from online_sqn.pipeline.state.owned_shards import OwnedShard
from online_sqn.store.cursor import Cursor
from tests.pipeline.test_workers import Learner

ROWS = np.random.default_rng(0).standard_normal((3, 4, 10, 5, 2))
"""Rounds × workers × partitions × rows × columns."""


@pytest.fixture
def workers(store):
    return [Learner(store) for _ in range(4)]


def advance(workers, number, round_):
    worker = workers[number]
    for partition, rows in enumerate(ROWS[round_, number]):
        key = f"t/{10 * number + partition}"
        shard = worker.owned.shards.setdefault(key, OwnedShard(Model.empty(worker.spec)))
        shard.model.learn(worker.spec.examples(Batch(("x", "y"), rows)))
        shard.cursors[key] = Cursor(5 * round_ + 5)
    reads, read = [], worker.store.blobs.read
    worker.store.blobs.read = lambda name: (reads.append(name.partition("/")[0]), read(name))[1]
    worker.write()
    worker.store.blobs.read = read
    return reads.count("shards"), reads.count("subtotals")


def assert_exact(worker, *parts):
    x, y = np.concatenate([part.reshape(-1, 2) for part in parts]).T
    slope = worker.store.newest().predictor.coefficients()[0]["x"]
    assert slope == pytest.approx(np.polyfit(x, y, 1)[0], abs=1e-12)


@pytest.mark.slow
def test_others_shards_are_read_as_subtotals_and_not_again_while_they_stand(workers, store):
    reads = [advance(workers, number, round_) for round_ in range(2) for number in range(4)]
    assert reads[-1] == (0, 3)
    assert advance(workers, 3, 2) == (0, 0)
    assert_exact(workers[3], ROWS[:2], ROWS[2, 3])
    assert len(list((store / "subtotals").iterdir())) == 4


def test_a_lost_or_damaged_subtotal_only_costs_reads(workers, store):
    for number in range(3):
        advance(workers, number, 0)
    one, other = (store / "subtotals").iterdir()
    one.unlink()
    other.write_bytes(b"damaged")
    assert advance(workers, 3, 0) == (30, 2)
    assert_exact(workers[3], ROWS[0])

"""Several workers on one store, with every interleaving that the protocol must survive."""

import shutil
import time
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_sqn import load
from online_sqn.batch import Batch
from online_sqn.errors import StoreError
from online_sqn.features.columns.schema import Column, Schema
from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.pipeline.record_times import believable
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.state.published_shards import PublishedShards
from online_sqn.store.cursor import Cursor
from online_sqn.store.history import History
from online_sqn.store.records import shard_key
from online_sqn.store.store import Store

STEP = 5
LOGS = dict(zip("pqr", np.random.default_rng(0).standard_normal((3, 400, 2)), strict=True))


def spec_with(**options):
    schema = Schema({"x": Column("number")})
    return Spec(Settings("regression", l2=0, **options), schema).aimed_at("y")


class Learner:
    """A worker without its loop, so that a test chooses each step."""

    def __init__(self, location, spec=None):
        self.store = Store(location)
        self.spec = self.store.establish(spec or spec_with())
        self.owned = OwnedShards(PublishedShards(self.store, self.spec))
        self.checkpoints = Checkpoints(self.store, self.owned, keep=2)

    def read(self, partition, times=None):
        key = shard_key(self.spec.settings, partition)
        if key not in self.owned.shards:
            self.checkpoints.catch_up()
            self.owned.claim([key])
        shard = self.owned.shards[key]
        start = shard.cursors.get(partition, Cursor(0)).offset
        batch = Batch(("x", "y"), LOGS[partition][start : start + STEP])
        shard.model.learn(self.spec.examples(batch, times))
        shard.cursors[partition] = Cursor(start + STEP)

    def write(self):
        self.checkpoints.write(History(), lambda: None)

    def before_next(self, method, action):
        original = getattr(self.store, method)

        def interrupted(*arguments):
            setattr(self.store, method, original)
            action()
            return original(*arguments)

        setattr(self.store, method, interrupted)


def assert_exact(location):
    """The newest version is the fit to the very rows that its offsets name."""
    snapshot = Store(location).newest()
    rows = np.concatenate([LOGS[name][: at.offset] for name, at in snapshot.cursors.items()])
    model = load(location)
    assert model.n_rows == snapshot.rows == len(rows)
    assert [model.coefficients["x"], model.intercept] == pytest.approx(np.polyfit(*rows.T, 1))
    assert snapshot.predictor.coefficients()[1] == pytest.approx(model.intercept)
    return {name: at.offset for name, at in snapshot.cursors.items()}


class KilledError(Exception):
    pass


def kill():
    raise KilledError


ACTIONS = ["read"] * 4 + ["write", "write", "race", "die writing", "die publishing", "die tidying"]


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.lists(
        st.tuples(st.sampled_from(ACTIONS), st.integers(0, 2), st.sampled_from("pqr")),
        min_size=20,
        max_size=40,
    )
)
def test_no_schedule_moves_the_store_back_or_counts_a_row_twice(tmp_path_factory, schedule):
    location = tmp_path_factory.mktemp("store")
    workers, offsets = [Learner(location) for _ in range(3)], {}
    deaths = {"die writing": "write_shard", "die publishing": "publish", "die tidying": "remove"}
    for action, number, partition in schedule:
        worker = workers[number]
        worker.read(partition)
        if action == "race":
            worker.before_next("publish", workers[number - 1].write)
        if action in deaths:
            worker.before_next(deaths[action], kill)
            with suppress(KilledError):
                worker.write()
            workers[number] = Learner(location)
        elif action != "read":
            worker.write()
        if worker.store.versions():
            before, offsets = offsets, assert_exact(location)
            assert all(offsets[name] >= offset for name, offset in before.items())


def test_a_worker_that_sleeps_past_retention_still_publishes_on_top(store):
    sleeper, busy = Learner(store), Learner(store)

    def meanwhile():
        for _ in range(6):
            busy.read("q")
            busy.write()

    sleeper.read("p")
    sleeper.before_next("publish", meanwhile)
    sleeper.write()
    assert assert_exact(store) == {"p": STEP, "q": 6 * STEP}
    assert list(sleeper.store.versions()) == [6, 7]
    assert sleeper.checkpoints.rows_added == STEP


def test_a_rewind_stops_a_running_worker_and_stays(store):
    worker = Learner(store)
    for _ in range(2):
        worker.read("p")
        worker.write()
    worker.read("p")
    worker.before_next("publish", lambda: Store(store).rewind(1))
    with pytest.raises(StoreError, match="has been rewound"):
        worker.write()
    assert assert_exact(store) == {"p": STEP}


def test_a_model_that_depends_on_order_fences_a_second_worker(store):
    first, second = (Learner(store, spec_with(half_life=100)) for _ in range(2))
    first.read("p")
    second.read("q")
    second.read("q")
    first.write()
    with pytest.raises(StoreError, match=r"a half-life in rows.*one worker only"):
        second.write()
    first.read("q")
    first.write()
    assert Store(store).newest().rows == 2 * STEP


def test_a_half_life_in_time_merges_exactly_and_ages_an_idle_partition(store):
    spec = spec_with(half_life=60, half_life_unit="seconds")
    times = {"p": 1.7e9 + np.array([0.0, 9, 5, 20, 30]), "q": 1.7e9 + np.arange(100.0, 200, 20)}
    for partition in "qp":
        worker = Learner(store, spec)
        worker.read(partition, times[partition])
        worker.write()
    x, y = np.concatenate([LOGS[partition][:STEP] for partition in times]).T
    weights = 0.5 ** ((1.7e9 - np.concatenate([*times.values()])) / 60)
    model = load(store)
    expected = np.polyfit(x, y, 1, w=np.sqrt(weights))
    assert [model.coefficients["x"], model.intercept] == pytest.approx(expected)


def test_a_time_in_the_future_cannot_age_the_model():
    now = time.time()
    found = believable(np.array([1e12, 100, 50, np.nan, 4e9, 120, now + 600]), clock=90)
    assert found.tolist() == [90, 100, 50, 100, 100, 120, pytest.approx(now, abs=60)]


def test_rows_before_any_timestamp_count_as_of_the_first(store):
    spec = spec_with(half_life=60, half_life_unit="seconds")
    worker = Learner(store, spec)
    for times in (np.full(STEP, np.nan), np.full(STEP, 1.7e9)):
        worker.read("p", believable(times, clock=0))
    worker.read("q", believable(np.full(STEP, np.nan), clock=0))
    worker.write()
    assert_exact(store)


def steps(worker, partition, count):
    for _ in range(count):
        worker.read(partition)
        worker.write()


def damage_newest_shard(store, partition):
    (store / "shards" / Store(store).newest().shards[partition].file).write_bytes(b"damaged")


def test_the_owner_of_a_damaged_shard_writes_it_again(store):
    owner = Learner(store)
    steps(owner, "p", 3)
    damage_newest_shard(store, "p")
    steps(other := Learner(store), "q", 1)
    for worker in (owner, other, owner, other):
        worker.write()
    assert assert_exact(store) == {"p": 3 * STEP, "q": STEP}
    assert max(owner.store.versions()) == 5


def test_a_rewind_keeps_its_shards_from_a_busy_workers_retention(store):
    steps(worker := Learner(store), "p", 2)
    operator = Learner(store)
    operator.before_next("publish", lambda: steps(worker, "p", 3))
    operator.store.rewind(1)
    assert assert_exact(store) == {"p": STEP}


@pytest.mark.parametrize("damaged", ["snapshot", "shard"])
def test_damage_after_a_rewind_does_not_bring_undone_rows_back(damaged, store):
    steps(Learner(store), "p", 2)
    Store(store).rewind(1)
    if damaged == "shard":
        damage_newest_shard(store, "p")
    else:
        max((store / "snapshots").iterdir()).write_bytes(b"damaged")
    assert load(store).n_rows == STEP
    steps(worker := Learner(store), "q", 1)
    assert assert_exact(store) == {"p": STEP, "q": STEP}
    assert worker.checkpoints.rows_added == STEP


def test_a_pin_that_races_retention_holds(store, monkeypatch):
    steps(worker := Learner(store), "p", 2)
    delete = worker.store.blobs.delete

    def pin_first(name):
        if name.endswith("0001.safetensors"):
            Store(store).pin(1)
        delete(name)

    monkeypatch.setattr(worker.store.blobs, "delete", pin_first)
    steps(worker, "p", 2)
    assert load(store).n_rows == STEP


def test_failed_publishes_leave_no_heap_of_shards(store):
    worker = Learner(store)
    for _ in range(10):
        worker.before_next("publish", kill)
        with suppress(KilledError):
            steps(worker, "p", 1)
    assert len(list((store / "shards").iterdir())) == 1


@pytest.mark.parametrize("replaced", [False, True])
def test_a_worker_that_outlives_its_store_publishes_nothing(replaced, store):
    Store(store).identify("old")
    steps(worker := Learner(store), "p", 2)
    shutil.rmtree(store)
    if replaced:
        Store(store).identify("new")
        steps(Learner(store), "q", 3)
    with pytest.raises(StoreError, match="removed or replaced"):
        steps(worker, "p", 1)
    assert max(Store(store).versions(), default=0) == 3 * replaced

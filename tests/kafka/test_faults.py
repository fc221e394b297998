"""Exactly once, through the command line, while workers and the broker fail.

FAULTS=full runs every case on one broker with a million rows and 30 faults, and 75 faults for each
client on three brokers. FAULTS_SEED picks other faults.
"""

import os
import signal
import sys

import numpy as np
import pandas as pd
import pytest

import online_sqn as library
from online_sqn.batch import Batch
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.store.store import Store
from tests.support.broker import CLIENTS, QUICK_EVICTION
from tests.support.cluster_faults import LEADER_FAULTS, ClusterFleet, TransactionalFeeder
from tests.support.faults import (
    Feeder,
    Fleet,
    inspect,
    kafka_flags,
    online_sqn,
    run_faults,
    running,
    schedule,
    stored_rows,
    wait_while_running,
)
from tests.support.replay import assert_replays
from tests.support.s3 import BUCKET, s3_server

FULL = os.environ.get("FAULTS") == "full"
SEED = int(os.environ.get("FAULTS_SEED", 0))
ROWS, FAULTS = (1_000_000, 30) if FULL else (120_000, 5)
NAMES = [f"x{number}" for number in range(8)]
LINEAR = ["--target=y", "--hidden=0", "--l2=0", "--snapshot-every=0.5"]
DEFAULT = ["--target=y", "--snapshot-every=0.5"] + ([] if FULL else ["--hidden=32"])
LEARNED = [*DEFAULT, "--layer=learned"]
GENERATIONS = 100 if FULL else 20
CAPACITY = 1024

pytestmark = pytest.mark.timeout(3600 if FULL else 400)


def table(rows, *, classes=False):
    """Noise is as large as the signal, so that one row more or less shows in the coefficients."""
    random = np.random.default_rng(SEED)
    X = random.normal(size=(rows, len(NAMES)))
    y = 3 + X @ random.normal(size=len(NAMES)) + 3 * random.normal(size=rows)
    if classes:
        y += 8 * np.sign(X[:, 0] * X[:, 1])  # So that a trained layer wins.
    return dict(zip(NAMES, X.T, strict=True)) | {"y": np.digitize(y, [1, 5]) if classes else y}


def assert_exact(store, columns):
    report = inspect(store)
    assert report["rows"] == len(columns["y"]), "the row count is wrong"
    design = np.column_stack([*(columns[name] for name in NAMES), np.ones(report["rows"])])
    expected = np.linalg.lstsq(design, columns["y"], rcond=None)[0]
    learned = [*(report["coefficients"][name] for name in NAMES), report["intercept"]]
    print(f"{report['rows']} rows, off lstsq by {np.abs(learned - expected).max():.1e}")
    np.testing.assert_allclose(learned, expected, rtol=0, atol=1e-8)


def weather(broker, client, columns, arguments, logs, faults=None, **pace):
    feeder, faults = Feeder(broker, 6, columns), faults or schedule(FAULTS, SEED)
    print(f"{len(faults)} faults: {' '.join(faults)}")
    with Fleet(broker, feeder.topic, client, arguments, logs, seed=SEED) as fleet:
        run_faults(broker, fleet, feeder, faults, **pace)
    return feeder.topic


@pytest.fixture
def store(request, tmp_path, monkeypatch):
    if getattr(request, "param", None) != "s3":
        yield str(tmp_path / "store")
        return
    with s3_server() as variables:
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        yield f"s3://{BUCKET}/{tmp_path.name}"


def cases(short):
    every = [(client, place) for client in CLIENTS for place in ("folder", "s3")]
    return pytest.mark.parametrize(
        ("client", "store"), every if FULL else [short], indirect=["store"]
    )


@pytest.mark.parametrize("client", CLIENTS if FULL else ["confluent"])
def test_a_linear_model_is_exact_through_faults_of_three_brokers(cluster, client, store, tmp_path):
    faults = schedule(75, SEED, 4 * LEADER_FAULTS) if FULL else ["cut_leader"]
    print(f"{len(faults)} faults: {' '.join(faults)}")
    columns = table(150_000 if FULL else 12_000)
    feeder, arguments = TransactionalFeeder(cluster, 6, columns), [f"--store={store}", *LINEAR]
    with ClusterFleet(cluster, feeder.topic, client, arguments, tmp_path, seed=SEED) as fleet:
        run_faults(cluster, fleet, feeder, faults)
    assert_exact(store, columns)
    if FULL:
        tombstones = sum(message.value() is None for message in cluster.read(feeder.topic))
        assert tombstones < 6 * len(faults), "the topic was not compacted"


@cases(short=("python", "folder"))
def test_a_linear_model_is_exact_through_faults(broker, client, store, tmp_path):
    columns = table(ROWS)
    weather(broker, client, columns, [f"--store={store}", *LINEAR], tmp_path)
    assert_exact(store, columns)


@cases(short=("confluent", "s3"))
def test_a_learned_layer_is_that_of_one_worker_through_faults(broker, client, store, tmp_path):
    """It starts from 300 rows, so its hidden layer is replaced while the faults go on."""
    columns, alone = table(ROWS, classes=True), tmp_path / "alone"
    arguments, faults = [f"--store={store}", *LEARNED], None if FULL else ["freeze", "kill"]
    pace = {"first": 300 / ROWS, "until": lambda: Store(store).current_spec().layer_state.is_final}
    topic = weather(broker, client, columns, arguments, tmp_path, faults, **pace)
    last = Store(store).current_spec()
    print(f"{last.layer_state.generation} layers, the last from {last.layer_state.rows} rows")
    assert last.layer_state.generation >= 2
    assert isinstance(last.layer, LearnedLayer)
    Store(alone).establish(last)
    flags = [f"--group={topic}-alone", "--until-end", *kafka_flags(client)]
    online_sqn("learn", broker.url(topic), "--store", alone, *LEARNED, *flags)
    together, single = (Store(place).newest() for place in (store, alone))
    assert together.rows == single.rows == ROWS
    X = pd.DataFrame({name: columns[name][:1000] for name in NAMES})
    ours, theirs = (library.load(place).predict_proba_many(X) for place in (store, alone))
    print(f"{ROWS} rows, off a single worker by {np.abs(ours - theirs).max().max():.1e}")
    np.testing.assert_allclose(ours, theirs[ours.columns], rtol=0, atol=1e-8)


RENEWS_OFTEN = f"""
from online_sqn.cli import main
from online_sqn.features.layers import network
from online_sqn.model.growth import budget
from online_sqn.store import training_lease

budget.MOST_TRAINING_ROWS = {CAPACITY}
network.MOST_STEPS = 20
# No trial is held until the lease of a worker that was killed in one has run out.
training_lease.LEASE_SECONDS = 3
main()
"""


def drifting_table(slices):
    """The target is another function of the inputs in each slice of `CAPACITY` rows."""
    random = np.random.default_rng(SEED)
    X = random.normal(size=(slices * CAPACITY, len(NAMES)))
    slopes = np.repeat(random.normal(size=(slices, len(NAMES))), CAPACITY, axis=0)
    y = (X * slopes).sum(axis=1) + X[:, 0] * X[:, 1] + 0.1 * random.normal(size=len(X))
    return dict(zip(NAMES, X.T, strict=True)) | {"y": y}


def assert_shards_replay(store, snapshot, feeder, columns):
    """Each shard is the replay of its partition, as far as it has read."""
    spec = snapshot.predictor.spec
    numbers = np.column_stack(list(columns.values()))
    for key, entry in snapshot.shards.items():
        rows = feeder.rows_before(key, entry.cursors[key].offset)
        examples = spec.examples(Batch(tuple(columns), numbers[rows]))
        assert_replays(spec, store.shard(entry, spec), examples)


@pytest.mark.slow
@cases(short=("confluent", "folder"))
def test_the_default_model_equals_its_replay_through_generations(broker, client, store, tmp_path):
    """Faults come among the generations, and every version is kept and checked afterwards."""
    faults = schedule(FAULTS, SEED) if FULL else ["kill", "freeze", "kill", "leave", "kill"]
    slices = 10 * GENERATIONS
    columns = drifting_table(slices)
    feeder = Feeder(broker, 6, columns)
    fractions = (number / slices for number in range(1, slices + 1))
    arguments = [f"--store={store}", *DEFAULT, "--keep=100000"]
    command = [sys.executable, "-c", RENEWS_OFTEN]
    fleet = Fleet(broker, feeder.topic, client, arguments, tmp_path, seed=SEED, command=command)

    def feed():
        fraction = next(fractions, None)
        assert fraction, "the rows ran out before there were enough generations"
        feeder.send_up_to(fraction)

    def catch_up():
        fleet.wait_for(lambda: broker.committed(feeder.topic) == feeder.ends)

    def generation():
        return Store(store).current_spec().layer_state.generation

    with fleet:
        feed()
        feed()
        fleet.start(3)
        catch_up()
        first = generation()
        for number, fault in enumerate(faults, 1):
            getattr(fleet, fault)(feed)
            while generation() < first + GENERATIONS * number / len(faults):
                feed()
                catch_up()
        catch_up()
        fleet.stop(fleet.workers)

    stored = Store(store)
    assert stored.newest().rows == feeder.sent
    generations = set()
    for snapshot in stored.snapshots():
        renewal = snapshot.predictor.spec.layer_state.renewal
        if renewal is not None:
            assert_shards_replay(stored, snapshot, feeder, columns)
            generations.add(renewal.generation.id)
    print(f"{feeder.sent} rows, {len(generations)} generations, {stored.newest().version} versions")
    assert len(generations) >= GENERATIONS


REPLAYS_A_MESSAGE = """
from msgspec.structs import replace
from online_sqn.cli import main
from online_sqn.sources.kafka import partition_buffer as feed

def resume(partition, cursor, *rest, right=feed.resume):
    return right(partition, replace(cursor, offset=max(cursor.offset - 1, 0)), *rest)

feed.resume = resume
main()
"""


def test_the_check_catches_a_worker_that_resumes_one_offset_early(broker, store, tmp_path):
    columns = table(30_000)
    feeder, broken = Feeder(broker, 6, columns), [sys.executable, "-c", REPLAYS_A_MESSAGE]
    arguments = [f"--store={store}", *LINEAR]
    with Fleet(broker, feeder.topic, "python", arguments, tmp_path, command=broken) as fleet:
        run_faults(broker, fleet, feeder, ["join"], workers=1)
    with pytest.raises(AssertionError, match="row count"):
        assert_exact(store, columns)


@pytest.mark.parametrize("client", CLIENTS if FULL else ["python"])
def test_five_kills_in_mid_topic_change_nothing(broker, client, tmp_path):
    columns, killed, whole = table(90_000), tmp_path / "killed", tmp_path / "whole"
    feeder = Feeder(broker, 3, columns, json_share=0.9)
    feeder.send_up_to(1)
    learn = ["learn", broker.url(feeder.topic), "--target=y", "--hidden=64", "--until-end"]
    learn += ["--layer=sampled", *kafka_flags(client, QUICK_EVICTION)]
    for _ in range(5):
        further = stored_rows(killed) + 2000
        with running(
            *learn, "--store", killed, "--batch-size=10", "--snapshot-every=0.1"
        ) as worker:
            wait_while_running(worker, lambda further=further: stored_rows(killed) > further)
        assert worker.returncode == -signal.SIGKILL
    assert stored_rows(killed) < 90_000
    for store in (killed, whole):
        online_sqn(*learn, "--store", store)
        assert stored_rows(store) == 90_000
    X = pd.DataFrame({name: columns[name][:1000] for name in NAMES})
    ours, theirs = (library.load(place).predict_many(X) for place in (killed, whole))
    print(f"off an uninterrupted run by {np.abs(ours - theirs).max():.1e}")
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)

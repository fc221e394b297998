"""The commands of docs/bad-day.md, with our store, broker and times in place of the page's."""

import json
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pyarrow as pa
import pytest

from online_sqn.batch import Batch
from online_sqn.features.history.learning import Arrival, LabelledRows
from online_sqn.features.history.plan import SECOND
from online_sqn.features.history.recorded import read_recorded
from online_sqn.features.history.state import KeyHistory, Room
from online_sqn.pipeline.join.served import recorded_histories
from online_sqn.sources.local_log.log import LocalLog
from online_sqn.store.lineage import not_undone
from online_sqn.store.store import Store
from tests.operations.helpers import SERVE, between, flipped, iso, post, send
from tests.serving.models import EXACT, assert_fits_exactly, points, rows_in
from tests.serving.running import client_of, eventually, learning, serving
from tests.support import manual, needs
from tests.support.cli import run
from tests.support.faults import Fleet, kafka_flags

PAGE = needs.ROOT / "docs" / "bad-day.md"
HOUR = 3600


class Runbook:
    """Each line of the page belongs to a step, so a new one fails here until it is run."""

    def __init__(self, store, start=0, url=""):
        replacements = {
            "shop": str(store),
            "kafka://localhost:9092/events,labels": url,
            "2026-05-01T09:00Z": iso(start),
            "2026-05-01T09:00Z..2026-05-01T10:00Z": f"{iso(start)}..{iso(start + HOUR)}",
        }
        (
            self.list,
            self.pin,
            self.rewind,
            self.learn,
            self.unpin,
            self.refit_topic,
            self.refit_server,
            self.exclude_topic,
            self.exclude_server,
            self.purge,
            self.allow,
        ) = (
            [replacements.get(word, word) for word in command.words[1:]]
            for command in manual.commands(PAGE)
        )


@contextmanager
def without_a_gap(url):
    """Predictions are asked for all the while, and each must be given."""
    statuses = []
    stop = threading.Event()

    def ask():
        with client_of(url) as client:
            while not stop.wait(0.05):
                row = {"a": 1, "b": 1, "customer": "c1"}
                statuses.append(client.post("/predict", json=row).status_code)

    thread = threading.Thread(target=ask)
    thread.start()
    try:
        yield
        assert thread.is_alive()
    finally:
        stop.set()
        thread.join()
    assert set(statuses) == {200}


def orders(count, seed):
    rows = points(count, seed)
    return [
        row | {"id": f"{seed}-{at}", "customer": f"c{1040 + at % 5}"} for at, row in enumerate(rows)
    ]


def without_target(rows):
    return [{name: cell for name, cell in row.items() if name != "y"} for row in rows]


def labels(rows):
    return [{"id": row["id"], "y": row["y"]} for row in rows]


def history_without_bad_labels(store, spec, rows):
    """Each row's, from these rows' labels alone, or as a version that still stands served it."""
    with closing(LocalLog(store)) as log:
        blocks = log.read(0, 10**9, 10**9)
    lines = [json.loads(row) | {"at": block.time} for block in blocks for row in block.rows]
    asked = {line["id"]: line for line in lines if "a" in line}
    labelled = {line["id"]: line["at"] for line in lines if "y" in line}
    times = np.array([asked[row["id"]]["at"] for row in rows]).round(3)
    delays = np.array([labelled[row["id"]] for row in rows]).round(3) - times
    numbers = np.array([[row[name] for name in "abwy"] for row in rows])
    batch = Batch(tuple("abwy"), numbers, {"customer": pa.array(row["customer"] for row in rows)})
    labels = LabelledRows.of(
        spec.history,
        spec.schema,
        batch,
        spec.examples(batch),
        arrival=Arrival(times, delays, in_label_order=True),
        history=KeyHistory(),
        rows_before=0,
    )
    rewinds = Store(store).newest().rewinds
    served = pa.array([asked[row["id"]].get("_served") for row in rows], pa.string())
    recorded = recorded_histories(served, lambda version: bool(not_undone([version], rewinds)))
    room = Room(2**30, HOUR * SECOND)
    examples, _ = labels.taught_to(KeyHistory(), room, (), read_recorded(spec.history, recorded))
    return examples.features


def assert_is_lstsq_with_history(store, first, rows):
    """On the rows' own numbers, and their history values."""
    predictor = Store(store).current().predictor
    features = history_without_bad_labels(store, predictor.spec, first + rows)
    features = features.take(np.arange(len(first), len(features)))
    customers = [row["customer"] for row in rows]
    one_hot = np.array(customers)[:, None] == np.unique(customers)
    design = np.column_stack([np.ones(len(rows)), np.nan_to_num(features.numbers), one_hot])
    # Many of the values are nearly dependent, so there is a penalty, which takes a row for each.
    penalty = np.eye(design.shape[1])[1:]
    y = np.append([row["y"] for row in rows], np.zeros(len(penalty)))
    expected = design @ np.linalg.lstsq(np.vstack([design, penalty]), y)[0]
    found = np.array(predictor.predict(features).values())
    print(f"{len(rows)} rows, off lstsq by {np.abs(found - expected).max():.1e}")
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_a_server_with_a_join_and_history_undoes_an_hour_of_flipped_labels(store, clock):
    options = (*SERVE, "--join-on=id", "--history-by=customer", "--weight=w", "--l2=1")
    # The first model's rows were served no history. With so little weight they do not count.
    first = [row | {"w": 1e-30} for row in orders(1100, seed=100)]
    good = []
    turns = iter(range(100))

    def traffic(client, hours, *, is_flipped=False):
        for _ in range(round(6 * hours)):
            rows = [row | {"w": 1} for row in orders(50, seed=next(turns))]
            wanted = rows_in(store) + len(rows)
            post(client, without_target(rows), "/predict")
            clock.pass_by(120)
            post(client, labels(flipped(rows) if is_flipped else rows))
            eventually(lambda wanted=wanted: rows_in(store) == wanted)
            clock.pass_by(470)
            good.extend([] if is_flipped else rows)

    with learning(store, *options) as client:
        post(client, first)
        eventually(lambda: client.get("/v2/models/default/ready").is_success)
        with without_a_gap(str(client.base_url)):
            traffic(client, 1)
            start = clock()
            runbook = Runbook(store, start)
            traffic(client, 1, is_flipped=True)
            clock.pass_by(start + HOUR - clock())
            traffic(client, 2)
            assert len(Store(store).versions()) < Store(store).newest().version
            for command in (runbook.list, runbook.pin):
                run(*command)
            assert Store(store).current().rows <= len(first) + 300
            run(*runbook.rewind)
            eventually(lambda: rows_in(store) == len(first) + len(good))
            run(*runbook.unpin)
            traffic(client, 0.5)
    assert_is_lstsq_with_history(store, first, good)

    def refitted(command, rows):
        epoch = Store(store).newest().epoch
        with learning(*command[1:]):
            eventually(lambda: Store(store).newest().epoch > epoch)
        assert rows_in(store) == rows

    run(*runbook.allow)
    refitted(["serve", store, "--learn", "--refit"], len(first) + len(good) + 300)
    refitted(runbook.refit_server, len(first) + len(good))
    assert_is_lstsq_with_history(store, first, good)
    refitted(runbook.exclude_server, (len(first) + len(good)) * 4 // 5)
    run(*runbook.purge)
    assert not [path for path in store.rglob("*.*") if b"c1042" in path.read_bytes()]


def test_two_kafka_workers_undo_an_hour_of_flipped_labels(broker, store, tmp_path):
    topics = [broker.create(2) for _ in range(2)]
    topic = ",".join(topics)
    start = time.time() - 3 * HOUR
    runbook = Runbook(store, start, broker.url(topic))
    good = []
    turns = iter(range(100))

    def traffic(first, count, *, is_flipped=False):
        """Ten minutes at a time."""
        for moment in first + 600 * np.arange(count):
            rows = orders(100, seed=next(turns))
            sent = labels(flipped(rows) if is_flipped else rows)
            send(broker, topics[0], [(moment + 1, row) for row in without_target(rows)], 2)
            send(broker, topics[1], [(moment + 120, label) for label in sent], 2)
            good.extend([] if is_flipped else rows)

    options = [*EXACT, "--join-on=id", "--drop=customer", "--snapshot-every=0.2"]
    with Fleet(broker, topic, "confluent", [f"--store={store}", *options], tmp_path) as fleet:
        traffic(start - 2 * HOUR, 12)
        fleet.start(2)
        fleet.wait_for(lambda: rows_in(store) == 1200)
        with serving(store) as client, without_a_gap(str(client.base_url)):
            # The rows are of hours ago, but the versions are of now.
            pin = [*runbook.pin[:-1], iso(time.time())]
            traffic(start, 6, is_flipped=True)
            traffic(start + HOUR, 6)
            fleet.wait_for(lambda: rows_in(store) == 2400)
            for command in (runbook.list, pin, runbook.rewind):
                run(*command)
            assert [worker.wait(60) for worker in fleet.workers.values()] == [1, 1]
            with Fleet(broker, topic, "confluent", runbook.learn[2:], tmp_path) as again:
                again.start(2)
                again.wait_for(lambda: rows_in(store) == len(good))
                again.stop(again.workers)
            run(*runbook.unpin)
    assert_fits_exactly(store, good)

    run(*runbook.allow)
    run(*runbook.refit_topic, *kafka_flags("confluent"))
    assert_fits_exactly(store, good)
    run(*runbook.exclude_topic, *kafka_flags("confluent"))
    run(*runbook.purge)
    assert_fits_exactly(store, [row for row in good if row["customer"] != "c1042"])
    assert len(Store(store).versions()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("cure", ["rewind", "refit"])
def test_bad_labels_do_not_stay_in_the_history_that_later_rows_were_served(store, clock, cure):
    def by_customer(count, seed):
        return [row | {"y": row["y"] + at % 5} for at, row in enumerate(orders(count, seed))]

    options = (*SERVE, "--join-on=id", "--history-by=customer")
    with learning(store, *options) as client:
        post(client, by_customer(1100, 0))
        eventually(lambda: rows_in(store) == 1100)
        start = clock()
        post(client, [row | {"y": 1000} for row in by_customer(500, 1)])
        eventually(lambda: rows_in(store) == 1600)
        bad = Store(store).newest().version
        probe = {"a": 1, "b": 1, "customer": "c1"}
        eventually(lambda: client.post("/predict", json=probe).json().get("version") == bad)
        skip = ("--skip", between(start, clock()))
        later = by_customer(300, 2)
        post(client, without_target(later), "/predict")
        post(client, labels(later))
        eventually(lambda: rows_in(store) == 1900)
    if cure == "rewind":
        run("snapshots", "rewind", store, *skip)
    with learning(store, *options, *(("--refit", *skip) if cure == "refit" else ())):
        eventually(lambda: rows_in(store) == 1400)
    newest = Store(store).newest()
    (entry,) = newest.shards.values()
    sums = Store(store).shard(entry, newest.predictor.spec).sums
    assert np.abs(sums.moments.mean).max() < 30

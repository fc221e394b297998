"""The join on a real broker. FAULTS=full runs 500,000 rows through at least 30 faults."""

import json
import os
import time
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from online_sqn.store.store import Store
from tests.join.events import LINEAR, assert_fits, dead_letters, events, joined
from tests.support.broker import CLIENTS, Broker
from tests.support.cli import learn
from tests.support.faults import Fleet, kafka_flags, run_faults, schedule
from tests.support.ledger import Reading

FULL = os.environ.get("FAULTS") == "full"
SEED = int(os.environ.get("FAULTS_SEED", 0))
JOIN = ["--join-on=id", *LINEAR]
HOUR = 3_600_000

pytestmark = [pytest.mark.xdist_group("join"), pytest.mark.timeout(2400 if FULL else 300)]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    quick_restart = [
        "--set=broker.session.timeout.ms=4000",
        "--set=broker.heartbeat.interval.ms=500",
    ]
    node = Broker(tmp_path_factory.mktemp("kafka"), *quick_restart)
    try:
        node.start()
        yield node
    finally:
        node.kill()


class Traffic:
    """A day of rows and labels. Labels come up to 40 minutes late or 20 early, with only a key."""

    def __init__(self, broker, rows, labels, partitions, partitioners=("murmur2", "murmur2")):
        topics = [broker.create(count) for count in partitions]
        self.topic, self.url = ",".join(topics), broker.url(*topics)
        self.ends = {}
        random, start = np.random.default_rng(SEED), 1000 * time.time() - 30 * HOUR
        ids = pd.concat([rows.id, labels.id]).unique()
        moments = pd.Series(start + random.uniform(0, 24 * HOUR, len(ids)), ids)
        producers = {name: broker.producer(partitioner=name) for name in partitioners}
        self._producers, self._messages, self._sent = producers.values(), [], 0
        for table, topic, partitioner, delays in (
            (rows, topics[0], partitioners[0], (0, HOUR / 12)),
            (labels, topics[-1], partitioners[1], (-HOUR / 4, HOUR * 2 / 3)),
        ):
            times = moments[table.id].to_numpy() + random.uniform(*delays, len(table))
            for moment, record in zip(times.tolist(), table.to_dict("records"), strict=True):
                key = str(record.pop("id") if table is labels else record["id"])
                message = topic, json.dumps(record), key
                self._messages.append((int(moment), producers[partitioner], message))
        self._messages.sort(key=lambda message: message[0])

    def send_up_to(self, fraction):
        stop = round(fraction * len(self._messages))
        for moment, producer, message in self._messages[self._sent : stop]:
            producer.produce(*message, timestamp=moment, on_delivery=self._delivered)
            producer.poll(0)
        assert not any(producer.flush(120) for producer in self._producers)
        self._sent = stop

    def _delivered(self, error, message):
        assert error is None
        self.ends[f"{message.topic()}/{message.partition()}"] = message.offset() + 1


def learn_to_end(traffic, store, *flags, client="confluent", status=0):
    return learn(traffic.url, store, "--until-end", *kafka_flags(client), *flags, status=status)


def test_the_join_is_exact_through_faults(broker, tmp_path):
    rows, labels = events(505_100 if FULL else 20_000, SEED)
    faults = schedule(30, SEED) if FULL else ["kill", "leave"]
    print(f"{rows.id.nunique()} rows, {len(faults)} faults: {' '.join(faults)}")
    traffic, store = Traffic(broker, rows, labels, [6, 6]), tmp_path / "store"
    flags = [f"--store={store}", *JOIN, "--default-label=0", "--snapshot-every=0.5"]
    with Fleet(broker, traffic.topic, "python", flags, tmp_path, seed=SEED) as fleet:
        run_faults(broker, fleet, traffic, faults, workers=3)
    # The rows of the last hour still wait. Their wait is over by the clock, so this run ends it.
    expected = joined(rows, labels, 0)
    assert 0.98 * len(expected) < Store(store).newest().rows <= len(expected)
    learn_to_end(traffic, store)
    assert_fits(store, expected)
    orphans = set(labels.id) - set(rows.id)
    assert {int(letter["key"]) for letter in dead_letters(store)} == orphans
    assert sum(Store(store).newest().rejected.values()) == len(orphans)


def test_one_topic_read_in_two_runs_gives_the_join_of_the_whole(broker, tmp_path):
    rows, labels = events(3000)
    traffic, store = Traffic(broker, rows, labels, [3]), tmp_path / "store"
    traffic.send_up_to(0.5)
    first = learn_to_end(traffic, store, *JOIN, "--group=once").json
    traffic.send_up_to(1)
    second = learn_to_end(traffic, store, "--group=once").json
    assert_fits(store, joined(rows, labels))
    assert first["rows"] + second["rows"] == len(joined(rows, labels))
    assert broker.committed("once") == traffic.ends


def test_a_run_to_the_end_leaves_recent_rows_waiting(broker, tmp_path):
    rows, labels = broker.create(), broker.create()
    url, store = broker.url(rows, labels), tmp_path / "store"
    flags = [*JOIN, "--default-label=0", "--until-end", *kafka_flags("python")]
    broker.send(rows, [{"id": n, "x": n} for n in range(10)])
    broker.send(labels, [{"id": n, "y": n * n} for n in range(4)])
    assert learn(url, store, *flags).json["join"]["rows_waiting"] == 6
    broker.send(labels, [{"id": n, "y": n * n} for n in range(9)])
    counts = learn(url, store, *flags).json["join"]
    assert (counts["rows_joined"], counts["repeats"], counts["rows_waiting"]) == (5, 4, 1)
    assert_fits(store, pd.DataFrame({"x": range(9), "y": np.arange(9) ** 2}))


def test_unequal_partition_counts_are_refused(broker, tmp_path):
    traffic = Traffic(broker, *events(50), [3, 2])
    refusal = learn_to_end(traffic, tmp_path / "store", *JOIN, status=2).err
    assert "not partitioned alike" in refusal
    assert "equal partition counts" in refusal


def test_producers_that_hash_keys_differently_are_refused(broker, tmp_path):
    traffic = Traffic(broker, *events(500), [3, 3], ("murmur2", "consistent"))
    traffic.send_up_to(1)
    refusal = learn_to_end(traffic, tmp_path / "store", *JOIN, status=1).err
    assert "not partitioned alike" in refusal
    assert "partitioner=murmur2_random" in refusal
    assert Store(tmp_path / "store").spec() is None


@pytest.mark.parametrize("client", CLIENTS)
def test_a_paused_partition_gives_no_chunks_and_then_goes_on_where_it_was(broker, client):
    rows, labels, producer = broker.create(), broker.create(), broker.producer()
    long_key = "-" * 990
    for number in range(20_000):
        producer.produce(rows, b'{"x": %d}' % number)
        producer.produce(labels, b'{"y": 1}', long_key)
    assert producer.flush(60) == 0
    reading = Reading(broker.url(rows, labels), client, until_end=True, batch_size=500)
    with closing(reading.source) as source:
        read = dict.fromkeys([f"{rows}/0", f"{labels}/0"], 0)
        for paused in ([f"{labels}/0"], []):
            source.pause(paused)
            while any(count < 20_000 for name, count in read.items() if name not in paused):
                for chunk in source.poll(reading):
                    assert chunk.partition not in paused
                    assert chunk.batch.positions[0] == read[chunk.partition]
                    read[chunk.partition] += len(chunk.batch)
            assert set(source.ended()) == read.keys() - paused

"""History by key on a real broker: keyed, recorded by servers, or read by one learner.

FAULTS=full runs 30 faults.
"""

import json
import os
import zlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from online_sqn import load
from online_sqn.features.history.recorded import read_recorded
from online_sqn.features.history.values import names_of
from online_sqn.pipeline.join.served import recorded_histories
from online_sqn.store.key_histories import histories_in
from online_sqn.store.store import Store
from tests.history.streams import as_json, assert_same_histories, rmse, sales
from tests.serving.running import learning
from tests.support import cli
from tests.support.faults import Fleet, running, schedule, stored_rows, wait_while_running

IS_FULL = os.environ.get("FAULTS") == "full"
FAULTS = schedule(30, 0) if IS_FULL else ["kill", "freeze"]
LINEAR = ("--target=units", "--hidden=0", "--l2=1", "--history-by=store")
PARTITIONS = 3


def send(broker, topic, rows, *, keyed, producer=None):
    """As a producer would: by a hash of the store's name, or else in turns."""
    producer = producer or broker.producer()
    for number, row in enumerate(as_json(rows)):
        key = row["store"].encode() if keyed else None
        partition = (zlib.crc32(key) if keyed else number // 5) % PARTITIONS
        producer.produce(topic, json.dumps(row).encode(), key, partition=partition)
        producer.poll(0)
    assert producer.flush(120) == 0


def forecast(store, rows):
    return load(store).predict_many(rows.drop(columns="units"))


def through_faults(fleet, feed, days):
    """`feed` takes a range of days."""
    bounds = np.linspace(0, days, 2 * len(FAULTS) + FAULTS.count("freeze") + 3).astype(int)
    ranges = map(range, bounds[:-1], bounds[1:])
    feed(next(ranges))
    fleet.start(3)
    for fault in FAULTS:
        getattr(fleet, fault)(lambda: feed(next(ranges)))
        feed(next(ranges))
    for rest in ranges:
        feed(rest)


@pytest.mark.timeout(1800)
def test_three_workers_on_a_keyed_topic_have_the_history_of_one(broker, tmp_path):
    days, stores = (1000, 150) if IS_FULL else (200, 24)
    rows = sales(days + 1, stores)
    topic = broker.create(PARTITIONS)
    store = tmp_path / "store"
    producer = broker.producer()

    def feed(some):
        part = rows[stores * some.start : stores * some.stop]
        send(broker, topic, part, keyed=True, producer=producer)

    flags = ["--store", store, *LINEAR, "--snapshot-every=0.2"]
    with Fleet(broker, topic, "confluent", flags, tmp_path) as fleet:
        through_faults(fleet, feed, days)
        fleet.wait_for(lambda: stored_rows(store) >= days * stores)
        fleet.stop(fleet.workers)
    alone = cli.learn(broker.url(topic), tmp_path / "alone", *LINEAR, "--until-end")
    assert "each partition has its own" in alone.err
    assert stored_rows(store) == days * stores
    assert len(Store(store).newest().shards) == PARTITIONS
    assert_same_histories(store, tmp_path / "alone")
    tomorrow = rows[-stores:]
    expected = forecast(tmp_path / "alone", tomorrow)
    np.testing.assert_allclose(forecast(store, tomorrow), expected, rtol=1e-6)
    assert rmse(expected, tomorrow.units) < 4.5


@pytest.mark.timeout(1800)
def test_rows_behind_two_servers_are_learned_with_the_values_that_they_were_served(
    broker, tmp_path
):
    days, stores = (600, 60) if IS_FULL else (120, 12)
    start = 30 * stores
    rows = sales(30 + days, stores)
    rows[:start].to_csv(tmp_path / "past.csv", index=False)
    store, alone = tmp_path / "store", tmp_path / "alone"
    for each in (store, alone):
        cli.learn(tmp_path / "past.csv", each, *LINEAR)
    before = sums_of_inputs(store)
    rows = rows[start:].assign(id=range(days * stores))
    topic = broker.create(PARTITIONS)
    logging = ("--log", broker.url(topic), "--join-on=id", "--kafka-client=confluent")
    flags = ["--store", store, "--join-on=id", "--snapshot-every=0.2"]
    with (
        learning(store, *logging) as first,
        learning(store, *logging) as second,
        Fleet(broker, topic, "confluent", flags, tmp_path) as fleet,
    ):

        def feed(some):
            for day in some:
                part = rows[stores * day : stores * (day + 1)]
                asked, told = (first, second) if day % 2 else (second, first)
                reply = asked.post("/predict", json=as_json(part.drop(columns="units")))
                assert reply.json()["recorded"] == stores
                labels = part[["id", "units"]].to_dict("records")
                told.post("/learn", json=labels).raise_for_status()

        through_faults(fleet, feed, days)
        fleet.wait_for(lambda: stored_rows(store) >= start + len(rows))
        fleet.stop(fleet.workers)

    outcome = cli.learn(broker.url(topic), alone, "--join-on=id", "--until-end")
    assert "Servers record these rows" in outcome.err
    assert stored_rows(store) == start + len(rows)
    assert_same_histories(store, alone)
    served = served_values(broker, topic, Store(store).current_spec().history)
    assert len(served) == len(rows)
    assert served["history of store: last label"].nunique() > 2 * stores
    learned = sums_of_inputs(store).sub(before, fill_value=0).filter(regex="lift|labels")
    pd.testing.assert_series_equal(learned, served.sum()[learned.index], rtol=1e-9, atol=1e-6)


def served_values(broker, topic, plan):
    messages = [json.loads(message.value()) for message in broker.read(topic)]
    texts = pa.array([message["_served"] for message in messages if "_served" in message])
    ((_, values),) = read_recorded(plan, recorded_histories(texts))
    return pd.DataFrame(values.matrix(), columns=names_of(plan, values.outputs), dtype=float)


def sums_of_inputs(store):
    sums = load(store)._path.settled().sums
    return pd.Series(
        {name: sums.rows * sums.moments.mean[at] for name, at in sums.inputs.numbers.items()}
    )


def test_one_learner_reads_an_unkeyed_topic_as_a_sorted_file_and_refuses_another(broker, tmp_path):
    rows = sales(301)
    past, tomorrow = rows[:-12], rows[-12:]
    topic = broker.create(PARTITIONS)
    store = tmp_path / "store"
    send(broker, topic, past, keyed=False)
    command = ("learn", broker.url(topic), "--store", store, *LINEAR, "--batch-size=100")
    with running(*command, "--snapshot-every=0") as killed:
        wait_while_running(killed, lambda: stored_rows(store))
        assert "takes one worker only" in cli.run(*command, "--until-end", status=1).err
    cli.run(*command, "--until-end")
    past.to_csv(tmp_path / "past.csv", index=False)
    cli.learn(tmp_path / "past.csv", tmp_path / "file", *LINEAR)
    assert stored_rows(store) == len(past)
    expected = forecast(tmp_path / "file", tomorrow)
    np.testing.assert_allclose(forecast(store, tomorrow), expected, rtol=1e-6)


def test_a_keyed_topic_goes_on_from_a_files_history_and_can_be_refitted(broker, tmp_path):
    rows = sales(201)
    rows[:2340].to_csv(tmp_path / "past.csv", index=False)
    store = tmp_path / "store"
    cli.learn(tmp_path / "past.csv", store, *LINEAR)
    topic = broker.create(PARTITIONS)
    send(broker, topic, rows[2340:-12], keyed=True)
    assert cli.learn(broker.url(topic), store, "--until-end").json["rows"] == 60
    assert rmse(forecast(store, rows[-12:]), rows.units[-12:]) < 5

    # Another topic's rows see the keys' past from the first one.
    before = sums_of_inputs(store)
    other = broker.create(PARTITIONS)
    send(broker, other, rows[-12:], keyed=True)
    cli.learn(broker.url(other), store, "--until-end")
    added = (sums_of_inputs(store) - before)["history of store: last label"]
    assert added == pytest.approx(rows.units[-24:-12].sum())

    cli.learn(broker.url(topic), store, "--until-end", "--refit", "--horizon=2d")
    assert sum(part.labels for part in histories_in(Store(store).newest()).values()) == 60


def test_a_joined_label_counts_from_its_own_records_time(broker, tmp_path):
    """No row has a date, so time is the records'. Each label comes 90 s after its row."""
    topic = broker.create(1)
    producer = broker.producer()
    start = 1_700_000_000_000
    events = [(60 * n, {"id": n, "store": "a", "x": n % 3}) for n in range(300)]
    events += [(60 * n + 90, {"id": n, "units": n + 0.5}) for n in range(300)]
    for second, message in sorted(events, key=lambda event: event[0]):
        producer.produce(topic, json.dumps(message).encode(), timestamp=start + 1000 * second)
    assert producer.flush(60) == 0
    store = tmp_path / "store"
    outcome = cli.learn(broker.url(topic), store, *LINEAR, "--join-on=id", "--until-end")
    assert "time from the records' timestamps" in outcome.err
    sums = load(store)._path.settled().sums
    means = sums.recentred(Store(store).current_spec()).imputed
    # Row n sees the label of row n - 2, which came 30 s before it.
    age = means[sums.inputs.numbers["history of store: age of the last label (log)"]]
    assert np.expm1(age) == pytest.approx(30, abs=0.01)
    assert means[sums.inputs.numbers["history of store: last label"]] == pytest.approx(149)

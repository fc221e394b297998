"""Skips, refits and joins that go wrong, on a real broker."""

import json
import struct
import time

import numpy as np
import pytest

from tests.join.events import dead_letters
from tests.operations.helpers import between, flipped, send
from tests.serving.models import EXACT, assert_fits_exactly, points, rows_in
from tests.support import cli
from tests.support.faults import kafka_flags, running, stored_rows, wait_while_running
from tests.support.registry import SchemaRegistry

HOUR = 3600
YEAR = 365 * 24 * HOUR
ANY_TIME = {"message.timestamp.after.max.ms": str(2**62), "retention.ms": "-1"}
JOIN = ("--join-on", "id", "--label-wait", "60s", "--default-label", 0)


@pytest.fixture
def learn(broker, store):
    def run(topics, *flags, status=0):
        reading = ("--until-end", *kafka_flags("confluent"))
        return cli.learn(broker.url(topics), store, *EXACT, *reading, *flags, status=status)

    return run


def test_a_refit_and_a_rewind_keep_skipped_offsets_out(broker, learn, store):
    topic = broker.create()
    good = points(300)
    broker.send(topic, good[:100])
    learn(topic)
    broker.send(topic, flipped(good[:20]) + good[100:])
    learn(topic, f"--skip={topic}/0:100-119")
    assert learn(topic, "--refit").json["left_out"] == 0
    assert_fits_exactly(store, good)
    cli.run("snapshots", "rewind", store, 1)
    learn(topic)
    assert_fits_exactly(store, good)
    cli.run("snapshots", "allow", store, f"{topic}/0:100-119")
    learn(topic, "--refit")
    assert rows_in(store) == 320


def test_a_refit_keeps_the_start_though_retention_has_passed_it(broker, learn, store):
    topic = broker.create(2)
    rows = points(400)
    for partition in (0, 1):
        broker.send(topic, flipped(rows[:50]), partition=partition)
    learn(topic, "--start=latest")
    broker.send(topic, rows[:300], partition=0)
    broker.send(topic, rows[300:], partition=1)
    learn(topic)
    broker.expire(topic, 0, 150)
    assert learn(topic, "--refit").json["left_out"] == 100
    learn(topic)
    assert_fits_exactly(store, rows[100:])


def test_skipped_times_reach_neither_the_warm_up_nor_a_later_run(broker, learn, store):
    topic = broker.create(2)
    start = time.time() - 3 * HOUR
    good = points(200)
    send(broker, topic, [(start, {"other": 1, "y": 1})] * 3000 + [(start, b"{oops")], 2)
    send(broker, topic, [(start + HOUR, row) for row in good[:100]], 2)
    learn(topic, "--skip", between(start - 1, start + 1))
    late = [(start, row) for row in flipped(good)]
    send(broker, topic, late + [(start + 2 * HOUR, row) for row in good[100:]], 2)
    learn(topic)
    assert_fits_exactly(store, good)
    assert dead_letters(store) == []
    assert "cannot take back" in learn(topic, "--skip", between(start + HOUR, start + 2 * HOUR)).err


def late_labels(broker, rows, row_skew=lambda at: 0, label_skew=lambda at: 0):
    """Ten rows a second, two hours ago. Each label comes 20 s after its row, on a second topic."""
    topics = [broker.create(config=ANY_TIME) for _ in range(2)]
    start = time.time() - 2 * HOUR
    moments = {at: start + at / 10 for at in range(len(rows))}
    asked = [{"id": at, "a": row["a"], "b": row["b"]} for at, row in enumerate(rows)]
    labels = [{"id": at, "y": row["y"]} for at, row in enumerate(rows)]
    send(broker, topics[0], [(moments[at] + row_skew(at), asked[at]) for at in moments])
    send(broker, topics[1], [(moments[at] + 20 + label_skew(at), labels[at]) for at in moments])
    return ",".join(topics)


@pytest.mark.parametrize(
    "skews",
    [
        {"row_skew": lambda at: 330 * (at == 3000)},
        {"label_skew": lambda at: 330 * (3000 <= at < 3020)},
        {"row_skew": lambda at: YEAR * (at >= 1500)},
    ],
    ids=["one row", "a burst of labels", "a producer a year ahead"],
)
def test_wrong_timestamps_in_a_backlog_leave_every_row_its_label(broker, learn, store, skews):
    rows = points(6000)
    assert "do not move the join's time" in learn(late_labels(broker, rows, **skews), *JOIN).err
    assert_fits_exactly(store, rows)


@pytest.mark.parametrize(
    "skews",
    [
        {"row_skew": lambda at: YEAR},
        {"row_skew": lambda at: -YEAR},
        {"label_skew": lambda at: 600 * (at >= 3000)},
        {"row_skew": lambda at: 600 * (at >= 3000)},
        {"row_skew": lambda at: -600 * (at >= 3000)},
    ],
    ids=["all ahead", "all behind", "labels jump", "rows jump", "rows jump back"],
)
def test_clocks_that_disagree_stop_the_run_before_a_row_is_mislabelled(broker, learn, store, skews):
    rows = points(6000)
    assert "cannot be joined" in learn(late_labels(broker, rows, **skews), *JOIN, status=1).err
    if stored_rows(store):
        assert_fits_exactly(store, rows[: stored_rows(store)])


def test_live_rows_from_a_clock_that_goes_a_year_ahead_meet_their_labels(broker, store):
    topics = [broker.create(config=ANY_TIME) for _ in range(2)]
    rows = points(1600)
    flags = [*EXACT, *JOIN, "--label-wait=2s", "--snapshot-every=0.2", *kafka_flags("confluent")]

    def traffic(numbers, skew):
        now = time.time()
        asked = [{"id": at, "a": rows[at]["a"], "b": rows[at]["b"]} for at in numbers]
        send(broker, topics[0], [(now + skew, row) for row in asked])
        send(broker, topics[1], [(now, {"id": at, "y": rows[at]["y"]}) for at in numbers])

    traffic(range(1100), 0)
    with running("learn", broker.url(*topics), "--store", store, *flags) as worker:
        wait_while_running(worker, lambda: stored_rows(store) == 1100)
        traffic(range(1100, 1150), 0)
        for first in range(1150, 1600, 50):
            traffic(range(first, first + 50), YEAR)
            time.sleep(0.5)
        wait_while_running(worker, lambda: stored_rows(store) == 1600)
    assert_fits_exactly(store, rows)


def clicks(broker, key):
    """Labels have only their message's key, and come for half of the rows."""
    topic = broker.create()
    start = time.time() - HOUR
    rows = [row | {"y": float(row["a"] > 0)} for row in points(1500)]
    records = []
    for at, row in enumerate(rows):
        records.append((start + at / 10, {"id": at, "a": row["a"], "b": row["b"]}, key(at)))
        if row["y"]:
            records.append((start + at / 10, {"y": 1}, key(at)))
    send(broker, topic, records)
    return topic, rows


@pytest.mark.parametrize(
    "key",
    [
        struct.Struct(">q").pack,
        lambda id: b'"%d"' % id,
        lambda id: json.dumps({"schema": {"type": "int64"}, "payload": id}).encode(),
    ],
    ids=["LongSerializer", "JsonConverter", "JsonConverter with a schema"],
)
def test_serialized_keys_are_ids(broker, learn, store, key):
    topic, rows = clicks(broker, key)
    learn(topic, *JOIN)
    assert_fits_exactly(store, rows)


def test_a_join_that_matches_nothing_stops_before_it_has_learned(broker, learn, store):
    topic, _ = clicks(broker, lambda id: b"order-%d" % id)
    said = learn(topic, *JOIN, status=1).err
    assert "matches almost nothing" in said
    assert 'a label "order-' in said
    assert stored_rows(store) == 0


def test_a_proto3_target_without_presence_stops_the_join(broker, learn, store):
    fields = "string id = 1; double a = 2; double b = 3; int32 y = 4;"
    text = f'syntax = "proto3"; message Event {{ {fields} }}'
    topic = broker.create()
    start = time.time() - HOUR
    records = []
    for at, (a, b) in enumerate(np.random.default_rng(0).normal(size=(1500, 2)).tolist()):
        head = b"\0\0\0\0\1\0\x0a\x05a%04d" % at
        records.append((start + at / 100, head + struct.pack("<bdbd", 17, a, 25, b)))
        if a > 0:
            records.append((start + at / 100, head + b"\x20\x01"))
    send(broker, topic, records)
    with SchemaRegistry() as registry:
        registry.register(text, id=1, schemaType="PROTOBUF")
        done = learn(topic, *JOIN, "--schema-registry", registry.url, status=1)
    assert "declare it optional" in done.err
    assert stored_rows(store) == 0

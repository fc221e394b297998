"""Rows, times and files, as an operator meets them."""

import json
from datetime import UTC, datetime
from functools import cache

from tests.serving.models import EXACT

SERVE = ("--learn", *EXACT, "--snapshot-every", 0.1)


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def between(start, stop):
    return f"{iso(start)}..{iso(stop)}"


def flipped(rows):
    return [row | {"y": -row["y"]} for row in rows]


def table(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def post(client, rows, path="/learn", status=200):
    reply = client.post(path, json=rows)
    assert reply.status_code == status, reply.text
    return reply.json()


def contents(store):
    """Every file but the heartbeats."""
    files = (path for path in store.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if path.parent.name != "learners"}


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-9] ^= 4
    path.write_bytes(data)


@cache
def producer_of(broker):
    return broker.producer()


def send(broker, topic, records, partitions=1):
    """Each record is its time, its value, and perhaps its key."""
    producer = producer_of(broker)
    producer.list_topics(topic, timeout=30)
    for at, (seconds, value, *key) in enumerate(records):
        data = value if isinstance(value, bytes) else json.dumps(value)
        timestamp = round(1000 * seconds)
        producer.produce(topic, data, *key, partition=at % partitions, timestamp=timestamp)
    assert producer.flush(60) == 0

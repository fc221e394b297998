"""Heartbeats of learners that are not really there."""

import time
import uuid

import msgspec

from online_sqn.monitoring.heartbeat import Heartbeat
from online_sqn.store.store import Store


def beat(state, age=0, ran=100, name="host:1", interval=60, **rest):
    """Written `age` seconds ago, by a learner that had run for `ran` seconds."""
    written = time.time() - age
    return Heartbeat(name, written - ran, written, interval, state, **rest)


def write(store, *beats):
    for each in beats:
        Store(store).blobs.replace(f"learners/{uuid.uuid4().hex}.json", msgspec.json.encode(each))

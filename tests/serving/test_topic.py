"""`serve --log` on real Kafka, and the Compose stack's loop."""

import json
from collections import defaultdict
from contextlib import ExitStack

import pytest

from online_sqn.store.store import Store
from tests.deploy.files import document
from tests.serving.models import EXACT, assert_fits_exactly, points
from tests.serving.running import COMMAND, client_of, eventually, learning, running, samples
from tests.support import cli
from tests.support.broker import Broker, free_port

pytestmark = pytest.mark.xdist_group("serving-kafka")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    node = Broker(tmp_path_factory.mktemp("kafka"))
    try:
        node.start()
        yield node
    finally:
        node.kill()


def test_rows_and_labels_from_different_servers_meet_and_a_retry_counts_once(broker, tmp_path):
    topic, rows, whole = broker.create(3), points(300), points(20, seed=1)
    options = ("--log", broker.url(topic), "--target", "y", "--join-on", "id")
    with (
        learning(tmp_path, *options) as first,
        learning(tmp_path, *options, "--kafka-client", "confluent") as second,
    ):
        asked = [{"id": at, "a": row["a"], "b": row["b"]} for at, row in enumerate(rows)]
        assert first.post("/predict", json=asked).json()["recorded"] == 300
        labels = [{"id": (f"{at}", at * 1.0)[at % 2], "y": r["y"]} for at, r in enumerate(rows)]
        assert second.post("/learn", json=labels).json() == {"accepted": 300}
        for server in (first, second):
            server.post("/learn", json=whole, headers={"Idempotency-Key": "k"}).raise_for_status()
        large = first.post("/learn", json=[whole[0], whole[0] | {"note": "x" * 2**20}])
        assert (large.status_code, large.json()["error"][:5]) == (413, "Row 1")
    partitions = defaultdict(list)
    for message in broker.read(topic):
        partitions[message.key()].append(message.partition())
    assert partitions.keys() >= {b"%d" % at for at in range(300)}
    assert [len(found) == 2 and len(set(found)) for found in partitions.values()] == [1] * 320
    cli.learn(broker.url(topic), tmp_path, *EXACT, "--join-on", "id", "--until-end")
    assert_fits_exactly(tmp_path, rows + whole)


def test_without_the_join_a_key_is_refused_and_not_ignored(broker, tmp_path):
    topic, rows = broker.create(2), points(4)
    with learning(tmp_path, "--log", broker.url(topic), "--target", "y") as client:
        reply = client.post("/learn", json=rows, headers={"Idempotency-Key": "k"})
        assert (reply.status_code, "--join-on" in reply.text) == (400, True)
        assert client.post("/learn", json=rows).json() == {"accepted": 4}
        found = [json.loads(message.value()) for message in broker.read(topic)]
    assert sorted(found, key=str) == sorted(rows, key=str)


def test_the_compose_stacks_app_teaches_the_model_that_answers_it(broker, tmp_path):
    services, port = document("compose.yaml")["services"], str(free_port())
    broker.create(2, name="rows")
    local = {
        "kafka:9092": broker.server,
        "/data": str(tmp_path),
        "server:8000": f"127.0.0.1:{port}",
        "0.0.0.0": "127.0.0.1",
        "=8000": f"={port}",
        "=9100": "=0",
    }
    with ExitStack() as stack:
        started = {}
        for name in ("server", "learner-1", "app"):
            line = services[name]["command"]
            for there, here in local.items():
                line = [word.replace(there, here) for word in line]
            env = dict.fromkeys(services[name].get("environment", {}), "token")
            env |= {"ONLINE_SQN_SNAPSHOT_EVERY": "1", "ONLINE_SQN_HIDDEN": "0"}
            started[name] = stack.enter_context(running(COMMAND, *line, env=env))
        server = stack.enter_context(client_of(started["server"].url))
        learner = stack.enter_context(client_of(started["learner-1"].url))
        eventually(lambda: samples(learner).get(("join_rows_total", "labelled")), 120)
        assert server.post("/learn", json=[]).status_code == 401
        assert [each.log for each in started.values() if each.process.poll() is not None] == []
    assert Store(tmp_path / "store").newest().predictor.classes == (0, 1, 2, 3)

"""A real Apache Kafka node, started by the launcher that users run."""

import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

from confluent_kafka import (
    Consumer,
    ConsumerGroupTopicPartitions,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

from tests.support import needs

LAUNCHER = needs.ROOT / "deploy" / "kafka" / "broker.py"
CLIENTS = ["python", "confluent"]
QUICK_REBALANCE = {"heartbeat.interval.ms": "200"}
QUICK_EVICTION = {"session.timeout.ms": "2000"}
"""Only for tests that hold even if a busy machine gets a healthy worker evicted."""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def eventually(check, seconds=60):
    """Wait until `check` gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(0.05)
    return result


class Broker:
    """Topics are set up through confluent-kafka directly, never through the code under test."""

    def __init__(self, folder, *arguments):
        needs.program("java")
        needs.program("mvn")
        self.folder = folder
        self.port = free_port()
        self.server = f"127.0.0.1:{self.port}"
        self._arguments = ["--port", str(self.port), "--data", str(folder), *arguments]
        self._numbers = itertools.count()
        self._config = {"bootstrap.servers": self.server, "log_level": 0}
        self._process = None

    def start(self):
        log = self.folder / "launcher.log"
        with log.open("w") as output:
            self._process = subprocess.Popen(
                [sys.executable, LAUNCHER, *self._arguments],
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        eventually(lambda: "Kafka is at" in log.read_text() or self._process.poll(), 280)
        assert self._process.poll() is None, log.read_text()
        self.admin = AdminClient(self._config)
        self.admin.list_topics(timeout=60)

    def stop(self):
        self._process.terminate()
        return self._process.wait(60)

    def kill(self):
        """As in a crash: the launcher and its JVM, with no time to shut down."""
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        eventually(lambda: not self.is_listening())

    def is_listening(self, port=None):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port or self.port)) == 0

    def url(self, *topics):
        return f"kafka://{self.server}/{','.join(topics)}"

    def name(self):
        return f"t{next(self._numbers)}"

    def topics(self):
        return self.admin.list_topics(timeout=30).topics

    def create(self, partitions=1, *, name=None, config=None, replicas=None):
        """`replicas` lists the nodes of each partition, its leader first."""
        name, placed = name or self.name(), {"replica_assignment": replicas} if replicas else {}
        topic = NewTopic(name, partitions, config=config or {}, **placed)
        self.admin.create_topics([topic])[name].result()
        eventually(lambda: self._partitions(name) == partitions)
        return name

    def grow(self, topic, partitions):
        self.admin.create_partitions([NewPartitions(topic, partitions)])[topic].result()
        eventually(lambda: self._partitions(topic) == partitions)

    def delete(self, topic):
        self.admin.delete_topics([topic])[topic].result()
        eventually(lambda: topic not in self.topics())

    def expire(self, topic, partition, before):
        """Drop the offsets before `before`, as retention does."""
        (future,) = self.admin.delete_records([TopicPartition(topic, partition, before)]).values()
        future.result()

    def committed(self, group):
        futures = self.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])
        with suppress(KafkaException):
            offsets = futures[group].result().topic_partitions
            return {f"{p.topic}/{p.partition}": p.offset for p in offsets}
        return {}

    def members(self, group):
        """The partitions of each client id, once the group is stable."""
        with suppress(KafkaException):
            found = self.admin.describe_consumer_groups([group])[group].result()
            if found.state.name == "STABLE":
                return {m.client_id: m.assignment.topic_partitions for m in found.members}
        return {}

    def producer(self, **settings):
        dotted = {key.replace("_", "."): value for key, value in settings.items()}
        return Producer(self._config | {"enable.idempotence": True} | dotted)

    def send(self, topic, messages, *, partition=0, producer=None, **fields):
        """Each message is bytes, None for a tombstone, or something to write as JSON."""
        producer = self.producer() if producer is None else producer
        producer.list_topics(topic, timeout=30)
        failures = []
        for message in messages:
            value = message if isinstance(message, bytes | None) else json.dumps(message).encode()
            producer.produce(
                topic,
                value,
                partition=partition,
                on_delivery=lambda error, _: failures.append(error),
                **fields,
            )
        assert producer.flush(120) == 0
        assert not any(failures)

    def read(self, topic):
        """Every committed message, by partition and then by offset."""
        settings = {"group.id": "tests", "enable.partition.eof": True, "fetch.wait.max.ms": 20}
        consumer = Consumer(self._config | settings)
        unfinished = set(range(self._partitions(topic)))
        consumer.assign([TopicPartition(topic, number, 0) for number in unfinished])
        messages = []
        while unfinished:
            message = consumer.poll(30)
            if message.error() is None:
                messages.append(message)
            else:
                unfinished.discard(message.partition())
        consumer.close()
        return sorted(messages, key=lambda message: (message.partition(), message.offset()))

    def _partitions(self, topic):
        found = self.topics().get(topic)
        return sum(p.leader >= 0 for p in found.partitions.values()) if found else 0

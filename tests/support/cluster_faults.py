"""What goes wrong on three brokers, with a compacted topic that is written in transactions."""

import itertools
import json
import time
from contextlib import suppress

from confluent_kafka import KafkaException
from kafka import TopicPartition
from kafka.errors import KafkaError
from kafka.protocol.consumer import OffsetSpec

from tests.support.broker import eventually
from tests.support.faults import Feeder, Fleet

LEADER_FAULTS = ["kill_leader", "freeze_leader", "cut_leader"]
COMPACTED = {
    "cleanup.policy": "compact",
    "segment.ms": "2000",
    "delete.retention.ms": "1000",
    "min.cleanable.dirty.ratio": "0",
}


class TransactionalFeeder(Feeder):
    """Each slice is first sent and aborted, and then sent and committed.

    Rows have keys of their own, so compaction removes only the aborted ones, the tombstones
    between them, and the markers.
    """

    def __init__(self, cluster, partitions, columns):
        super().__init__(cluster, partitions, columns, config=COMPACTED)
        self._keys = itertools.count()

    def _send(self, parts):
        eventually(lambda: self._transact(parts, commit=False), 180)
        eventually(lambda: self._transact(parts, commit=True), 180)

    def _transact(self, parts, *, commit):
        producer = self._broker.producer(transactional_id=self.topic, request_timeout_ms=3000)
        try:
            producer.init_transactions(60)
            producer.list_topics(self.topic, 30)
            producer.begin_transaction()
            for number, messages in enumerate(parts):
                for message in messages:
                    value = message if isinstance(message, bytes) else json.dumps(message)
                    producer.produce(self.topic, value, str(next(self._keys)), number)
                producer.produce(self.topic, None, "tombstone", number)
            producer.flush(60)
            (producer.commit_transaction if commit else producer.abort_transaction)()
        except KafkaException as error:
            # Only such an error says for certain that nothing was committed.
            if not error.args[0].txn_requires_abort():
                raise
            return False
        return True

    def send_up_to(self, fraction):
        super().send_up_to(fraction)
        if fraction == 1:
            self.ends = eventually(self._final_ends)

    def _final_ends(self):
        """None until the last markers are written, which is after the commit has returned."""
        asked = {TopicPartition(self.topic, n): OffsetSpec.LATEST for n in range(len(self.ends))}
        with suppress(KafkaError), self._broker.python_admin() as admin:
            stable, ends = (
                {f"{p.topic}/{p.partition}": at.offset for p, at in found.items()}
                for level in ("read_committed", "read_uncommitted")
                for found in [admin.list_partition_offsets(asked, level)]
            )
            return ends if stable == ends else None
        return None


class ClusterFleet(Fleet):
    def kill_leader(self, feed):
        self._strike_leader(self._broker.kill, feed)

    def freeze_leader(self, feed):
        self._strike_leader(self._broker.freeze, feed)

    def cut_leader(self, feed):
        self._strike_leader(self._broker.cut, feed)

    def _strike_leader(self, strike, feed):
        """While the node is out, rows arrive and a worker restarts from the store."""
        cluster, topic = self._broker, self._group
        victim = self._victim(feed)
        node = self._random.choice(
            list(eventually(lambda: cluster.partitions(topic)).values())
        ).leader
        strike(node)
        cluster.await_state(topic, lambda partition: partition.leader not in (-1, node))
        feed()
        time.sleep(self._random.uniform(1, 3))
        self.workers.pop(victim).kill()
        self.launch()
        time.sleep(self._random.uniform(2, 4))
        cluster.heal()
        cluster.await_state(topic, lambda partition: len(partition.isrs) == 3)
        cluster.elect(topic)
        self.settle()

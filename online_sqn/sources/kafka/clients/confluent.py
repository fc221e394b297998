"""The client interface on confluent-kafka."""

from __future__ import annotations

import struct
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from typing import Any

import confluent_kafka.admin
from confluent_kafka import (
    OFFSET_END,
    Consumer,
    ConsumerGroupTopicPartitions,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicCollection,
    TopicPartition,
)

from online_sqn import limits
from online_sqn.sources.kafka.address import KafkaAddress, Partition
from online_sqn.sources.kafka.clients import base
from online_sqn.sources.kafka.clients.confluent_connect import CONSUMER, ConfluentConnector
from online_sqn.sources.kafka.clients.confluent_reader import ConfluentReader
from online_sqn.sources.kafka.options import KafkaOptions
from online_sqn.sources.kafka.records import Headers
from online_sqn.store.cursor import Cursor

_ADMIN: Any = confluent_kafka.admin
"""Its types are only partly declared."""


class ConfluentClient:
    def __init__(self, address: KafkaAddress, options: KafkaOptions) -> None:
        self._connector = ConfluentConnector(address, options)
        self._options = options

    def admin(self, timeout: float) -> base.Admin:
        return _ConfluentAdmin(self._connector, timeout)

    def reader(
        self, positions: Mapping[Partition, int], group: str | None, fetch_bytes: int
    ) -> base.Reader:
        return ConfluentReader(self._connector, positions, group, fetch_bytes)

    def member(self, group: str, topic: str, on_share: base.OnShare) -> base.Member:
        return _ConfluentMember(self._connector, self._options, group, topic, on_share)

    def writer(self, topic: str) -> base.Writer:
        return _ConfluentWriter(self._connector, topic)


class _ConfluentAdmin:
    def __init__(self, connector: ConfluentConnector, timeout: float) -> None:
        self._connector = connector
        self._timeout = timeout
        self._cause: KafkaError | None = None
        self._admin: Any = connector.open(_ADMIN.AdminClient, {}, {"error_cb": self._on_error})

    def _on_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._cause = error

    def _result(self, future: Future[Any], tolerated: int | None = None) -> Any:
        try:
            return future.result(self._timeout + 1)
        except TimeoutError:
            error = KafkaError(KafkaError._TIMED_OUT)
        except KafkaException as failure:
            error = failure.args[0]
        if error.code() == tolerated:
            return None
        # A request only times out. Why is told to the error callback.
        self._admin.poll(0)
        if error.code() == KafkaError._TIMED_OUT and self._cause is not None:
            error = self._cause
        raise self._connector.translate(error)

    def describe(self, topics: Collection[str]) -> dict[str, base.Topic]:
        found = {}
        asked = TopicCollection(list(topics))
        for name, future in self._admin.describe_topics(
            asked, request_timeout=self._timeout
        ).items():
            if topic := self._result(future, KafkaError.UNKNOWN_TOPIC_OR_PART):
                bits = topic.topic_id
                raw = struct.pack(
                    ">qq", bits.get_most_significant_bits(), bits.get_least_significant_bits()
                )
                leaderless = (p.id for p in topic.partitions if not p.leader or p.leader.id < 0)
                found[name] = base.Topic(
                    base.topic_id(raw), len(topic.partitions), frozenset(leaderless)
                )
        return found

    def offsets(
        self, partitions: Collection[Partition], milliseconds: int, *, committed: bool
    ) -> dict[Partition, base.Offset]:
        spec = _ADMIN.OffsetSpec
        ends = {base.EARLIEST: spec.earliest(), base.LATEST: spec.latest()}
        asked = ends[milliseconds] if milliseconds < 0 else spec.for_timestamp(milliseconds)
        futures = self._admin.list_offsets(
            {TopicPartition(*p): asked for p in partitions},
            isolation_level=IsolationLevel["READ_COMMITTED" if committed else "READ_UNCOMMITTED"],
            request_timeout=self._timeout,
        )
        return {_partition(p): _offset(self._result(future)) for p, future in futures.items()}

    def committed(
        self, group: str, partitions: Collection[Partition]
    ) -> dict[Partition, base.Offset]:
        asked = ConsumerGroupTopicPartitions(group, [TopicPartition(*p) for p in partitions])
        futures = self._admin.list_consumer_group_offsets([asked], request_timeout=self._timeout)
        offsets = self._result(futures[group]).topic_partitions
        if failures := [p.error for p in offsets if p.error is not None]:
            raise self._connector.translate(failures[0])
        return {_partition(p): _offset(p) for p in offsets if p.offset >= 0}

    def create(self, topic: str, partitions: int) -> None:
        futures = self._admin.create_topics([_ADMIN.NewTopic(topic, partitions)])
        self._result(futures[topic], KafkaError.TOPIC_ALREADY_EXISTS)

    def grow(self, topic: str, partitions: int) -> None:
        futures = self._admin.create_partitions([_ADMIN.NewPartitions(topic, partitions)])
        self._result(futures[topic], KafkaError.INVALID_PARTITIONS)

    def close(self) -> None:
        self._admin = None  # It has no `close`, and its error callback ties it into a cycle.


def _offset(found: Any) -> base.Offset:
    return base.Offset(found.offset, -1 if found.leader_epoch is None else found.leader_epoch)


def _partition(partition: Any) -> Partition:
    return Partition(partition.topic, partition.partition)


class _ConfluentMember:
    def __init__(
        self,
        connector: ConfluentConnector,
        options: KafkaOptions,
        group: str,
        topic: str,
        on_share: base.OnShare,
    ) -> None:
        self._connector = connector
        self._on_share = on_share
        self._share: frozenset[Partition] = frozenset()
        self._closing = False
        strategy = options.settings.get("partition.assignment.strategy", "cooperative-sticky")
        self._cooperative = strategy == "cooperative-sticky"
        defaults: dict[str, Any] = {"topic.metadata.refresh.interval.ms": base.METADATA_AGE_MS}
        if options.settings.get("group.protocol") != "consumer":  # There the broker decides these.
            defaults |= base.group_timing(options) | {"partition.assignment.strategy": strategy}
        fixed = {"group.id": group, "message.max.bytes": None}
        self._consumer = connector.open(Consumer, defaults, CONSUMER | fixed)
        with connector.translating():
            self._consumer.subscribe([topic], self._assigned, self._revoked, self._lost)

    def _assigned(self, consumer: Any, partitions: list[Any]) -> None:
        for partition in partitions:
            partition.offset = OFFSET_END  # Any position will do, but it must have one.
        (consumer.incremental_assign if self._cooperative else consumer.assign)(partitions)
        consumer.pause(partitions)
        self._share |= frozenset(map(_partition, partitions))
        self._on_share(self._share)

    def _revoked(self, consumer: Any, partitions: list[Any]) -> None:
        self._lost(consumer, partitions)
        if self._cooperative and not self._closing:
            self._on_share(self._share)

    def _lost(self, consumer: Any, partitions: list[Any]) -> None:
        self._share -= frozenset(map(_partition, partitions))

    def poll(self, seconds: float) -> None:
        with self._connector.translating():
            event = self._consumer.poll(seconds)
        if event is not None and (error := event.error()) is not None:
            failure = self._connector.translate(error)
            if not isinstance(failure, base.UnavailableError):  # librdkafka retries those.
                raise failure

    def commit(self, cursors: Mapping[Partition, Cursor], *, wait: bool) -> None:
        # Closing waits for commits under way, and unlike a waiting commit it has a time limit.
        commits = [
            TopicPartition(*p, at.offset, leader_epoch=at.leader_epoch) for p, at in cursors.items()
        ]
        with self._connector.translating():
            self._consumer.commit(offsets=commits, asynchronous=True)

    def close(self) -> None:
        self._closing = True
        with self._connector.translating():
            self._consumer.close()


class _ConfluentWriter:
    def __init__(self, connector: ConfluentConnector, topic: str) -> None:
        self._connector = connector
        self._topic = topic
        self._failure: KafkaError | None = None
        defaults = {
            "batch.size": 256 * 2**10,
            "delivery.timeout.ms": 120_000,
            "linger.ms": 10,
            "message.max.bytes": limits.MESSAGE_BYTES,
            "partitioner": "murmur2_random",  # As Java and kafka-python place keys.
        }
        fixed = {
            "enable.idempotence": True,
            "delivery.report.only.error": True,
            "on_delivery": self._on_delivery,
        }
        self._producer = connector.open(Producer, defaults, fixed)

    def send(
        self, value: bytes, key: bytes | None, headers: Headers, partition: int | None
    ) -> None:
        number = -1 if partition is None else partition
        try:
            self._producer.produce(self._topic, value, key, number, headers=list(headers))
        except BufferError:
            self.flush()
            self.send(value, key, headers, partition)
        except KafkaException as error:
            self._on_delivery(error.args[0], None)
            self.flush()

    def flush(self) -> None:
        with self._connector.translating():
            while self._producer.flush(0.5):  # In steps, so that signals are heard.
                pass
        if self._failure is not None:
            raise self._connector.translate(self._failure)

    def close(self) -> None:
        self._producer.purge()
        self._producer.flush(0)
        del self._producer

    def _on_delivery(self, error: KafkaError | None, message: object) -> None:
        if self._failure is None:
            self._failure = error

"""Fetching assigned partitions with confluent-kafka."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress, count, groupby, repeat
from operator import is_not, itemgetter
from typing import Any

from confluent_kafka import (
    Consumer,
    KafkaError,
    Message,
    TopicPartition,
)

from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.clients import base
from online_sqn.sources.kafka.clients.confluent_connect import CONSUMER, ConfluentConnector
from online_sqn.sources.kafka.records import Records

_STEP_MESSAGES = 1_000
"""So many stay in the cache while each of their fields is read in turn."""


class ConfluentReader:
    def __init__(
        self,
        connector: ConfluentConnector,
        positions: Mapping[Partition, int],
        group: str | None,
        fetch_bytes: int,
    ) -> None:
        self._connector = connector
        self._failure: Exception | None = None
        defaults = {
            "check.crcs": True,
            "fetch.max.bytes": base.FETCH_BYTES,
            "fetch.queue.backoff.ms": 10,
            "fetch.wait.max.ms": base.FETCH_WAIT_MS,
            "max.partition.fetch.bytes": fetch_bytes,
            "topic.metadata.refresh.interval.ms": base.METADATA_AGE_MS,
            "queued.max.messages.kbytes": 4 * fetch_bytes // 2**10,
        }
        # librdkafka insists on a group, though this consumer never joins it.
        fixed = {
            "group.id": group or "online-sqn",
            "group.instance.id": None,
            "enable.partition.eof": True,
            "message.max.bytes": None,
        }
        self._consumer = connector.open(Consumer, defaults, CONSUMER | fixed)
        with connector.translating():
            self._consumer.assign([TopicPartition(*p, at) for p, at in positions.items()])

    def fetch(self, seconds: float) -> list[base.Fetched]:
        if self._failure:
            raise self._failure
        fetched: list[base.Fetched] = []
        for step in range(base.FETCH_MESSAGES // _STEP_MESSAGES):
            with self._connector.translating():
                messages = self._consumer.consume(_STEP_MESSAGES, 0 if step else seconds)
            fetched += self._by_partition(messages)
            if self._failure or len(messages) < _STEP_MESSAGES:
                break
        return fetched

    def _by_partition(self, messages: list[Any]) -> list[base.Fetched]:
        events = compress(count(), map(is_not, map(Message.error, messages), repeat(None)))
        fetched, start = [], 0
        for at in events:
            fetched += _runs(messages[start:at])
            event, start = messages[at], at + 1
            if (code := event.error().code()) == KafkaError._PARTITION_EOF:
                partition = Partition(event.topic(), event.partition())
                fetched.append(base.Fetched(partition, Records(), event.offset()))
            elif code != KafkaError.GROUP_AUTHORIZATION_FAILED:
                # librdkafka goes on past a batch that it cannot read, so the rest is dropped.
                self._failure = self._connector.translate(event.error())
                return fetched
        return fetched + _runs(messages[start:])

    def seek(self, partition: Partition, offset: int) -> None:
        with self._connector.translating():
            self._consumer.seek(TopicPartition(*partition, offset))

    def pause(self, partition: Partition) -> None:
        with self._connector.translating():
            self._consumer.pause([TopicPartition(*partition)])

    def close(self) -> None:
        with self._connector.translating():
            self._consumer.close()


def _runs(messages: list[Any]) -> list[base.Fetched]:
    return [
        fetched
        for _, of_topic in groupby(messages, Message.topic)
        for _, run in groupby(of_topic, Message.partition)
        for fetched in _by_epoch(list(run))
    ]


def _by_epoch(messages: list[Any]) -> list[base.Fetched]:
    if messages[0].leader_epoch() == messages[-1].leader_epoch():
        return [_fetched(messages)]
    return [_fetched(list(run)) for _, run in groupby(messages, Message.leader_epoch)]


def _fetched(messages: list[Any]) -> base.Fetched:
    def column(field: Any) -> list[Any]:
        return list(map(field, messages))

    first, stop = messages[0], messages[-1].offset() + 1
    offsets = range(first.offset(), stop)
    records = Records(
        list(offsets) if len(offsets) == len(messages) else column(Message.offset),
        column(Message.value),
        column(Message.key),
        column(Message.headers),
        list(map(itemgetter(1), map(Message.timestamp, messages))),
    )
    epoch = -1 if first.leader_epoch() is None else first.leader_epoch()
    return base.Fetched(Partition(first.topic(), first.partition()), records, stop, epoch)

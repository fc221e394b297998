"""The client interface on kafka-python."""

from __future__ import annotations

import time
import uuid
from collections import deque
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, cast

from kafka import ConsumerRebalanceListener, KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.coordinator.assignors.cooperative_sticky import CooperativeStickyAssignor
from kafka.coordinator.assignors.range import RangePartitionAssignor
from kafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from kafka.structs import OffsetAndMetadata, TopicPartition

from online_sqn import limits
from online_sqn.sources.kafka.address import KafkaAddress, Partition
from online_sqn.sources.kafka.clients import base
from online_sqn.sources.kafka.clients.python_connect import PythonConnector
from online_sqn.sources.kafka.options import KafkaOptions
from online_sqn.sources.kafka.records import Headers, Records
from online_sqn.store.cursor import Cursor

_CONNECT_SECONDS = 5.0
_CLOSE_MS = 2_000
_POSITIONS_EVERY = 0.2
_ASSIGNORS = {
    "cooperative-sticky": CooperativeStickyAssignor,
    "range": RangePartitionAssignor,
    "roundrobin": RoundRobinPartitionAssignor,
}
_CONSUMER = {
    "enable_auto_commit": False,
    "auto_offset_reset": "none",
    "isolation_level": "read_committed",
}


class PythonClient:
    def __init__(self, address: KafkaAddress, options: KafkaOptions) -> None:
        self._connector = PythonConnector(address, options)
        self._options = options

    def admin(self, timeout: float) -> base.Admin:
        return _PythonAdmin(self._connector, timeout)

    def reader(
        self, positions: Mapping[Partition, int], group: str | None, fetch_bytes: int
    ) -> base.Reader:
        return _PythonReader(self._connector, positions, fetch_bytes)

    def member(self, group: str, topic: str, on_share: base.OnShare) -> base.Member:
        return _PythonMember(self._connector, self._options, group, topic, on_share)

    def writer(self, topic: str) -> base.Writer:
        return _PythonWriter(self._connector, topic)


class _PythonAdmin:
    def __init__(self, connector: PythonConnector, timeout: float) -> None:
        self._translating = connector.translating
        wait = int(1000 * max(timeout, _CONNECT_SECONDS))
        self._admin = connector.open(KafkaAdminClient, timeout, {}, request_timeout_ms=wait)

    def describe(self, topics: Collection[str]) -> dict[str, base.Topic]:
        found = {}
        with self._translating():
            for topic in self._admin.describe_topics(list(topics)):
                error = errors.for_code(topic["error_code"])
                if error is errors.NoError:
                    identity, partitions = topic.get("topic_id"), topic["partitions"]
                    found[topic["name"]] = base.Topic(
                        base.topic_id(uuid.UUID(str(identity)).bytes) if identity else "",
                        len(partitions),
                        frozenset(p["partition_index"] for p in partitions if p["leader_id"] < 0),
                    )
                elif error is not errors.UnknownTopicOrPartitionError:
                    raise error(topic["name"])
        return found

    def offsets(
        self, partitions: Collection[Partition], milliseconds: int, *, committed: bool
    ) -> dict[Partition, base.Offset]:
        asked = {TopicPartition(*p): milliseconds for p in partitions}
        isolation = "read_committed" if committed else "read_uncommitted"
        with self._translating():
            found = self._admin.list_partition_offsets(asked, isolation)
            return {p: _offset(found[p]) for p in partitions}

    def committed(
        self, group: str, partitions: Collection[Partition]
    ) -> dict[Partition, base.Offset]:
        with self._translating():
            offsets = self._admin.list_group_offsets({group: list(partitions)})[group]
        return {Partition(*p): _offset(at) for p, at in offsets.items() if at.offset >= 0}

    def create(self, topic: str, partitions: int) -> None:
        with self._translating(), suppress(errors.TopicAlreadyExistsError):
            self._admin.create_topics({topic: {"num_partitions": partitions}})

    def grow(self, topic: str, partitions: int) -> None:
        with self._translating(), suppress(errors.InvalidPartitionsError):
            self._admin.create_partitions({topic: partitions})

    def close(self) -> None:
        with self._translating():
            self._admin.close()


def _offset(found: Any) -> base.Offset:
    return base.Offset(found.offset, -1 if found.leader_epoch is None else found.leader_epoch)


class _PythonReader:
    def __init__(
        self, connector: PythonConnector, positions: Mapping[Partition, int], fetch_bytes: int
    ) -> None:
        self._translating = connector.translating
        defaults = {
            "fetch_max_bytes": base.FETCH_BYTES,
            "fetch_max_wait_ms": base.FETCH_WAIT_MS,
            "max_partition_fetch_bytes": fetch_bytes,
            "metadata_max_age_ms": base.METADATA_AGE_MS,
            "max_poll_records": base.FETCH_MESSAGES,
            "retry_backoff_ms": 20,
        }
        self._consumer = connector.open(
            KafkaConsumer, _CONNECT_SECONDS, defaults, group_instance_id=None, **_CONSUMER
        )
        self._positions = {TopicPartition(*p): offset for p, offset in positions.items()}
        self._positions_due = 0.0
        self._packed: deque[tuple[TopicPartition, Any]] = deque()
        with self._translating():
            self._consumer.assign(list(self._positions))
            for partition, offset in self._positions.items():
                self._consumer.seek(partition, offset)

    def fetch(self, seconds: float) -> list[base.Fetched]:
        with self._translating():
            if not self._packed:
                for partition, messages in self._consumer.poll(1000 * seconds).items():
                    self._packed += ((partition, message) for message in messages)
            fetched = self._unpack()
            if not self._packed and time.monotonic() >= self._positions_due:
                self._positions_due = time.monotonic() + _POSITIONS_EVERY
                fetched += self._silent_moves()
            return fetched

    def _unpack(self) -> list[base.Fetched]:
        fetched: list[base.Fetched] = []
        size = count = 0
        while self._packed and size < base.FETCH_BYTES and count < base.FETCH_MESSAGES:
            partition, message = self._packed[0]
            try:
                records = _records(message)
            except Exception:
                if fetched:  # The next call raises it, at its own offset.
                    break
                raise
            self._packed.popleft()
            size, count = size + records.size(), count + len(records)
            epoch = -1 if message.leader_epoch is None else message.leader_epoch
            if fetched and (fetched[-1].partition, fetched[-1].leader_epoch) == (partition, epoch):
                earlier = fetched.pop().records
                earlier.extend(records)
                records = earlier
            self._positions[partition] = message.offset + 1
            fetched.append(base.Fetched(Partition(*partition), records, message.offset + 1, epoch))
        return fetched

    def _silent_moves(self) -> list[base.Fetched]:
        """Positions that have passed transaction markers, aborted records or compacted ones."""
        moves = []
        for partition, known in self._positions.items():
            if known < (self._consumer.highwater(partition) or 0):
                position = self._consumer.position(partition, timeout_ms=0)
                if position is not None and position > known:
                    self._positions[partition] = position
                    moves.append(base.Fetched(Partition(*partition), Records(), position))
        return moves

    def seek(self, partition: Partition, offset: int) -> None:
        self._packed = deque(packed for packed in self._packed if packed[0] != partition)
        self._positions[TopicPartition(*partition)] = offset
        self._consumer.seek(TopicPartition(*partition), offset)

    def pause(self, partition: Partition) -> None:
        self._consumer.pause(TopicPartition(*partition))

    def close(self) -> None:
        with self._translating():
            self._consumer.close(autocommit=False, timeout_ms=_CLOSE_MS)


def _records(message: Any) -> Records:
    """A patched consumer's message is a whole batch."""
    if not isinstance(message.value, bytes | None):
        return cast(Records, message.value.records())
    headers = [(name, value or b"") for name, value in message.headers] or None
    stamp = -1 if message.timestamp is None else message.timestamp
    return Records([message.offset], [message.value], [message.key], [headers], [stamp])


class _PythonMember(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self,
        connector: PythonConnector,
        options: KafkaOptions,
        group: str,
        topic: str,
        on_share: base.OnShare,
    ) -> None:
        self._translating = connector.translating
        self._on_share = on_share
        strategy = options.settings.get("partition.assignment.strategy", "cooperative-sticky")
        self._assignor = _ASSIGNORS[strategy]()
        # The listener is not called when a cooperative rebalance changes nothing; this hook is.
        self._remember = self._assignor.on_assignment
        self._assignor.on_assignment = self._on_assignment
        defaults = {name.replace(".", "_"): ms for name, ms in base.group_timing(options).items()}
        self._consumer = connector.open(
            KafkaConsumer,
            _CONNECT_SECONDS,
            defaults | {"metadata_max_age_ms": base.METADATA_AGE_MS, "retry_backoff_ms": 50},
            group_id=group,
            partition_assignment_strategy=[self._assignor],
            **_CONSUMER,
        )
        with self._translating():
            self._consumer.subscribe([topic], listener=self)
        # A leader that joins before its metadata has come shares out nothing, and must try again.
        time.sleep(0.1)

    def _on_assignment(self, assignment: Any, generation: int) -> None:
        self._remember(assignment, generation)
        share = self._consumer.assignment()
        self._consumer.pause(*share)
        for partition in share:
            self._consumer.seek(partition, 0)  # Any position will do, but it must have one.
        self._on_share(frozenset(Partition(*p) for p in share))

    def on_partitions_lost(self, lost: Any) -> None:
        # Else it rejoins as their owner, and the assignor may leave them with nobody.
        self._assignor.member_assignment = None

    def on_partitions_assigned(self, assigned: Any) -> None: ...

    def on_partitions_revoked(self, revoked: Any) -> None: ...

    def poll(self, seconds: float) -> None:
        with self._translating():
            self._consumer.poll(1000 * seconds)

    def commit(self, cursors: Mapping[Partition, Cursor], *, wait: bool) -> None:
        commits = {
            TopicPartition(*p): OffsetAndMetadata(at.offset, "", at.leader_epoch)
            for p, at in cursors.items()
        }
        with self._translating():
            if wait:
                self._consumer.commit(commits, timeout_ms=_CLOSE_MS)
            else:
                self._consumer.commit_async(commits)

    def close(self) -> None:
        with self._translating():
            self._consumer.close(autocommit=False, timeout_ms=_CLOSE_MS)


class _PythonWriter:
    def __init__(self, connector: PythonConnector, topic: str) -> None:
        self._connector = connector
        self._topic = topic
        self._failure: BaseException | None = None
        defaults = {
            "batch_size": 256 * 2**10,
            "linger_ms": 10,
            "max_request_size": limits.MESSAGE_BYTES,
        }
        self._producer = connector.open(
            KafkaProducer, _CONNECT_SECONDS, defaults, acks="all", enable_idempotence=True
        )

    def send(
        self, value: bytes, key: bytes | None, headers: Headers, partition: int | None
    ) -> None:
        try:
            sent = self._producer.send(self._topic, value, key, list(headers), partition)
            sent.add_errback(self._fail)
        except Exception as error:
            self._fail(error)
        self._check()

    def flush(self) -> None:
        with self._connector.translating():
            self._producer.flush()
        self._check()

    def close(self) -> None:
        with suppress(errors.KafkaTimeoutError):
            self._producer.close(timeout=_CLOSE_MS / 1000)

    def _fail(self, error: BaseException) -> None:
        self._failure = self._failure or error

    def _check(self) -> None:
        if self._failure:
            raise self._connector.translate(self._failure)

"""A stand-in for the learning loop, which keeps row ids in place of sums."""

import threading
import time

from online_sqn.formats.options import ReadOptions
from online_sqn.sources.kafka import KafkaAddress, KafkaOptions, KafkaSource
from tests.support.broker import QUICK_REBALANCE


def rows(start, stop):
    return [{"id": number} for number in range(start, stop)]


def ids(batch):
    return [int(batch.row(row)["id"]) for row in batch.valid_rows()]


def is_past(cursor, other):
    return not other or (cursor.generation, cursor.offset) > (other.generation, other.offset)


class Reading:
    """Polls one source. `store` maps a partition to its cursor and ids, and may be shared."""

    def __init__(self, url, client, *, store=None, settings=None, read=None, **options):
        self.store = {} if store is None else store
        self.held = {}
        self.chunks = []
        self.calls = []
        self.release_seconds = 0
        self._thread = threading.current_thread()
        self.source = KafkaSource(
            KafkaAddress.parse(url),
            KafkaOptions(client, QUICK_REBALANCE | (settings or {})),
            read or ReadOptions(),
            **{"group": None, "batch_size": 1000, "until_end": False} | options,
        )

    def published(self):
        return {name: cursor for name, (cursor, _) in self.store.items()}

    def claim(self, partitions):
        assert threading.current_thread() is self._thread
        assert not self.held.keys() & set(partitions)
        self.calls.append(("claim", sorted(partitions)))
        self.held |= {name: self.store.get(name, (None, [])) for name in partitions}
        return {name: self.store[name][0] for name in partitions if name in self.store}

    def release(self, partitions):
        assert threading.current_thread() is self._thread
        self.calls.append(("release", sorted(partitions)))
        time.sleep(self.release_seconds)
        self.checkpoint()
        for name in partitions:
            del self.held[name]

    def checkpoint(self):
        for name, (cursor, learned) in self.held.items():
            if cursor and is_past(cursor, self.published().get(name)):
                self.store[name] = cursor, learned
        self.source.acknowledge(self.published())

    def poll(self):
        chunks = self.source.poll(self)
        assert len({chunk.partition for chunk in chunks}) == len(chunks)
        for chunk in chunks:
            cursor, learned = self.held[chunk.partition]
            assert is_past(chunk.cursor, cursor)
            assert all(chunk.batch.positions < chunk.cursor.offset)
            self.held[chunk.partition] = chunk.cursor, learned + ids(chunk.batch)
        self.chunks += chunks

    def ids(self):
        """The ids in this worker's shards, and in the store's for the other partitions."""
        return sorted(id for _, learned in (self.store | self.held).values() for id in learned)

    def until(self, check, *others, seconds=60):
        deadline = time.monotonic() + seconds
        while not check():
            assert time.monotonic() < deadline, f"still waiting after {seconds} s: {self.calls}"
            for reading in (self, *others):
                reading.poll()

    def to_end(self):
        self.until(lambda: self.source.finished(self))
        self.checkpoint()
        return self.ids()

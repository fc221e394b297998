"""Real `learn` processes on a real broker, and the things that go wrong with them."""

import itertools
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from online_sqn.pipeline.commands.describe import describe
from online_sqn.store.store import Store
from tests.support import needs
from tests.support.broker import QUICK_EVICTION, QUICK_REBALANCE, eventually

ONLINE_SQN = [sys.executable, "-m", "online_sqn"]


def online_sqn(*arguments, status=0):
    done = subprocess.run(
        [*ONLINE_SQN, *map(str, arguments)], capture_output=True, text=True, cwd=needs.ROOT
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


@contextmanager
def running(*arguments):
    """A command in the background. Its log must be short enough for a pipe to hold."""
    command = [*ONLINE_SQN, *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, cwd=needs.ROOT) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_while_running(process, check):
    def done():
        assert process.poll() is None, process.stderr.read()
        return check()

    return eventually(done)


def stored_rows(store):
    snapshot = Store(store).newest() if Path(store).exists() else None
    return snapshot.rows if snapshot else 0


def kafka_flags(client, settings=None):
    pairs = (QUICK_REBALANCE | (settings or {})).items()
    return [f"--kafka-client={client}", *(f"--kafka-option={key}={value}" for key, value in pairs)]


def arrow_message(columns):
    sink, table = pa.BufferOutputStream(), pa.table(columns)
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


class Feeder:
    """Sends a table to a topic a slice at a time, as Arrow batches and single JSON rows."""

    def __init__(self, broker, partitions, columns, *, json_share=0.1, config=None):
        self.topic = broker.create(partitions, config=config)
        self.ends = {f"{self.topic}/{number}": 0 for number in range(partitions)}
        self.sent = 0
        self._rows_by_offset = {partition: [] for partition in self.ends}
        self._broker = broker
        self._columns = columns
        self._rows = len(next(iter(columns.values())))
        self._json_share = json_share
        self._producer = broker.producer()

    def send_up_to(self, fraction):
        stop = round(fraction * self._rows)
        parts = np.array_split(np.arange(self.sent, stop), len(self.ends))
        self._send([self._messages(part) for part in parts])
        for by_offset, part in zip(self._rows_by_offset.values(), parts, strict=True):
            singles, batches = self._split(part)
            by_offset += [*singles[:, None], *batches]
        self.sent = stop

    def rows_before(self, partition, offset):
        """The numbers in the table of the rows before that offset, if each message took one."""
        return np.concatenate([np.empty(0, int), *self._rows_by_offset[partition][:offset]])

    def _split(self, rows):
        singles, rest = np.split(rows, [int(len(rows) * self._json_share)])
        return singles, [rest[at : at + 250] for at in range(0, len(rest), 250)]

    def _messages(self, rows):
        singles, batches = self._split(rows)
        return [{k: v[row].item() for k, v in self._columns.items()} for row in singles] + [
            arrow_message({k: v[batch] for k, v in self._columns.items()}) for batch in batches
        ]

    def _send(self, parts):
        for number, messages in enumerate(parts):
            self._broker.send(self.topic, messages, partition=number, producer=self._producer)
            self.ends[f"{self.topic}/{number}"] += len(messages)


class Fleet:
    """Workers that share a group and a store. Each fault returns once the group has settled."""

    def __init__(self, broker, topic, client, arguments, logs, *, seed=0, command=ONLINE_SQN):
        self.workers = {}
        self._broker = broker
        self._group = topic
        self._client = client
        self._command = [*command, "learn", broker.url(topic), f"--group={topic}", *arguments]
        self._logs = logs
        self._random = random.Random(seed)
        self._names = (f"{topic}-worker{number}" for number in itertools.count())
        self._everyone = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self._everyone:
            worker.kill()
            worker.wait()

    def start(self, count=1):
        self.launch(count)
        self.settle()

    def launch(self, count=1):
        for name in itertools.islice(self._names, count):
            flags = kafka_flags(self._client, QUICK_EVICTION | {"client.id": name})
            with (self._logs / f"{name}.log").open("w") as log:
                self.workers[name] = subprocess.Popen(
                    [*map(str, self._command), *flags],
                    stdout=log,
                    stderr=log,
                    cwd=needs.ROOT,
                    env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                )
            self._everyone.append(self.workers[name])

    def wait_for(self, check):
        def done():
            for name, worker in self.workers.items():
                assert worker.poll() is None, self._log(name)
            return check()

        eventually(done, 300)

    def settle(self):
        def settled():
            members = self._broker.members(self._group)
            return members.keys() == self.workers.keys() and all(members.values())

        self.wait_for(settled)

    def kill(self, feed):
        """SIGKILL, and a new worker in its place."""
        worker = self.workers.pop(self._victim(feed))
        worker.kill()
        worker.wait()
        self.start()

    def freeze(self, feed):
        """SIGSTOP until it is evicted and the store has moved on, then SIGCONT."""
        name = self._victim(feed)
        worker = self.workers.pop(name)
        worker.send_signal(signal.SIGSTOP)
        self.settle()
        before = self._broker.committed(self._group)
        feed()
        self.wait_for(lambda: self._broker.committed(self._group) != before)
        worker.send_signal(signal.SIGCONT)
        self.workers[name] = worker
        self.settle()

    def leave(self, feed):
        self.stop([self._victim(feed)])
        self.settle()

    def join(self, feed):
        feed()
        self.start()

    def crash_broker(self, feed):
        self._victim(feed)
        self._broker.kill()
        self._broker.start()
        self.settle()

    def stop(self, names):
        workers = {name: self.workers.pop(name) for name in list(names)}
        for worker in workers.values():
            worker.terminate()
        for name, worker in workers.items():
            assert worker.wait(60) == 0, self._log(name)
            assert "Traceback" not in self._log(name), self._log(name)

    def _victim(self, feed):
        """Strike at a random moment while fresh rows are being learned or written."""
        feed()
        time.sleep(self._random.uniform(0, 0.6))
        return self._random.choice(sorted(self.workers))

    def _log(self, name):
        return (self._logs / f"{name}.log").read_text()


def schedule(count, seed, of_brokers=("crash_broker",)):
    """At least `count` faults: those of the brokers, and each kind of a worker's in turn."""
    kinds = itertools.cycle([["kill"], ["freeze"], ["leave", "join"]])
    groups = [[fault] for fault in of_brokers]
    while sum(map(len, groups)) < count:
        groups.append(next(kinds))
    random.Random(seed).shuffle(groups)
    return [fault for group in groups for fault in group]


def run_faults(broker, fleet, feeder, faults, workers=3, first=None, until=lambda: True):
    """Learn the whole table, with rows arriving throughout the faults.

    They come evenly, or else grow by a constant factor from a `first` fraction.
    """
    slices = 2 * len(faults) + sum(f == "freeze" or "leader" in f for f in faults) + 2
    fractions = iter(np.geomspace(first, 1, slices) if first else np.arange(1, slices) / slices)

    def feed():
        feeder.send_up_to(next(fractions))

    feed()
    fleet.start(workers)
    for fault in faults:
        getattr(fleet, fault)(feed)
        feed()
    feeder.send_up_to(1)
    fleet.wait_for(lambda: broker.committed(feeder.topic) == feeder.ends and until())
    fleet.stop(fleet.workers)


def inspect(store):
    """What `online-sqn inspect --json` prints, without the cost of a process."""
    return describe(Store(store).newest())

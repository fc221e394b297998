"""What the late-label join costs: in messages a second, and at a checkpoint."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from threading import Event

import numpy as np
import pyarrow as pa

from benchmarks.harness import Comparison, Result, figure, medians
from online_sqn.batch import Batch
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.learn import learn
from online_sqn.pipeline.options import Job, JoinOptions, ModelOptions, RunOptions
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.sources.opening import SourceOptions
from online_sqn.store.cursor import Cursor
from tests.support.broker import Broker
from tests.support.faults import stored_rows

FEATURES = [f"x{number}" for number in range(20)]
PARTITIONS, ROWS, WAITING, CHECKPOINTS = 4, 300_000, 1_000_000, 100
BLOCK = 10_000
NOISE = 1.2
"""A ratio of two times can move by this much between runs."""
AFTER_IMPORTS = """
import online_sqn.pipeline.learn, online_sqn.sources.kafka.clients.confluent, pandas
from online_sqn.cli import main
print(flush=True)
main()
"""
METHOD = (
    f"Messages hold one JSON row of 20 numbers, on {PARTITIONS} partitions of a local broker, and "
    "`learn --hidden 0` reads them with confluent-kafka. The join has "
    f"{ROWS:,} rows and as many labels on a second topic. Each label comes up to 50 minutes late, "
    "and the rows span 5 hours. Times include connecting and the warm-up, but not imports. "
    f"A checkpoint's time is the median of {CHECKPOINTS}, for the same model in a folder."
)


def run() -> Result:
    with tempfile.TemporaryDirectory() as folder:
        broker = Broker(Path(folder))
        try:
            broker.start()
            throughput = message_rates(broker)
        finally:
            broker.kill()
    times = medians({str(rows): partial(checkpoint_time, rows) for rows in (WAITING, 0)}, 3)
    return Result([throughput], [checkpoint_remark(times[str(WAITING)], times["0"]), METHOD])


def checkpoint_remark(waiting_ms: float, empty_ms: float) -> str:
    """Waiting rows cannot speed a checkpoint up, so a shorter time with them is noise."""
    is_level = waiting_ms <= NOISE * empty_ms
    verdict = "The two are level, within noise." if is_level else "Waiting rows slow it down."
    return (
        f"A checkpoint takes {figure(waiting_ms)} ms with {WAITING:,} rows waiting for labels, "
        f"and {figure(empty_ms)} ms with none. {verdict}"
    )


def message_rates(broker: Broker) -> Comparison:
    whole, rows, labels = fill(broker)
    rates = medians(
        {
            "joined": lambda: 2 * ROWS / seconds(broker.url(rows, labels), ROWS, "--join-on=id"),
            "plain": lambda: 2 * ROWS / seconds(broker.url(whole), 2 * ROWS),
        },
        3,
    )
    work, peer = "Kafka to snapshot, with a join", "no join, on as many labelled messages"
    return Comparison(work, peer, rates["joined"], rates["plain"], "messages/s", 0.5)


def fill(broker: Broker) -> list[str]:
    whole, rows, labels = topics = [broker.create(PARTITIONS) for _ in range(3)]
    random, producer = np.random.default_rng(0), broker.producer()
    X = random.normal(size=(ROWS, len(FEATURES))).round(6)
    y = (X @ random.normal(size=len(FEATURES)) + random.normal(size=ROWS)).round(6).tolist()
    sent = 1000 * (time.time() - 86_400) + np.linspace(0, 5 * 3_600_000, ROWS)
    labelled = sent + random.uniform(0, 3_000_000, ROWS)

    def send(topic: str, id: int, value: dict[str, float], moment: float) -> None:
        producer.produce(topic, json.dumps(value), str(id), timestamp=int(moment))
        if id % BLOCK == 0:
            producer.flush()

    for id, values in enumerate(X.tolist()):
        row = dict(zip(FEATURES, values, strict=True))
        send(rows, id, {"id": id} | row, sent[id])
        for _ in range(2):
            send(whole, id, row | {"y": y[id]}, sent[id])
    for id in np.argsort(labelled).tolist():
        send(labels, id, {"id": id, "y": y[id]}, labelled[id])
    assert producer.flush(60) == 0
    return topics


def seconds(url: str, rows: int, *flags: str) -> float:
    with tempfile.TemporaryDirectory() as store:
        command = [sys.executable, "-c", AFTER_IMPORTS, "learn", url, "--store", store, *flags]
        command += ["--target=y", "--hidden=0", "--until-end", "--json", "--kafka-client=confluent"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
            run.stdout.readline()
            start = time.perf_counter()
            report = json.loads(run.stdout.readline())
            elapsed = time.perf_counter() - start
        assert stored_rows(store) == rows
    assert report["metrics"]["mae"] < 1
    return elapsed


class Backlog(Source):
    """Rows that never get a label, and then a few labelled ones for each checkpoint."""

    def __init__(self, waiting: int, progress: Progress) -> None:
        self._unsent, self._progress = waiting, progress
        self._random, self._offset = np.random.default_rng(0), 0
        self.spent: list[float] = []
        """The learner's total seconds in checkpoints, at each poll after the backlog."""

    def _rows(self, count: int, *, labelled: bool) -> Batch:
        names = (*FEATURES, "y") if labelled else tuple(FEATURES)
        ids = pa.array(self._offset + np.arange(count)).cast(pa.string())
        return Batch(names, self._random.normal(size=(count, len(names))), {"id": ids})

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        return self._rows(rows, labelled=True)

    def poll(self, ledger: Ledger) -> list[Chunk]:
        if not self._offset:
            ledger.claim(["log"])
        if not self._unsent:
            self.spent.append(self._progress.seconds["snapshot"])
        batch = self._rows(min(self._unsent, BLOCK) or 100, labelled=not self._unsent)
        self._unsent, self._offset = max(0, self._unsent - BLOCK), self._offset + len(batch)
        return [Chunk("log", batch, Cursor(self._offset), np.full(len(batch), time.time()))]

    def finished(self, ledger: Ledger) -> bool:
        return len(self.spent) > CHECKPOINTS

    def locate(self, partition: str, position: int) -> str:
        return f"row {position}"

    def close(self) -> None:
        pass


def checkpoint_time(waiting: int) -> float:
    progress = Progress()
    source, model = Backlog(waiting, progress), ModelOptions("y", settings={"hidden": 0})
    with tempfile.TemporaryDirectory() as store:
        run = RunOptions(snapshot_every=0)
        job = Job(SourceOptions("log"), store, model, run, source, JoinOptions("id"))
        assert learn(job, progress, Event())["join"]["rows_waiting"] == waiting
    return 1000 * statistics.median(np.diff(source.spent))

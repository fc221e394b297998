"""From a real broker to a snapshot, across two workers, and on to a served prediction."""

from __future__ import annotations

import gc
import json
import os
import pickle
import random
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from kafka import KafkaConsumer
from river import linear_model, metrics

from benchmarks.harness import Comparison, Result, figure, medians, table
from tests.support.broker import Broker, eventually, free_port
from tests.support.faults import ONLINE_SQN, arrow_message, running, stored_rows

FEATURES = [f"x{number}" for number in range(20)]
PARTITIONS = 4
ARROW_ROWS, JSON_ROWS, PEER_ROWS, ELM_ROWS = 10_000_000, 1_000_000, 100_000, 1_200_000
ROWS_PER_MESSAGE = 2000
BATCH_SIZE = 16_384
HIDDEN = 1000
METHOD = (
    f"Kafka to snapshot is `learn --hidden 0 --batch-size {BATCH_SIZE}` on {PARTITIONS} partitions "
    f"of a local broker: {ARROW_ROWS:,} rows in Arrow messages of {ROWS_PER_MESSAGE:,}, or "
    f"{JSON_ROWS:,} as JSON. It includes connecting, scoring and snapshots, but not imports."
)
AFTER_IMPORTS = """
import online_sqn.pipeline.learn, online_sqn.sources.kafka.clients.python
import online_sqn.sources.kafka.clients.confluent, pandas
from online_sqn.cli import main
print(flush=True)
main()
"""
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def run() -> Result:
    with tempfile.TemporaryDirectory() as folder:
        broker = Broker(Path(folder))
        try:
            broker.start()
            return Result([*to_snapshot(broker), two_workers(broker)], [METHOD, freshness(broker)])
        finally:
            broker.kill()


def fill(broker: Broker, rows: int, format: str) -> str:
    topic, producer = broker.create(PARTITIONS), broker.producer()
    generator = np.random.default_rng(0)
    slopes = generator.normal(size=len(FEATURES))
    for turn in range(rows // ROWS_PER_MESSAGE):
        X = generator.normal(size=(len(FEATURES), ROWS_PER_MESSAGE))
        columns = np.vstack([X, slopes @ X + generator.normal(size=ROWS_PER_MESSAGE)]).round(6)
        named = partial(zip, [*FEATURES, "y"], strict=True)
        if format == "arrow":
            messages = [arrow_message(dict(named(columns)))]
        else:
            messages = [dict(named(row)) for row in columns.T.tolist()]
        broker.send(topic, messages, partition=turn % PARTITIONS, producer=producer)
    return topic


def to_snapshot(broker: Broker) -> list[Comparison]:
    """Both sides are timed from connecting to the saved model, with their imports done."""
    arrow, rows = fill(broker, ARROW_ROWS, "arrow"), fill(broker, JSON_ROWS, "json")
    cases = {
        "Arrow batches": (arrow, ARROW_ROWS, "python", 50),
        "Arrow batches, confluent-kafka": (arrow, ARROW_ROWS, "confluent", 50),
        "a JSON row to a message": (rows, JSON_ROWS, "python", 3),
        "a JSON row to a message, confluent-kafka": (rows, JSON_ROWS, "confluent", 8),
    }
    measures = {name: partial(our_rate, broker, *case[:3]) for name, case in cases.items()}
    rates = medians(measures | {"peer": partial(river_rate, broker, rows)}, 3)
    return [
        Comparison(
            f"Kafka to snapshot, 20 features, linear, {name}",
            "kafka-python, `json` and River's `LinearRegression`, a row to a message",
            rates[name],
            rates["peer"],
            "rows/s",
            target,
        )
        for name, (*_, target) in cases.items()
    ]


def our_rate(broker: Broker, topic: str, rows: int, client: str) -> float:
    flags = ["--target=y", "--hidden=0", "--until-end", "--metrics-port=0", "--json"]
    flags += [f"--batch-size={BATCH_SIZE}"]
    with tempfile.TemporaryDirectory() as store:
        command = [sys.executable, "-c", AFTER_IMPORTS, "learn", broker.url(topic), *flags]
        command += ["--store", store, "--kafka-client", client]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
            run.stdout.readline()
            start = time.perf_counter()
            report = json.loads(run.stdout.readline())
            seconds = time.perf_counter() - start
        assert stored_rows(store) == rows
    assert report["metrics"]["mae"] < 1
    return rows / seconds


def river_rate(broker: Broker, topic: str) -> float:
    """The peer is spared its scaler, since the features are standard, and the garbage collector."""
    gc.disable()
    model, error = linear_model.LinearRegression(), metrics.MAE()
    start = time.perf_counter()
    consumer = KafkaConsumer(
        topic,
        bootstrap_servers=broker.server,
        auto_offset_reset="earliest",
        max_poll_records=10_000,
        metrics_enabled=False,
    )
    rows = 0
    while rows < PEER_ROWS:
        for messages in consumer.poll(1000).values():
            for message in messages:
                x = json.loads(message.value)
                y = x.pop("y")
                error.update(y, model.predict_one(x))
                model.learn_one(x, y)
            rows += len(messages)
    (broker.folder / "river.pickle").write_bytes(pickle.dumps(model))
    seconds = time.perf_counter() - start
    consumer.close()
    gc.enable()
    assert error.get() < 1
    return rows / seconds


def two_workers(broker: Broker) -> Comparison:
    """Whole commands are timed, from their launch until the last has ended."""
    topic = fill(broker, ELM_ROWS, "arrow")

    def rate(workers: int) -> float:
        with tempfile.TemporaryDirectory() as store:
            command = [*ONLINE_SQN, "learn", broker.url(topic), "--store", store, "--target=y"]
            launch = partial(
                subprocess.Popen,
                [*command, f"--hidden={HIDDEN}", "--until-end"],
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            start = time.perf_counter()
            statuses = [process.wait() for process in [launch() for _ in range(workers)]]
            seconds = time.perf_counter() - start
            assert not any(statuses)
            assert stored_rows(store) == ELM_ROWS
        return ELM_ROWS / seconds

    rates = medians({"one": partial(rate, 1), "two": partial(rate, 2)}, 3)
    work = f"Two workers, one thread each, ELM of {HIDDEN:,} units"
    return Comparison(work, "one worker, one thread", rates["two"], rates["one"], "rows/s", 1.6)


def freshness(broker: Broker) -> str:
    rows = []
    for every in (0.1, 1):
        delays = row_to_prediction(broker, every)
        rows.append((every, figure(statistics.median(delays)), figure(max(delays))))
    return (
        "From producing a row until `/predict` reflects it, for a linear model and "
        f"{len(delays)} rows sent at random moments:\n\n"
        + table(("`--snapshot-every`", "Median, s", "Longest, s"), rows)
    )


def row_to_prediction(broker: Broker, every: float) -> list[float]:
    topic, producer, port = fill(broker, ROWS_PER_MESSAGE, "json"), broker.producer(), free_port()
    row, pause, delays = dict.fromkeys(FEATURES, 1.0), random.Random(0), []

    def predict() -> list[float] | None:
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/predict",
            json.dumps(row).encode(),
            {"Content-Type": "application/json"},
        )
        with suppress(OSError), HTTP.open(request) as reply:
            return json.load(reply)["predictions"]
        return None

    flags = ["--target=y", "--hidden=0", f"--snapshot-every={every}"]
    with (
        tempfile.TemporaryDirectory() as store,
        running("learn", broker.url(topic), "--store", store, *flags),
        running("serve", store, "--port", port),
    ):
        eventually(lambda: stored_rows(store) == ROWS_PER_MESSAGE)
        time.sleep(3)
        for _ in range(20):
            time.sleep(pause.uniform(0, 1))
            before, start = eventually(predict), time.perf_counter()
            broker.send(topic, [row | {"y": 100}], producer=producer)
            while predict() == before:
                assert time.perf_counter() - start < 60
                time.sleep(0.005)
            delays.append(time.perf_counter() - start)
    return delays

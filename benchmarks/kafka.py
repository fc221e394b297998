"""From a real broker to a snapshot, across two workers, and on to a served prediction."""

from __future__ import annotations

import json
import os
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

from benchmarks.harness import ROOT, Comparison, Result, figure, medians, table
from benchmarks.kafka_peers import ARROW_MESSAGES, FEATURES, JSON_MESSAGES
from tests.support.broker import Broker, eventually, free_port
from tests.support.faults import ONLINE_SQN, arrow_message, running, stored_rows

PARTITIONS = 4
ROWS = {"arrow": 10_000_000, "json": 1_000_000, "rows": 200_000}
ELM_ROWS = 1_200_000
ROWS_PER_MESSAGE = 2000
HIDDEN = 1000
CLIENTS = {"confluent": "confluent-kafka", "python": "kafka-python"}
FORMATS = {
    "arrow": f"Arrow messages of {ROWS_PER_MESSAGE:,} rows",
    "json": "a JSON row to a message",
}
PEERS = {
    "arrow": "confluent-kafka, Arrow to pandas, River's `learn_many` on "
    f"{ARROW_MESSAGES * ROWS_PER_MESSAGE:,} rows",
    "json": f"confluent-kafka, msgspec, pandas, River's `learn_many` on {JSON_MESSAGES:,} rows",
    "rows": "Row at a time: confluent-kafka, `json`, River's `learn_one`",
}
METHOD = (
    f"Kafka to snapshot is `learn --hidden 0 --until-end`, with other settings at their defaults, "
    f"on {len(FEATURES)} features in {PARTITIONS} partitions of a broker on the same machine: "
    f"{ROWS['arrow']:,} rows as Arrow, or {ROWS['json']:,} as JSON. The row-at-a-time loop reads "
    f"the first {ROWS['rows']:,}. Each side is a whole process, imports included, that scores "
    "rows before learning them and saves its model. The peers score every row. Past a million rows "
    "we score one large batch in eight, which saves about a tenth of our time on Arrow. "
    "The peers use River's `LinearRegression`; they are in `benchmarks/kafka_peers.py`."
)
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
    topics = {
        "arrow": fill(broker, ROWS["arrow"], "arrow"),
        "json": fill(broker, ROWS["json"], "json"),
    }
    topics["rows"] = topics["json"]
    measures = {loop: partial(peer_rate, broker, topics[loop], loop) for loop in PEERS}
    measures |= {
        f"{format} {client}": partial(our_rate, broker, topics[format], ROWS[format], client)
        for format in FORMATS
        for client in CLIENTS
    }
    rates = medians(measures, 3)
    return [
        Comparison(
            f"Kafka to snapshot, {FORMATS[format]}, {CLIENTS[client]}",
            PEERS[loop],
            rates[f"{format} {client}"],
            rates[loop],
            "rows/s",
            target,
        )
        for format, client, loop, target in [
            ("arrow", "confluent", "arrow", 1.8),
            ("arrow", "python", "arrow", 1),
            ("json", "confluent", "json", 2),
            ("json", "python", "json", 1.5),
            ("json", "confluent", "rows", 1),
        ]
    ]


def our_rate(broker: Broker, topic: str, rows: int, client: str, tree: Path = ROOT) -> float:
    """`tree` is the checkout whose `learn` is run."""
    flags = ["--target=y", "--hidden=0", "--until-end", "--json", f"--kafka-client={client}"]
    with tempfile.TemporaryDirectory() as store:
        seconds, output = whole_process(
            [*ONLINE_SQN, "learn", broker.url(topic), "--store", store, *flags], tree
        )
        assert stored_rows(store) == rows
    assert json.loads(output)["metrics"]["mae"] < 1
    return rows / seconds


def peer_rate(broker: Broker, topic: str, loop: str) -> float:
    arguments = [loop, broker.server, topic, PARTITIONS, ROWS[loop], broker.folder / "river.pickle"]
    seconds, _ = whole_process(
        [sys.executable, "-m", "benchmarks.kafka_peers", *map(str, arguments)]
    )
    return ROWS[loop] / seconds


def whole_process(command: list[str], folder: Path = ROOT) -> tuple[float, str]:
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return time.perf_counter() - start, done.stdout


def two_workers(broker: Broker) -> Comparison:
    """Whole commands are timed, from their launch until the last has ended."""
    topic = fill(broker, ELM_ROWS, "arrow")

    def rate(workers: int) -> float:
        with tempfile.TemporaryDirectory() as store:
            command = [*ONLINE_SQN, "learn", broker.url(topic), "--store", store, "--target=y"]
            launch = partial(
                subprocess.Popen,
                [*command, f"--hidden={HIDDEN}", "--layer=sampled", "--until-end"],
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
    work = f"Two workers, one thread each, sampled layer of {HIDDEN:,} units"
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

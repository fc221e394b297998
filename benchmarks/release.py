"""The row and Kafka benchmarks of this checkout beside the last release's, in the same run.

It shows what a change has cost, so it prints and has no place in the docs.
"""

import compileall
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import kafka
from benchmarks.harness import ROOT, Comparison, Result, medians
from tests.support.broker import Broker

RELEASE = "785e803"
LEVEL = 0.95
ROW_WORK = {
    "`SQNRegressor`, 10 features": ("SQNRegressor()", "stream(50_000, 10, False)"),
    "`SQNRegressor`, 100 features": ("SQNRegressor()", "stream(50_000, 100, False)"),
    "`SQNRegressor`, 10 of 500 keys": ("SQNRegressor()", "sparse_stream(3_000, 500)"),
    "`SQNRegressor`, 10 of 100,000 keys": ("SQNRegressor()", "sparse_stream(10_000, 100_000)"),
    "`SQNClassifier(adapt=True)`": ("SQNClassifier(adapt=True)", "stream(10_000, 10, True)"),
    "`ELMClassifier`": ("ELMClassifier()", "stream(5_000, 10, True)"),
    "`ELMClassifier`, sampled": ("ELMClassifier(layer='sampled')", "stream(20_000, 10, True)"),
}
ROW_PROGRAM = """
import time
from benchmarks.rows import sparse_stream, stream, test_then_train
from online_sqn import ELMClassifier, SQNClassifier, SQNRegressor
rows = {rows}
start = time.perf_counter()
test_then_train(lambda: {model}, rows)
print(1e6 * (time.perf_counter() - start) / len(rows))
"""


def run() -> Result:
    with tempfile.TemporaryDirectory() as folder:
        trees = {"ours": ROOT, "release": checked_out(Path(folder) / "release")}
        broker = Broker(Path(folder))
        comparisons = by_rows(trees)
        try:
            broker.start()
            comparisons += from_kafka(trees, broker)
        finally:
            broker.kill()
    return Result(comparisons)


def checked_out(folder: Path) -> Path:
    """A process that starts in this folder imports the release."""
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    compileall.compile_dir(folder / "online_sqn", quiet=1)
    command = [sys.executable, "-c", "import online_sqn; print(online_sqn.__file__)"]
    imported = subprocess.check_output(command, cwd=folder, text=True)
    assert os.path.samefile(imported.strip(), folder / "online_sqn" / "__init__.py")
    return folder


def by_rows(trees: dict[str, Path]) -> list[Comparison]:
    comparisons = []
    for work, (model, rows) in ROW_WORK.items():
        command = [sys.executable, "-c", ROW_PROGRAM.format(model=model, rows=rows)]
        found = medians({name: partial(printed, command, tree) for name, tree in trees.items()})
        comparisons.append(Comparison(work, RELEASE, found["ours"], found["release"], "µs", LEVEL))
    return comparisons


def printed(command: list[str], tree: Path) -> float:
    return float(subprocess.check_output(command, cwd=tree))


def from_kafka(trees: dict[str, Path], broker: Broker) -> list[Comparison]:
    comparisons = []
    for format, messages in kafka.FORMATS.items():
        rows = kafka.ROWS[format]
        topic = kafka.fill(broker, rows, format)
        for client, client_name in kafka.CLIENTS.items():
            rate = partial(kafka.our_rate, broker, topic, rows, client)
            found = medians({name: partial(rate, tree) for name, tree in trees.items()})
            work = f"Kafka to snapshot, {messages}, {client_name}"
            comparisons.append(
                Comparison(work, RELEASE, found["ours"], found["release"], "rows/s", LEVEL)
            )
    return comparisons

"""How time, memory and snapshots grow with rows, width and partitions, and where a peer wins."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure
from pyarrow import csv
from river import linear_model

from benchmarks.harness import IMAGES, Result, figure, medians, race, table, timed
from benchmarks.paper.page import save
from benchmarks.rows import test_then_train
from online_sqn import SQNRegressor
from online_sqn.batch import Batch
from online_sqn.features.columns.schema import Column, Schema
from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.model.model import Model
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.owned_shards import OwnedShard, OwnedShards
from online_sqn.pipeline.state.published_shards import PublishedShards
from online_sqn.store.cursor import Cursor
from online_sqn.store.history import History
from online_sqn.store.store import Store

COMMAND = [sys.executable, "-m", "online_sqn"]
# A child's peak counts its parent's at the fork, so a small process stands between.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def by_rows(folder):
    random, lines = np.random.default_rng(0), []
    for rows in (500_000, 5_000_000):
        X = random.standard_normal((10, rows)).round(4)
        columns = {f"x{at}": x for at, x in enumerate(X)} | {"y": X.sum(axis=0).round(4)}
        csv.write_csv(pa.table(columns), folder / "rows.csv")
        for hidden in (0, 256):
            flags = ["--store", folder / f"{rows}-{hidden}", "--target=y", f"--hidden={hidden}"]
            command = [
                sys.executable,
                "-c",
                MEASURE,
                *COMMAND,
                "learn",
                folder / "rows.csv",
                *flags,
            ]
            start = time.perf_counter()
            out = subprocess.run([*command, "--json"], capture_output=True, check=True).stdout
            seconds = time.perf_counter() - start
            result, peak = map(json.loads, out.splitlines())
            assert result["rows"] == rows
            lines.append((hidden, f"{rows:,}", figure(seconds), figure(peak / 1024)))
    header = ("`--hidden`", "Rows of a 10-feature CSV", "Whole command, s", "Peak memory, MiB")
    return table(header, sorted(lines, key=lambda line: line[0]))


class Writer:
    """A worker that holds the given partitions of a linear regression."""

    def __init__(self, location, width, partitions):
        self.names = tuple(f"x{at}" for at in range(width))
        schema = Schema(dict.fromkeys(self.names, Column("number")))
        self.store = Store(location)
        self.spec = self.store.establish(Spec(Settings("regression"), schema).aimed_at("y"))
        self.owned = OwnedShards(PublishedShards(self.store, self.spec))
        self.checkpoints = Checkpoints(self.store, self.owned, keep=2)
        self.owned.shards = {f"t/{n}": OwnedShard(Model.empty(self.spec)) for n in partitions}

    def examples(self, rows):
        X = np.random.default_rng(0).standard_normal((rows, len(self.names) + 1))
        X[:, -1] += X[:, :10].sum(axis=1)
        return self.spec.examples(Batch((*self.names, "y"), X))

    def learn(self, examples):
        for key, shard in self.owned.shards.items():
            shard.model.learn(examples)
            shard.cursors[key] = Cursor(shard.model.sums.rows)

    def checkpoint(self):
        self.checkpoints.write(History(), lambda: None)


def by_width(folder):
    found = []
    for width in (20, 250, 1000, 2000, 4000, 8000):
        writer = Writer(folder / f"wide-{width}", width, [0])
        examples, repeats = writer.examples(rows := 10_240), 3 if width < 4000 else 1
        writer.learn(examples.take(slice(2)))
        seconds = race(
            {"learn": partial(writer.learn, examples), "write": writer.checkpoint}, repeats
        )
        sizes = (max(writer.store.blobs.sizes(kind).values()) for kind in ("shards", "snapshots"))
        found.append((width, rows / seconds["learn"], seconds["write"], *(s / 1e6 for s in sizes)))
    plot = Figure(figsize=(8, 3), layout="constrained")
    for axes, at, label in zip(
        plot.subplots(1, 2),
        (1, 2),
        ("Rows learned a second", "Seconds for a checkpoint"),
        strict=True,
    ):
        axes.loglog(*np.array(found)[:, [0, at]].T, "o-")
        axes.set(xlabel="Columns", title=label)
        axes.grid(alpha=0.3)
    save(plot, IMAGES / "width.png")
    header = ("Columns", "Rows/s", "Checkpoint, s", "Shard, MB", "Snapshot, MB")
    lines = [(f"{width:,}", *map(figure, rest)) for width, *rest in found]
    return f"{table(header, lines)}\n\n![Rate and checkpoint time by width](images/width.png)"


def by_partitions(folder):
    lines = []
    for width in (20, 300):
        for partitions in (10, 100, 1000):
            location = folder / f"parts-{width}-{partitions}"
            ours, others = (
                Writer(location, width, range(5)),
                Writer(location, width, range(5, partitions)),
            )
            examples = ours.examples(100)

            def checkpoint(ours=ours, others=others, examples=examples):
                others.learn(examples)
                others.checkpoint()
                ours.learn(examples)
                return timed(ours.checkpoint)()

            seconds = medians({"ours": checkpoint}, 3)["ours"]
            assert ours.store.newest().rows == 3 * 100 * partitions
            lines.append((width, f"{partitions:,}", figure(seconds)))
    return table(("Columns", "Partitions", "Checkpoint of a worker that holds 5, s"), lines)


def wide_and_sparse():
    random = np.random.default_rng(0)
    slopes = random.standard_normal(500)
    picks = [random.choice(500, 10, replace=False) for _ in range(3000)]
    rows = [({f"word{at}": 1.0 for at in some}, float(slopes[some].sum())) for some in picks]
    kinds = (SQNRegressor, linear_model.LinearRegression)
    ours, theirs = race({k.__name__: partial(test_then_train, k, rows) for k in kinds}, 3).values()
    return (
        "On 3,000 rows that each have 10 of 500 keys, row by row, River's `LinearRegression` is "
        f"**{figure(ours / theirs)}×** as fast as `SQNRegressor`."
    )


def run() -> Result:
    ask = partial(subprocess.run, [*COMMAND, "--help"], capture_output=True, check=True)
    helped = f"`online-sqn --help` takes {race({'help': ask})['help']:.2f} s."
    with tempfile.TemporaryDirectory() as name:
        tables = [measure(Path(name)) for measure in (by_rows, by_width, by_partitions)]
    return Result(details=[*tables, wide_and_sparse(), helped])

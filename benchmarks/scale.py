"""How time, memory and snapshots grow with rows, ids, width and workers."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from threading import Event

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure
from pyarrow import csv, parquet
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.harness import IMAGES, Comparison, Result, figure, medians, race, table, timed
from benchmarks.paper.page import save
from online_sqn import load
from online_sqn.batch import Batch
from online_sqn.features.columns.schema import Column, Schema
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.model.model import Model
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.learn import learn
from online_sqn.pipeline.options import Job
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.owned_shards import OwnedShard, OwnedShards
from online_sqn.pipeline.state.published_shards import PublishedShards
from online_sqn.sources.opening import SourceOptions
from online_sqn.store.cursor import Cursor
from online_sqn.store.history import History
from online_sqn.store.media.memory import MemoryBlobs
from online_sqn.store.store import Store

COMMAND = [sys.executable, "-m", "online_sqn"]
# A child's peak counts its parent's at the fork, so a small process stands between.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def learn_file(path, store, rows, *flags):
    """The command's seconds, and its peak memory in MiB."""
    command = [
        sys.executable,
        "-c",
        MEASURE,
        *COMMAND,
        "learn",
        path,
        "--store",
        store,
        "--target=y",
    ]
    start = time.perf_counter()
    out = subprocess.run([*command, *flags, "--json"], capture_output=True, check=True).stdout
    result, peak = map(json.loads, out.splitlines())
    assert result["rows"] == rows
    return time.perf_counter() - start, peak / 1024


def by_rows(folder):
    random, lines = np.random.default_rng(0), []
    for rows in (500_000, 5_000_000):
        X = random.standard_normal((10, rows)).round(4)
        y = X.sum(axis=0) + np.sin(3 * X[0] * X[1])
        columns = {f"x{at}": x for at, x in enumerate(X)} | {"y": y.round(4)}
        csv.write_csv(pa.table(columns), folder / "rows.csv")
        for hidden in (0, 256):
            found = learn_file(
                folder / "rows.csv",
                folder / f"{rows}-{hidden}",
                rows,
                f"--hidden={hidden}",
                "--layer=learned",
            )
            lines.append((hidden, f"{rows:,}", *map(figure, found)))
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
    for width in (20, 250, 1000, 2000, 4000):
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


class SlowBlobs(MemoryBlobs):
    """Counts reads, and takes `delay` seconds over each request."""

    reads, delay = 0, 0.0

    def __getattribute__(self, name):
        if name in ("read", "exists", "create", "replace", "delete", "sizes"):
            self.reads += name == "read"
            time.sleep(self.delay)
        return super().__getattribute__(name)


def among_many_workers(workers=50, partitions=1000, width=300):
    blobs = SlowBlobs()
    writers = [Writer(blobs, width, range(at, partitions, workers)) for at in range(workers)]
    examples = writers[0].examples(20)
    for writer in [*writers, *writers[:-1]]:
        writer.learn(examples)
        writer.checkpoint()
    writers[-1].learn(examples)
    blobs.reads, blobs.delay = 0, 0.02
    seconds, reads = timed(writers[-1].checkpoint)(), blobs.reads
    assert writers[0].store.newest().rows == 2 * 20 * partitions
    return (
        f"With {workers} workers and {partitions:,} partitions of {width} columns, all of which "
        f"have new rows, one worker's checkpoint makes {reads} reads from the store. It takes "
        f"{seconds:.1f} s on an in-memory store that adds 20 ms to each request."
    )


def with_ids(folder, rows=2_000_000, ids=100_000):
    random = np.random.default_rng(0)
    X, who = random.standard_normal((20, rows)).round(3), random.integers(ids, size=rows)
    y = X.sum(axis=0) + random.standard_normal(ids)[who] + random.standard_normal(rows)
    columns = {f"x{at}": x for at, x in enumerate(X)} | {"id": np.char.add("u", who.astype(str))}
    csv.write_csv(pa.table(columns | {"y": y.round(3)}), folder / "ids.csv")
    A = sparse.hstack(
        [np.c_[np.ones(rows), X.T], sparse.csr_array((np.ones(rows), (np.arange(rows), who)))],
        "csr",
    )
    normal = (A.T @ A + sparse.diags_array(np.r_[0.0, np.ones(A.shape[1] - 1)])).tocsc()
    # The dense columns go last, where they cause no fill.
    order = np.roll(np.arange(A.shape[1]), -21)
    x = spsolve(normal[order][:, order], (A.T @ y.round(3))[order], permc_spec="NATURAL")
    lines = []
    for flags in (["--hidden=0", "--l2=1"], ["--layer=learned"]):
        store = folder / f"ids-{len(flags)}"
        seconds, peak = learn_file(folder / "ids.csv", store, rows, *flags)
        options = f"`{' '.join(flags)}`"
        lines.append((options, figure(seconds), figure(peak)))
    found = load(folder / "ids-2").predict_many(pa.table(columns).slice(0, 10_000))
    gap = np.abs(np.asarray(found) - A[:10_000][:, order] @ x).max()
    assert gap < 1e-6, "the linear model differs from SciPy's direct sparse solve"
    header = (
        f"Options, on {rows:,} rows of {ids:,} ids and 20 numbers",
        "Whole command, s",
        "Peak memory, MiB",
    )
    return table(header, lines)


def final_layers(rows=500_000):
    X = np.random.default_rng(0).standard_normal((rows, 10))
    y = np.sin(X[:, 0] * X[:, 1]) + X[:, 2]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        columns = {f"x{at}": x for at, x in enumerate(X.T)} | {"y": y}
        parquet.write_table(pa.table(columns).slice(0, 70_000), folder / "first.parquet")
        parquet.write_table(pa.table(columns).slice(70_000), folder / "rest.parquet")

        def rest(layer):
            store = shutil.copytree(folder / layer, tempfile.mkdtemp(dir=name), dirs_exist_ok=True)
            job = Job(SourceOptions(str(folder / "rest.parquet")), store)
            return timed(partial(learn, job, Progress(), Event()))()

        for layer in ("learned", "sampled"):
            learn_file(folder / "first.parquet", folder / layer, 70_000, f"--layer={layer}")
        assert isinstance(Store(folder / "learned").current_spec().layer, LearnedLayer)
        seconds = medians({layer: partial(rest, layer) for layer in ("learned", "sampled")}, 3)
    rates = [(rows - 70_000) / each for each in seconds.values()]
    return Comparison(
        "`learn` on 10 numbers, once the learned layer is final",
        "`--layer sampled`",
        *rates,
        "rows/s",
        0.7,
    )


def run() -> Result:
    with tempfile.TemporaryDirectory() as name:
        tables = [measure(Path(name)) for measure in (by_rows, with_ids, by_width)]
    return Result([final_layers()], [*tables, among_many_workers()])

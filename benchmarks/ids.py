"""Rows of ids: beside Vowpal Wabbit, and a checkpoint beside the last release's."""

import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import log_loss

from benchmarks.harness import DATA, ROOT, Comparison, Result, figure, peak_bytes, race, table
from benchmarks.release import RELEASE, checked_out
from online_sqn import load
from tests.support.faults import ONLINE_SQN, stored_rows

LEARNED_ROWS = 600_000
IDS = ("product", "household", "store", "category")
TARGET = "discounted"
MODELS = {"`learn --hidden 0`": (["--hidden=0"], 8), "`learn`": ([], 20)}
"""The flags of each, and the most that its time should be over Vowpal Wabbit's."""
VOWPAL_WABBIT = "import sys, vowpalwabbit; vowpalwabbit.Workspace(arg_list=sys.argv[1:]).finish()"
MANY_IDS = 200_000


def run() -> Result:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        comparisons, sizes = against_vowpal_wabbit(folder)
        resuming, memory = against_release(folder)
    return Result([*comparisons, resuming], [sizes, memory])


def groceries(folder):
    """Write the rows to learn in both formats, and return the others."""
    rows = pd.read_parquet(DATA / "streams" / "grocery_lines.parquet").drop(columns="when")
    rows = rows.sample(frac=1, random_state=0)
    learned, judged = rows[:LEARNED_ROWS], rows[LEARNED_ROWS:]
    learned.to_csv(folder / "rows.csv", index=False)
    as_lines(learned).to_csv(folder / "rows.vw", index=False, header=False)
    as_lines(judged).to_csv(folder / "judged.vw", index=False, header=False)
    return judged


def as_lines(rows):
    lines = rows[TARGET].astype(bool).map({True: "1 |", False: "-1 |"})
    for name in rows.columns.drop(TARGET):
        if name in IDS:
            lines += f" {name}=" + rows[name].astype(str).str.replace(r"\W", "_", regex=True)
        else:
            lines += f" {name}:" + rows[name].astype(str)
    return lines


def vowpal_wabbit(*arguments):
    command = [sys.executable, "-c", VOWPAL_WABBIT, "--quiet", *map(str, arguments)]
    subprocess.run(command, check=True)


def learn_command(source, store, flags):
    return [*ONLINE_SQN, "learn", str(source), "--store", str(store), *flags]


def against_vowpal_wabbit(folder):
    judged = groceries(folder)
    truth = judged[TARGET].astype(bool)
    stores = {}

    def learn(name):
        stores[name] = tempfile.mkdtemp(dir=folder)
        flags = [f"--target={TARGET}", *(f"--categorical={each}" for each in IDS), *MODELS[name][0]]
        command = learn_command(folder / "rows.csv", stores[name], flags)
        subprocess.run(command, check=True, capture_output=True, cwd=ROOT)
        assert stored_rows(stores[name]) == LEARNED_ROWS

    model = folder / "model.vw"
    logistic = ("--loss_function=logistic", "--link=logistic", "-b", 22)
    theirs = partial(vowpal_wabbit, "-d", folder / "rows.vw", "-f", model, *logistic)
    seconds = race({name: partial(learn, name) for name in MODELS}, 1) | race({"peer": theirs})
    vowpal_wabbit("-d", folder / "judged.vw", "-i", model, "-t", "-p", folder / "predicted")

    comparisons = []
    lines = []
    for name, (_, most_time) in MODELS.items():
        work = f"{name} on {LEARNED_ROWS:,} rows of `grocery_lines`"
        comparisons.append(
            Comparison(work, "Vowpal Wabbit", seconds[name], seconds["peer"], "s", 1 / most_time)
        )
        shares = load(stores[name]).predict_proba_many(judged.drop(columns=TARGET))
        loss = log_loss(truth, shares.iloc[:, 1])
        lines.append((name, figure(loss), figure(shard_bytes(stores[name]) / 1e6)))
    their_loss = log_loss(truth, np.loadtxt(folder / "predicted"))
    lines.append(("Vowpal Wabbit", figure(their_loss), figure(model.stat().st_size / 1e6)))
    lines.append(("Naive", figure(log_loss(truth, np.full(len(truth), truth.mean()))), ""))
    return comparisons, table(("", "Log loss", "Shard or model, MB"), lines)


def shard_bytes(store):
    newest = max((Path(store) / "shards").rglob("*.safetensors"), key=lambda f: f.stat().st_mtime)
    return newest.stat().st_size


def write_clicks(path, rows, seed):
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, 10)).round(4)
    ids = random.permutation(np.arange(rows) % MANY_IDS)
    effects = np.random.default_rng(0).standard_normal(MANY_IDS)
    frame = pd.DataFrame(X).add_prefix("x")
    frame["user"] = [f"u{number}" for number in ids]
    frame["y"] = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] + effects[ids] + random.standard_normal(rows)
    frame.to_parquet(path)


def against_release(folder):
    """Each side resumes its own store of many ids, learns a few more rows, and saves."""
    write_clicks(folder / "first.parquet", 3 * MANY_IDS, seed=1)
    write_clicks(folder / "more.parquet", 1000, seed=2)
    trees = {"ours": ROOT, "release": checked_out(folder / "release")}
    flags = ["--target=y", "--categorical=user"]
    seconds = {}
    peaks = {}
    for name, tree in trees.items():
        store = folder / f"{name}_store"
        first = learn_command(folder / "first.parquet", store, flags)
        subprocess.run(first, check=True, capture_output=True, cwd=tree)
        before = cpu_seconds()
        peaks[name] = peak_bytes(learn_command(folder / "more.parquet", store, flags), tree)
        seconds[name] = cpu_seconds() - before
        assert stored_rows(store) == 3 * MANY_IDS + 1000
    work = f"Resuming and checkpointing with {MANY_IDS:,} ids, in CPU time"
    peer = f"the release {RELEASE}"
    comparison = Comparison(work, peer, seconds["ours"], seconds["release"], "s", 6)
    ours, theirs = (figure(peaks[name] / 1e6) for name in trees)
    return comparison, f"Resuming takes {ours} MB of memory, where that release takes {theirs} MB."


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime

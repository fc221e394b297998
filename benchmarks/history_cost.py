"""What history by key costs: the rate of `learn`, and memory and checkpoints with many keys."""

from __future__ import annotations

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import ROOT, Comparison, Result, figure, medians, peak_bytes, table, timed
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.state.published_shards import PublishedShards
from online_sqn.store.cursor import Cursor
from online_sqn.store.history import History
from online_sqn.store.key_histories import histories_in
from online_sqn.store.records import ALL_PARTITIONS
from online_sqn.store.store import Store
from tests.support.faults import ONLINE_SQN, stored_rows

RATE_ROWS = 500_000
RATE_KEYS = 1000
KEY_COUNTS = (1000, 250_000, 1_000_000)
ROWS = 2_000_000


def run() -> Result:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        return Result(rates(folder), [sizes(folder)])


def write_rows(file: Path, rows: int, keys: int) -> None:
    """A row a second, with ten numbers and a key that has a level of its own."""
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, 10))
    key = random.permutation(rows) % keys
    y = (
        np.sin(X[:, 0])
        + X[:, 1] * X[:, 2]
        + random.normal(size=keys)[key]
        + random.normal(size=rows)
    )
    when = pd.date_range("2025-01-01", periods=rows, freq="s")
    frame = pd.DataFrame(X).add_prefix("x").assign(when=when, key=np.char.add("k", key.astype(str)))
    frame.assign(y=y).to_parquet(file, row_group_size=2**16)


def learn_command(file: Path, store: Path, *flags: str) -> list[str]:
    return [*ONLINE_SQN, "learn", str(file), "--target=y", f"--store={store}", "--keep=2", *flags]


def seconds_of(command: list[str]) -> float:
    quiet = subprocess.DEVNULL
    start = time.perf_counter()
    subprocess.run(command, cwd=ROOT, stdout=quiet, stderr=quiet, check=True)
    return time.perf_counter() - start


def rates(folder: Path) -> list[Comparison]:
    file = folder / "rate.parquet"
    write_rows(file, RATE_ROWS, RATE_KEYS)

    def rate(*flags: str) -> float:
        with tempfile.TemporaryDirectory() as store:
            seconds = seconds_of(learn_command(file, Path(store), *flags))
            assert stored_rows(store) == RATE_ROWS
        return RATE_ROWS / seconds

    peers = {"the default model": (), "the default model, with the key dropped": ("--drop=key",)}
    contenders = {"ours": ("--history-by=key",), **peers}
    found = medians({name: partial(rate, *flags) for name, flags in contenders.items()}, 1)
    work = f"`learn --history-by` on {RATE_ROWS:,} rows of {RATE_KEYS:,} keys"
    return [Comparison(work, peer, found["ours"], found[peer], "rows/s", 0.7) for peer in peers]


def sizes(folder: Path) -> str:
    lines = []
    for keys in KEY_COUNTS:
        file = folder / "keys.parquet"
        write_rows(file, ROWS, keys)
        store = Store(folder / str(keys))
        command = learn_command(file, folder / str(keys), "--history-by=key", "--hidden=0")
        peak = peak_bytes(command) / 1e6
        (history,) = histories_in(store.newest()).values()
        assert (history.labels, history.dropped_keys) == (ROWS, 0)
        snapshot = store.versions()[store.newest().version] / 1e6
        lines.append((f"{keys:,}", f"{peak:.0f}", figure(snapshot), figure(checkpoint(store))))
    return table(("Keys", "Peak memory, MB", "Snapshot, MB", "Checkpoint, s"), lines)


def checkpoint(store: Store) -> float:
    owned = OwnedShards(PublishedShards(store, store.current_spec()), "history")
    owned.claim([ALL_PARTITIONS])
    checkpoints = Checkpoints(store, owned, keep=2)
    cursors = owned.shards[ALL_PARTITIONS].cursors

    def write() -> None:
        cursors["more"] = Cursor(cursors.get("more", Cursor(0)).offset + 1)
        assert checkpoints.write(History(), lambda: None) is not None

    return medians({"checkpoint": timed(write)}, 3)["checkpoint"]

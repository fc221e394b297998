"""The renewed layer in `learn`: a lasting change through Kafka, and its size on a long stream."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Result, figure, peak_bytes, table
from online_sqn import load
from online_sqn.store.store import Store
from tests.support.broker import Broker, eventually
from tests.support.faults import ONLINE_SQN, Feeder, running, stored_rows

BEFORE = 200_000
AFTER = 60_000
RECENT = 20_000
JUDGED = 10_000
ROWS_PER_SECOND = 2000
IDLE_SECONDS = 30
LENGTHS = (500_000, 5_000_000)


def run() -> Result:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        return Result(details=[lasting_change(folder), sizes(folder)])


def friedman(X: np.ndarray) -> np.ndarray:
    wave = 10 * np.sin(np.pi * X[:, 0] * X[:, 1])
    return wave + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3] + 5 * X[:, 4]


def changing_rows() -> tuple[pd.DataFrame, np.ndarray]:
    random = np.random.default_rng(0)
    X = random.uniform(size=(BEFORE + AFTER + JUDGED, 10))
    y = np.concatenate([friedman(X[:BEFORE]), friedman(X[BEFORE:, ::-1])])
    return pd.DataFrame(X).add_prefix("x"), y + random.normal(size=len(X))


def lasting_change(folder: Path) -> str:
    import lightgbm

    X, y = changing_rows()
    sent = BEFORE + AFTER
    recent = slice(sent - RECENT, sent)
    peer = lightgbm.LGBMRegressor(verbose=-1).fit(X[recent], y[recent])
    predictions = {f"LightGBM on the last {RECENT:,} rows": peer.predict(X[sent:])}
    broker = Broker(folder)
    try:
        broker.start()
        rows = X.assign(y=y)[:sent]
        predictions |= {
            f"**{label}**": model.predict_many(X[sent:])
            for label, model in two_workers(broker, folder, rows)
        }
    finally:
        broker.kill()
    predictions["Naive: the mean"] = np.full(JUDGED, y[:sent].mean())
    errors = {
        label: float(np.sqrt(np.mean(np.square(np.asarray(predicted) - y[sent:]))))
        for label, predicted in predictions.items()
    }
    peers = next(iter(errors.values()))
    lines = [(label, figure(error), f"{error / peers:.2f}") for label, error in errors.items()]
    return table((f"{AFTER:,} rows after the change", "RMSE", "Over LightGBM"), lines)


def two_workers(broker: Broker, folder: Path, rows: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    """The model once it has every row, for each pace at which the changed rows come."""
    store = folder / "steady"
    with caught_up(broker, store, rows, pause=1):
        yield f"At {ROWS_PER_SECOND:,} rows/s", load(store)
    store = folder / "burst"
    with caught_up(broker, store, rows, pause=0):
        yield "In one burst", load(store)
        time.sleep(IDLE_SECONDS)
        yield f"In one burst, {IDLE_SECONDS} s later", load(store)


@contextmanager
def caught_up(broker: Broker, store: Path, rows: pd.DataFrame, pause: float) -> Iterator[None]:
    """Two running workers, whose store has every row. `pause` is the seconds between two sends."""
    columns = {name: column.to_numpy() for name, column in rows.items()}
    feeder = Feeder(broker, 4, columns, json_share=0)
    feeder.send_up_to(BEFORE / len(rows))
    command = ("learn", broker.url(feeder.topic), "--store", store, "--target", "y")
    with running(*command), running(*command):
        eventually(lambda: stored_rows(store) == BEFORE, 300)
        for sent in range(BEFORE + ROWS_PER_SECOND, len(rows) + 1, ROWS_PER_SECOND):
            feeder.send_up_to(sent / len(rows))
            time.sleep(pause)
        eventually(lambda: stored_rows(store) == len(rows), 300)
        yield


def sizes(folder: Path) -> str:
    lines = []
    for rows in LENGTHS:
        store = folder / f"store-{rows}"
        source = f"generator:classification?rows={rows}"
        command = [*ONLINE_SQN, "learn", source, "--store", str(store), "--keep", "2"]
        peak = peak_bytes(command)
        stored = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
        generation = Store(store).current_spec().layer_state.generation
        megabytes = figure(peak / 2**20), figure(stored / 2**20)
        lines.append((f"{rows:,}", *megabytes, generation))
    return table(("Rows", "Peak memory, MiB", "Store with two versions, MiB", "Generation"), lines)

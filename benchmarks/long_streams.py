"""Long streams in time order, beside a LightGBM that is retrained before each judged block."""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.harness import DATA, Result, figure, table
from online_sqn import ELMClassifier, ELMRegressor

BLOCKS = 12


class Stream(NamedTuple):
    target: str
    classifies: bool
    block_days: int
    known: str | pd.Timedelta
    """When a label is known: a column, or a delay after the row's time."""


STREAMS = {
    "flights": Stream("delayed", True, 1, "arrived"),
    "births": Stream("births", False, 28, pd.Timedelta(days=1)),
    "grocery_demand": Stream("units", False, 2, pd.Timedelta(days=1)),
    "grocery_lines": Stream("discounted", True, 1, pd.Timedelta(minutes=1)),
}


class Rows(NamedTuple):
    """In the order in which their labels become known."""

    X: pd.DataFrame
    y: np.ndarray
    known: pd.Series
    lines: np.ndarray
    """Where each row is in its file."""


def read(name: str) -> Rows:
    stream = STREAMS[name]
    rows = pd.read_parquet(DATA / "streams" / f"{name}.parquet")
    known = rows.pop(stream.known) if isinstance(stream.known, str) else rows.when + stream.known
    order = np.argsort(known.to_numpy(), kind="stable")
    rows = rows.iloc[order].reset_index(drop=True)
    y = rows.pop(stream.target).to_numpy()
    return Rows(rows, y, known.iloc[order].reset_index(drop=True), order)


def blocks(rows: Rows, days: int) -> list[tuple[int, np.ndarray]]:
    """For each judged block: how many labels are known at its start, and its own rows."""
    length = pd.Timedelta(days=days)
    first = rows.X.when.min().normalize()
    numbers = ((rows.X.when - first) // length).to_numpy()
    # The last block may be cut short.
    present = np.unique(numbers)[:-1]
    second_half = present[len(present) // 2 :]
    chosen = second_half[np.linspace(0, len(second_half) - 1, BLOCKS).round().astype(int)]
    return [
        (int(rows.known.searchsorted(first + n * length, "right")), np.flatnonzero(numbers == n))
        for n in chosen.tolist()
    ]


def ours(rows: Rows, stream: Stream, **options) -> list[np.ndarray]:
    model = (ELMClassifier if stream.classifies else ELMRegressor)(**options)
    predictions = []
    for known, judged in blocks(rows, stream.block_days):
        new = slice(model.n_rows, known)
        model.learn_many(rows.X[new], rows.y[new])
        X = rows.X.iloc[judged]
        predicted = model.predict_proba_many(X)[1] if stream.classifies else model.predict_many(X)
        predictions.append(np.asarray(predicted))
    return predictions


def for_lightgbm(X: pd.DataFrame) -> pd.DataFrame:
    """Any date as four numbers, and texts as categories."""
    if "when" in X:
        when = X.when
        X = X.drop(columns="when").assign(
            days=(when - when.min()) / pd.Timedelta(days=1),
            day_of_year=when.dt.day_of_year,
            weekday=when.dt.day_of_week,
            hour=when.dt.hour + when.dt.minute / 60,
        )
    return X.astype(dict.fromkeys(X.select_dtypes(exclude="number").columns, "category"))


def retrained_lightgbm(rows: Rows, stream: Stream) -> list[np.ndarray]:
    import lightgbm

    X = for_lightgbm(rows.X)
    kind = lightgbm.LGBMClassifier if stream.classifies else lightgbm.LGBMRegressor
    predictions = []
    for known, judged in blocks(rows, stream.block_days):
        model = kind(verbose=-1, n_jobs=1).fit(X[:known], rows.y[:known])
        block = X.iloc[judged]
        predicted = model.predict_proba(block)[:, 1] if stream.classifies else model.predict(block)
        predictions.append(predicted)
    return predictions


def naive(rows: Rows, stream: Stream) -> list[np.ndarray]:
    found = blocks(rows, stream.block_days)
    return [np.full(len(judged), rows.y[:known].mean()) for known, judged in found]


def loss(rows: Rows, stream: Stream, predictions: list[np.ndarray]) -> float:
    y = np.concatenate([rows.y[judged] for _, judged in blocks(rows, stream.block_days)])
    predicted = np.concatenate(predictions)
    if stream.classifies:
        return float(-np.log(np.where(y == 1, predicted, 1 - predicted).clip(1e-15)).mean())
    return float(np.sqrt(np.square(predicted - y).mean()))


CONTENDERS = {
    "LightGBM, retrained for each block": retrained_lightgbm,
    "**Default**": ours,
    '`layer="learned"`': lambda rows, stream: ours(rows, stream, layer="learned"),
    "Naive": naive,
}


def run() -> Result:
    losses: dict[str, list[float]] = {label: [] for label in CONTENDERS}
    seconds = dict.fromkeys(CONTENDERS, 0.0)
    for name, stream in STREAMS.items():
        rows = read(name)
        for label, contender in CONTENDERS.items():
            start = time.process_time()
            with threadpool_limits(1):
                predictions = contender(rows, stream)
            seconds[label] += time.process_time() - start
            losses[label].append(loss(rows, stream, predictions))
            print(f"{name}, {label}: {losses[label][-1]:.4f}", flush=True)
    peer = np.array(next(iter(losses.values())))
    lines = [
        (
            label,
            *map(figure, found),
            f"{np.exp(np.log(found / peer).mean()):.2f}",
            f"{seconds[label]:.0f}",
        )
        for label, found in losses.items()
    ]
    header = ("", *(f"`{name}`" for name in STREAMS), "Over LightGBM", "CPU seconds")
    return Result(details=[table(header, lines)])

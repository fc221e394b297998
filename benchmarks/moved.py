"""How often the server's check of its inputs fires on real streams, unchanged and with a fault."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.harness import Result, table
from benchmarks.long_streams import STREAMS, Rows, read
from online_sqn import SQNClassifier, SQNRegressor
from online_sqn.estimators.frames import read_table
from online_sqn.model.closed_spec import served_predictor
from online_sqn.model.columns.moved import Moved, moved_columns
from online_sqn.model.predictor import Predictor
from online_sqn.serving.recent_rows import WINDOW_ROWS

_EVERY_FAULTY_BLOCK = 10


def _times(factor: float) -> Callable[[pd.Series], pd.Series]:
    return lambda column: column * factor


def _emptied(column: pd.Series) -> pd.Series:
    return column.where(np.zeros(len(column), bool))


def _renamed(value: str) -> Callable[[pd.Series], pd.Series]:
    return lambda column: column.replace(value, f"{value} (new)")


FAULTS = {
    "flights": [
        ("distance", "miles to metres", _times(1609.344)),
        ("distance", "miles to km", _times(1.609344)),
        ("distance", "miles to thousands of miles", _times(0.001)),
        ("humid", "per cent to a share", _times(0.01)),
        ("wind_speed", "mph to km/h", _times(1.609344)),
        ("temp", "°F to °C", lambda column: (column - 32) / 1.8),
        ("temp", "°F to whole °C", lambda column: ((column - 32) / 1.8).round()),
        ("temp", "rounded to whole °F, which is harmless", pd.Series.round),
        ("temp", "gone empty", _emptied),
        ("carrier", "gone empty", _emptied),
        ("origin", "JFK renamed", _renamed("JFK")),
        ("carrier", "AA renamed", _renamed("AA")),
        ("tailnum", "all renamed", lambda column: "x" + column),
    ],
    "grocery_demand": [("department", "GROCERY renamed", _renamed("GROCERY"))],
    "grocery_lines": [
        ("quantity", "times 1,000", _times(1000)),
        ("brand", "Private renamed", _renamed("Private")),
        ("when", "a year late", lambda column: column + pd.Timedelta(days=365)),
    ],
}


def replay(name: str, rows: Rows) -> Iterator[tuple[Predictor, pd.DataFrame]]:
    """Each block but the first, with a model of the labels that were known at its start."""
    stream = STREAMS[name]
    length = pd.Timedelta(days=stream.block_days)
    first = rows.X.when.min().normalize()
    model = (SQNClassifier if stream.classifies else SQNRegressor)()
    for number, block in rows.X.groupby((rows.X.when - first) // length):
        new = slice(model.n_rows, int(rows.known.searchsorted(first + number * length, "right")))
        if new.stop > new.start:
            model.learn_many(rows.X[new], rows.y[new])
        if model.n_rows:
            yield served_predictor(model._path.current()), block.sort_values("when", kind="stable")


def windows(predictor: Predictor, block: pd.DataFrame) -> Iterator[list[Moved]]:
    """The findings after every window's worth of requests, each of one row."""
    batch = read_table(pa.Table.from_pandas(block, preserve_index=False), literal=False).batch
    features = predictor.spec.schema.conform(batch)
    for start in range(0, max(len(block) - WINDOW_ROWS, 0) + 1, WINDOW_ROWS // 2):
        yield moved_columns(predictor, features.take(slice(start, start + WINDOW_ROWS)))


def run() -> Result:
    quiet = []
    faulty = []
    for name in STREAMS:
        blocks = 0
        alerts = 0
        tried = 0
        named: Counter[str] = Counter()
        for predictor, block in replay(name, read(name)):
            blocks += 1
            found = [each for window in windows(predictor, block) for each in window]
            if found:
                alerts += 1
                print(f"{name}, block {blocks}: {found[0]}", flush=True)
            if blocks % _EVERY_FAULTY_BLOCK:
                continue
            tried += 1
            for column, fault, change in FAULTS.get(name, ()):
                changed = block.assign(**{column: change(block[column])})
                first = next(windows(predictor, changed))
                named[column + fault] += column in [each.column for each in first]
        quiet.append((f"`{name}`", f"{blocks}", f"{alerts}", f"{alerts / blocks:.1%}"))
        faulty += [
            (f"`{name}`", f"`{column}`: {fault}", f"{named[column + fault]} of {tried}")
            for column, fault, _ in FAULTS.get(name, ())
        ]
    return Result(
        details=[
            table(("Unchanged", "Blocks", "With an alert", "Share"), quiet),
            table(("Stream", "Fault", f"Named within {WINDOW_ROWS} rows"), faulty),
        ]
    )

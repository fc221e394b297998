"""History by key on the long streams, beside a retrained LightGBM with a feature store."""

from __future__ import annotations

import os
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.harness import DATA, ROOT, Result, figure, table
from benchmarks.long_streams import STREAMS, Rows, Stream, blocks, loss, naive, read
from benchmarks.long_streams import retrained_lightgbm as lightgbm_on
from online_sqn import SQNRegressor
from online_sqn.estimators.frames import read_table
from online_sqn.estimators.history import OwnHistory, with_plan
from online_sqn.features.examples import Examples
from online_sqn.features.history.values import PREFIX
from tests.support.faults import ONLINE_SQN

KEYS = {
    "flights": ["origin", "dest", "carrier", "tailnum", "flight"],
    "births": ["state"],
    "grocery_demand": ["product"],
    "grocery_lines": ["product", "household", "store", "category"],
}
OURS = "**`learn --history-by`**"
WITH_OURS = "LightGBM with our history columns"
WITH_LAGS = "LightGBM with lags and rolling means"
RIVER = "River's `TargetAgg` and a linear model"


def backtest(name: str, rows: Rows, stream: Stream) -> list[np.ndarray]:
    """One command on the raw file."""
    file = DATA / "streams" / f"{name}.parquet"
    flags = [f"--history-by={key}" for key in KEYS[name]]
    if isinstance(stream.known, str):
        flags.append(f"--label-time={stream.known}")
    else:
        flags.append(f"--horizon={stream.known.total_seconds():g}s")
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "predictions.parquet"
        flags += [f"--target={stream.target}", f"--store={folder}/store", f"--predictions={output}"]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        command = [*ONLINE_SQN, "learn", file, *flags]
        subprocess.run(command, cwd=ROOT, env=environment, check=True, capture_output=True)
        found = pd.read_parquet(output)
    predicted = found["probability.1" if stream.classifies else "prediction"].to_numpy()[rows.lines]
    assert (found[stream.target].astype(float).to_numpy()[rows.lines] == rows.y).all()
    return [predicted[judged] for _, judged in blocks(rows, stream.block_days)]


def our_columns(name: str, rows: Rows, stream: Stream) -> pd.DataFrame:
    X = rows.X[["when", *KEYS[name]]]
    if isinstance(stream.known, str):
        X = X.assign(known=rows.known)
        timing = {"label_time": "known"}
    else:
        timing = {"horizon": stream.known.to_pytimedelta()}
    empty = SQNRegressor(history_by=KEYS[name], time="when", **timing)._path.spec
    given = read_table(X, literal=True)
    examples = Examples(given.batch, rows.y.astype(float), (), np.ones(len(X)))
    spec = with_plan(empty, given, examples)
    features = OwnHistory().taught(spec, given.batch, examples, is_single=False)[0].features
    assert not features.faults
    own = [at for at, column in enumerate(features.names) if column.startswith(PREFIX)]
    return pd.DataFrame(features.numbers[:, own], dtype="f4").add_prefix("history_")


def lags(name: str, rows: Rows, stream: Stream) -> pd.DataFrame:
    """What a feature store would have: as of each row's time, by each key and for all rows."""
    when = rows.X.when
    labels = rows.X[KEYS[name]].assign(all=0, weekday=when.dt.day_of_week, y=rows.y.astype(float))
    labels["known"] = rows.known.astype(when.dtype)
    asked = labels.drop(columns=["y", "known"]).assign(when=when).sort_values("when", kind="stable")
    found = []
    for key in ("all", *KEYS[name]):
        for by in ([key], [key, "weekday"]):
            known = _after_each_label(labels, by)
            joined = pd.merge_asof(
                asked[["when", *by]],
                known,
                left_on="when",
                right_on="known",
                by=by,
                allow_exact_matches=not isinstance(stream.known, str),
            )
            joined["age"] = (joined.when - joined.known) / pd.Timedelta(hours=1)
            columns = joined.drop(columns=["when", "known", *by]).set_axis(asked.index)
            found.append(columns.astype("f4").add_prefix("_".join([*by, ""])))
    return pd.concat(found, axis=1).sort_index()


def _after_each_label(labels: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    groups = labels.groupby(by, sort=False).y
    count = groups.cumcount() + 1
    totals = groups.cumsum()
    earlier_totals = totals.groupby([labels[column] for column in by], sort=False)
    is_seasonal = len(by) > 1
    columns = {"mean": totals / count, "count": count}
    for lag in (1, 52) if is_seasonal else (1, 2, 3, 7):
        columns[f"lag_{lag}"] = groups.shift(lag - 1)
    for window in (4,) if is_seasonal else (3, 7, 28, 112, 1024):
        in_window = totals - earlier_totals.shift(window).fillna(0)
        columns[f"mean_{window}"] = in_window / count.clip(upper=window)
    return labels[["known", *by]].assign(**columns)


def target_agg(name: str, rows: Rows, stream: Stream) -> list[np.ndarray]:
    """A row is predicted at its time, and learned with the same features when its label comes."""
    from river import feature_extraction, linear_model, preprocessing, stats

    union = feature_extraction.TargetAgg(None, stats.EWMean(0.01), "stream")
    for key in KEYS[name]:
        for at, how in enumerate((stats.Mean(), stats.EWMean(0.1), stats.EWMean(0.9))):
            union += feature_extraction.TargetAgg(key, how, f"y{at}")
    model = linear_model.BayesianLinearRegression()
    if stream.classifies:
        model = preprocessing.StandardScaler() | linear_model.LogisticRegression()
    keys = rows.X[KEYS[name]].to_dict("records")
    when = rows.X.when.to_numpy()
    known = rows.known.to_numpy()
    weekdays = rows.X.when.dt.day_of_week.tolist()
    labels = rows.y.tolist()
    predicted = np.empty(len(labels))
    waiting = {}
    learned = 0
    for row in np.argsort(when, kind="stable").tolist():
        while learned in waiting and known[learned] <= when[row]:
            model.learn_one(waiting.pop(learned), labels[learned])
            union.learn_one(keys[learned], labels[learned])
            learned += 1
        x = union.transform_one(keys[row]) | {
            f"day_{day}": day == weekdays[row] for day in range(7)
        }
        waiting[row] = x
        predicted[row] = (
            model.predict_proba_one(x)[True] if stream.classifies else model.predict_one(x)
        )
    return [predicted[judged] for _, judged in blocks(rows, stream.block_days)]


def _lightgbm_with(columns):
    def contender(name: str, rows: Rows, stream: Stream) -> list[np.ndarray]:
        X = pd.concat([rows.X, columns(name, rows, stream)], axis=1).copy()
        return lightgbm_on(rows._replace(X=X), stream)

    return contender


CONTENDERS = {
    WITH_OURS: _lightgbm_with(our_columns),
    WITH_LAGS: _lightgbm_with(lags),
    OURS: backtest,
    RIVER: target_agg,
    "Naive": lambda _, rows, stream: naive(rows, stream),
}


def cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def run() -> Result:
    losses: dict[str, list[float]] = {label: [] for label in CONTENDERS}
    seconds = dict.fromkeys(CONTENDERS, 0.0)
    for name, stream in STREAMS.items():
        rows = read(name)
        for label, contender in CONTENDERS.items():
            start = cpu_seconds()
            with threadpool_limits(1):
                predictions = contender(name, rows, stream)
            seconds[label] += cpu_seconds() - start
            losses[label].append(loss(rows, stream, predictions))
            print(f"{name}, {label}: {losses[label][-1]:.4f}", flush=True)
    peer = np.minimum(losses[WITH_OURS], losses[WITH_LAGS])
    lines = [
        (
            label,
            *map(figure, found),
            f"{np.exp(np.log(found / peer).mean()):.2f}",
            f"{max(found / peer):.2f}",
            f"{seconds[label]:.0f}",
        )
        for label, found in losses.items()
    ]
    ratios = ("Over the better LightGBM", "At worst")
    header = ("", *(f"`{name}`" for name in STREAMS), *ratios, "CPU seconds")
    return Result(details=[table(header, lines)])

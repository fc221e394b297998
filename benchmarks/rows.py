"""`predict_one` and then `learn_one`, beside River's own estimators."""

from datetime import datetime, timedelta
from functools import partial

import numpy as np
from river import forest, linear_model

from benchmarks.harness import Comparison, Result, race
from online_sqn import ELMClassifier, SQNRegressor


def stream(rows, features, classifies):
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, features))
    y = X @ random.standard_normal(features) / np.sqrt(features) + random.normal(0, 0.3, rows)
    names = [f"x{at}" for at in range(features)]
    dicts = [dict(zip(names, row, strict=True)) for row in X.tolist()]
    return list(zip(dicts, (y > 0 if classifies else y).tolist(), strict=True))


def test_then_train(make, rows):
    model = make()
    for x, y in rows:
        model.predict_one(x)
        model.learn_one(x, y)


def sparse_stream(rows, keys):
    random = np.random.default_rng(0)
    slopes, picks = random.standard_normal(keys), random.integers(keys, size=(rows, 10))
    return [
        ({f"word{at}": 1.0 for at in some}, slopes[list(set(some))].sum())
        for some in picks.tolist()
    ]


def per_row(contenders, rows):
    seconds = race(
        {name: partial(test_then_train, make, rows) for name, make in contenders.items()}, 3
    )
    return {name: 1e6 * each / len(rows) for name, each in seconds.items()}


def with_usual_cells(rows):
    """The same rows as they often come: from NumPy, with gaps, with a date, and with an id."""
    random = np.random.default_rng(1)
    start = datetime(2024, 1, 1)
    effects = random.standard_normal(1500).tolist()
    ids = random.integers(len(effects), size=len(rows)).tolist()

    def as_numpy(kind):
        return [({key: kind(value) for key, value in x.items()}, kind(y)) for x, y in rows]

    def with_gaps(x):
        return {key: None if random.random() < 0.15 else value for key, value in x.items()}

    dated = [
        (x | {"when": start + timedelta(minutes=37 * at)}, y) for at, (x, y) in enumerate(rows)
    ]
    with_id = [
        (x | {"id": f"user{key}"}, y + effects[key]) for (x, y), key in zip(rows, ids, strict=True)
    ]
    return {
        "as `np.float64`": (as_numpy(np.float64), 1.5),
        "as `np.float32`": (as_numpy(np.float32), 1.5),
        "with `None` in 80% of the rows": ([(with_gaps(x), y) for x, y in rows], 1.5),
        "and a `datetime`": (dated, 4),
        "and an id of 1,500 values": (with_id, 4),
    }


def against_plain_rows():
    rows = stream(10_000, 10, False)
    variants = {
        name: (partial(test_then_train, SQNRegressor, cells), most_time)
        for name, (cells, most_time) in with_usual_cells(rows).items()
    }
    fading = partial(SQNRegressor, half_life=50)
    variants["with `half_life=50`"] = (partial(test_then_train, fading, rows), 4)
    contenders = {name: work for name, (work, _) in variants.items()}
    seconds = race(contenders | {"plain": partial(test_then_train, SQNRegressor, rows)})
    micros = {name: 1e6 * each / len(rows) for name, each in seconds.items()}
    return [
        Comparison(
            f"`SQNRegressor`, 10 features {name}, {len(rows):,} rows",
            "the same on plain floats",
            micros[name],
            micros["plain"],
            "µs",
            1 / most_time,
        )
        for name, (_, most_time) in variants.items()
    ]


def against_river():
    linear = {"`SQNRegressor`": SQNRegressor}
    elms = {
        "`ELMClassifier`": ELMClassifier,
        '`ELMClassifier(layer="sampled")`': partial(ELMClassifier, layer="sampled"),
    }
    bayesian = linear_model.BayesianLinearRegression
    gradient = linear_model.LinearRegression
    races = [
        (linear, bayesian, "10 features", stream(10_000, 10, False), 1.5),
        (linear, bayesian, "10 features", stream(50_000, 10, False), 1.5),
        (linear, bayesian, "100 features", stream(50_000, 100, False), 1),
        (elms, forest.ARFClassifier, "10 features", stream(50_000, 10, True), 2),
        (elms, forest.ARFClassifier, "10 features", stream(5_000, 10, True), 2),
        (linear, gradient, "10 of 500 keys", sparse_stream(3_000, 500), 0.1),
        (linear, gradient, "10 of 100,000 keys", sparse_stream(50_000, 100_000), 0.1),
    ]
    comparisons = []
    for ours, peer, shape, rows, target in races:
        found = per_row(ours | {"peer": peer}, rows)
        for name in ours:
            work = f"{name}, {shape}, {len(rows):,} rows"
            comparisons.append(
                Comparison(work, f"`{peer.__name__}`", found[name], found["peer"], "µs", target)
            )
    return comparisons


def run() -> Result:
    return Result(against_river() + against_plain_rows())
